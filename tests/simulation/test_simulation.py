import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

from microreserve.errors import InputError
from microreserve.simulation import SCENARIOS, simulate
from microreserve.simulation.laws import Pace, bdegp_sf, mixed_sf

# The other scenarios of settlement share their truth with these, and are slower to draw.
TRUTHS = [name for name, each in SCENARIOS.items() if not each.costs or each.costs.inflation]


def delays(claims):
    return (claims["report_date"] - claims["accident_date"]).dt.days


def first_and_last_year(portfolio):
    year = portfolio.claims["accident_date"].dt.year
    return portfolio.claims[year == year.min()], portfolio.claims[year == year.max()]


@pytest.mark.parametrize(
    ("scenario", "law"),
    [(name, ("bdegp", "mixed")[i % 2]) for i, name in enumerate(TRUTHS)],
)
def test_the_truth_is_the_mean_of_the_outcomes(scenario, law):
    portfolio = simulate(scenario, claims=60_000, years=3, delays=law, amounts=law_of_amounts(law))
    claims, scores = portfolio.claims, []
    for valuation, horizon in (("2024-12-31", None), ("2023-07-02", 30), ("2023-12-31", 365)):
        waited = (claims["report_date"] - pd.Timestamp(valuation)).dt.days
        late = claims[(claims["accident_date"] <= valuation) & waited.between(1, horizon or np.inf)]
        truth = portfolio.expected(valuation, horizon, by=["claim_type"])
        for kind, mean in truth.groupby("claim_type", observed=True):
            amount = late.loc[late["claim_type"] == kind, "amount"]
            count = mean["ibnr_count"].sum()
            scores.append((len(amount) - count) / np.sqrt(count))
            scores.append((amount.sum() - mean["ibnr_amount"].sum()) / np.sqrt((amount**2).sum()))
    assert np.abs(scores).max() < 4.5


def law_of_amounts(delays):
    return {"bdegp": "lognormal", "mixed": "mixed"}[delays]


def test_the_truth_is_unbiased_to_a_fraction_of_one_outcomes_noise():
    outcome, truth = [], []
    for seed in range(60):
        portfolio = simulate("calendar", claims=3000, years=1, seed=seed, amounts="mixed")
        late = portfolio.claims[portfolio.claims["report_date"] > portfolio.valuation]
        outcome.append([len(late), late["amount"].sum()])
        truth.append(portfolio.expected()[["ibnr_count", "ibnr_amount"]].sum())
    error = np.array(outcome) - np.array(truth)
    assert (np.abs(error.mean(axis=0)) < 3.5 * stats.sem(error)).all()
    assert error[:, 0].var() == pytest.approx(np.mean(truth, axis=0)[0], rel=0.5)  # Poisson


def test_bdegp_is_the_integral_of_the_papers_density():
    scale, first, kappa, eps = 150.0, expit(0.3), 1095, 182.5
    weights = np.array([first, (1 - first) * first, 0.9 * (1 - first) ** 2])
    body, tail = stats.gamma([1, 3, 6], 0.5, scale), stats.genpareto(0.2, kappa, 250)

    def density(x):
        angle = np.pi * np.clip(x - kappa, -eps, eps) / (2 * eps)
        p = min(x, kappa - eps) if x < kappa - eps else kappa
        if abs(x - kappa) <= eps:
            p = (x + kappa - eps) / 2 + eps / np.pi * np.cos(angle)
        slope = (1 - np.sin(angle)) / 2
        in_body = weights.sum() * slope * (weights @ body.pdf(p)) / (weights @ body.cdf(kappa))
        return in_body + (1 - weights.sum()) * (1 - slope) * tail.pdf(x + kappa - p)

    edges = np.array([0.5, 30, 900, 1000, 1200, 1300, 5000])
    masses = [
        integrate.fixed_quad(np.vectorize(density), *edges[i : i + 2], n=60)[0] for i in range(6)
    ]
    sf = bdegp_sf(edges, Pace(np.array(scale), np.array(0.3), 1.0))
    assert sf[0] == pytest.approx(expit(3.2))
    np.testing.assert_allclose(-np.diff(sf) / sf[0], masses, rtol=1e-4)


