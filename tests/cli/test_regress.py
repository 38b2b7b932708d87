"""The `regress` command, and `predict` on its models."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import microreserve as mr


def repeated(option, *names):
    return [part for name in names for part in (option, name)]


@pytest.fixture
def no_plots(monkeypatch):
    """For the tests of a fit's figures alone."""
    monkeypatch.setattr("microreserve.report.regression_checks.check_blocks", lambda *_: ([], {}))


@pytest.fixture
def table(tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"zone": random.choice(["007", "<b>$x$"], 400), "mean": "=1+1"})
    frame["age"] = random.uniform(20, 70, 400).round(1)
    frame["paid"] = random.gamma(3, np.exp(4 + 0.02 * frame["age"])).clip(max=1200).round(2)
    frame.loc[:39, "paid"], frame.loc[40:79, "paid"], frame.loc[80, "paid"] = 0, 250, -3
    frame.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def commonest(table):
    return pd.read_csv(table, dtype=str).drop(80)["zone"].mode()[0]


def test_a_run_its_page_and_its_predictions(cli, table, browser):
    options = ["--target", "paid", "--limit", 1200, "--set", "family.point_masses=0,250"]
    options += ["--compare", "exponential", "--held-out", 0.25, "--bootstrap", 3]
    run = cli("regress", table, *options, *repeated("--feature", "zone", "age"))
    summary = run.summary
    assert summary["converged"] and summary["rows"] == 399 and summary["fit_seconds"] > 0
    assert summary["aic"] == pytest.approx(2 * 10 - 2 * summary["log_likelihood"])
    assert run.table("rejected").to_numpy().tolist() == [[82, "paid is negative"]]
    assert run.table("comparison")["held_out"][0] == pytest.approx(summary["held_out"])
    assert (run.table("coefficients")["bootstrap_se"] > 0).all()
    assert run.table("right_tail_index")[["low", "high"]][:2].notna().all(axis=None)
    bands = run.table("quantile_bands").query("feature == 'age' and quantile == 0.95")
    typical = pd.DataFrame({"age": bands["value"].astype(float), "zone": commonest(table)})
    fitted = mr.load(run.out / "model.ckpt").predict(typical, [0.95])["q0.95"]
    assert bands["fitted"].tolist() == pytest.approx(fitted.tolist())
    assert (bands["low"] < bands["high"]).all()
    text = browser(run.out / "report.html")
    assert all(x in text for x in ("Anderson-Darling", "right-tail index", "<b>$x$", "line 82"))

    found = cli("predict", run.out / "model.ckpt", table, "--quantile", 0.9, out="new")
    rows = found.table("predictions")
    assert list(rows) == ["line", "zone", "mean_given", "age", "paid", "mean", "q0.9"]
    law = mr.load(run.out / "model.ckpt").distribution(table)
    assert law.cdf(rows["q0.9"].to_numpy()).numpy() == pytest.approx(0.9)
    assert found.summary["total"] == pytest.approx(law.mean.sum().item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--strict"], 'line 82: "paid" is negative'),
        (["--weight", "zone"], '"zone"'),
        (["--compare", "gama"], 'Did you mean "gamma"'),
        (["--set", "family.point_masses=a"], "must be numbers"),
        (["--set", "network.epochs=3"], "--hidden"),
        (["--fitter", "em"], "has no EM algorithm. The families that take"),
        (["--components", "2"], "are: bdegp, gb2-mixture, tg-lrmoe"),
        (["--select-order", "mean-first"], "pass --select"),
        (["--family", "poisson"], "lines 83, 84"),
    ],
)
def test_bad_input_gets_one_message(cli, table, options, message):
    run = cli("regress", table, "--target", "paid", *options)
    assert run.status == 2 and message in run.stderr


def test_the_em_alone_and_each_number_of_experts(cli, table, no_plots):
    options = ["--target", "paid", "--family", "tg-lrmoe", "--fitter", "em", "--feature", "age"]
    options += ["--set", "family.max_components=2", "--set", "family.point_masses=250,1200"]
    run = cli("regress", table, *options)
    summary, tried = run.summary, run.table("components_tried")
    assert summary["em_steps"] > 1 and summary["fitter"] == "em"
    assert summary["em_log_likelihood"] == pytest.approx(summary["log_likelihood"], abs=1e-6)
    assert tried["components"].tolist() == [1, 2]
    assert tried["bic"].min() == pytest.approx(summary["bic"])
    assert "the EM reached" in (run.out / "report.html").read_text()


