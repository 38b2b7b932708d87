"""A last diagonal that covers part of its period: how much of the period's payments it holds.

Payments are not even within a period. An origin's first ones gather pace as its accidents happen,
and its later ones die away. A pattern is the part of the ultimate paid by each development's end.
"""

import numpy as np
import pandas as pd

from microreserve.triangles.development import development_factors, step_variances
from microreserve.triangles.triangle import Triangle

_CURVE_ERROR = 0.05  # how far the smooth curve may be off, over the youngest origin's payments


def paid_shares(triangle: Triangle, factors: np.ndarray | None = None) -> np.ndarray:
    """For each origin, the share of its latest period's payments that is due by the last date.

    It follows a smooth curve, moved towards what the older origins did pay as far as their noise
    allows. The youngest takes what is left, since a steady book pays evenly over the calendar.
    """
    shares, part = triangle.elapsed, triangle.last_period
    cells = triangle.whole_periods
    steps = cells.shape[1] - 1
    factors = (development_factors(cells) if factors is None else factors)[:steps]
    if part == 1 or triangle._origin_steps != 1 or not steps or (factors <= 0).any():
        return shares
    pattern = np.cumprod(np.append(1.0, factors)) / factors.prod()
    due = np.diff(pattern, prepend=0.0)
    by_age = _smooth_shares(pattern, part)
    error = _CURVE_ERROR * _left_for_youngest(by_age, due, part)
    variances = pd.Series(step_variances(cells)).ffill().to_numpy()
    for origin in np.flatnonzero((shares < 1) & (triangle.latest_column > 0)):
        age = triangle.latest_column[origin]
        start = triangle.cumulative[origin, age - 1]
        if start > 0 and due[age] != 0 and not np.isnan(variances[age - 1]):
            growth = factors[age - 1] - 1
            seen = (triangle.latest[origin] / start - 1) / growth
            noise = part * variances[age - 1] / start * pattern[age - 1] ** 2
            by_age[age] += (seen - by_age[age]) * error**2 / (error**2 + noise)
    by_age = by_age.clip(0, 1)
    by_age[0] = _left_for_youngest(by_age, due, part) / due[0]
    return np.where(shares < 1, by_age[triangle.latest_column], 1.0)


def _left_for_youngest(shares: np.ndarray, due: np.ndarray, part: float) -> float:
    """A steady book's payments in the part period, less those of the older origins.

    No origin shows part of the last period. A first period gathers pace as the fourth power of
    time at the slowest, which is so for delays in three exponential stages.
    """
    older = shares[1:-1] @ due[1:-1] + part * due[-1]
    return float(np.clip(part - older, part**4 * due[0], due[0]))


def _smooth_shares(pattern: np.ndarray, part: float) -> np.ndarray:
    """Each period's share, if accidents are even in time and their delays have a smooth law.

    A steady book's reserve for the accidents older than t is log-linear in t if delays are
    exponential, so its logarithm is interpolated. The pattern follows from its differences.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    shares = np.full(len(pattern), part)
    reserve = np.cumsum(1 - pattern[::-1])[::-1]
    due = np.diff(pattern, prepend=0.0)
    count = int(np.argmin((reserve > 1e-9) & (due > 0) & (pattern < 1)))  # those still paying
    if count > 1:
        ages = np.arange(count)
        curve = CubicSpline(
            ages, np.log(reserve[:count]), bc_type=((1, -1 / reserve[0]), "natural")
        )
        unpaid = -np.diff(np.exp(curve(ages + part)))
        shares[1:count] = (1 - unpaid - pattern[: count - 1]) / due[1:count]
    return shares.clip(0, 1)
