"""How each term of the triangle may vary: the prior. Its sizes are in `priors`."""

import numpy as np
from torch import Tensor

from microreserve.data.calendar import YEAR
from microreserve.fitters.smoothing import Prior, Shock, Variation
from microreserve.reserving import priors
from microreserve.reserving.unreported.triangle import Layout

_FIXED = ("level", "group level")  # one number each, from which no size can be learnt

Covariances = dict[str, tuple[str, np.ndarray]]  # the term that each varies, and how
Shapes = dict[str, tuple[str, np.ndarray, np.ndarray]]  # the term, the shapes, each one's share


def prior_of(layout: Layout, places: dict[str, slice], tick_days: float, like: Tensor) -> Prior:
    """The variations and the possible shocks of a triangle with this layout."""
    variations = {
        name: Variation(places[term], like.new_tensor(x), priors.USUAL[name], name not in _FIXED)
        for name, (term, x) in _covariances(layout, YEAR / tick_days).items()
    }
    shocks = {}
    for name, (term, shapes, share) in _shapes(layout, tick_days).items():
        size, odds = priors.SHOCKS[name]
        if len(shapes):
            chosen = like.new_tensor(size * shapes), like.new_tensor(odds * share / share.sum())
            shocks[name] = Shock(places[term], *chosen, falls=name == "backlog")
    return Prior(variations, shocks)


def _trend(ages: np.ndarray) -> np.ndarray:
    return np.outer(ages - 0.5, ages - 0.5)


def _walk(ages: np.ndarray) -> np.ndarray:
    return np.minimum.outer(ages, ages)


def _bend(ages: np.ndarray) -> np.ndarray:
    """A curve whose slope is a random walk."""
    return _walk(ages) ** 2 * (3 * np.maximum.outer(ages, ages) - _walk(ages)) / 6


def _spell(ages: np.ndarray) -> np.ndarray:
    """A change that passes."""
    return np.exp(-np.abs(ages[:, None] - ages) / priors.SPELL)


def _centred(covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariance of a curve less its weighted mean."""
    less_mean = np.eye(len(weights)) - weights / weights.sum()
    return less_mean @ covariance @ less_mean.T


def _speed_shape(layout: Layout) -> np.ndarray:
    """A change of the delays, over their normal scores: mostly a shift, and partly a new shape."""
    scores, (knot, weight) = np.array(priors.RANK_KNOTS), layout.ranks
    claims = np.bincount(knot.ravel(), (weight * layout.usual[:, None]).ravel(), len(scores))
    return _centred(
        np.outer(scores, scores) + priors.SPEED_SHAPE * _walk(scores - scores[0]), claims
    )


def _covariances(layout: Layout, ticks_a_year: float) -> Covariances:
    ages, widths, shape = layout.ages, np.diff(layout.blocks), _speed_shape(layout)
    # Bands beyond the history share the correction of the last that it shows.
    band = np.minimum(np.arange(len(layout.usual)), np.searchsorted(layout.bands, layout.span))
    logs = np.log1p(layout.bands[band])
    length = (logs / logs[-1] + band / band[-1]) / 2
    speeds, each = layout.speed_ages, np.gradient(layout.speed_ages)
    found: Covariances = {
        "level": ("level", np.ones((len(ages), len(ages)))),
        "trend": ("level", _trend(ages)),
        "bend": ("level", _bend(ages)),
        "walk": ("level", _walk(ages)),
        "spell": ("level", _spell(ages)),
        "block": ("level", np.diag(widths.max() / widths)),
        "delay walk": ("correction", _centred(_walk(length), layout.usual)),
        "delay band": ("correction", 1.0 * (band[:, None] == band)),
        "speed trend": ("speed", np.kron(_centred(_trend(speeds), each), shape)),
        "speed bend": ("speed", np.kron(_centred(_bend(speeds), each), shape)),
        "speed walk": ("speed", np.kron(_centred(_walk(speeds), each), shape)),
        "speed spell": ("speed", np.kron(_spell(speeds), shape)),
        "report block": ("reports", np.diag(widths.max() / widths)),
        "report spell": ("reports", _spell(ages)),
    }
    if layout.span * YEAR / ticks_a_year > priors.SEASON_FROM and ticks_a_year > 1.5:
        order = np.arange(1, priors.SEASON_WAVES + 1)
        waves = np.exp(2j * np.pi * np.arange(layout.span)[:, None] / ticks_a_year * order)
        waves = np.add.reduceat(waves / order**1.5, layout.blocks[:-1]) / widths[:, None]
        found["season"] = "level", (waves @ waves.conj().T).real
    if layout.groups > 1:
        own, slowness, knots = (
            np.eye(layout.groups),
            np.linspace(-1, 1, layout.groups),
            layout.group_ages,
        )
        shift = np.outer(slowness, slowness) + priors.GROUP_APART * own
        found |= {
            "group level": ("share", np.kron(own, np.ones((len(knots), len(knots))))),
            "group trend": ("share", np.kron(shift, _trend(knots))),
            "group walk": ("share", np.kron(shift, _walk(knots))),
            "group delay": ("group", np.kron(own, shape)),
        }
    return found


def backlog_starts(layout: Layout, tick_days: float) -> np.ndarray:
    """The blocks in which a backlog may have begun."""
    lasted = layout.span - layout.blocks[:-1]
    long_enough = lasted * tick_days > priors.BACKLOG_DAYS
    return np.flatnonzero(long_enough & (lasted <= priors.BACKLOG_SHARE * layout.span))


def _shapes(layout: Layout, tick_days: float) -> Shapes:
    widths, speeds = np.diff(layout.blocks), layout.speed_ages
    steps, starts = np.triu(np.ones((len(widths), len(widths)))), backlog_starts(layout, tick_days)
    shown = np.arange(1, np.searchsorted(layout.bands, layout.span))
    sizes, shapes = np.linalg.eigh(_speed_shape(layout))
    root = (shapes[:, 1:] * np.sqrt(sizes[1:])).T  # centring leaves the first size at 0
    since = np.tril(np.ones((len(speeds), len(speeds))))[:-1]
    since -= np.average(since, 1, np.gradient(speeds), keepdims=True)
    later = np.arange(len(layout.usual)) >= shown[:, None]
    return {
        "step": ("level", steps[1:, None], widths[1:] + widths[:-1]),
        "storm": ("level", np.eye(len(widths))[:, None], widths),
        "deadline": ("correction", 1.0 * later[:, None], np.ones(len(shown))),
        "speed step": ("speed", np.stack([np.kron(x[None], root) for x in since]), np.diff(speeds)),
        "backlog": ("reports", steps[starts, None], widths[starts]),
    }
