"""The three general maximisers, on problems with known answers."""

import math

import numpy as np
import pytest
import torch

from microreserve.errors import FitError
from microreserve.fitters.em import run_em
from microreserve.fitters.newton import newton
from microreserve.fitters.quasi_newton import quasi_newton


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("maximise", [newton, quasi_newton])
def test_rosenbrock_s_valley(maximise):
    ascent = maximise(lambda p: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, doubles(-1.2, 1))
    assert ascent.converged and (np.diff(ascent.history) > 0).all()
    np.testing.assert_allclose(ascent.point, [1, 1], atol=5e-3)


@pytest.mark.parametrize("maximise", [newton, quasi_newton])
def test_backing_away_from_nan_and_owning_up_to_failure(maximise):
    def objective(point):
        return (point.log() - 10 * point).sum()

    assert maximise(objective, doubles(2.0)).point.item() == pytest.approx(0.1, rel=1e-2)
    assert not maximise(objective, doubles(200.0), iterations=2).converged
    with pytest.raises(FitError, match="starting values"):
        maximise(objective, doubles(-1.0))


def test_em_is_accelerated_to_the_same_end():
    def step(log_mean):  # 5 exponential lives seen and 95 censored, with 300 years between them
        mean = log_mean.exp()
        return float(-5 * log_mean - 300 / mean), ((300 + 95 * mean) / 100).log()

    plain, quick = (run_em(step, doubles(0.0), accelerate=each) for each in (False, True))
    assert [plain.point.exp().item(), quick.point.exp().item()] == pytest.approx([60, 60], rel=5e-3)
    assert 5 * len(quick.history) < len(plain.history) and (np.diff(quick.history) >= 0).all()


def test_a_fall_is_undone_and_is_not_convergence():
    ascent = run_em(lambda point: (-float(point**2), point + 1), doubles(0.0))
    assert not ascent.converged and ascent.point == 0
    with pytest.raises(FitError, match="starting values"):
        run_em(lambda point: (math.nan, point), doubles(0.0))
