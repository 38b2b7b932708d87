"""The general maximisers and their starts, on problems with known answers."""

import math

import numpy as np
import pytest
import torch
from sklearn.cluster import KMeans

from microreserve.errors import FitError
from microreserve.fitters.em import run_em
from microreserve.fitters.newton import newton, newton_step, secant_derivatives
from microreserve.fitters.starts import kmeans, weighted_quantiles


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def quasi_newton(objective, start, **settings):
    rough = -torch.eye(len(start), dtype=torch.float64)
    return newton(objective, start, secant_derivatives(objective, rough), **settings)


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


def test_each_of_a_batch_takes_its_own_step():
    def objective(point):
        return (point.log() - point).sum(-1)

    # Near the top, past it (a full step would leave the domain), at it, and with no derivatives.
    point = doubles(0.9, 5.0, 1.0, 2.0)[:, None]
    gradient, hessian = 1 / point - 1, -1 / point[..., None] ** 2
    gradient[3] = math.nan
    moved, value = newton_step(objective, point, objective(point), gradient, hessian)
    np.testing.assert_allclose(moved[:, 0], [0.99, 2.5, 1.0, 2.0])
    np.testing.assert_allclose(value, objective(moved))
    short, _ = newton_step(objective, point, objective(point), gradient, hessian, longest_step=0.05)
    assert 0 < (short - point).abs().max() <= 0.05


def test_weighted_quantiles_are_numpy_s():
    values, weight = np.random.default_rng(0).random((2, 50))
    levels = [0.0, 0.1, 0.5, 0.93, 1.0]
    expected = np.quantile(values, levels, weights=weight, method="inverted_cdf")
    found = weighted_quantiles(torch.tensor(values), torch.tensor(weight), levels)
    np.testing.assert_array_equal(found, expected)


def test_kmeans_is_scikit_learn_s():
    random = np.random.default_rng(0)
    points, weight = random.normal(size=(60, 2)), random.random(60)
    peer = KMeans(3, init=points[:3], n_init=1, tol=0).fit(points, sample_weight=weight)
    points, weight = torch.tensor(points), torch.tensor(weight)
    membership = kmeans(points, points[:3], weight, rounds=30, blur=0)
    np.testing.assert_array_equal(membership.argmax(0), peer.labels_)
