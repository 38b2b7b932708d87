"""The TG-LRMoE against scipy, autograd, direct maximisation and the paper's fitted models."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats
from torch.testing import assert_close

from microreserve.distributions import Observations, log_likelihood
from microreserve.distributions.mixture import Mixture
from microreserve.errors import InputError
from microreserve.families import TGLRMoE
from microreserve.families.linear import LinearLikelihood, linear_outputs
from microreserve.fitters.gated import search
from microreserve.fitters.gated.ecm import climb, ecm_step
from microreserve.fitters.gated.experts import expert_law
from microreserve.fitters.gated.likelihood import GatedLikelihood, Prior
from microreserve.fitters.gated.terms import terms_of
from microreserve.fitters.newton import autograd_derivatives

PRIOR = Prior(3.0, 2.0, 500.0)
KINDS = ["exact", "censored", "truncated", "all"]
PATH = Path(__file__).parents[2] / "experiments" / "fung_tables.csv"
TABLES = pd.read_csv(PATH, comment="#", index_col=[0, 1])


def sample(kind, seed=0, rows=120):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 1))
    y = random.lognormal(np.where(random.random(rows) < special.expit(x[:, 0]), 3.2, 1.5), 0.45)
    lower, upper, start, weight = y, y, np.zeros(rows), 1.0
    if kind in ("censored", "all"):
        banded = np.arange(rows) % 3 == 0
        lower = np.where(banded, np.floor(y), y).clip(max=35)
        upper = np.where(y > 35, math.inf, np.where(banded, np.ceil(y), y))
    if kind in ("truncated", "all"):
        start = np.where(lower > 3, 3.0 * (np.arange(rows) % 2), 0)
    if kind == "all":
        weight = random.uniform(0.5, 2, rows)
    return Observations.of(lower, upper, window_lower=start, weight=weight), torch.tensor(x)


def problem(seen, designs, count=2, power=None):
    terms = terms_of(*TGLRMoE(unit=1.0)._prepared(seen, {})[:1], designs)
    found = GatedLikelihood(terms, count, power, PRIOR)
    start = search.clustered_moments(seen.typical, seen.weight, count, power or 0.3)
    return found, found.flatten(start)


def law_of(fit, designs):
    return fit.family.distribution(linear_outputs(fit.family.outputs, fit.coefficients, designs))


@pytest.mark.parametrize("power", [0.0, 0.1, 1.0])
def test_the_law_is_equation_2_4(power):
    family, shapes, scales = TGLRMoE(2, power=power, unit=1.0), np.array([3.0, 9.0]), [0.2, 0.3]
    pivot, probs = special.boxcox1p(10, power), np.array([0.7, 0.3])
    outputs = {"gating": [math.log(7 / 3)], "location": np.log(shapes * scales / pivot)}
    law = family.distribution(
        {k: torch.tensor(np.array(v)) for k, v in outputs.items()}
        | {"shape": torch.tensor(np.log(shapes))}
    )
    experts = stats.gamma(shapes, scale=scales)

    def survival(y):
        return experts.sf(special.boxcox1p(y, power)) @ probs

    density = experts.pdf(special.boxcox1p(4.0, power)) @ probs * 5 ** (power - 1)
    assert law.log_prob(4.0).exp().item() == pytest.approx(density, rel=1e-10)
    assert survival(law.icdf(0.99).item()) == pytest.approx(0.01, rel=1e-8)
    assert law.limited_mean(6.0).item() == pytest.approx(integrate.quad(survival, 0, 6)[0])
    assert law.mean.item() == pytest.approx(integrate.quad(survival, 0, math.inf)[0], rel=1e-6)
    assert law.tail_index.item() == pytest.approx(math.inf if power else 1 / 0.3)


@pytest.mark.parametrize("kind", ["exact", "all"])
@pytest.mark.parametrize("slots", ["", "g", "l", "gls"])
def test_the_derivatives_are_autograds(kind, slots):
    seen, x = sample(kind, rows=30)
    found, point = problem(seen, [x if slot in slots else None for slot in "gls"], count=3)
    point = point + 0.1 * torch.arange(len(point)).sin()
    if kind == "exact":
        point[-1] = 1.8 if slots == "g" else point[-1]  # where the power's barrier bends

    def one_loss(point):
        given = found.unflatten(point)
        logits, location, shape = (
            given[name][0] + (x @ given[name][1:] if name[0] in slots else 0)
            for name in ("gating", "location", "shape")
        )
        law = Mixture(expert_law(location, shape, given["power"][0]), logits=logits)
        return log_likelihood(law, seen).sum() + PRIOR.log_density(given)

    expected = autograd_derivatives(one_loss)(point)
    assert_close(found.derivatives(point), expected, rtol=1e-6, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.sampled_from([None, 0.0, 0.4, 1.0]))
def test_no_ecm_step_lowers_the_objective(seed, kind, power):
    seen, x = sample(kind, seed, rows=40)
    found, point = problem(seen, [x, None, None], 2 + seed % 2, power)
    point = point + 0.3 * torch.tensor(np.random.default_rng(seed).normal(size=len(point)))
    values = []
    for _ in range(4):  # without the driver, which would undo a fall
        value, point = ecm_step(found, point)
        values.append(value)
    assert (np.diff(values) >= -1e-9).all() and values[-1] > values[0]


@pytest.mark.parametrize("kind", ["exact", "all"])
def test_the_ecm_ends_where_direct_maximisation_ends(kind):
    seen, x = sample(kind)
    family, designs = TGLRMoE(2, unit=1.0, power=0.5 if kind == "all" else None), {"features": x}
    likelihood = LinearLikelihood(family, seen, designs)  # the one loss, none of the ECM's code

    def downhill(point):
        point = torch.tensor(point, requires_grad=True)
        value = -likelihood.objective(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    start = likelihood.flatten({name: each[None] for name, each in family.start(seen).items()})
    top = -optimize.minimize(downhill, start.numpy(), jac=True, method="BFGS", tol=1e-3).fun
    found, point = problem(seen, [x, None, None], power=family.power)
    assert climb(found, point, 1e-6, 500).objective == pytest.approx(top, abs=1e-3)
    assert family.fit_linear(seen, designs).history[-1] == pytest.approx(top, abs=1e-3)


def from_table(table, rows, seed=0):
    """Covariates like the paper's, values from its fitted model, and that model's law."""
    random, given = np.random.default_rng(seed), TABLES.loc[table].dropna(axis=1, how="all")
    alpha, power = given.filter(like="alpha", axis=0).to_numpy(), given.iloc[-1, 0]
    shapes, scales = given.loc["m"].to_numpy(), given.loc["theta"].to_numpy()
    columns = [random.normal(46, 13, rows), random.poisson(3.7, rows), random.random(rows) < 0.41]
    columns += [*np.eye(5)[:4, random.integers(5, size=rows)]]
    columns += [*np.eye(3)[:2, random.integers(3, size=rows)], random.random(rows) < 0.57]
    x = np.column_stack([*columns, random.gamma(2, 0.9, rows)])[:, : len(alpha) - 1]
    probs = special.softmax(alpha[0] + x @ alpha[1:], axis=1)
    expert = (random.random((rows, 1)) > probs.cumsum(1)[:, :-1]).sum(1)
    y = special.inv_boxcox1p(random.gamma(shapes[expert], scales[expert]), power)

    def cdf(y):
        return (probs * stats.gamma.cdf(special.boxcox1p(y, power), shapes, scale=scales)).sum(1)

    return torch.tensor((x - x.mean(0)) / x.std(0)), y, cdf, (shapes, scales, power)


@pytest.mark.parametrize("table", ["C.2", "C.4"])
def test_the_bic_models_are_recovered_from_censored_and_truncated_claims(table):
    x, y, cdf, (_, _, power) = from_table(table, 12_000)
    every = np.arange(len(y)) % 3
    if table == "C.2":  # deductibles and a policy limit
        start, upper = 600.0 * every, np.where(y > 40_000, math.inf, y)
        kept, lower, window = y >= start, y.clip(max=40_000), {"window_lower": start}
    else:  # whole days, seen up to a valuation date
        end = np.array([60.0, 400.0, 2000.0])[every]
        kept, lower, upper, window = y < end, np.floor(y), np.floor(y) + 1, {"window_upper": end}
    seen = Observations.of(lower[kept], upper[kept], **{k: v[kept] for k, v in window.items()})
    family = TGLRMoE(4, unit=1.0, power=None if table == "C.2" else 1.0)
    fit = family.fit_linear(seen, {"features": x[kept]})
    law = law_of(fit, {"features": x})
    assert fit.converged
    for value in np.quantile(y, [0.4, 0.7, 0.9, 0.99]).round():
        assert np.abs(law.cdf(value).numpy() - cdf(value)).mean() < 0.02
    assert law.components[0].base.power.item() == pytest.approx(power, abs=0.06)
    # Overlapping experts trade off, so the parameters are judged together, by Wilks's theorem.
    lower, upper = np.minimum(lower, upper * (1 - 1e-6)), np.where(upper > 4e4, 1e12, upper)
    ends = (start, np.full(len(y), 1e12)) if table == "C.2" else (0 * end, end)
    mass, window = (cdf(b[:, None]) - cdf(a[:, None]) for a, b in ((lower, upper), ends))
    width = np.where(upper - lower < 0.5, upper - lower, 1)
    gain = fit.log_likelihood - np.log(mass / width / window)[kept].sum()
    size = sum(matrix.numel() for matrix in fit.coefficients.values())
    assert 0.001 < stats.chi2.cdf(2 * gain, size) < 0.999


@pytest.mark.parametrize("table", ["C.1", "C.3"])
def test_bic_finds_a_law_close_to_the_aic_models(table):
    x, y, cdf, _ = from_table(table, 4000)
    kept = y > np.quantile(y, 0.1) * (start := np.arange(len(y)) % 2)
    seen = Observations.of(y[kept], window_lower=np.quantile(y, 0.1) * start[kept])
    fit = TGLRMoE(max_components=4).fit_linear(seen, {"features": x[kept]})
    assert fit.family.components > 1
    for value in np.quantile(y, [0.05, 0.5, 0.95]):
        assert law_of(fit, {"features": x}).cdf(value).mean() == pytest.approx(
            cdf(value).mean(), abs=0.02
        )


@pytest.mark.parametrize("factor", [1e-3, 1.37e4])
def test_the_currency_does_not_matter(factor):
    seen, x = sample("truncated")
    ends = factor * seen.value.lower, factor * seen.window.lower
    converted = Observations.of(ends[0], window_lower=ends[1])
    first, second = (TGLRMoE().fit_linear(each, {"features": x}) for each in (seen, converted))
    assert first.family.components == second.family.components == 2
    assert_close(first.coefficients, second.coefficients, atol=1e-4, rtol=0)
    assert_close(
        law_of(first, {"features": x}).mean * factor,
        law_of(second, {"features": x}).mean,
        rtol=1e-5,
        atol=0,
    )


def test_the_papers_unscaled_form_does_depend_on_the_currency():
    y = sample("exact")[0].value.lower
    first, second = (
        TGLRMoE(1, unit=1.0, power=0.0).fit_global(Observations.of(y * k)) for k in (100, 0.01)
    )
    assert abs(first.log_likelihood - second.log_likelihood - len(y) * math.log(1e-4)) > 1


def test_thinned_rows_are_priced_for_the_whole_table(monkeypatch):
    monkeypatch.setattr(search, "SEARCH_ROWS", 60)
    monkeypatch.setattr(search, "POLISH_ROWS", 300)
    seen, x = sample("exact", rows=1500)
    x = torch.cat([x, torch.tensor(np.random.default_rng(1).normal(size=(1500, 8)))], 1)
    fit = TGLRMoE(max_components=2).fit_linear(seen, {"features": x})
    assert fit.family.components == 2 and fit.converged


def test_each_number_of_experts_that_was_tried_is_recorded():
    seen, x = sample("exact", rows=400)
    fit = TGLRMoE(max_components=3).fit_linear(seen, {"features": x})
    one = TGLRMoE(1).fit_linear(seen, {"features": x})
    assert [row[:2] for row in fit.tried] == [(1, -4), (2, 0), (3, 4)] and not one.tried
    assert fit.log_likelihood + fit.tried[0][2] == pytest.approx(one.log_likelihood, abs=1)


def test_one_expert_can_move_with_the_features():
    x = torch.linspace(-1, 1, 300, dtype=torch.float64)[:, None]
    y = np.random.default_rng(0).gamma(8, np.exp(0.7 * x[:, 0].numpy()))
    fit = TGLRMoE(1, power=1.0, move_experts=True).fit_linear(Observations.of(y), {"features": x})
    assert fit.coefficients["location"][1, 0] == pytest.approx(0.7, abs=0.08)


@pytest.mark.parametrize("values", [[50.0] * 80, [100.0, 250.0] * 40, [3.0, 4000.0]])
def test_degenerate_amounts_keep_a_finite_fit_and_their_mean(values):
    seen = Observations.of(values)
    fit = TGLRMoE(max_components=2).fit_global(seen)
    law = fit.family.distribution(fit.outputs)
    assert log_likelihood(law, seen).isfinite().all()
    if len(values) > 2:
        assert law.mean.item() == pytest.approx(np.mean(values), rel=0.01)
        assert "closed in on one value" in " ".join(fit.notes)


def test_an_infinite_mean_is_said():
    y = np.expm1(np.random.default_rng(0).gamma(3, 1.4, 500))
    assert (
        "mean is infinite"
        in TGLRMoE(1, power=0.0, unit=1.0).fit_global(Observations.of(y)).notes[0]
    )


@pytest.mark.parametrize("setting", [{"components": 0}, {"power": -1}, {"criterion": "dic"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=f"family.{next(iter(setting))}"):
        TGLRMoE(**setting)
