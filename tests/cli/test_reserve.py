"""`reserve`, `predict`, `backtest` and `demo`."""

import openpyxl
import pandas as pd
import pytest

import microreserve as mr

QUICK = ["--family", "gamma", "--set", "severity=lognormal", "--set", "network.epochs=3"]
FIGURES = ["reported", "ibnr_count", "ibnr_count_low", "ibnr_count_high"]
FIGURES += ["ibnr_amount", "ibnr_amount_low", "ibnr_amount_high", "chain_ladder_count"]


@pytest.fixture(scope="module")
def claims():
    portfolio = mr.simulate("growth", claims=1200, years=3, seed=5)
    frame = portfolio.claims[portfolio.claims["report_date"] <= portfolio.valuation]
    labels = {"agent": "=1+1", "broker": "<b>x</b>", "online": "[red]$x$"}
    frame = frame.assign(channel=frame["channel"].astype(str).map(labels))
    return frame[["accident_date", "report_date", "amount", "channel"]].round({"amount": 2})


def test_a_run_its_page_and_its_checkpoint(cli, claims, browser, tmp_path):
    bad = claims[:1].assign(report_date=pd.Timestamp("2001-01-01"))
    pd.concat([claims, bad]).to_csv(path := tmp_path / "claims.csv", index=False)
    run = cli("reserve", path, *QUICK, "--feature", "channel", "--by", "channel")
    summary, table = run.summary, run.table("reserve")
    assert list(table)[:10] == ["origin", "channel", *FIGURES]
    for key in ("reported", "ibnr_count", "ibnr_amount", "chain_ladder_count"):
        assert table[key].sum() == pytest.approx(summary[key])
    assert summary["rows_read"] == summary["reported"] + summary["rows_set_aside"]
    assert run.table("rejected")["line"].tolist() == [len(claims) + 2]
    assert "1 set aside" in run.stdout and "[red]$x$" in run.stdout
    assert set(table["channel"]) == {"'=1+1", "<b>x</b>", "[red]$x$"}
    cells = openpyxl.load_workbook(run.out / "reserve.xlsx")["reserve"]["B"]
    assert ("=1+1", "s") in {(cell.value, cell.data_type) for cell in cells}
    text = browser(run.out / "report.html")
    assert f"{summary['ibnr_amount']:,.0f}" in text[:1500]
    assert all(x in text for x in ("<b>x</b>", "Run-off", "Assumptions", "Chain Ladder"))

    again = cli("predict", run.out / "model.ckpt", path, "--grain", "quarter", out="again")
    assert len(again.table("reserve")) == 12
    assert [again.summary[key] for key in FIGURES[:-1]] == [summary[key] for key in FIGURES[:-1]]


def test_a_workbook_and_a_german_export_give_the_clean_result(cli, claims, tmp_path):
    plain = [*QUICK, "--no-network", "--set", "intensity=uniform", "--set", "paths=1000"]
    claims.to_csv(tmp_path / "clean.csv", index=False)
    expected = cli("reserve", tmp_path / "clean.csv", *plain).summary
    named = claims.set_axis(["Loss Date", "Notified", "Incurred", "Kanal"], axis=1)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Cover")
        named.to_excel(book, sheet_name="Claims", startrow=3, startcol=1, index=False)
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%y", "encoding": "utf-16"}
    named.to_csv(tmp_path / "export.txt", index=False, **german)
    columns = ["--accident", "loss_date", "--report", "NOTIFIED", "--amount", "Incurred"]
    for name in ("book.xlsx", "export.txt"):
        summary = cli("reserve", tmp_path / name, *plain, *columns).summary
        assert [summary[key] for key in FIGURES] == [expected[key] for key in FIGURES]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--accident", "acident_date"], "accident_date"),
        (["--horizon", "0"], "horizon"),
        (["--valuation", "2030-01-01"], "well after"),
        (["--by", "chanel"], "channel"),
        (["--set", "network.hiden=4"], "hidden"),
        (["--device", "cuda:7"], "cuda"),
    ],
)
def test_a_request_that_cannot_be_met(cli, claims, tmp_path, options, message):
    claims.to_csv(path := tmp_path / "claims.csv", index=False)
    run = cli("reserve", path, *options)
    assert run.status == 2 and message in run.stderr and not run.out.exists()


def test_a_backtest_and_its_page(cli, claims, browser, tmp_path):
    claims.to_csv(path := tmp_path / "claims.csv", index=False)
    dates = ["--valuation", "2023-12-31", "--horizon", 180]
    run = cli("backtest", path, *QUICK, "--feature", "channel", *dates)
    scores = run.table("backtest").set_index("method")
    came = claims.query("accident_date <= '2023-12-31' < report_date <= '2024-06-28'")
    assert (scores["realised"] == len(came)).all() and len(scores) == 6
    assert run.summary["rmse"] == pytest.approx(scores.at["microreserve", "rmse"])
    assert "without features" in browser(run.out / "report.html")


def test_the_demo_knows_the_truth(cli):
    run = cli("demo", *QUICK, "--set", "claims=1500", "--set", "years=3", "--counts-only")
    truth = mr.simulate("growth", claims=1500, years=3).expected()["ibnr_count"].sum()
    assert run.summary["true_ibnr_count"] == pytest.approx(truth)
    assert run.summary["true_rmse"] <= run.summary["rmse"] and "The true model" in run.stdout
