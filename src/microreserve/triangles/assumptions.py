"""Mack's (1994) two tests of Chain Ladder's assumptions, on link ratios [origins, steps]."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from microreserve.errors import setting

# Mack rejects correlation outside a 50% range, which would warn of every other sound triangle.
_LIMIT = NormalDist().inv_cdf(0.975)


class Statistic(NamedTuple):
    """A test's value, with its mean and variance if the assumption holds."""

    value: float
    mean: float
    variance: float

    @property
    def score(self) -> float:
        """The value's distance from its mean, in standard deviations."""
        return (self.value - self.mean) / math.sqrt(self.variance) if self.variance else 0.0


def calendar_effect(ratios: np.ndarray, calendar: np.ndarray) -> Statistic:
    """The sum over diagonals of the fewer of its large and its small ratios."""
    side = np.sign(ratios - np.ma.median(np.ma.masked_invalid(ratios), axis=0).filled(0))
    value = mean = variance = 0.0
    for diagonal in np.unique(calendar):
        large, small = (int((side[calendar == diagonal] == sign).sum()) for sign in (1, -1))
        if (count := large + small) > 1:
            middle = math.comb(count - 1, (count - 1) // 2) / 2**count * count
            expected = count / 2 - middle
            value += min(large, small)
            mean += expected
            variance += (count / 4 - middle) * (count - 1) + expected - expected**2
    return Statistic(value, mean, variance)


def correlation(ratios: np.ndarray) -> Statistic:
    """The weighted mean of Spearman's correlations between successive steps."""
    total = weight = 0.0
    for step in range(ratios.shape[1] - 1):
        both = ratios[:, step : step + 2]
        both = both[~np.isnan(both).any(axis=1)]
        if len(both) and np.ptp(both, axis=0).all():
            ranks = np.sign(both[:, None] - both).sum(axis=1)  # up to a scale and a shift
            total += (len(both) - 1) * np.corrcoef(ranks.T)[0, 1]
            weight += len(both) - 1
    return Statistic(total / weight, 0.0, 1 / weight) if weight else Statistic(0.0, 0.0, 0.0)


def doubts(cumulative: np.ndarray, calendar: np.ndarray, used: np.ndarray) -> list[str]:
    """A warning for each test that the `used` link ratios fail."""
    before = np.where(used & (cumulative[:, :-1] > 0), cumulative[:, :-1], np.nan)
    ratios = (cumulative[:, 1:] / before).round(9)  # so that equal ones tie
    found = []
    if (test := calendar_effect(ratios, calendar[:, 1:])).score < -_LIMIT:
        found.append(
            f"Mack's test finds calendar effects (Z = {test.value:g}, where {test.mean:.1f} is "
            "expected): whole diagonals develop faster or slower, as with inflation or a change "
            f"in settlement. Compare the factors of recent ones, with {setting('last', 3)}."
        )
    if abs((test := correlation(ratios)).score) > _LIMIT:
        found.append(
            f"Mack's test finds successive link ratios correlated (T = {test.value:.2f}), which "
            "Chain Ladder and its standard error take them not to be."
        )
    return found
