"""The steps of the reported claims' model, each against a value found another way."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import TweedieRegressor

import microreserve as mr
from microreserve.data.calendar import as_days
from microreserve.data.ledger import Ledger
from microreserve.reserving.reported import timing
from microreserve.reserving.reported.balance import Balance
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories
from microreserve.reserving.reported.outstanding import Scatter
from microreserve.reserving.reported.smoothing import design, log_linear, smoothed_index, walk

pytestmark = pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")


def ledger_of(scenario, claims, years=10):
    book = mr.simulate(scenario, claims=claims, years=years)
    return Ledger.at(mr.read_claims(book.claims), book.transactions, book.valuation)


@pytest.fixture(scope="module")
def ledger():
    return ledger_of("steady", 1500, years=4)


def test_a_review_holds_the_claims_that_the_ledger_had_open_that_day(ledger):
    histories = Histories.of(ledger)
    past = histories.past()
    for day in histories.review_days[[2, 7, -2]]:
        then, own = ledger.as_at(pd.Timestamp(day, unit="D")).claims, past[past.day == day]
        then = then[then["open"]]
        assert ledger.claims["claim_id"][own.claim].tolist() == then["claim_id"].tolist()
        assert histories.case_reserve[own.row].tolist() == then["case_reserve"].tolist()
        assert histories.running(histories.paid)[own.row] == pytest.approx(then["paid"])
    assert (histories.day[past.end] > past.day)[past.closed].all()
    assert not histories.open[past.end[past.closed]].any()
    assert histories.open[past.end[~past.closed]].all()


def test_a_sample_of_reviews_stands_for_all(ledger):
    histories = Histories.of(ledger)
    past = histories.past()
    held = histories.case_reserve[past.row]
    sample = past.sample(held + 500, len(past) // 4)
    assert len(sample) <= len(past) // 4
    assert sample.weight @ histories.case_reserve[sample.row] == pytest.approx(held.sum(), rel=0.02)


def test_a_quiet_spell_closes_a_claim_and_a_payment_reopens_it():
    claims = pd.DataFrame({"claim_id": ["a", "b"], "accident_date": "2020-01-01"})
    dates = ["2020-01-20", "2020-06-01", "2020-12-20"]
    moves = pd.DataFrame({"claim_id": ["a", "a", "b"], "date": dates, "paid": [10, 20, 5]})
    ledger = Ledger.at(mr.read_claims(claims.assign(report_date="2020-01-05")), moves, "2020-12-31")
    histories = Histories.of(ledger, quiet=30)
    closings = as_days(["2020-02-19", "2020-07-01", "2020-02-04"])
    assert histories.day[histories.closes].tolist() == closings.tolist()
    assert histories.today().claim.tolist() == [1]


@pytest.mark.parametrize("power", [1, 1.3])
def test_a_mean_in_money_is_scikit_learns(power):
    rng = np.random.default_rng(0)
    matrix, weight = design(rng.normal(size=(500, 2))), rng.random(500)
    values = rng.poisson(np.exp(matrix @ [0.5, 0.8, -0.3])) * rng.gamma(2, 1, 500)
    peer = TweedieRegressor(power=power, alpha=0, tol=1e-10).fit(matrix[:, 1:], values, weight)
    found = log_linear(matrix, values, weight, np.zeros((3, 3)), power)
    assert found == pytest.approx([peer.intercept_, *peer.coef_], abs=1e-3)


@pytest.mark.parametrize("step", [0, 0.4])
def test_an_index_stays_calm_or_follows_a_change(step):
    rng, years = np.random.default_rng(1), np.arange(9.0, -1, -1)
    year = rng.integers(10, size=4000)
    values = 3 - step * (year < 7) + rng.normal(0, 0.7, 4000)
    beliefs = [(1.0, walk(years, 0.01)), (1.0, walk(years, 0.2))]
    rows = np.eye(10)[year], np.ones((4000, 1)), np.ones(4000), np.arange(4000)
    mean, _ = smoothed_index(values, *rows, beliefs)
    assert mean == pytest.approx(-step * (years > 2), abs=0.12 if step else 0.04)


@pytest.mark.parametrize("scenario", ["faster-settlement", "stronger-reserves", "steady-inflation"])
def test_the_calendar_finds_what_changed_and_nothing_else(scenario):
    book = mr.simulate(scenario, claims=10_000)
    histories = Histories.of(
        Ledger.at(mr.read_claims(book.claims), book.transactions, book.valuation)
    )
    calendar, truth = (
        Calendar.fit(histories, histories.past(), ["claim_type"]),
        book._settlement.calendar,
    )
    day = np.arange(3653)
    dates = day + histories.valuation - day[-1]
    for found, true in (
        (calendar.pace(dates), np.diff(truth.worked)[day]),
        (calendar.strength(dates), truth.strength[day]),
        (calendar.prices(dates), truth.prices[day]),
    ):
        error = np.log(found / true)  # of the last two years against the third to the sixth
        assert error[-730:].mean() - error[730:2190].mean() == pytest.approx(0, abs=0.12)


def test_working_days_are_the_integral_of_the_pace():
    calendar = Calendar(np.array([0.0, 100]), np.log([0.5, 1]), np.zeros(2), np.zeros(2))
    worked = np.diff(calendar.working(np.array([-10, 0, 100, 130])))
    assert worked == pytest.approx([5, 50 / np.log(2), 30], rel=0.005)


def test_balance_mends_estimates_that_are_a_fifth_too_low(ledger):
    histories = Histories.of(ledger)
    past, today, paid = histories.past(), histories.today(), histories.running(histories.paid)
    left = np.bincount(today.claim, 1000 + 0.0 * today.claim, len(ledger.claims))
    since = paid[past.end] - paid[past.row]
    noise = np.random.default_rng(0).lognormal(0, 0.02, len(past))
    estimates = 0.8 * (since + left[past.claim] * ~past.closed) * noise, 0.8 * left[today.claim]
    ages = [np.log1p(x.day - histories.reported[x.claim]) for x in (past, today)]
    factors = Balance.fit(histories, (past, today), estimates, ages, since).at(ages[1])
    assert factors.mean() == pytest.approx(1.25, abs=0.06)


def test_the_excess_over_a_threshold_is_that_of_the_ratios():
    rng = np.random.default_rng(0)
    mean, wait = rng.lognormal(8, 1, 5000), rng.exponential(300, 5000)
    scatter = Scatter.fit(mean * rng.exponential(size=5000), mean, wait, np.ones(5000))
    threshold, classes = np.array([-50, 0, 900, 1e4, 1e9]), scatter.classes(mean[:5], wait[:5])
    found = scatter.excess(torch.tensor(mean[:5]), torch.tensor(threshold), classes)
    outcomes = mean[:5, None] * scatter.ratios[classes]
    assert found == pytest.approx((outcomes - threshold[:, None]).clip(0).mean(1))
    assert scatter.ratios.std(1).mean() == pytest.approx(1, abs=0.1)


def test_shifted_amounts_lose_only_what_is_past():
    edges = np.array([0, 10, 20, 40])
    moved = timing.shifted(np.array([4, 2, 2]), edges, np.array([-5, 0, 15]), edges)
    assert moved.tolist() == [[3, 1.5, 1.5], [4, 2, 2], [0, 2, 6]]
