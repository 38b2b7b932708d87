"""Books on which a simple reading of the claims goes wrong, each with its right value."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import microreserve as mr
from microreserve.report.reserve import headline

FAULTS = Path(__file__).parents[1] / "faults"
END = pd.Timestamp("2023-12-31")


@cache
def reserved(name, valuation="2024-12-31", **settings):
    claims = mr.read_claims(FAULTS / name)
    model = mr.ReserveModel(**settings).fit(claims, valuation)
    forecast = model.forecast(claims, paths=5000)
    return (
        forecast,
        forecast.totals(),
        " ".join(claims.warnings + model.warnings_ + forecast.warnings),
    )


def holds(totals, outcome, key="ibnr_count"):
    return totals[f"{key}_low"] <= outcome <= totals[f"{key}_high"]


def forecast_of(claims, valuation=END, **settings):
    model = mr.ReserveModel(network=None, **settings).fit(claims, valuation)
    came = claims.query("accident_date <= @valuation < report_date")
    return model.forecast(claims, paths=2000), len(came)


def test_a_falling_wave():
    _, totals, _ = reserved("falling_wave.csv.gz")
    assert holds(totals, 291) and totals["ibnr_count"] == pytest.approx(291, rel=0.15)


def test_a_backlog_is_found_and_explains_the_difference():
    forecast, totals, said = reserved("backlog.csv.gz")
    assert holds(totals, 590) and totals["ibnr_count"] == pytest.approx(590, rel=0.1)
    assert "backlog" in said and "Chain Ladder gives" in said and "mostly in the speed" in said
    steps = forecast.difference()
    assert steps["claims"].sum() == pytest.approx(totals["ibnr_count"])
    assert forecast.run_off("month")["ibnr_count"].sum() == pytest.approx(totals["ibnr_count"])


def test_fewer_accidents_are_no_backlog(steady):
    forecast, came = forecast_of(steady(np.where(np.arange(1095) < 1095 - 60, 10.0, 5.0), 30))
    assert holds(forecast.totals(0.99), came) and "backlog" not in " ".join(forecast.warnings)


@pytest.mark.parametrize("given", [None, "2023-12-31"])
def test_a_book_in_run_off(given):
    forecast, totals, said = reserved("accidents_stop.csv", cover_ends=given)
    assert forecast.table()["ibnr_count"].iloc[-1] == 0
    assert holds(totals, 93) and holds(totals, 98.3)
    assert ("accidents stop" in said and "cover_ends" in said) == (given is None)


def test_an_accident_after_the_cover_is_refused():
    with pytest.raises(mr.InputError, match=r"line \d+: the accident on 2023-12-30 is after"):
        reserved("accidents_stop.csv", cover_ends="2023-06-30")


def test_a_file_cut_by_report_date():
    _, totals, said = reserved("cut_by_report_date.csv")
    assert holds(totals, 61.7) and "2024-07-01" in said


def test_a_cut_file_gives_the_whole_file_s_delays(steady):
    claims = steady(rate=20).query("report_date >= '2023-07-01'")
    claims = mr.read_claims(claims, reported_since="2023-07-01")
    model = mr.ReserveModel(family="exponential", network=None).fit(claims, END)
    assert model.parts_["delay"](claims.frame).mean.item() == pytest.approx(60, rel=0.05)
    assert holds(model.forecast(claims, paths=2000).totals(0.99), 20 * 59.5)


def test_only_a_history_too_short_is_warned_of():
    assert "too short for the delays" in reserved("short_history.csv")[2]
    assert not reserved("amounts_clean.csv")[2]


@pytest.mark.parametrize(("name", "line"), [("slow", 463), ("quick", 302)])
def test_one_huge_claim_adds_about_its_share(name, line):
    twin, (_, totals, said) = reserved("amounts_clean.csv")[1], reserved(f"large_claim_{name}.csv")
    assert holds(twin, 93_000, "ibnr_amount")
    share = 1_000_000 / 533 * twin["ibnr_count"]
    assert 0 < totals["ibnr_amount"] - twin["ibnr_amount"] < 1.2 * share
    assert f"line {line}, of 1,000,000" in said and "drives the cost" in said and "limit" in said


def test_chain_ladder_at_mid_year_is_by_quarters():
    table = reserved("mid_year_valuation.csv", "2024-06-30", network=None)[0].table()
    assert table["chain_ladder_count"][-2:].round(1).tolist() == [21.4, 62.0]


def test_three_months_get_no_yearly_chain_ladder():
    forecast = reserved("falling_wave.csv.gz")[0]
    assert forecast.chain_ladder().query("suits")["grain"].tolist() == ["week"]
    summary = forecast.totals() | {"level": 0.9, "rows_read": 1, "rows_set_aside": 0}
    shown = headline(
        summary | {"rows_after_valuation": 0}, {"chain_ladder": forecast.chain_ladder()}
    )
    assert "monthly" in str(shown) and "quarterly" not in str(shown) and "yearly" not in str(shown)
    assert forecast.table()["chain_ladder_count"].sum() > 100


@pytest.mark.parametrize(("day", "gathered"), [(14, 30), (16, 2), (31, 17)])
def test_reports_in_monthly_batches(steady, day, gathered):
    claims = steady(rate=30, mean_delay=8)
    batch = (claims["report_date"] - pd.Timedelta(days=15)).dt.to_period("M") + 1
    batched = np.arange(len(claims)) % 10 < 7
    claims.loc[batched, "report_date"] = batch.dt.to_timestamp() + pd.Timedelta(days=14)
    forecast, _ = forecast_of(claims, END.replace(day=day))
    truth = 30 * (1 / np.expm1(1 / 8) + 0.7 * gathered)  # not yet due, and waiting for the batch
    assert forecast.expected()["ibnr_count"].item() == pytest.approx(truth, rel=0.12)


def test_a_storm_three_weeks_ago(steady):
    rate = np.full(1095, 5.0)
    rate[-22] = 600
    forecast, came = forecast_of(steady(rate, mean_delay=30))
    totals = forecast.totals()
    assert holds(totals, came) and totals["ibnr_count"] == pytest.approx(came, rel=0.12)
    assert "storm" in set(forecast.diagnostics()["shocks"]["kind"])


def test_a_deadline_that_the_law_cannot_fit_moves_no_accidents(steady):
    claims = steady(rate=20, mean_delay=30)
    latest = claims["accident_date"] + pd.Timedelta(days=30)
    forecast, came = forecast_of(
        claims.assign(report_date=claims["report_date"].clip(upper=latest)), family="exponential"
    )
    assert forecast.expected()["ibnr_count"].item() == pytest.approx(came, rel=0.1)
    assert forecast.accidents()["ultimate"][-30:].mean() == pytest.approx(20, rel=0.05)


def test_public_holidays_hold_reports_back(steady):
    import holidays

    claims, closed = steady(rate=40, mean_delay=1.5), holidays.US(years=range(2021, 2025))
    days = claims["report_date"].to_numpy("M8[D]")
    claims["report_date"] = np.busday_offset(days, 0, "forward", holidays=list(closed))
    labor_day = pd.Timestamp("2023-09-04")
    (known, came), (unknown, _) = (forecast_of(claims, labor_day, country=x) for x in ("US", None))
    found, blind = (x.expected()["ibnr_count"].item() for x in (known, unknown))
    assert found == pytest.approx(came, rel=0.2) and abs(blind - came) > abs(found - came)


def test_the_range_allows_for_past_misses(steady):
    """Every twenty days the accidents have a speed of their own, which no smooth curve foresees."""
    claims, random = steady(rate=40, mean_delay=20), np.random.default_rng(5)
    spell = (claims["accident_date"] - claims["accident_date"].min()).dt.days // 20
    delays = (claims["report_date"] - claims["accident_date"]) * random.lognormal(0, 0.4, 60)[spell]
    forecast, _ = forecast_of(
        claims.assign(report_date=claims["accident_date"] + delays.dt.floor("D"))
    )
    replays, totals = forecast.diagnostics()["replays"], forecast.totals()
    missed = np.log(replays["outcome"] / replays["forecast"]).pow(2).mean() ** 0.5
    assert (
        totals["ibnr_count_sd"] / totals["ibnr_count"] > 0.7 * missed > totals["ibnr_count"] ** -0.5
    )


def test_a_backlog_that_was_cleared_leaves_no_trace(steady):
    claims = steady(rate=30, mean_delay=30)
    waiting = claims["report_date"].between("2023-10-01", "2023-11-30")
    burst = pd.Timestamp("2023-12-01") + pd.to_timedelta(np.arange(waiting.sum()) % 3, "D")
    claims.loc[waiting, "report_date"] = burst
    forecast, came = forecast_of(claims)
    assert forecast.expected()["ibnr_count"].item() == pytest.approx(came, rel=0.1)
    assert "catching up" in set(forecast.diagnostics()["shocks"]["kind"])


def test_a_late_start_of_reporting_is_no_backlog(shared_file):
    claims = mr.read_claims(shared_file("data/hus_o104_germany.csv.gz"))
    forecast = mr.ReserveModel(network=None).fit(claims, "2011-06-03").forecast(claims, horizon=15)
    assert forecast.expected()["ibnr_count"].item() == pytest.approx(160, rel=0.5)
