import json

import numpy as np
import pandas as pd
import pytest

import microreserve as mr

STUDENTS = ["--target", "weight", "--feature", "height", "--feature", "height_f"]


@pytest.mark.parametrize(("family", "row"), [("gaussian", 0), ("gamma", 2)])
def test_the_defaults_reach_flexcwms_fit(cli, shared_file, family, row):
    peer = json.loads(shared_file("reference/flexcwm_fits.json").read_text())[row]
    data = shared_file("reference/flexcwm_students.csv")
    run = cli("cluster", data, *STUDENTS, "--family", family, "--components", 2)
    assert run.summary["log_likelihood"] == pytest.approx(peer["loglik"], abs=1e-3)
    assert run.summary["n_parameters"] == peer["df"] and run.summary["converged"]
    assert {"aic", "bic", "fit_seconds"} <= run.summary.keys()
    found = run.table("coefficients").query("output == 'mean'")["estimate"]
    expected = [x for each in peer["glm"][::-1] for x in each["coef"].values()]
    assert np.allclose(found, expected, rtol=2e-3)
    assert run.table("membership")["cluster"].value_counts().tolist() == peer["size"][::-1]


def test_a_shared_covariance_is_flexcwms_eee(shared_file):
    peer = json.loads(shared_file("reference/flexcwm_fits.json").read_text())[1]
    model = mr.ClusterWeighted("gaussian", STUDENTS[3::2], components=2, covariance="shared")
    model.fit(shared_file("reference/flexcwm_students.csv"), "weight")
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-3)
    assert model.n_parameters_ == peer["df"]


@pytest.fixture
def table(tmp_path):
    random = np.random.default_rng(0)
    town = np.arange(300) % 3 == 0
    frame = pd.DataFrame({"<b>density": random.lognormal(np.where(town, 3, 1), 0.5)})
    frame["amount"] = random.gamma(9, np.where(town, 500, 100))
    frame.loc[0, "amount"] = np.nan
    frame.to_csv(tmp_path / "claims.csv", index=False)
    return [tmp_path / "claims.csv", "--target", "amount", "--feature", "<b>density"]


def test_a_run_chooses_reports_and_predicts(cli, table, tmp_path):
    options = "--lognormal", "<b>density", "--max-components", 3, "--bootstrap", 3, "--starts", 2
    run = cli("cluster", *table, *options)
    assert (run.summary["components"], run.summary["lognormal"]) == (2, ["<b>density"])
    assert run.table("rejected")["line"].tolist() == [2]
    rows = run.table("membership")
    assert ((rows["cluster"] == 2) == (rows["line"] % 3 == 2)).mean() > 0.98
    assert "bootstrap_se" in run.table("coefficients")
    page = (run.out / "report.html").read_text()
    assert "Anderson-Darling" in page and "&lt;b&gt;density" in page and "<b>density" not in page
    (tmp_path / "new.csv").write_text("<b>density\n2.5\n25\n")
    found = cli("predict", run.out / "model.ckpt", tmp_path / "new.csv", out="new")
    assert found.table("predictions")["cluster"].tolist() == [1, 2]
    assert np.allclose(found.table("predictions")["mean"], [900, 4500], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [(["--hidden", "8"], 2, "is linear"), (["--components", "50", "--starts", "1"], 1, "No start")],
)
def test_refusals(cli, table, options, status, message):
    run = cli("cluster", *table, *options)
    assert run.status == status and message in run.stderr