def test_the_lrmoe_peer(cli, shared_file, no_plots):
    peer = json.loads(shared_file("reference/lrmoe_fit.json").read_text())
    options = ["--target", "sev_yl", "--window-lower", "sev_tl", "--window-upper", "sev_tu"]
    options += ["--family", "tg-lrmoe", "--components", 2]
    options += [
        shared_file("reference/lrmoe_demo.csv"),
        *repeated("--feature", "x1", "x2", "x3", "x4"),
    ]
    gammas = cli("regress", *options, "--set", "family.power=1")
    assert gammas.summary["log_likelihood"] == pytest.approx(peer["loglik_unpenalised"], abs=0.05)
    shapes = [each["shape"] for each in reversed(peer["params"])]
    assert gammas.table("components")["shape"].tolist() == pytest.approx(shapes, rel=0.03)
    assert cli("regress", *options).summary["log_likelihood"] > peer["loglik_unpenalised"]


@pytest.mark.parametrize(
    ("family", "name"),
    [("gamma", "GA"), ("inverse-gaussian", "IG"), ("lognormal", "LOGNO"), ("exponential", "EXP")],
)
def test_the_gamlss_peers(cli, shared_file, no_plots, family, name):
    fits = json.loads(shared_file("reference/gamlss_fits.json").read_text())
    peer = [each for each in fits if each["family"] == name][-1]
    options = ["--target", "y", "--family", family]
    options += repeated("--feature", "male", "agecat", "vehage", "area_ef")
    options += repeated("--dispersion-feature", "male", "agecat") * (name != "EXP")
    run = cli("regress", shared_file("reference/gamlss_mvibig.csv"), *options)
    assert run.summary["log_likelihood"] == pytest.approx(peer["loglik"], abs=0.05)
    errors = run.table("coefficients")["std_error"].tolist()
    assert errors == pytest.approx(peer["se_mu_then_sigma"], rel=0.02)


def test_bdegp_on_truncated_delays(cli, shared_file, no_plots):
    settings = ["atoms=1", "threshold=1095", "bandwidth=182.5", "shapes=1,3,6"]
    options = ["--target", "x", "--window-upper", "tmax", "--family", "bdegp"]
    options += repeated("--set", *(f"family.{each}" for each in settings))
    run = cli("regress", shared_file("reference/bdegp_sim_sample.csv.gz"), *options)
    assert run.summary["log_likelihood"] == pytest.approx(-119495.3645, abs=0.05)


def test_the_danish_losses_are_truncated_at_one(cli, shared_file, no_plots):
    path = shared_file("data/danishuni.csv.gz")
    run = cli("regress", path, "--target", "Loss", "--family", "lognormal", "--window-lower", 1)
    location, spread = run.table("coefficients")["estimate"]
    law, losses = stats.lognorm(np.exp(spread), scale=np.exp(location)), pd.read_csv(path)["Loss"]
    assert run.summary["log_likelihood"] == pytest.approx((law.logpdf(losses) - law.logsf(1)).sum())
    assert "outside the windows" in run.stderr
    row = cli("predict", run.out / "model.ckpt", path, out="new").table("predictions").iloc[0]
    assert row["q0.5_in_window"] == pytest.approx(losses.median(), rel=0.05) and row["q0.5"] < 1


def test_a_posterior_and_its_predictions(cli, tmp_path, no_plots):
    amounts = np.random.default_rng(0).exponential(100, 200)
    pd.DataFrame({"paid": amounts}).to_csv(path := tmp_path / "table.csv", index=False)
    short = ["--set", "draws=60", "--set", "warmup=30", "--set", "chains=1"]
    run = cli("regress", path, "--target", "paid", "--family", "exponential", "--bayes", *short)
    (row,) = run.table("coefficients").itertuples()
    assert row.low < np.log(amounts.mean()) < row.high
    assert row.std_error == pytest.approx(200**-0.5, rel=0.35)
    assert run.summary["waic"] == pytest.approx(run.summary["aic"], abs=2)
    means = cli("predict", run.out / "model.ckpt", path, out="new").table("predictions")
    assert means["mean_low"][0] < amounts.mean() < means["mean_high"][0]
    assert "--bayes" in cli("regress", path, "--target", "paid", *short).stderr
