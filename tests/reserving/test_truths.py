"""Forecasts against closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import microreserve as mr
from microreserve.reserving.unreported.ranges import Means, Sample, simulate

END = pd.Timestamp("2023-12-31")
PLAIN = {"family": "exponential", "network": None}


def waiting(mean_delay, days=1095):
    """For each accident day, the chance that an exponential delay runs past the valuation."""
    return np.exp(-np.arange(days, 0, -1) / mean_delay)


def totals(claims, valuation=END, policies=None, horizon=None, **settings):
    model = mr.ReserveModel(**PLAIN | settings).fit(claims, valuation, policies)
    return model.forecast(claims, horizon=horizon, paths=4000).totals()


@pytest.mark.parametrize("horizon", [None, 30])
def test_the_uniform_predictor_is_equation_19(steady, horizon):
    claims = steady(rate=3).query("report_date <= @END")
    model = mr.ReserveModel(**PLAIN, intensity="uniform").fit(claims, END)
    mean = float(model.parts_["delay"](claims).mean.detach())
    left = waiting(mean).reshape(3, 365).mean(1)
    due = left * (1 if horizon is None else -np.expm1(-horizon / mean))
    reported = claims.groupby(claims["accident_date"].dt.year).size().to_numpy()
    table = model.predict(claims, horizon=horizon)
    assert table["ibnr_count"].tolist() == pytest.approx(reported * due / (1 - left), rel=1e-6)


@pytest.mark.parametrize("family", ["bdegp", "tg-lrmoe", "gamma"])
def test_any_delay_family_finds_a_steady_book(steady, family):
    found = totals(steady(), family=family)
    assert found["ibnr_count"] == pytest.approx(10 * waiting(60).sum(), rel=0.07)


def test_the_intensity_follows_a_recent_shock(steady):
    rate = np.where(np.arange(1095) < 1095 - 90, 10.0, 20.0)
    claims, truth = steady(rate), rate @ waiting(60)
    assert totals(claims)["ibnr_count"] == pytest.approx(truth, rel=0.12)
    assert totals(claims, intensity="uniform")["ibnr_count"] < 0.75 * truth


def test_a_valuation_on_a_sunday_is_not_biased(steady):
    claims = steady(rate=30, mean_delay=4)
    weekday = claims["report_date"].dt.day_of_week
    claims["report_date"] += pd.to_timedelta(np.where(weekday > 4, 7 - weekday, 0), "D")
    truth = 30 * (waiting(4).sum() + 2)  # two days' reports wait for Monday
    assert totals(claims)["ibnr_count"] == pytest.approx(truth, rel=0.15)


def test_dates_known_to_the_month_are_intervals(steady):
    months = steady().apply(lambda dates: dates.dt.to_period("M").dt.to_timestamp())
    found = totals(months, family="bdegp")
    assert found["ibnr_count"] == pytest.approx(10 * waiting(60).sum(), rel=0.1)


def test_policies_show_that_cover_has_ended(steady):
    claims = steady(rate=40).query("accident_date < '2023-11-01'")
    claims["policy_id"] = np.arange(len(claims)) % 500
    policies = pd.DataFrame({"policy_id": range(500), "start_date": "2021-01-01"})
    policies["end_date"] = "2023-10-31"
    for intensity in ("fitted", "uniform"):
        model = mr.ReserveModel(**PLAIN, intensity=intensity).fit(claims, END, policies)
        table = model.predict(claims, grain="month")
        assert table["ibnr_count"].iloc[-2:].sum() == pytest.approx(0, abs=1e-6)
        assert table["ibnr_count"].sum() == pytest.approx(40 * waiting(60)[:-61].sum(), rel=0.06)


def test_the_frequency_regression_recovers_the_simulator(portfolio, known, new_model):
    model = new_model(severity=None, network=None).set_params(features=["region", "claim_type"])
    model.fit(known, portfolio.valuation, portfolio.policies)
    effect = model.frequency_.iloc[1]
    assert effect["term"] == "region=rural"
    assert effect["factor"] == pytest.approx(np.exp(-0.3), abs=2.5 * effect["std_error"])
    claims = known["region"].value_counts()
    assert effect["std_error"] / effect["factor"] == pytest.approx((1 / claims).sum() ** 0.5)


@pytest.mark.parametrize(("effect", "body"), [("straight", "linear"), ("curved", "network")])
def test_a_frequency_network_must_beat_the_linear_fit(effect, body):
    random, age = np.random.default_rng(0), np.linspace(-1, 1, 4000)
    policies = pd.DataFrame({"policy_id": range(4000), "age": age, "start_date": "2023-01-01"})
    policy = np.repeat(
        range(4000), random.poisson(np.exp(age if effect == "straight" else -3 * age**2))
    )
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(random.integers(365, size=len(policy)), "D")
    claims = pd.DataFrame({"policy_id": policy, "accident_date": days})
    claims["report_date"] = days + pd.to_timedelta(random.geometric(0.1, len(days)), "D")
    model = mr.ReserveModel(["age"], **PLAIN, frequency_network=mr.Network(epochs=15))
    model.fit(claims, END, policies.assign(end_date="2023-12-31"))
    assert model.parts_["frequency"].body_name == body


def test_slow_claims_cost_more_and_zeros_cost_nothing(steady):
    claims, random = steady(), np.random.default_rng(1)
    delay = (claims["report_date"] - claims["accident_date"]).dt.days
    mean = 100 * (1 + delay) ** 0.5
    claims["amount"] = random.gamma(4, mean / 4) * (random.random(len(claims)) < 0.6)
    found, late = totals(claims), claims["report_date"] > END
    assert mean[late].mean() > 1.3 * mean[~late].mean()
    price = found["ibnr_amount"] / found["ibnr_count"]
    assert price == pytest.approx(0.6 * mean[late].mean(), rel=0.07)


def test_amounts_follow_their_trend(steady):
    claims, random = steady(), np.random.default_rng(2)
    mean = 1000 * 1.2 ** ((claims["accident_date"] - END).dt.days / 365)
    found = totals(claims.assign(amount=random.gamma(2, mean / 2)), severity="gamma")
    price = found["ibnr_amount"] / found["ibnr_count"]
    assert price == pytest.approx(mean[claims["report_date"] > END].mean(), rel=0.05)


def test_a_limit_censors_and_caps(steady):
    claims = steady(rate=5)
    claims["amount"] = np.random.default_rng(3).exponential(1000, len(claims)).clip(max=1500)
    found = totals(claims, severity="gamma", limit=1500)
    price = found["ibnr_amount"] / found["ibnr_count"]
    assert price == pytest.approx(1000 * -np.expm1(-1.5), rel=0.04)


def test_no_simulated_amount_exceeds_its_limit_when_prices_rise(steady):
    claims = steady(rate=0.5, mean_delay=5)
    prices = 1.6 ** ((claims["accident_date"] - END).dt.days / 365)
    amounts = prices * np.random.default_rng(3).gamma(4, 500, len(claims))
    claims["amount"] = amounts.clip(upper=1500)
    model = mr.ReserveModel(**PLAIN, severity="gamma", limit=1500).fit(claims, END)
    forecast = model.forecast(claims, paths=4000)
    paths, totals = forecast.paths, forecast.totals()
    assert (paths["ibnr_amount"] <= 1500 * paths["ibnr_count"] + 1e-6).all()
    assert paths["ibnr_amount"].mean() == pytest.approx(totals["ibnr_amount"], rel=0.05)


def test_rows_with_counts_give_what_their_claims_do(steady):
    claims = steady(rate=30, mean_delay=3)
    rows = claims.value_counts().reset_index()
    counted = totals(mr.read_claims(rows, count="count"))
    assert (
        len(rows) < len(claims) / 2 and counted["reported"] == (claims["report_date"] <= END).sum()
    )
    assert counted["ibnr_count"] == pytest.approx(totals(claims)["ibnr_count"], rel=1e-4)


def test_a_heavy_tail_and_missing_amounts_are_warned_of(steady):
    claims = steady(rate=1)
    claims["amount"] = 1000 * np.random.default_rng(4).pareto(0.8, len(claims))
    claims.loc[:9, "amount"] = np.nan
    notes = " ".join(mr.ReserveModel(**PLAIN, severity="pareto").fit(claims, END).warnings_)
    assert "heavy tail" in notes and "drives the cost" in notes and "no amount (10 of" in notes


@pytest.mark.parametrize("expected", [3.0, 400.0])
def test_paths_are_compound_poisson(expected):
    torch.manual_seed(0)
    amounts = stats.expon.ppf((np.arange(50_000) + 0.5) / 50_000)
    mean, amounts = torch.full((1, 1), expected).double(), torch.tensor(amounts)
    sample = Sample(amounts, amounts + np.inf, np.zeros(len(amounts), int))
    counts, costs = (
        x[0].numpy() for x in simulate(Means(mean, mean, 0 * mean[0], 1.0), sample, 40_000)
    )
    claims = np.arange(1, 700)
    assert counts.var() == pytest.approx(expected, rel=0.03)
    for value in np.quantile(costs, [0.2, 0.5, 0.99]):
        exact = np.exp(-expected) + stats.poisson.pmf(claims, expected) @ stats.gamma.cdf(
            value, claims
        )
        assert (costs <= value).mean() == pytest.approx(exact, abs=0.02 * np.sqrt(1 - exact))


@pytest.mark.parametrize("intensity", ["fitted", "uniform"])
def test_slow_claims_keep_their_dear_features_under_one_law_of_delay(steady, intensity):
    quick = steady(rate=8, mean_delay=10).assign(line="glass", amount=100.0)
    slow = steady(rate=2, mean_delay=120, seed=1).assign(line="injury", amount=2000.0)
    claims = pd.concat([quick, slow], ignore_index=True)
    claims["amount"] *= np.random.default_rng(2).gamma(10, 0.1, len(claims))
    model = mr.ReserveModel(["line"], network=None, severity="gamma", intensity=intensity)
    forecast = model.fit(claims, END).forecast(claims, paths=1000)
    counts = np.array([8 * waiting(10).sum(), 2 * waiting(120).sum()])
    found = forecast.totals()
    mean = found["ibnr_amount"] / found["ibnr_count"]
    assert mean == pytest.approx(counts @ [100, 2000] / counts.sum(), rel=0.1)
    with pytest.warns(mr.MicroreserveWarning, match="network=None the segments of"):
        forecast.table(by=["line"])
