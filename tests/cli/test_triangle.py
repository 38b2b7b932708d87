"""The `triangle` command, and `predict` on its models."""

from pathlib import Path

import pandas as pd
import pytest

import microreserve as mr
from microreserve.report.triangle import fitted_run

KEPT = Path(__file__).parents[1] / "format_1"
COLUMNS = ["origin", "latest", "ultimate", "reserve", "reserve_se", "reserve_low", "reserve_high"]


def test_a_run_its_page_and_its_factors(cli, browser, tmp_path):
    run = cli("triangle", KEPT / "triangle.csv")
    expected = mr.Mack().fit(mr.read_triangle(KEPT / "triangle.csv")).total()
    assert list(run.table("reserve")) == COLUMNS
    assert [run.summary[key] for key in COLUMNS[1:]] == pytest.approx(expected.tolist())
    assert f"{expected['reserve']:,.1f}" in browser(run.out / "report.html")

    run.table("factors").assign(factor=[1, 1, 1, 1, 1, 1.5]).to_csv(tmp_path / "f.csv", index=False)
    edited = cli("triangle", KEPT / "triangle.csv", "--factors", tmp_path / "f.csv", out="edited")
    assert edited.summary["reserve"] == pytest.approx(expected["latest"] / 2)


def test_the_workbook_has_totals_and_explains_its_columns(cli):
    run = cli("triangle", KEPT / "triangles.csv", "--by", "line")
    sheets = pd.read_excel(run.out / "reserve.xlsx", sheet_name=None, engine="calamine")
    for name in ("reserve", "totals"):
        *rows, total = sheets[name]["reserve"]
        assert total == pytest.approx(sum(rows)) and sheets[name].iloc[-1, 0] == "Total"
    columns = sheets["columns"]
    assert set(columns["column"][columns["meaning"] == "As in your file"]) == {"line"}


def test_many_triangles_and_a_later_prediction(cli):
    run = cli("triangle", KEPT / "triangles.csv", "--by", "line", "--method", "chain-ladder")
    assert run.table("reserve")["reserve"].sum() == pytest.approx(run.summary["reserve"])
    again = cli("predict", run.out / "model.ckpt", KEPT / "triangles.csv", out="again")
    pd.testing.assert_frame_equal(again.table("reserve"), run.table("reserve"))


def test_a_file_of_claims(cli):
    run = cli("triangle", KEPT / "claims.csv", "--grain", "quarter", "--counts-only")
    assert run.summary["latest"] == len(pd.read_csv(KEPT / "claims.csv"))


def test_an_option_of_another_method_is_refused(cli):
    run = cli("triangle", KEPT / "triangle.csv", "--model", "anova")
    assert run.status == 2 and "--model does not apply" in run.stderr


def test_the_gb2_reserve_is_printed_beside_chain_ladders():
    triangle = mr.read_triangle(KEPT / "triangle.csv")
    with pytest.warns(mr.MicroreserveWarning):  # of so few draws
        model = mr.BayesianGB2(draws=10, warmup=20, chains=1).fit(triangle)
    shown = fitted_run(model, {}, 0.9, "").terminal[-2].frame.set_index("model")["reserve"]
    assert shown["Mack"] == pytest.approx(mr.ChainLadder().fit(triangle).total()["reserve"])
    assert shown["this run: conditional, gb2"] == pytest.approx(model.total()["reserve"])


def test_each_of_many_gb2_reserves_is_printed_beside_chain_ladders():
    motor = mr.read_triangle(KEPT / "triangle.csv")
    triangles = {("motor",): motor, ("fire",): mr.Triangle(2 * motor.cumulative)}
    with pytest.warns(mr.MicroreserveWarning):
        model = mr.TriangleSet(mr.BayesianGB2(draws=10, warmup=20, chains=1), "line").fit(triangles)
    shown = fitted_run(model, {}, 0.9, "").terminal[-1].frame.set_index(["model", "line"])
    ladder = mr.ChainLadder().fit(motor).total()["reserve"]
    assert shown["reserve"]["Mack"].to_dict() == pytest.approx(
        {"motor": ladder, "fire": 2 * ladder}
    )


def test_the_everyday_options_and_the_methods_side_by_side(cli, tmp_path):
    cells = pd.read_csv(KEPT / "triangle.csv").drop(columns="exposure", errors="ignore")
    cells = cells.assign(
        incurred=cells["cumulative"] + 50, premium=2000, elr=cells["origin"] / 4000
    )
    cells.to_csv(tmp_path / "cells.csv", index=False)
    columns = ("--exposure", "premium", "--incurred", "incurred", "--loss-ratio", "elr")
    link = (cells["origin"].max() - 1, 1)
    choices = ("--last", 3, "--tail", "exponential", "--exclude", "{}:{}".format(*link))
    run = cli(
        "triangle", tmp_path / "cells.csv", "--method", "bornhuetter-ferguson", *columns, *choices
    )

    triangle = mr.read_triangle(cells, exposure="premium", incurred="incurred")
    ratios = {origin: origin / 4000 for origin in triangle.origins}
    model = mr.BornhuetterFerguson(ratios, tail="exponential", last=3, exclude=[link]).fit(triangle)
    for key in ("reserve", "reserve_incurred"):
        assert run.summary[key] == pytest.approx(model.total()[key])
    methods = run.table("methods")
    assert methods["This run"].sum() == pytest.approx(run.summary["reserve"])
    assert set(run.table("replay")["method"]) == set(methods) - {"origin"} >= {"Cape Cod"}
    assert "Closest over the last 3 diagonals" in (run.out / "report.html").read_text()
    again = cli("predict", run.out / "model.ckpt", tmp_path / "cells.csv", out="again")
    pd.testing.assert_frame_equal(again.table("reserve"), run.table("reserve"))


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
def test_gb2_lines_with_a_correlation_and_at_later_ages():
    motor = mr.read_triangle(KEPT / "triangle.csv")
    method = mr.BayesianGB2(draws=10, warmup=20, chains=1)
    model = mr.TriangleSet(method, "line", correlation=1).fit({("a",): motor, ("b",): motor})
    assert model.total()["reserve_high"] == pytest.approx(model.totals()["reserve_high"].sum())
    older = mr.Triangle(motor.cumulative[:-1, 1:], motor.origins[:-1], ages=motor.ages[1:])
    fit = model.models_["a",]
    assert fit.total(older)["reserve"] == pytest.approx(
        fit.predict()["reserve"][:-1].sum(), rel=0.05
    )
