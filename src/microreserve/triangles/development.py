"""Chain Ladder's arithmetic, on cumulative arrays [origins, developments] with NaN where unseen."""

import numpy as np


def pairs(cumulative: np.ndarray, used: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The cells before and after each development step; both zero unless seen and `used`."""
    before, after = cumulative[:, :-1], cumulative[:, 1:]
    seen = ~np.isnan(before) & ~np.isnan(after) & used
    return np.where(seen, before, 0.0), np.where(seen, after, 0.0)


def development_factors(cumulative: np.ndarray, used: np.ndarray | bool = True) -> np.ndarray:
    """The volume-weighted factor of each step; 1 where the step starts from no volume.

    A zero is a value like any other: what follows it counts towards the factor.
    """
    before, after = (cells.sum(axis=0) for cells in pairs(cumulative, used))
    return np.divide(after, before, out=np.ones_like(before), where=before != 0)


def step_variances(cumulative: np.ndarray, used: np.ndarray | bool = True) -> np.ndarray:
    """Mack's sigma squared for each step; NaN where fewer than two origins can measure it."""
    before, after = pairs(cumulative, used)
    squares = (after - before * development_factors(cumulative, used)) ** 2
    total = np.divide(squares, np.abs(before), out=0 * squares, where=before != 0).sum(axis=0)
    count = (before != 0).sum(axis=0)
    return np.divide(total, count - 1, out=np.full_like(total, np.nan), where=count > 1)


def latest_development(cumulative: np.ndarray) -> np.ndarray:
    """The column of each origin's last seen cell."""
    return cumulative.shape[1] - 1 - np.isnan(cumulative[:, ::-1]).argmin(axis=1)


def complete_square(cumulative: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
    """Fill the cells after each origin's latest, by default with volume-weighted factors."""
    factors = development_factors(cumulative) if factors is None else factors
    square = np.array(cumulative, dtype=float)
    latest = latest_development(square)
    for step, factor in enumerate(factors):
        ahead = latest <= step
        square[ahead, step + 1] = square[ahead, step] * factor
    return square
