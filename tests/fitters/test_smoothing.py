import numpy as np
import pytest
import torch
from scipy import stats

from microreserve.fitters.smoothing import Columns, Prior, Shock, Variation, smooth


@pytest.mark.parametrize("count", [10_280, 10_320, 10_600])
def test_a_shock_counts_by_its_probability(count):
    """Against the posterior mean on a grid, where 10,000 are due unless there is a shock."""
    one, calm, size = torch.ones(1, 1, dtype=torch.float64), 0.002, 0.1
    prior = Prior(
        {"level": Variation(slice(0, 1), one, calm, learnt=False)},
        {"step": Shock(slice(0, 1), size * one[None], one[0])},
    )
    found = smooth(count * one[0], np.log(10_000) * one[0], Columns(one), prior, counts=False)

    grid = np.linspace(-0.2, 0.2, 4001)
    belief = stats.norm.pdf(grid, 0, calm) + stats.norm.pdf(grid, 0, np.hypot(calm, size))
    posterior = belief * stats.poisson.pmf(count, 10_000 * np.exp(grid))
    assert found.credibility.shocks
    assert float(found.mode) == pytest.approx(np.average(grid, weights=posterior), rel=0.02)
