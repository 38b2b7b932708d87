"""Fits against gamlss 5.5, SciPy and closed forms."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch.testing import assert_close

from microreserve import distributions as d
from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.families import get_family
from microreserve.families.linear import LinearLikelihood


@pytest.fixture(scope="module")
def motor(shared_file):
    frame = pd.read_csv(shared_file("reference/gamlss_mvibig.csv"), dtype=float)
    x = torch.tensor(frame[["male", "agecat", "vehage", "area_ef"]].to_numpy())
    return Observations.of(frame.y), {"features": x, "dispersion": x[:, :2]}


def estimates(fit, seen, designs):
    likelihood = LinearLikelihood(fit.family, seen, designs)
    point = likelihood.flatten(fit.coefficients)
    return point, torch.linalg.inv(-likelihood.derivatives(point)[2])


def assert_like_gamlss(fit, point, covariance, peer):
    assert fit.converged and not fit.notes
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-3)
    expected = [*peer["mu_coef"].values(), *peer["sigma_coef"].values()]
    np.testing.assert_allclose(point, expected, atol=1e-3)
    np.testing.assert_allclose(covariance.diag().sqrt(), peer["se_mu_then_sigma"], rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "code"),
    [("gamma", "GA"), ("inverse-gaussian", "IG"), ("lognormal", "LOGNO"), ("exponential", "EXP")],
)
def test_baselines_match_gamlss(name, code, motor, shared_file):
    peers = json.loads(shared_file("reference/gamlss_fits.json").read_text())
    fit = get_family(name).fit_linear(*motor)
    assert_like_gamlss(fit, *estimates(fit, *motor), [p for p in peers if p["family"] == code][-1])


def test_pareto_matches_gamlss(motor, shared_file):
    def as_gamlss(point):  # its intercept is the scale's, mean (phi - 1), and its link is log phi
        return torch.cat([point[:1] + point[5], point[1:5], point[5:].exp().log1p()])

    peer = json.loads(shared_file("reference/gamlss_pareto_constant_shape.json").read_text())
    seen, designs = motor[0], {"features": motor[1]["features"]}
    fit = get_family("pareto").fit_linear(seen, designs)
    point, covariance = estimates(fit, seen, designs)
    change = torch.autograd.functional.jacobian(as_gamlss, point)
    assert_like_gamlss(fit, as_gamlss(point), change @ covariance @ change.T, peer)


def test_poisson_and_binomial_match_scikit_learn():
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=(500, 2)), rng.uniform(0.1, 2, 500)
    counts, designs = (
        rng.poisson(exposure * np.exp(0.5 * x[:, 0] - 1)),
        {"features": torch.tensor(x)},
    )
    poisson = PoissonRegressor(alpha=0, tol=1e-10).fit(x, counts / exposure, exposure)
    logistic = LogisticRegression(C=1e12, tol=1e-10).fit(x, counts > 0)
    for name, seen, peer in [
        ("poisson", Observations.of(counts, exposure=exposure), poisson),
        ("binomial", Observations.of(counts > 0), logistic),
    ]:
        (ours,) = get_family(name).fit_linear(seen, designs).coefficients.values()
        np.testing.assert_allclose(ours[:, 0], np.append(peer.intercept_, peer.coef_), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e9])
def test_gaussian_is_least_squares_in_any_unit(unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = unit * (-50 + 20 * x + rng.normal(size=200))
    fit = get_family("gaussian").fit_linear(
        Observations.of(y), {"features": torch.tensor(x[:, None])}
    )
    assert fit.converged and not fit.notes
    np.testing.assert_allclose(fit.coefficients["mean"][:, 0], np.polyfit(x, y, 1)[::-1], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "peer", "shapes"),
    [
        ("burr-xii", stats.burr12, (2.0, 1.6)),
        ("burr-iii", stats.burr, (3.0, 0.6)),
        ("log-logistic", stats.fisk, (2.5,)),
        ("generalized-gamma", stats.gengamma, (2.0, 0.8)),
        ("weibull", stats.weibull_min, (0.7,)),
    ],
)
def test_special_cases_of_gb2_match_scipy(name, peer, shapes):
    y = peer(*shapes, scale=900).rvs(600, random_state=0)
    theirs = peer(*peer.fit(y, *shapes, floc=0, scale=900))
    fit = get_family(name).fit_global(Observations.of(y))
    assert fit.log_likelihood == pytest.approx(theirs.logpdf(y).sum(), abs=1e-4)
    assert fit.outputs["mean"].exp() == pytest.approx(theirs.mean(), rel=1e-3)
    assert (
        get_family("gb2").fit_global(Observations.of(y)).log_likelihood > fit.log_likelihood - 0.01
    )


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gb2", lambda scale: d.GB2(-3.0, 1000 * scale, 0.8, 0.5)),
        ("generalized-t", lambda scale: d.LogGeneralizedT(7 + scale.log(), 0.8, 2.5, 1.5)),
    ],
)
def test_four_parameter_families_recover_the_truth(name, law):
    torch.manual_seed(0)
    x = torch.randn(2500, 1, dtype=torch.float64)
    y = law((0.3 * x[:, 0]).exp()).sample()
    x, y = x[y > 100], y[y > 100]
    seen = Observations.of(y.clamp(max=8e3), y.masked_fill(y > 8e3, math.inf), window_lower=100.0)
    family, designs = get_family(name), {"features": x}
    fit = family.fit_linear(seen, designs)
    point, covariance = estimates(fit, seen, designs)
    first, *rest = family.inverse(law(torch.ones((), dtype=torch.float64))).values()
    error = point - torch.cat([first, first.new_tensor([0.3]), *rest])
    assert fit.converged and (error.abs() < 4 * covariance.diag().sqrt()).all()


@pytest.mark.parametrize("name", ["gamma", "inverse-gaussian", "gb2", "weibull", "eig", "egig"])
def test_the_currency_unit_moves_only_the_scale(name):
    y = stats.burr12(1.5, 1.5).rvs(300, random_state=1)
    small, large = (get_family(name).fit_global(Observations.of(y * unit)) for unit in (1, 1e7))
    assert large.log_likelihood + 300 * math.log(1e7) == pytest.approx(
        small.log_likelihood, abs=1e-4
    )
    assert_close(large.outputs["mean"] - math.log(1e7), small.outputs["mean"], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["pareto", "gb2", "burr-iii", "burr-xii", "log-logistic"])
def test_a_tail_too_heavy_for_a_mean_is_reported(name):
    fit = get_family(name).fit_global(Observations.of(stats.lomax(0.5).rvs(300, random_state=0)))
    assert any("infinite mean" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("name", "seen"),
    [
        *[
            (name, Observations.of(np.linspace(1, 2, 50)))
            for name in ("pareto", "eig", "eln", "egig")
        ],
        ("gamma", Observations.of(stats.pareto(1.3).rvs(200, random_state=0), window_lower=1.0)),
        ("exponential", Observations.of([5.0, 7.0], math.inf)),
        ("poisson", Observations.of([0, 0, 0])),
        ("binomial", Observations.of([1, 1, 1])),
    ],
)
def test_a_boundary_is_reported(name, seen):
    assert any("boundary" in note for note in get_family(name).fit_global(seen).notes)


def test_a_level_without_events_is_reported_and_a_repeated_column_is_not():
    x = torch.tensor([0.0] * 4 + [1.0] * 4, dtype=torch.float64)[:, None]
    family = get_family("poisson")
    assert family.fit_linear(Observations.of([1, 0, 2, 1, 0, 0, 0, 0]), {"features": x}).notes
    twice = {"features": x.expand(8, 2)}
    assert not family.fit_linear(Observations.of([1, 0, 2, 1, 0, 0, 1, 0]), twice).notes


@pytest.mark.parametrize(
    ("name", "seen", "message"),
    [
        ("poisson", Observations.of([1, 2.5]), "Row 1 .* not a count"),
        ("binomial", Observations.of([1, 2]), "Row 1 .* more successes than trials"),
        ("binomial", Observations.of([1, 2], exposure=[3, 2.5]), "Row 1 .* whole number of trials"),
        ("gamma", Observations.of([1.0, 0.0]), "Row 1 .* not positive"),
        ("gamma", Observations.of([3.0, 3.0]), "two distinct values"),
    ],
)
def test_unusable_rows_are_named(name, seen, message):
    with pytest.raises(InputError, match=message):
        get_family(name).fit_global(seen)
