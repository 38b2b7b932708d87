"""The manual's two closes, and what `reserve` does with transactions."""

import contextlib
import json
import re
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from microreserve.cli import main
from microreserve.report.glossary import YOURS

PAGE = Path(__file__).parents[2] / "docs" / "close.md"
QUICK = shlex.split("--no-network --family weibull --set severity=lognormal --set paths=1000")
QUICK += ["--set", "intensity=uniform"]
STEPS = ["opening_reserve", "new_accidents", "experience", "assumptions"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the page's commands have run, with quicker laws of the unreported claims."""
    folder = tmp_path_factory.mktemp("close")
    commands = re.findall(r"^microreserve (.*)", PAGE.read_text("utf-8").replace("\\\n", ""), re.M)
    with contextlib.chdir(folder):
        for command in map(shlex.split, commands):
            with pytest.raises(SystemExit) as stopped:
                main(command + QUICK * (command[0] == "reserve"))
            assert stopped.value.code == 0
    return folder


def summary(run):
    return json.loads((run / "summary.json").read_text())


def test_the_files_add_up_and_tie_to_the_ledger(folder):
    run = folder / "december"
    total, moves = summary(run), pd.read_csv(folder / "book/transactions.csv")
    table, flows, opened = (
        pd.read_csv(run / f"{name}.csv") for name in ("reserve", "cash_flows", "open_claims")
    )
    held = moves.groupby("claim_id")["case_reserve"].last()
    assert total["open"] == len(opened) == (held > 0).sum()
    assert [total["paid"], total["case_reserve"]] == pytest.approx(
        [moves["paid"].sum(), held.sum()]
    )
    for key in ("reserve", "reserve_net", "reserve_discounted", "ultimate", "chain_ladder_paid"):
        assert table[key].sum() == pytest.approx(total[key])
    rest = total["closed_amount"] + total["ibnr_amount"]
    assert [flows["amount"].sum(), opened["rbns_amount"].sum() + rest] == pytest.approx(
        [total["reserve"]] * 2
    )
    other = summary(folder / "no-inflation")
    assert other["inflation"] == 0 != total["inflation"] == other["inflation_found"]
    assert (other["reserve"] < total["reserve"]) == (total["inflation"] > 0)


def test_the_movement_leads_from_one_booked_table_to_the_next(folder):
    moved = pd.read_csv(folder / "december/movement.csv")
    left = moved[STEPS].sum(axis=1) - moved["actual_paid"] - moved["closing_reserve"]
    assert left.abs().max() < 0.005 and not moved["restated"].any()
    for column, run in (("opening_reserve", "september"), ("closing_reserve", "december")):
        booked = pd.read_csv(folder / run / "reserve.csv")["reserve"]
        assert moved[column].tolist() == pytest.approx(booked.tolist(), abs=0.005)
    paid = pd.read_csv(folder / "book/transactions.csv").query("date > '2024-09-30'")["paid"]
    assert moved["actual_paid"].sum() == pytest.approx(paid.sum(), abs=0.005)
    assert not (folder / "december/restated_claims.csv").exists()


def test_the_page_and_the_workbook(folder, browser):
    run = folder / "december"
    total, text = summary(run), browser(run / "report.html")
    for key in ("reserve", "chain_ladder_paid", "chain_ladder_incurred", "case_reserve"):
        assert f"{total[key]:,.0f}" in text[:800]
    assert all(x in text for x in ("Why it moved", "out of line", "pace of settlement", "SHA-256"))
    book = openpyxl.load_workbook(run / "reserve.xlsx")
    header, *_, last = book["reserve"].values
    assert last[0] == "Total" and last[header.index("reserve")] == pytest.approx(total["reserve"])
    unexplained = {x[1] for x in book["columns"].values if x[2] == YOURS and "rejected" not in x[0]}
    assert unexplained == {"claim_type"}


def test_a_large_claim_and_a_rewritten_history_are_named(folder, cli, tmp_path):
    claims, moves = (pd.read_csv(folder / f"book/{x}.csv") for x in ("claims", "transactions"))
    gone, changed, large = pd.read_csv(folder / "september/open_claims.csv")["claim_id"][:3]
    planted = {"claim_id": [changed, large], "date": ["2024-09-30", "2024-12-31"]}
    planted = pd.DataFrame(planted | {"paid": [123.45, 900_000], "case_reserve": [500, 0]})
    listing = pd.concat([moves, planted]).merge(claims).query("claim_id != @gone")
    listing.to_csv(path := tmp_path / "listing.csv", index=False)
    model, previous = folder / "september/model.ckpt", ["--previous", folder / "september"]
    run = cli("predict", model, path, "--transactions", path, *previous)
    moved = run.summary["movement"]
    assert run.table("claim_movements")["claim_id"][0] == large
    assert moved["assumptions"] == pytest.approx(0, abs=0.005) and moved["experience"] > 600_000
    assert moved["opening_reserve"] == pytest.approx(summary(folder / "september")["reserve"])
    restated = run.table("restated_claims")
    assert restated[["claim_id", "what"]].to_numpy().tolist() == [
        [gone, "vanished"],
        [changed, "paid"],
        [changed, "case_reserve"],
    ]
    assert moved["restated"] < -restated["opening_reserve"][0]
    assert run.table("actual_vs_expected").eval("actual > expected_high")[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--discount 4", "For 4%, pass --discount 0.04"),
        ("--inflation 4", "For 4%, pass --inflation 0.04"),
        ("--discount curve.csv", "no such file"),
        ("--previous december --valuation 2024-10-31", "after this one"),
        ("--previous september --grain quarter", "cannot be split any finer"),
        ("--previous september --horizon 90", "leave out --horizon"),
        ("--previous book", "holds no results of reserve"),
        ("--previous september --since 2023-06-30", "of other business"),
        ("--feature close_date", "not known when a claim is reported"),
    ],
)
def test_a_doubtful_close_is_refused(folder, cli, options, message):
    with contextlib.chdir(folder):
        files = "book/claims.csv --transactions book/transactions.csv"
        run = cli("reserve", *files.split(), *options.split())
    assert run.status == 2 and message in run.stderr


