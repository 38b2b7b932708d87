"""The one loss and the combinators, against SciPy and mpmath."""

import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from microreserve import distributions as d
from microreserve.distributions import Observations, log_likelihood, loss
from microreserve.errors import InputError

INF = math.inf
GAMMA = stats.gamma(2.5, scale=2)
LAW = d.Mixture([d.Dirac([0.0, 3.0]), d.Gamma(2.5, 2.0)], probs=[0.2, 0.1, 0.7])
ENDS = st.sampled_from([0.0, 0.4, 1.0, 3.0, 4.5, 20.0])


def mass(lower, upper):
    """Of a closed interval under LAW; of a point that is no atom, the density."""
    atoms = 0.2 * (lower <= 0 <= upper) + 0.1 * (lower <= 3 <= upper)
    if lower == upper:
        return atoms or 0.7 * GAMMA.pdf(lower)
    return atoms + 0.7 * (GAMMA.cdf(upper) - GAMMA.cdf(lower))


@st.composite
def rows(draw):
    start, lower, upper, end = sorted(draw(st.lists(ENDS, min_size=4, max_size=4)))
    start, end = draw(st.sampled_from([start, -INF])), draw(st.sampled_from([end, INF]))
    upper = draw(st.sampled_from([lower, upper, end]))
    return lower, upper, start, end, draw(st.sampled_from([0.0, 0.3, 2.0]))


@given(st.lists(rows(), min_size=1, max_size=8))
def test_atoms_intervals_windows_and_weights(table):
    lower, upper, start, end, weight = np.array(table).T
    seen = Observations.of(lower, upper, window_lower=start, window_upper=end, weight=weight)
    expected = [w * math.log(mass(a, b) / mass(c, e)) for a, b, c, e, w in table]
    np.testing.assert_allclose(log_likelihood(LAW, seen), expected, rtol=1e-9, atol=1e-11)
    collapsed = sum(log_likelihood(LAW, part).sum() for part in seen.collapsed())
    assert collapsed.item() == pytest.approx(sum(expected), abs=1e-9)
    if weight.any():
        assert loss(LAW, seen).item() == pytest.approx(-sum(expected) / weight.sum(), abs=1e-10)


@pytest.mark.parametrize(
    ("value", "window"), [((5000, 5001), (4000, INF)), ((1e-9, 2e-9), (0, 1e-8))]
)
def test_intervals_where_plain_cdfs_have_no_digits(value, window):
    seen = Observations.of(*([x] for x in value), window_lower=window[0], window_upper=window[1])
    with mpmath.workdps(60):
        expected = mpmath.log(mpmath.gammainc(40, *value) / mpmath.gammainc(40, *window))
    assert log_likelihood(d.Gamma(40.0, 1.0), seen).item() == pytest.approx(
        float(expected), rel=1e-10
    )


def test_a_value_is_cut_to_its_window():
    seen = Observations.of([1.0], INF, window_lower=2.0, window_upper=9.0)
    assert log_likelihood(LAW, seen).item() == pytest.approx(0, abs=1e-12)


def test_an_impossible_row_costs_everything_unless_it_has_no_weight():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    values = log_likelihood(d.Gamma(2.5, scale), Observations.of([-1.0, -1.0], weight=[1.0, 0.0]))
    assert values.tolist() == [-INF, 0]
    assert torch.autograd.grad(values[1], scale)[0] == 0


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"value": [1, math.nan]}, "missing value"),
        ({"value": [1, INF]}, "is infinite"),
        ({"upper": [1, 1]}, "upper end below"),
        ({"window_upper": [5, 1]}, "outside its window"),
        ({"window_lower": [0, math.nan]}, "outside its window"),
        ({"weight": [1, -1]}, "weight"),
        ({"exposure": [1, 0]}, "exposure"),
    ],
)
def test_bad_rows_are_named(columns, message):
    with pytest.raises(InputError, match=f"Row 1 .*{message}"):
        Observations.of(**{"value": [1.0, 2.0]} | columns)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (d.Shifted(d.Gamma(2.0, 3.0), -1.5), stats.gamma(2, -1.5, 3)),
        (d.Scaled(d.Gamma(2.0, 3.0), 0.5), stats.gamma(2, 0, 1.5)),
        (d.Truncated(d.Normal(1.0, 2.0), 0.0, 5.0), stats.truncnorm(-0.5, 2, 1, 2)),
        (d.Truncated(d.Normal(-39.0, 1.0), 1.0), stats.truncnorm(40, INF, -39)),
        (d.Truncated(d.GeneralizedPareto(0.0, 1.0, 0.4), 1.0), stats.genpareto(0.4, 1, 1.4)),
        (d.Mixture(d.Gamma([2.0, 2.0], 3.0), probs=[0.3, 0.7]), stats.gamma(2, 0, 3)),
    ],
)
def test_combinators_against_scipy(law, peer):
    x = np.array([-2, 0.5, 1.01, 1.1, 4.9])
    np.testing.assert_allclose(law.log_prob(x), peer.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(law.cdf(x), peer.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(law.log_sf(x), peer.logsf(x), rtol=1e-9)
    np.testing.assert_allclose([law.mean, law.variance], peer.stats(), rtol=1e-5)


def test_truncation_keeps_an_atom_on_either_bound():
    law = d.Truncated(LAW, 0.0, 3.0)
    np.testing.assert_allclose(law.log_prob([0.0, 3.0]).exp(), np.array([0.2, 0.1]) / mass(0, 3))
    assert law.cdf(3.0) == 1 and law.icdf(0.99) == 3


def test_a_blend_is_each_side_outside_its_band_and_smooth_across():
    law = d.Blended(d.Gamma(2.5, 2.0), d.LogNormal(1.0, 1.0), 6.0, 2.0, probs=[0.8, 0.2])
    tail = stats.lognorm(1, scale=math.e)
    assert law.cdf(3.9).item() == pytest.approx(0.8 * GAMMA.cdf(3.9) / GAMMA.cdf(6))
    assert law.log_sf(8.1).exp().item() == pytest.approx(0.2 * tail.sf(8.1) / tail.sf(6))
    joints = np.array([4.0, 6.0, 8.0])
    np.testing.assert_allclose(law.log_prob(joints - 1e-9), law.log_prob(joints + 1e-9), atol=1e-7)


@pytest.mark.parametrize("body", [d.Gamma(2.5, 2.0), d.Gamma(60.0, 1.0), d.Normal(5.0, 1e-3)])
def test_the_mean_of_a_blend_whatever_its_body(body):
    law = d.Blended(body, d.GeneralizedPareto(6.0, 1.0, 0.0), 6.0, 2.0, probs=[0.8, 0.2])
    x = np.linspace(0, 40, 40_001)
    assert law.mean.item() == pytest.approx(np.trapezoid(law.log_sf(x).exp().numpy(), x), rel=2e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: d.Mixture(d.Gamma([1.0, 2.0], 1.0), probs=[1.0]),
        lambda: d.Mixture(d.Gamma([1.0, 2.0], 1.0), probs=[1.5, -0.5]),
        lambda: d.Truncated(d.Gamma(1.0, 1.0), -2.0, -1.0),
        lambda: d.Scaled(d.Dirac(1.0), 2.0),
        lambda: d.Blended(d.Gamma(1.0, 1.0), d.Gamma(1.0, 1.0), 2.0, 1.0, probs=[1.5, -0.5]),
    ],
)
def test_impossible_combinations_are_refused(build):
    with pytest.raises(ValueError, match=r"weights|window|continuous"):
        build()