def test_mixed_delays_match_scipy():
    x = np.array([0.5, 10, 300, 4000])
    expected = 0.5 * (stats.weibull_min.sf(x, 0.7, scale=40) + stats.lognorm.sf(x, 0.9, scale=120))
    np.testing.assert_allclose(mixed_sf(x, Pace(np.array(40.0), np.array(0.0), 1.0)), expected)


def test_claims_belong_to_their_policies():
    portfolio = simulate("growth", claims=4000)
    joined = portfolio.claims.merge(portfolio.policies, on="policy_id", suffixes=("", "_policy"))
    assert len(joined) == len(portfolio.claims) == pytest.approx(4000, abs=250)
    assert joined["accident_date"].between(joined["start_date"], joined["end_date"]).all()
    assert delays(joined).min() == 0
    assert joined["accident_date"].max() == portfolio.valuation == pd.Timestamp("2024-12-31")
    for name in set(portfolio.features) - {"claim_type"}:
        assert (joined[name] == joined[f"{name}_policy"]).all()


def test_views_of_the_truth_add_up():
    portfolio = simulate(claims=2000, years=4)
    whole = portfolio.expected()
    parts = portfolio.expected(horizon=100, by=["channel", "car"])
    later = portfolio.expected(portfolio.valuation + pd.Timedelta(days=100))
    assert len(whole) == len(later) == 1461 and len(parts) == 6 * 1461
    for name in ("ibnr_count", "ibnr_amount"):
        assert parts[name].sum() + later[name].sum() == pytest.approx(whole[name].sum())


def test_a_seed_and_a_number_name_one_portfolio():
    named = simulate("intensity-shock", claims=500, seed=3).claims
    pd.testing.assert_frame_equal(simulate("3b", claims=500, seed=3).claims, named)
    assert not simulate("3b", claims=500, seed=4).claims.equals(named)


@pytest.mark.parametrize(
    ("scenario", "measure", "low", "high"),
    [
        ("baseline", len, 0.9, 1.1),
        ("exposure-shock", lambda claims: (claims["car"] == "new").mean(), 0.15, 0.27),
        ("intensity-shock", len, 0.72, 0.88),
        ("occurrence-shock", lambda claims: (claims["claim_type"] == "material").mean(), 1.2, 1.4),
        ("reporting-shock", lambda claims: (delays(claims) == 0).mean(), 4, 8),
        ("growth", len, 4, 6),
        ("faster-reporting", lambda claims: delays(claims).median(), 0.2, 0.4),
        ("slower-reporting", lambda claims: delays(claims).median(), 1.8, 2.7),
        ("recent-shock", len, 1.1, 1.3),
        ("inflation", lambda claims: claims["amount"].median(), 1.8, 2.2),
    ],
)
def test_scenarios_change_what_they_say(scenario, measure, low, high):
    first, last = first_and_last_year(simulate(scenario, claims=30_000))
    assert low < measure(last) / measure(first) < high


def test_the_office_closes_and_catches_up():
    reports = simulate("calendar").claims["report_date"]
    day = reports.dt.strftime("%m-%d")
    assert not (reports.dt.day_of_week == 6).any() and not day.isin(["07-04", "12-25"]).any()
    assert day.between("01-05", "01-16").sum() > 3 * day.between("12-20", "12-31").sum()


def test_mixed_amounts_have_zeros_and_slow_claims_cost_more():
    claims = simulate(amounts="mixed").claims.query("claim_type == 'material'")
    slow = delays(claims) > delays(claims).median()
    assert (claims["amount"] == 0).mean() == pytest.approx(0.15, abs=0.015)
    assert claims["amount"][slow].mean() > 1.5 * claims["amount"][~slow].mean()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate("baselin"), 'Did you mean "baseline"'),
        (lambda: simulate(claims=0), "claims must be"),
        (lambda: simulate(delays="gamma"), "bdegp, mixed"),
        (lambda: simulate(claims=10).expected(by=["amount"]), "Unknown segment"),
        (lambda: simulate(claims=10).expected("1999-01-01"), "before the first day"),
        (lambda: simulate(claims=10).expected(horizon=0), "at least one day"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
