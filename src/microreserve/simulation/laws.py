"""The true laws of delays and amounts, and the office that receives the reports."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, xlogy

LONGEST_DELAY = 36_500  # days; what the law would put later arrives then


@dataclass(frozen=True)
class Pace:
    """What features and time do to a delay."""

    scale: np.ndarray  # days
    quick: np.ndarray  # logit of the quickest continuous component
    stretch: float  # factor on the tail's position


def erlang_mixture_sf(z: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
    """Survival function of unit-scale Erlangs of shapes 1, 3 and 6, times the weights' sum."""
    three = 1 + z * (1 + z / 2)
    six = three + z**3 / 6 * (1 + z / 4 * (1 + z / 5))
    return np.exp(-z) * (weights[0] + weights[1] * three + weights[2] * six)


def bdegp_sf(delay: np.ndarray, pace: Pace) -> np.ndarray:
    """BDEGP with one atom, Erlang shapes 1, 3 and 6, and a tail from three years on."""
    threshold, bandwidth, tail_scale = pace.stretch * np.array([1095.0, 182.5, 250.0])
    first = expit(pace.quick)
    tail = 0.1 * (1 - first) ** 2
    weights = [first, (1 - first) * first, 0.9 * (1 - first) ** 2]

    near = np.clip(delay - threshold, -bandwidth, bandwidth)
    bent = (near - bandwidth) / 2 + bandwidth / np.pi * np.cos(np.pi * near / (2 * bandwidth))
    in_body = np.where(near > -bandwidth, threshold + bent, delay)
    in_tail = np.maximum(delay - in_body, 0)

    cut = erlang_mixture_sf((threshold - 0.5) / pace.scale, weights)
    body = erlang_mixture_sf(np.maximum(in_body - 0.5, 0) / pace.scale, weights) - cut
    body = np.where(near < bandwidth, body * (1 - tail) / (1 - tail - cut), 0)
    return expit(3.5 - pace.quick) * (body + tail * (1 + 0.2 * in_tail / tail_scale) ** -5)


def mixed_sf(delay: np.ndarray, pace: Pace) -> np.ndarray:
    """A Weibull with a falling hazard, mixed with a later lognormal."""
    z = np.maximum(delay, 1e-12) / pace.scale
    first = expit(pace.quick)
    return first * np.exp(-(z**0.7)) + (1 - first) * ndtr(np.log(3 / z) / 0.9)


DELAYS = {"bdegp": bdegp_sf, "mixed": mixed_sf}


@dataclass(frozen=True)
class Amounts:
    """A factor of mean 1 on a claim's mean amount.

    A claim's `rank` is the chance that a like claim is reported later: uniform on (0, 1).
    """

    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]  # of sigma and rank
    share_below: Callable[[np.ndarray], np.ndarray]  # of the cost, in claims below this rank


def _lognormal(rng: np.random.Generator, sigma: np.ndarray, rank: np.ndarray) -> np.ndarray:
    return rng.lognormal(-(sigma**2) / 2, sigma)


def _mixed(rng: np.random.Generator, sigma: np.ndarray, rank: np.ndarray) -> np.ndarray:
    size = len(rank)
    ordinary = rng.triangular(0, 0.3, 1.8, size)  # mean 0.7
    large = 2 * 10 ** rng.random(size)  # log-uniform on (2, 20)
    kind = rng.random(size)
    amount = np.select([kind < 0.15, kind < 0.95], [0, ordinary], large)
    return amount / (0.8 * 0.7 + 0.05 * 18 / np.log(10)) * (1 - np.log(rank)) / 2


AMOUNTS = {
    "lognormal": Amounts(_lognormal, lambda rank: rank),
    "mixed": Amounts(_mixed, lambda rank: rank - xlogy(rank, rank) / 2),
}


def office_clock(dates: pd.DatetimeIndex) -> np.ndarray:
    """Up to which day's post the office has booked, by the end of each of these days.

    It works first in, first out: at most two days' post on a working day, little on a Saturday or
    from 18 December to 3 January, and none on a Sunday or a public holiday of the United States.
    """
    import holidays

    closed = holidays.country_holidays("US", years=range(dates[0].year, dates[-1].year + 1))
    capacity = np.array([2, 2, 2, 2, 2, 0.3, 0])[dates.day_of_week]
    capacity[(dates.day_of_year >= 352) | (dates.day_of_year <= 3)] *= 0.2
    capacity[dates.isin(pd.to_datetime(list(closed)))] = 0
    worked = capacity.cumsum()
    # The closed form of clock[day] = min(day, clock[day - 1] + capacity[day]).
    return worked + np.minimum.accumulate(np.minimum(np.arange(len(dates)) - worked, -1))
