"""Claims pooled by how they report, and the chance that each pool is still unreported."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.cluster.vq import vq
from scipy.interpolate import make_interp_spline

from microreserve.distributions.likelihood import distinct_rows
from microreserve.errors import FitError
from microreserve.reserving.delay import Delay
from microreserve.reserving.history import History

_PROFILES = 12  # claims whose laws are averaged to stand for a pool
_TIMES = 25  # accident times at which they are worked out


def widening(end: float, ratio: float, widest: float = np.inf) -> np.ndarray:
    """Whole numbers from 0 to `end`, one apart at first and then each `ratio` times the last."""
    edges = [0]
    while edges[-1] < end:
        edges.append(edges[-1] + max(round(min(edges[-1] * (ratio - 1), widest)), 1))
    if len(edges) > 2 and end - edges[-2] < (edges[-1] - edges[-2]) / 2:
        edges.pop()
    return np.array([*edges[:-1], end], int)


@dataclass(frozen=True)
class Pattern:
    """Each claim's `pool`, and the `hazard` [pools, accident ticks, knots - 1] of a report.

    The hazard is constant between `knots` of the delay. It runs on the office's own time:
    `pace` says how much of a normal tick's work is done in each tick, and is 1 past its end.
    """

    pool: np.ndarray
    knots: np.ndarray
    hazard: np.ndarray
    pace: np.ndarray

    @classmethod
    def of(cls, delay: Delay, history: History, pools: int, pace: np.ndarray, device: str) -> Self:
        """At most so many pools, of claims with like laws at the valuation date."""
        span, features = history.span, delay.encoder.encode(history.frame, device)
        pool, speed = np.zeros(len(history), int), np.zeros(len(history))
        if delay.network is not None and delay.encoder.names:
            first, kind = distinct_rows(*features.numbers.T, *features.categories.T)
            marks = np.unique(np.quantile(history.delay, [0.2, 0.5, 0.8, 0.95]).round()) + 1
            now = np.full(len(first), history.first + span - 1)
            chances = np.exp(delay.log_survival(features[first], now, marks))
            pool, speed = _pooled(chances[kind.cpu().numpy()], pools)
        middles = (np.arange(_PROFILES) + 0.5) / _PROFILES
        members = [np.flatnonzero(pool == each) for each in range(pool.max() + 1)]
        profiles = np.concatenate(
            [
                m[np.argsort(speed[m], kind="stable")[(middles * len(m)).astype(int)]]
                for m in members
            ]
        )
        knots = np.append(widening(span, 1.08), np.ceil(span * 1.1 ** np.arange(1, 12) ** 1.6))
        knots, times = np.unique(knots), np.linspace(0, span - 1, _TIMES)
        ticks = np.tile(times + history.first, len(profiles))
        logs = delay.log_survival(features[profiles.repeat(_TIMES)], ticks, knots[1:])
        logs = np.logaddexp.reduce(logs.reshape(len(members), _PROFILES, _TIMES, -1), 1)
        hazard = -np.diff(logs - np.log(_PROFILES), prepend=0) / np.diff(knots)
        if not np.isfinite(hazard).all():
            raise FitError("The fitted delays give chances of a report that are not finite.")
        daily = make_interp_spline(times, np.abs(hazard), k=1, axis=1)(np.arange(span))
        return cls(pool, knots, daily, pace)

    @property
    def span(self) -> int:
        """The number of accident ticks."""
        return self.hazard.shape[1]

    def _worked(self, delays: np.ndarray) -> np.ndarray:
        """The office's time at each accident tick plus its delays, [ticks, delays]."""
        ticks, known = np.arange(self.span)[:, None] + delays, len(self.pace)
        return np.append(0, self.pace.cumsum())[np.minimum(ticks, known).astype(int)] + (
            ticks - known
        ).clip(0)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        steps = self.hazard * np.diff(self._worked(self.knots))
        return np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(-1)], -1)

    def survival(self, delays: np.ndarray) -> np.ndarray:
        """P(delay >= d), [pools, ticks, delays], for delays [delays] or [ticks, delays]."""
        within = np.broadcast_to(delays.clip(0, self.knots[-1]), (self.span, delays.shape[-1]))
        knot = np.searchsorted(self.knots[1:-1], within, "right")
        ticks, since = np.arange(self.span)[:, None], self._worked(within)
        since = since - self._worked(self.knots[knot])
        total = self._cumulative[:, ticks, knot] + self.hazard[:, ticks, knot] * since
        return np.exp(-total) * (delays < np.inf)

    def waiting(self, tick: float) -> np.ndarray:
        """The chance of no report before a tick, [pools, accident ticks, 1]."""
        return self.survival(tick - np.arange(self.span)[:, None])

    @property
    def reported(self) -> np.ndarray:
        """The chance of a report by the valuation date, [pools, accident ticks]."""
        return 1 - self.waiting(self.span)[..., 0]


def _pooled(chances: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """k-means that splits the widest pool until all are tight; the quickest pool comes first."""
    speed, pool = chances.mean(1), np.zeros(len(chances), int)
    sample = chances[np.argsort(speed, kind="stable")][:: max(len(chances) // 20_000, 1)]
    centres = sample.mean(0, keepdims=True)
    while True:
        for _ in range(10):
            pool, distance = vq(sample, centres)
            centres = np.stack([sample[pool == each].mean(0) for each in np.unique(pool)])
        pool, distance = vq(sample, centres)
        if len(centres) >= most or np.mean(distance**2) < (0.08 / most) ** 2:
            break
        widest = np.bincount(pool, distance**2).argmax()
        inside = sample[pool == widest] - centres[widest]
        axis = np.linalg.svd(inside, full_matrices=False)[2][0]
        halves = [inside[side].mean(0) for side in (inside @ axis > 0, inside @ axis <= 0)]
        centres = np.concatenate([np.delete(centres, widest, 0), centres[widest] + halves])
    pool = vq(chances, centres[np.argsort(centres.mean(1))])[0]
    return np.unique(pool, return_inverse=True)[1], speed
