"""Backlogs that have been cleared: reports ran low, and then came in a burst.

The dates of such a burst say when the office caught up, and nothing of how fast claims are usually
reported. So each of its claims is put back to a day on which it might have fallen due.
"""

from typing import NamedTuple

import numpy as np

from microreserve.reserving import priors

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the interval from 0 to 1 evenly


class Holdup(NamedTuple):
    """Reports ran low from the tick `start`, and caught up from `burst` to before `end`."""

    start: int
    burst: int
    end: int


def find_holdups(actual: np.ndarray, due: np.ndarray, first: int) -> list[Holdup]:
    """The holdups in the daily reports from the tick `first` on, the largest first."""
    came, owed = (np.append(0, x.cumsum()) for x in (actual, due))
    bursts = []
    for days in priors.BURST_DAYS:
        there, usual = came[days:] - came[:-days], owed[days:] - owed[:-days]
        errors = (there - usual) / np.sqrt(there + 1)
        found = np.flatnonzero(
            (there > priors.BURST_TIMES * usual) & (errors > priors.BURST_ERRORS)
        )
        bursts += [(errors[day], int(day), int(day) + days) for day in found if day > 0]
    holdups: list[Holdup] = []
    for _, burst, end in sorted(bursts, reverse=True):
        starts = np.arange(max(burst - priors.LONGEST_HOLDUP, 0), burst)
        expected = owed[burst] - owed[starts]
        short = expected - (came[burst] - came[starts])
        best = (short / np.sqrt(expected + 1)).argmax()
        excess = came[end] - came[burst] - owed[end] + owed[burst]
        new = Holdup(first + int(starts[best]), first + burst, first + end)
        apart = all(new.end <= other.start or new.start >= other.end for other in holdups)
        if apart and short[best] > priors.HELD_SHARE * max(excess, expected[best]):
            holdups.append(new)
    return holdups


def undelayed(
    accident: np.ndarray,
    delay: np.ndarray,
    holdups: list[Holdup],
    edges: np.ndarray,
    cdf: np.ndarray,
) -> np.ndarray:
    """The delays with those of each burst spread back over its holdup.

    They follow the usual law, which has this `cdf` at these `edges`.
    """
    delay = delay.copy()
    for start, burst, end in holdups:
        rows = np.flatnonzero((accident + delay >= burst) & (accident + delay < end))
        least, most = np.maximum(start - accident[rows], 0), delay[rows]
        low, high = (np.interp(x, edges, cdf) for x in (least, most + 1))
        level = low + (high - low) * (np.arange(1, len(rows) + 1) * _GOLDEN % 1)
        delay[rows] = np.interp(level, cdf, edges).astype(int).clip(least, most)
    return delay
