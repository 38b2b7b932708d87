"""The calendar of reporting: the days and weeks on which fewer or more claims are booked.

The claims of accident day t and delay d are taken to number

    accidents(t) * chance(d) * pace(t + d) * (1 + strength(d) * (rhythm(t + d) - 1)),

and the factors are fitted in turn until each margin agrees. An effect is 1 unless the claims show
it beyond chance, and is then drawn towards 1 by credibility.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtrc, xlogy

from microreserve.data.calendar import public_holidays, weekends
from microreserve.reserving import priors
from microreserve.reserving.holdups import Holdup, find_holdups
from microreserve.reserving.snapshot import Snapshot

_AHEAD = 800  # days after the valuation for which the calendar is written out
_ROUNDS, _STRENGTHS = 12, 100  # turns over the factors, and strengths of a rhythm that are tried
_AFTER_HOLIDAY, _HOLIDAY = 7, 8  # kinds of day, after the seven weekdays

# The level of an effect on each day, and which look at that level the day belongs to.
Effects = dict[str, tuple[np.ndarray, np.ndarray]]


def widening(end: float, ratio: float, widest: float = np.inf) -> np.ndarray:
    """Whole numbers from 0 to `end`, one apart at first and then each `ratio` times the last."""
    edges = [0]
    while edges[-1] < end:
        edges.append(edges[-1] + max(round(min(edges[-1] * (ratio - 1), widest)), 1))
    if len(edges) > 2 and end - edges[-2] < (edges[-1] - edges[-2]) / 2:
        edges.pop()
    return np.array([*edges[:-1], end], int)


@dataclass(frozen=True)
class Calendar:
    """Factors for each tick from the first accident on; all are 1 past their end.

    `rhythm` moves reports among nearby days: weekdays, holidays and monthly batches. Its `strength`
    is by delay, since the claims that wait for a batch are the slower ones. `pace` is the speed of
    each week of the year, and what a slow week holds back comes later. `accidents` is the like
    rhythm of the accidents themselves, and `holdups` are the backlogs that have been cleared.
    """

    rhythm: np.ndarray
    strength: np.ndarray
    pace: np.ndarray
    accidents: np.ndarray
    holdups: list[Holdup] = field(default_factory=list)

    @classmethod
    def steady(cls, span: int) -> Self:
        """No calendar."""
        return cls(np.ones(span), np.ones(1), np.ones(span), np.ones(span))

    @classmethod
    def fit(cls, snapshot: Snapshot, country: str | None) -> Self:
        """The calendar of the last years' quick claims. Dates coarser than a day have none."""
        start = max(snapshot.span - priors.CALENDAR_DAYS, 0)
        span = snapshot.span - start
        longest = min(span, priors.CALENDAR_DELAYS)
        used = (snapshot.delay < longest) & (snapshot.accident >= start)
        if snapshot.clock.unit != "day" or not used.any():
            return cls.steady(snapshot.span)
        accident, delay = snapshot.accident[used] - start, snapshot.delay[used]
        counts, edges = snapshot.counts[used], widening(longest, priors.BLOCK_RATIO)
        band = np.searchsorted(edges, np.arange(longest), "right") - 1
        occurred = np.bincount(accident, counts, span)
        delayed = np.bincount(band[delay], counts, len(edges) - 1) + priors.STRAY_CLAIMS

        effects = _effects(pd.date_range(snapshot.start, periods=snapshot.span + _AHEAD), country)
        effects = {name: x for name, x in effects.items() if span > _SHOWN_FROM[name]}
        by_report, by_accident = _Factors(effects, start, span), _Factors(effects, start, span)
        report = np.arange(span)[:, None] + np.arange(longest)
        in_file = (report < span) & (report >= snapshot.since - start)
        report, chance = np.minimum(report, span - 1), delayed / np.diff(edges)

        def by_band(cells: np.ndarray) -> np.ndarray:
            """Sums [report days, bands] of cells [accident days, delays]."""
            places = (report * len(chance) + band).ravel()
            return np.bincount(places, cells.ravel(), span * len(chance)).reshape(span, -1)

        actual = np.zeros((span, len(chance)))
        np.add.at(actual, (np.minimum(accident + delay, span - 1), band[delay]), counts)
        strength, window = np.ones(len(chance)), priors.ACCIDENT_WINDOW
        pace = rhythm = np.ones(snapshot.span + _AHEAD)
        for _ in range(_ROUNDS):
            chance /= chance[band].sum()
            steady = chance[band] * pace[start:][report] * in_file
            seen = (steady * (1 + strength[band] * (rhythm[start:][report] - 1))).sum(1)
            due = seen * by_accident.past
            by_accident.refit(occurred, due * _trend(occurred, due, window))
            usual = by_accident.past * _trend(occurred, seen * by_accident.past, window)
            # Each day has its own accidents, but leans on its neighbours by half a claim.
            due = by_band((usual * (occurred + 0.5) / (usual * seen + 0.5))[:, None] * steady)
            booked = due * (1 + strength * (rhythm[start:][:span, None] - 1))
            missed = delayed / (booked.sum(0) + priors.STRAY_CLAIMS)
            chance, booked = chance * missed, booked @ missed
            by_report.refit(
                actual.sum(1), booked * _trend(actual.sum(1), booked, priors.REPORT_WINDOW)
            )
            pace = by_report.factors.get("week of year", pace)
            rhythm = by_report.product / pace
            strength = _strength(actual, due, rhythm[start:][:span], rhythm.min())
        holdups = find_holdups(actual.sum(1), booked, start)
        return cls(rhythm, strength[band], pace, by_accident.product[: snapshot.span], holdups)

    def strength_at(self, delays: np.ndarray) -> np.ndarray:
        """How strongly the reports of these delays follow the rhythm."""
        return np.interp(delays, np.arange(len(self.strength)), self.strength)

    @cached_property
    def booking(self) -> np.ndarray:
        """Both factors on the reports of each tick."""
        return self.rhythm * self.pace


