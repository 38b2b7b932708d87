"""The global fit of BDEGP: its ECME, its search, and its own choice of structure."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.families import BDEGP
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.bdegp.ecme import ECME
from microreserve.fitters.bdegp.intervals import Intervals
from microreserve.fitters.bdegp.parts import Structure
from microreserve.fitters.newton import autograd_derivatives

STRUCTURE = {"atoms": 1, "components": 3, "threshold": 1095.0, "bandwidth": 182.5}


def whole_days(law, history, size, seed=0):
    """Rounded delays that were reported in time, and their likelihood under `law`."""
    random = np.random.default_rng(seed)
    days, longest = law.rvs(size, random_state=random).round(), random.integers(0, history, size)
    days, longest = days[days <= longest], longest[days <= longest] + 0.5
    truth = np.log((law.cdf(days + 0.5) - law.cdf(days - 0.5)) / law.cdf(longest)).sum()
    return Observations.of(days - 0.5, days + 0.5, window_upper=longest), truth


SMALL = Structure(2, (1, 4), 40.0, 15.0)


def small_problem(seed, exact=False):
    """Weighted delays, truncated on both sides and some censored; and a point near their law."""
    random = np.random.default_rng(seed)
    days, longest = 20 * random.weibull(0.8, 400), random.integers(0, 150, 400) + 0.5
    days = np.where(exact & (days > 1.5), days, days.round())
    half = 0.0 if exact else 0.5
    upper = np.where(np.arange(400) % 9 == 0, np.inf, days + half)
    windows = {"window_lower": longest - 120, "window_upper": longest}
    kept = (longest - 120 < days) & (days < longest)
    columns = {"value": days - half, "upper": upper, "weight": random.uniform(0.5, 2, 400)}
    seen = Observations.of(**{key: x[kept] for key, x in (columns | windows).items()})
    return seen, torch.tensor(random.normal(size=8) / 2 + [-2, -2, 0, 0, 2, -1, 3, -1])


@pytest.mark.parametrize(("shapes", "least"), [((1, 3, 6), -119495.365), (None, -119495.4)])
def test_the_reference_sample_from_a_cold_start(shapes, least, shared_file):
    table = pd.read_csv(shared_file("reference/bdegp_sim_sample.csv.gz"))
    seen = Observations.of(table.x, window_upper=table.tmax)
    fit = BDEGP(**STRUCTURE, shapes=shapes).fit_global(seen)
    assert fit.converged and not fit.notes and fit.log_likelihood >= least


@settings(max_examples=5)
@given(st.integers(0, 1000), st.booleans())
def test_ecme_never_goes_downhill_and_nears_the_maximum(seed, exact):
    seen, point = small_problem(seed, exact)
    ecme, values, point = ECME(Intervals.exact(seen.collapsed()), [SMALL]), [], point[None]
    for _ in range(8):  # without the driver, which would undo a fall
        value, point = ecme.step(point)
        values.append(value.item())
    best = ecme.polish(point[0]).objective
    assert (np.diff([*values, best]) >= 0).all()
    assert best - values[-1] < 0.2 * (best - values[0])


@pytest.mark.parametrize("exact", [False, True])
def test_the_written_out_derivatives_are_those_of_the_one_loss(exact):
    (seen, point), family = small_problem(0, exact), BDEGP(**SMALL._asdict())
    likelihood = LinearLikelihood(family, seen, {})
    _, gradient, hessian = autograd_derivatives(
        lambda x: likelihood.log_likelihood(family._from_ecme(x))
    )(point)
    ours = ECME(Intervals.exact(seen.collapsed()), [SMALL]).derivatives(point)
    weights = point.new_tensor([1, 1, 1, 1, 0, 1, 0, 0])
    assert_close(ours[1], gradient, rtol=1e-4, atol=1e-3)
    assert_close(ours[2] + weights.outer(weights), hessian, rtol=1e-4, atol=1e-3)
    again = family._from_ecme(family._to_ecme(family._from_ecme(point)))
    assert_close(again, family._from_ecme(point))


def test_a_batch_is_swept_as_each_law_alone():
    seen, point = small_problem(0)
    rows, fewer = Intervals.exact(seen.collapsed()), Structure(1, (3,), 30.0, 9.0)
    padded, kept = point.index_fill(0, torch.tensor([1, 3]), -np.inf), [0, 2, 4, 5, 6, 7]
    values, points = ECME(rows, [SMALL, fewer]).step(torch.stack([point, padded]))
    value, alone = ECME(rows, [fewer]).step(point[None, kept])
    assert_close((values[1], points[1, kept]), (value[0], alone[0]))


@pytest.mark.parametrize(
    ("law", "history"),
    [
        (stats.expon(scale=0.4), 100),
        (stats.lognorm(0.8, scale=3), 365),
        (stats.weibull_min(0.6, scale=60), 2000),
        (stats.gamma(100, scale=1), 1000),
        (stats.gamma(4, scale=1200), 20_000),
    ],
    ids=["hours", "days", "months", "a narrow peak", "decades"],
)
def test_open_settings_suit_any_length_of_delay(law, history):
    seen, truth = whole_days(law, history, 2000)
    fit = BDEGP().fit_global(seen)
    assert fit.converged and fit.log_likelihood > truth - 5
    fitted, days = fit.family.distribution(fit.outputs), law.ppf([0.1, 0.5, 0.9]).round() + 0.5
    ours = fitted.cdf(days) / fitted.cdf(history)
    np.testing.assert_allclose(ours, law.cdf(days) / law.cdf(history), atol=0.04)


def test_a_second_peak_far_from_the_first_is_found():
    random = np.random.default_rng(0)
    days = np.append(random.exponential(5, 600), random.normal(365, 30, 400)).round()
    fit = BDEGP(atoms=1).fit_global(Observations.of(days - 0.5, days + 0.5))
    assert fit.family.distribution(fit.outputs).log_between(50.0, 250.0).exp() < 0.01


def test_without_erlangs_the_tail_starts_at_the_atoms():
    values = stats.genpareto(0.3, scale=500).rvs(1000, random_state=0)
    fit = BDEGP(components=0).fit_global(Observations.of(values))
    law, (shape, _, scale) = (
        fit.family.distribution(fit.outputs),
        stats.genpareto.fit(values, floc=0),
    )
    assert [law.tail_shape, law.tail_scale] == pytest.approx([shape, scale], rel=0.02)


def test_the_link_does_not_change_the_fit():
    seen, _ = whole_days(stats.gamma(2, scale=9), 200, 500)
    structure = {"atoms": 1, "shapes": (2,), "threshold": 30.0}
    log, softplus = (BDEGP(**structure, link=link).fit_global(seen) for link in ("log", "softplus"))
    assert log.log_likelihood == pytest.approx(softplus.log_likelihood, abs=1e-3)


def test_mass_beyond_every_window_is_reported():
    seen, _ = whole_days(stats.expon(scale=1000), 100, 20_000)
    fit = BDEGP(atoms=1, shapes=(1,), threshold=2000.0).fit_global(seen)
    assert any("beyond every window" in note for note in fit.notes)


def test_whole_numbers_taken_as_exact_are_reported():
    fit = BDEGP(atoms=0, shapes=(150,), threshold=30.0).fit_global(Observations.of([4.0] * 20))
    assert any("whole numbers" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"atoms": -1}, "family.atoms"),
        ({"shapes": (3, 1)}, "increasing"),
        ({"shapes": (1, 2), "components": 3}, "number of family.shapes"),
        ({"bandwidth": 0.0}, "above 0"),
        ({"atoms": 5, "threshold": 6.0, "bandwidth": 3.0}, "after the atoms"),
        ({"atoms": 3}, "Row 0 .* between the atoms"),
        ({"components": 0, "threshold": 50.0, "bandwidth": 5.0}, "Row 0 .* before the tail"),
    ],
)
def test_impossible_settings_are_named(chosen, message):
    with pytest.raises(InputError, match=message):
        BDEGP(**chosen).fit_global(Observations.of([1.3, 7.0, 70.0]))


def test_masses_too_small_for_the_ecme_are_left_to_the_one_loss():
    """Every delay ends its window, so the likelihood drives the law out of their sight."""
    days = np.random.default_rng(0).exponential(3000, 60).round()
    seen = Observations.of(days - 0.5, days + 0.5, window_upper=days + 0.5)
    family = BDEGP(atoms=0, shapes=(1, 6), threshold=9000.0)
    fit, alone = family.fit_global(seen), family.with_fitter("em").fit_global(seen)
    assert fit.converged and fit.log_likelihood > alone.log_likelihood
    assert not alone.converged and "did not converge" in alone.notes[0]
