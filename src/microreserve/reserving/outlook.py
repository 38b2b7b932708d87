"""How many claims are still to come, by pool, accident tick and delay; and what they are like."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from microreserve.errors import FitError
from microreserve.reserving.delay import Delay
from microreserve.reserving.frequency import Frequency, cover
from microreserve.reserving.history import POLICY, History
from microreserve.reserving.intensity import Intensity
from microreserve.reserving.office import Office
from microreserve.reserving.pattern import Pattern

_UNIFORM_POOLS = 24


@dataclass(frozen=True)
class Outlook:
    """The expected claims, and the reported ones that stand in for them.

    `exposure` and `group` are [pools, accident ticks]. The unreported claims of a group, which is
    a stretch of one pool, have the features of the reported claims of that group.
    """

    history: History
    delay: Delay
    pattern: Pattern
    intensity: Intensity
    exposure: np.ndarray
    group: np.ndarray
    device: str

    @classmethod
    def fitted(
        cls,
        history: History,
        delay: Delay,
        frequency: Frequency | None,
        country: str | None,
        seed: int,
        device: str,
    ) -> Self:
        """With the calendar of reporting and a smooth accident intensity."""
        office = Office.fit(history, country)
        pattern = Pattern.of(delay, history, pool_count(history), office.pace, device)
        exposure = np.ones((len(pattern.hazard), 1)) * office.accidents
        if frequency is not None and history.policies is not None:
            exposure = exposure * frequency.exposure(history, pattern, device)
        intensity = Intensity.fit(history, pattern, exposure, np.random.default_rng(seed))
        return cls(history, delay, pattern, intensity, exposure, _groups(history, pattern), device)

    @classmethod
    def uniform(cls, history: History, delay: Delay, period: int, seed: int, device: str) -> Self:
        """Buecher and Rosenstock's eq. 19, for periods of so many days back from the valuation.

        Each reported claim is spread evenly over its period, as far as its policy covers that,
        and divided by the chance that an accident there is reported by now.
        """
        span, length = history.span, max(period / history.clock.days, 1)
        pattern = Pattern.of(delay, history, _UNIFORM_POOLS, np.ones(span), device)
        back = np.arange(max(round(span / length), 1))[::-1]
        blocks = np.append(0, span - (back * length).round().astype(int))
        block = np.searchsorted(blocks, history.accident, "right") - 1
        start, end, pool = blocks[block], blocks[block + 1], pattern.pool
        if history.policies is not None:
            first, last = (x[history.frame[POLICY]] for x in cover(history))
            start = np.maximum(start, np.minimum(np.floor(first), history.accident)).astype(int)
            end = np.minimum(end, np.maximum(np.ceil(last), history.accident + 1)).astype(int)
        seen = np.pad(pattern.reported.cumsum(1), ((0, 0), (1, 0)))
        height = 1 / (seen[pool, end] - seen[pool, start])
        rises, claims = np.zeros_like(seen), np.zeros((len(seen), len(blocks) - 1))
        np.add.at(rises, (pool, start), height)
        np.add.at(rises, (pool, end), -height)
        np.add.at(claims, (pool, block), 1)
        intensity = Intensity.uniform(blocks, claims, np.random.default_rng(seed))
        group = np.arange(claims.size).reshape(claims.shape).repeat(np.diff(blocks), 1)
        # Rounding in the running sum leaves about 1e-17 where no claim reaches.
        exposure = np.abs(rises.cumsum(1)[:, :-1]) * (claims.ravel()[group] > 0)
        return cls(history, delay, pattern, intensity, exposure, group, device)

    @cached_property
    def _survival(self) -> np.ndarray:
        return self.pattern.survival(self.intensity.bins)

    @cached_property
    def _rate(self) -> np.ndarray:
        block = self.intensity.block(np.arange(self.history.span))
        return self.exposure[..., None] * self.intensity.factor[:, block]

    def expected(self, start: float, end: float) -> np.ndarray:
        """The reports from one tick to before another, [pools, accident ticks, bins of delay]."""
        waiting = [self.pattern.waiting(tick) for tick in (end, start)]
        claims = np.abs(np.diff(self._survival.clip(*waiting))) * self._rate
        if not np.isfinite(claims).all():
            raise FitError("The expected number of unreported claims is not finite.")
        return claims

    def by_group(self, cells: np.ndarray) -> np.ndarray:
        """Sums over the pools and ticks of each group."""
        flat = self.group.ravel()
        starts = np.flatnonzero(np.diff(flat, prepend=-1))
        return np.add.reduceat(cells.reshape(len(flat), *cells.shape[2:]), starts)

    @cached_property
    def member(self) -> np.ndarray:
        """The group of each reported claim."""
        return self.group[self.pattern.pool, self.history.accident]

    @cached_property
    def share(self) -> np.ndarray:
        """How much of its group's unreported claims each claim stands for: slower ones, more."""
        history, member = self.history, self.member
        weight = np.ones(len(history))
        if self.delay.network is not None and self.delay.encoder.names:
            age = history.span - np.arange(history.span)
            due = self.expected(history.span, np.inf).sum(-1) + 1e-300
            waiting = (self.by_group(due * age) / self.by_group(due))[member]
            known = np.bincount(member, age[history.accident])[member] / np.bincount(member)[member]
            features = self.delay.encoder.encode(history.frame, self.device)
            ages = np.stack([waiting, known], 1).round()
            logs = self.delay.log_survival(features, history.accident + history.first, ages)
            odds = logs[:, 0] - np.log(-np.expm1(logs[:, 1]))
            highest = np.full(self.group.max() + 1, -np.inf)
            np.maximum.at(highest, member, odds)
            weight = np.exp(odds - highest[member])
        if not np.isfinite(weight).all():
            raise FitError("The fitted delays give odds of being unreported that are not finite.")
        return weight / np.bincount(member, weight)[member]


def pool_count(history: History) -> int:
    """As many pools as the claims can fill, and the intensity model can carry."""
    return min(max(len(history) // 500, 2), 6)


def _groups(history: History, pattern: Pattern) -> np.ndarray:
    """Stretches of each pool with enough reported claims to show their mix, the newest whole."""
    starts = np.zeros(pattern.hazard.shape[:2], int)
    for pool, marks in enumerate(starts):
        ticks = history.accident[pattern.pool == pool]  # in order
        size = round(max(25, 2 * len(ticks) ** 0.5, len(ticks) / 60))
        cuts = ticks[np.arange(len(ticks) - size, size // 2, -size)]
        marks[[0, *cuts[cuts > ticks[0]]]] = 1
    return starts.cumsum().reshape(starts.shape) - 1
