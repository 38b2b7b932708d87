"""The accident intensity, fitted together with whatever the delay model has missed.

Reported claims are counted in cells: by pool, by block of accident time and by bin of delay. A
cell's mean is exposure x exp(level) x the chance of that delay, tilted and normalised. The level
has trend, season, noise and shocks, overall and by pool. The tilt has the network's own effect
of time, other drifts and shocks in speed, and a correction by delay.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtri

from microreserve.data.calendar import YEAR
from microreserve.fitters.smoothing import DRAWS, Term, smooth
from microreserve.reserving.bases import bend, season, steps, thinned, walk
from microreserve.reserving.history import History
from microreserve.reserving.pattern import Pattern, widening

# A delay that the fitted law all but rules out still has this prior chance, in all, so that one
# claim which shows it is evidence, not an impossibility. Nothing is added to the forecast.
_STRAY = 1e-5
_BEYOND = 0.6  # the deviation of the log chance of a delay longer than the history

Part = tuple[np.ndarray, Term]


def delay_bins(span: int) -> np.ndarray:
    """Edges of the delay; the last bin is all that is longer than the history."""
    return np.append(widening(span, 1.5), np.inf)


@dataclass(frozen=True)
class Intensity:
    """A `factor` [pools, blocks, bins] on exposure times the chance of a delay, and `draws` of it.

    The draws are relative, with mean 1. `blocks` and `bins` are edges, and `dispersion` is the
    variance of a count over its mean.
    """

    blocks: np.ndarray
    bins: np.ndarray
    factor: np.ndarray
    draws: np.ndarray
    dispersion: float = 1.0

    @classmethod
    def fit(
        cls, history: History, pattern: Pattern, exposure: np.ndarray, random: np.random.Generator
    ) -> Self:
        """`exposure` is [pools, ticks], in any unit."""
        span, bins = history.span, delay_bins(history.span)
        blocks = span - widening(span, 1.2, span / 80)[::-1]
        survival, waiting = pattern.survival(bins), pattern.waiting(span)
        steady = replace(pattern, pace=np.ones(span)).survival(bins)
        shown = -np.diff(np.maximum(survival, waiting))
        shown += _STRAY / len(bins) * (bins[:-1] < span - np.arange(span)[:, None])
        offset = np.add.reduceat(exposure[..., None] * shown, blocks[:-1], 1)
        counts = np.zeros_like(offset)
        places = np.searchsorted(blocks, history.accident, "right") - 1
        np.add.at(
            counts, (pattern.pool, places, np.searchsorted(bins, history.delay, "right") - 1), 1
        )
        scale = (counts.sum((1, 2)) / offset.sum((1, 2)))[:, None, None]
        seen = offset > 0
        model = _Cells(history, blocks, bins, survival, steady, seen)
        log_offset = np.log((scale * offset)[seen])
        posterior = smooth(
            counts[seen],
            lambda point: log_offset + model.log_factor(point)[seen],
            model.jacobian,
            model.terms,
            random,
        )
        factor = scale * np.exp(model.log_factor(posterior.mean))
        return cls(blocks, bins, factor, model.relative(posterior.draws), posterior.dispersion)

    @classmethod
    def uniform(cls, blocks: np.ndarray, claims: np.ndarray, random: np.random.Generator) -> Self:
        """No factor, but the doubt in the level of so many `claims` [pools, blocks]."""
        shape, bins = claims.clip(1)[..., None], delay_bins(blocks[-1])
        draws = random.gamma(shape, size=(DRAWS, *shape.shape))
        draws = np.broadcast_to(draws / draws.mean(0), (DRAWS, *claims.shape, len(bins) - 1))
        return cls(blocks, bins, np.ones(draws.shape[1:]), draws)

    def block(self, ticks: np.ndarray) -> np.ndarray:
        """The block of each accident tick."""
        return np.searchsorted(self.blocks, ticks, "right") - 1


class _Cells:
    """The log factor of every cell, as a function of the coefficients.

    The network's drift is measured on the `steady` survival function, which has no calendar:
    the data may scale that drift down, but not the effect of a slow week with it.
    """

    def __init__(
        self,
        history: History,
        blocks: np.ndarray,
        bins: np.ndarray,
        survival: np.ndarray,
        steady: np.ndarray,
        seen: np.ndarray,
    ) -> None:
        self.log_chance, plain = (_log_chances(each, blocks) for each in (survival, steady))
        usual = np.average(plain, 1, np.diff(blocks), keepdims=True)
        self.seen, self.drift = seen, plain - usual
        waves = _waves(history, blocks)
        levels = _level_terms(blocks, waves, len(plain))
        tilts = _tilt_terms(blocks, bins, waves, usual, self.drift)
        self.terms = [term for _, term in levels + tilts]
        self.level = _columns(levels, plain.shape[:2])
        self.tilt = _columns(tilts, plain.shape)

    def _tilted(self, point: np.ndarray) -> np.ndarray:
        tilt = self.tilt @ point[self.level.shape[-1] :] - self.drift
        return tilt - logsumexp(tilt + self.log_chance, -1, keepdims=True)

    def log_factor(self, point: np.ndarray) -> np.ndarray:
        """[pools, blocks, bins]."""
        return (self.level @ point[: self.level.shape[-1]])[..., None] + self._tilted(point)

    def relative(self, points: np.ndarray) -> np.ndarray:
        """The factor at each of many points, over its mean. The array is large: work in place."""
        levels, tilts = np.split(points, [self.level.shape[-1]], 1)
        draws = np.tensordot(tilts, self.tilt, (-1, -1))
        draws -= self.drift
        np.exp(draws, out=draws)
        total = np.einsum("dgbk,gbk->dgb", draws, np.exp(self.log_chance))
        draws *= (np.exp(np.tensordot(levels, self.level, (-1, -1))) / total)[..., None]
        draws /= draws.mean(0)
        return draws

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """[cells seen, coefficients]."""
        chance = np.exp(self._tilted(point) + self.log_chance)
        centre = (chance[..., None, :] @ self.tilt)[..., 0, :]
        rows = np.nonzero(self.seen)[:2]
        slopes = np.concatenate([self.level, -centre], -1)[rows]
        slopes[:, self.level.shape[-1] :] += self.tilt[self.seen]
        return slopes


def _log_chances(survival: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Of each bin of delay, [pools, blocks, bins]."""
    chance = np.add.reduceat(-np.diff(survival), blocks[:-1], 1) / np.diff(blocks)[:, None]
    logs = np.log(chance + _STRAY / survival.shape[-1])
    return logs - logsumexp(logs, -1, keepdims=True)


