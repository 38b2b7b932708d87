import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from microreserve import distributions as d
from microreserve.errors import InputError
from microreserve.regression.tail_index import right_tail_index, sample_right_tail_index


def test_pareto_and_exponential_have_their_closed_forms():
    phi = np.array([2.02, 2.2, 3.12, 50.0])
    indices = right_tail_index(d.ExponentialInverseGamma(5000.0, phi))
    np.testing.assert_allclose(indices, phi / (phi - 2), rtol=1e-3)
    assert right_tail_index(d.Gamma(1.0, 1e-3)) == pytest.approx(1, rel=1e-7)
    assert (right_tail_index(d.GeneralizedPareto(0.0, 1.0, [0.5, 2.0])) == math.inf).all()


def test_the_papers_ranking_at_equal_variance():
    laws = [  # Var Z = 1
        d.ExponentialInverseGaussian(1.0, 1.0),
        d.ExponentialLogNormal(1.0, math.sqrt(math.log(2))),
        d.ExponentialInverseGamma(1.0, 3.0),
    ]
    eig, eln, pareto = map(right_tail_index, laws)
    assert 1 < eig < eln < pareto


def test_narrow_pooled_and_lumpy_laws_against_quadrature():
    def exact(survival, mean, *points):
        area = integrate.quad(lambda t: math.sqrt(survival(t)), 0, 3000, points=points, limit=200)
        return area[0] / mean - 1

    narrow = exact(stats.gamma(2000).sf, 2000, 1800, 2200)
    assert right_tail_index(d.Gamma(2000.0, 1.0)) == pytest.approx(narrow, rel=1e-6)
    pooled = exact(lambda t: (math.exp(-t) + math.exp(-t / 9)) / 2, 5, 10, 100)
    assert right_tail_index(d.Gamma(1.0, [1.0, 9.0]), pooled=True) == pytest.approx(
        pooled, rel=1e-6
    )
    lumpy = exact(lambda t: 0.2 * (t < 2) + 0.8 * math.exp(-t), 1.2, 2, 100)
    mixture = d.Mixture([d.Dirac(2.0), d.Gamma(1.0, 1.0)], probs=[0.2, 0.8])
    assert right_tail_index(mixture) == pytest.approx(lumpy, abs=0.01)


def test_a_sample_has_the_index_of_its_own_step_function():
    expected = (1 + math.sqrt(2 / 3) + 4 * math.sqrt(1 / 3)) / 3 - 1
    assert sample_right_tail_index([6.0, 1.0, 2.0], draws=5).estimate == pytest.approx(expected)


@pytest.mark.parametrize("law", [None, d.Gamma(1.0, 7.0)])
def test_the_interval_holds_the_exponential_index_and_repeats(law):
    values, state = np.random.default_rng(0).exponential(7, 2000), torch.get_rng_state()
    tail = sample_right_tail_index(values, law, level=0.99, draws=200)
    assert 0.8 < tail.low < 1 < tail.high < 1.3 and tail.low < tail.estimate < tail.high
    assert tail == sample_right_tail_index(values, law, level=0.99, draws=200)
    assert torch.equal(state, torch.get_rng_state())


def test_negative_values_are_refused():
    with pytest.raises(InputError, match="Row 1"):
        sample_right_tail_index([1.0, -1.0])
    with pytest.raises(InputError, match="not negative"):
        right_tail_index(d.Normal(0.0, 1.0))