@pytest.mark.parametrize("option", ["--discount 3%", "--previous september", "--paid amount"])
def test_without_transactions_the_close_says_what_it_needs(folder, cli, option):
    run = cli("reserve", folder / "book/claims.csv", *option.split())
    assert run.status == 2 and "pass --transactions" in run.stderr


def test_a_backtest_of_a_loss_run_ends_on_a_run(cli, shared_file):
    path = shared_file("data/lossdb_workers_comp.csv.gz")
    columns = "--date evaluation_date --paid-to-date paid --incurred incurred --no-variants"
    given = [path, "--transactions", path, "--valuation", "2012-06-30", *columns.split()]
    given += ["--no-network", "--family", "weibull", "--set", "intensity=uniform"]
    assert "no loss run 360 days after" in cli("backtest", *given, "--horizon", 360).stderr
    runs = pd.read_csv(path).query("accident_date <= '2012-06-30'")
    paid = runs.groupby("evaluation_date")["paid"].sum().diff()["2013-06-30"]
    scores = cli("backtest", *given, "--set", "severity=lognormal").table("backtest")
    assert scores["amount_realised"][0] == pytest.approx(paid)


def test_a_backtest_lists_the_payments_that_it_set_aside(folder, cli, tmp_path):
    moves = pd.read_csv(folder / "book/all_transactions.csv")
    stray = moves[:1].assign(claim_id="no such claim", paid=123.0)
    pd.concat([moves, stray]).to_csv(tmp_path / "moves.csv", index=False)
    given = [folder / "book/all_claims.csv", "--transactions", tmp_path / "moves.csv", *QUICK[:-4]]
    given += ["--valuation", "2023-12-31", "--no-variants", *QUICK[-2:]]
    rejected = cli("backtest", *given).table("rejected_transactions").set_index("line")
    assert 'no usable claim "no such claim"' in rejected["reason"][len(moves) + 2]
