"""The small regressions behind the calendar: curves, means in money, and smoothed indices."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from microreserve.fitters.newton import newton
from microreserve.reserving.reported import priors

_CURVE_KNOTS = 0, 0.2, 0.5, 0.8, 0.95, 1  # quantiles; closer at the top, where the money is
_CLOSEST = 0.5  # logs between knots; closer ones would fit the pace's own ripples


def hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """[values, knots]: the weights that interpolate linearly, and hold level beyond the ends."""
    place = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)


def curve_knots(values: np.ndarray) -> np.ndarray:
    """Where a curve in these logs may bend."""
    return np.unique(np.round(np.quantile(values, _CURVE_KNOTS) / _CLOSEST) * _CLOSEST)


def design(*columns: np.ndarray) -> np.ndarray:
    """An intercept, and then these columns or blocks of columns, standardised."""
    matrix = np.column_stack(columns).astype(float)
    matrix = matrix[:, np.ptp(matrix, axis=0) > 1e-9]
    return np.column_stack([np.ones(len(matrix)), (matrix - matrix.mean(0)) / matrix.std(0)])


def ridge(columns: int) -> np.ndarray:
    """The prior precision of the coefficients of a `design`."""
    return np.diag([0.0] + [priors.SLOPE_DOUBT**-2] * (columns - 1))


def least_squares(matrix: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The fitted values of a weighted regression."""
    weighted = matrix.T * weight
    return matrix @ np.linalg.lstsq(weighted @ matrix, weighted @ values, rcond=1e-10)[0]


def log_linear(
    matrix: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    precision: np.ndarray,
    power: float,
    offset: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The coefficients b of a mean m = exp(offset + matrix b) whose variance is m^power.

    They solve sum weight (value - m) m^(1 - power) row = precision b. A power of 1 is Poisson's.
    """
    x, y, w, prior, shift = (
        torch.tensor(each) for each in (matrix, values, weight, precision, offset)
    )

    def integral(log_mean: Tensor, exponent: float) -> Tensor:
        return log_mean if exponent == 0 else torch.exp(exponent * log_mean) / exponent

    def objective(point: Tensor) -> Tensor:
        log_mean = shift + x @ point
        fit = y * integral(log_mean, 1 - power) - integral(log_mean, 2 - power)
        return w @ fit - point @ prior @ point / 2

    def derivatives(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = torch.exp(shift + x @ point)
        scaled = w * mean ** (1 - power)
        curvature = scaled * ((2 - power) * mean + (power - 1) * y)
        gradient = x.T @ (scaled * (y - mean)) - prior @ point
        return objective(point), gradient, -(x.T * curvature) @ x - prior

    start = x.new_zeros(x.shape[1])
    start[0] = torch.log(w @ y / (w * shift.exp()).sum())
    return newton(objective, start, derivatives, tolerance=1e-4).point.numpy()


def walk(years: np.ndarray, deviation: float) -> np.ndarray:
    """The covariance of a random walk that is 0 today, so many years ago."""
    return deviation**2 * np.minimum.outer(years, years)


def smoothed_index(
    values: np.ndarray,
    dates: np.ndarray,
    others: np.ndarray,
    weight: np.ndarray,
    claim: np.ndarray,
    beliefs: Sequence[tuple[float, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of an index, in: values = dates @ index + others @ b + noise.

    Each belief is a chance and a prior covariance K of the index. With I and h the information
    and score of the rows, it gives the mean (K^-1 + I)^-1 h, and is weighed by how likely it makes
    the rows. So a calm book gets a calm index, and a real change is followed. The rows of one
    `claim` share their noise.
    """
    both = np.column_stack([values, dates])
    both = both - least_squares(others, both, weight)
    values, dates = both[:, 0], both[:, 1:]
    residual = values - least_squares(dates, values, weight)
    noise = np.square(np.bincount(claim, weight * residual)).sum() / weight.sum() + 1e-6
    information, score = (dates.T * weight) @ dates / noise, (weight * values) @ dates / noise

    chances, prior = (np.array(each) for each in zip(*beliefs, strict=True))
    gain = np.eye(len(score)) + prior @ information
    covariances = np.linalg.solve(gain, prior)
    means = covariances @ score
    chances = softmax(np.log(chances) + (means @ score - np.linalg.slogdet(gain)[1]) / 2)
    mean = chances @ means
    apart = means - mean
    return mean, np.tensordot(chances, covariances, 1) + (apart.T * chances) @ apart