def _columns(parts: list[Part], cells: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([np.broadcast_to(x, (*cells, term.size)) for x, term in parts], -1)


def _smooth(columns: np.ndarray, *scales: float, none: float = 1.0) -> Part:
    """A term whose scale is one of these; the first has odds `none` against each other."""
    return columns, Term(columns.shape[-1], scales, [none] + [1.0] * (len(scales) - 1))


def _shocks(columns: np.ndarray, knots: np.ndarray, odds: float) -> Part:
    """Jumps at the inner knots, as likely at any time."""
    each = np.tile(knots[2:] - knots[:-2], columns.shape[-1] // max(len(knots) - 2, 1))
    return columns, Term(columns.shape[-1], odds=odds * each / each.sum())


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of each column of one with each of the other."""
    product = first[..., :, None] * second[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def _waves(history: History, blocks: np.ndarray) -> np.ndarray:
    """The season's columns for each block; none unless the history shows a season twice."""
    years = (history.first + np.arange(history.span)) * history.clock.days / YEAR
    waves = np.add.reduceat(season(years), blocks[:-1]) / np.diff(blocks)[:, None]
    return waves if years[-1] - years[0] > 1.5 and history.clock.unit != "year" else waves[:, :0]


def _level_terms(blocks: np.ndarray, waves: np.ndarray, pools: int) -> list[Part]:
    """Columns [pools, blocks, size]. Time runs from 0 to 1 over the history."""
    edges, widths = blocks / blocks[-1], np.diff(blocks)
    time, pool = (edges[1:] + edges[:-1]) / 2, np.eye(pools)[:, None]
    line = time[:, None] - 0.5
    parts = [
        _smooth(pool, 3),
        _smooth(line, 0, 0.1, 0.3, 1, 3, none=3),
        _smooth(walk(time, thinned(edges, 40)), 0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3, none=3),
        _smooth(bend(time, thinned(edges, 20)), 0, 0.3, 1, 3, 10, 30, 100, none=3),
        _smooth(
            np.diag((widths.max() / widths) ** 0.5), 0, 0.02, 0.04, 0.07, 0.12, 0.2, 0.4, none=4
        ),
        _shocks(steps(time, edges), edges, 1),
    ]
    parts.append(_smooth(waves, 0, 0.03, 0.1, 0.3, none=2))
    if pools > 1:
        slowness, coarse = np.linspace(-1, 1, pools)[:, None, None], thinned(edges, 25)
        parts += [
            _smooth(slowness * line, 0, 0.1, 0.3, 1, none=2),
            _smooth(pool * line, 0, 0.1, 0.3, 1, none=2),
            _smooth(
                _cross(pool, walk(time, thinned(edges, 9))), 0, 0.1, 0.2, 0.4, 0.8, 1.6, none=3
            ),
            _shocks(slowness * steps(time, coarse), coarse, 0.3),
        ]
    return parts


def _tilt_terms(
    blocks: np.ndarray, bins: np.ndarray, waves: np.ndarray, usual: np.ndarray, drift: np.ndarray
) -> list[Part]:
    """Columns [pools, blocks, bins, size], from each pool's usual log chances and their drift."""
    edges, chance = blocks / blocks[-1], np.exp(usual - logsumexp(usual, -1, keepdims=True))
    time = ((edges[1:] + edges[:-1]) / 2)[:, None]
    score = ndtri((chance.cumsum(-1) - chance / 2).clip(0.003, 0.997))
    shapes = np.stack([score, (score**2 - 1) / 3, (score**3 - 3 * score) / 8], -1)
    # The direction in which the network saw the delays move, with the length of one in speed.
    moved = (drift * np.sqrt(chance * np.diff(edges)[:, None])).swapaxes(0, 1)
    course = np.linalg.svd(moved.reshape(len(time), -1), full_matrices=False)[0][:, 0]
    direction = np.einsum("b,gbk->gk", course * np.sqrt(np.diff(edges)), drift)[:, None]
    length = np.sqrt(np.sum(chance * direction**2) / len(chance))
    coarse, order = thinned(edges, 14), np.arange(len(bins) - 1)
    report = time + np.sqrt(bins[:-1] * np.minimum(bins[1:], 2 * bins[-2])) / blocks[-1]

    def centred(columns: np.ndarray) -> np.ndarray:
        return columns - np.average(columns, 0, np.diff(edges))

    line, wander = time[..., None] - 0.5, centred(walk(time, coarse))
    jumps = thinned(edges, 40)
    jump = centred(steps(time, jumps))
    parts = [
        _smooth(steps(order, np.arange(len(bins)) - 0.5), 0.05, 0.1, 0.2, 0.5),
        _smooth(_cross(np.eye(len(chance))[:, None, None], shapes), 0.05, 0.15),
        _smooth(shapes * line, 0, 0.1, 0.3, 1, none=3),
        _smooth(_cross(shapes[..., :2], wander), 0.01, 0.05, 0.1, 0.2, 0.4, 0.8, none=3),
        _smooth(
            walk(report, np.append(thinned(edges, 24), [1.02, 1.05, 1.1, 1.3])),
            0,
            0.1,
            0.2,
            0.4,
            0.8,
            1.6,
            none=5,
        ),
        _smooth(shapes[..., :1] * waves[:, None], 0, 0.02, 0.05, 0.15, none=3),
        _shocks(shapes[..., :1] * jump, jumps, 0.3),
        _smooth(np.isinf(bins[1:, None]), _BEYOND),
    ]
    if length > 1e-6:
        direction = direction[..., None] / length
        parts += [
            _smooth(drift[..., None], 0, 1),
            _smooth(direction * line, 0, 0.3, 1),
            _smooth(direction * wander, 0, 0.1, 0.2, 0.4, none=3),
            _shocks(direction * jump, jumps, 0.3),
        ]
    return parts