def elapsed(factors: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The sum of a calendar's factors before each of these ticks, which may be fractions."""
    known = np.interp(ticks, np.arange(len(factors) + 1), np.append(0, factors.cumsum()))
    return known + np.maximum(ticks - len(factors), 0)


_SHOWN_FROM = {"day": 0, "day of month": priors.MONTHLY_FROM, "week of year": priors.SEASON_FROM}


def _effects(dates: pd.DatetimeIndex, country: str | None) -> Effects:
    day, kind = np.arange(len(dates)), dates.day_of_week.to_numpy().copy()
    holiday, resting = (
        public_holidays(country, dates.to_numpy()),
        weekends(country, dates.to_numpy()),
    )
    working = np.flatnonzero(~resting & ~holiday)
    after = np.searchsorted(working, day[holiday & ~resting])
    kind[working[after[after < len(working)]]] = _AFTER_HOLIDAY
    kind[holiday & ~resting] = _HOLIDAY
    # The last week of the year runs from 24 December, in leap years too.
    week = np.minimum((dates.day_of_year - 1 - (dates.is_leap_year & (dates.month > 2))) // 7, 51)
    return {
        "day": (kind, day),
        "day of month": (np.where(dates.is_month_end, 0, dates.day), day),
        "week of year": (week.to_numpy(), dates.year.to_numpy() - dates.year[0]),
    }


class _Factors:
    """The factor of each effect on each day, fitted to `span` days from `start`."""

    def __init__(self, effects: Effects, start: int, span: int) -> None:
        self.effects, self.days = effects, slice(start, start + span)
        self.factors = {name: np.ones(len(levels)) for name, (levels, _) in effects.items()}

    @property
    def product(self) -> np.ndarray:
        return np.prod(list(self.factors.values()), 0)

    @property
    def past(self) -> np.ndarray:
        return self.product[self.days]

    def refit(self, actual: np.ndarray, due: np.ndarray) -> None:
        """Update each factor in turn. What is `due` has them all in it."""
        for name, (levels, looks) in self.effects.items():
            due = due / self.factors[name][self.days]
            found = _credible(actual, due, levels[self.days], looks[self.days], levels.max() + 1)
            self.factors[name] = found[levels] / found[levels[self.days]].mean()
            due = due * self.factors[name][self.days]


def _strength(actual: np.ndarray, due: np.ndarray, rhythm: np.ndarray, least: float) -> np.ndarray:
    """For each band, the likeliest strength of the rhythm. The claims are [report days, bands]."""
    if least > 1 - 1e-9:
        return np.ones(actual.shape[1])
    # At the strongest, the quietest day keeps a twentieth of its reports.
    tried = np.append(np.linspace(0, min((1 - least / 20) / (1 - least), 3), _STRENGTHS), 1)
    factors = 1 + tried[:, None] * (rhythm - 1)
    likelihood = np.log(factors) @ actual - xlogy(actual.sum(0), factors @ due)
    prior = ((tried - 1) / priors.RHYTHM_STRENGTH) ** 2 / 2
    return tried[(likelihood - prior[:, None]).argmax(0)]


def _trend(actual: np.ndarray, due: np.ndarray, days: float) -> np.ndarray:
    """A smooth local ratio, which leans on the overall one where little is due."""
    near, weight = (gaussian_filter1d(1.0 * x, days, mode="constant") for x in (actual, due))
    lean = 0.01 * due.mean()
    return (near + lean * actual.sum() / due.sum()) / (weight + lean)


def _credible(
    daily: np.ndarray, daily_due: np.ndarray, levels: np.ndarray, looks: np.ndarray, size: int
) -> np.ndarray:
    """Each level's (actual + k) / (due + k); all 1 unless the levels differ by more than chance."""
    actual, due = np.bincount(levels, daily, size), np.bincount(levels, daily_due, size)
    # Chance is how much the looks at one level differ among themselves.
    cells, cell = np.unique(looks * size + levels, return_inverse=True)
    fitted = np.bincount(cell, daily_due) * (actual / np.where(due > 0, due, 1))[cells % size]
    spread = np.sum((np.bincount(cell, daily) - fitted) ** 2) / max(fitted.sum(), 1)
    noise = max(spread * len(cells) / max(len(cells) - np.sum(due > 0), 1), 1.0)
    actual, due = actual / noise, due / noise
    # Sums of squares weighted by volume, so that levels with hardly any claims do not decide.
    misfit, freedom = np.sum((actual - due) ** 2), due.sum() ** 2 / np.sum(due**2)
    if chdtrc(freedom, misfit / due.sum() * freedom) > priors.CALENDAR_LEVEL:
        return np.ones(size)
    variance, tails = (misfit - due.sum()) / np.sum(due**2), priors.CALENDAR_FREEDOM
    k = np.full(size, 1 / variance)
    for _ in range(5):  # Student's t: a level far from 1 is drawn in less
        square = ((actual - due) / (due + k)) ** 2 + 1 / (due + k)
        k = (tails + 1) / ((tails - 2) * variance + square)
    return (actual + k) / (due + k)
