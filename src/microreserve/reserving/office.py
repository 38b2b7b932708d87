"""The calendar of reporting: weekdays, holidays, slow seasons and slow weeks.

The hazard of a report on a given day is multiplied by the office's pace on that day, so claims
that a slow week holds back stay in the queue and are reported later.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.stats import chi2

from microreserve.data.calendar import public_holidays
from microreserve.reserving.history import History
from microreserve.reserving.pattern import widening

_BAND = 180  # the longest delay used; the quick claims say enough about the calendar
_AHEAD = 400  # days after the valuation for which the calendar is laid out
_SWEEPS = 12
_FREEDOM = 3

# For each effect, the level of every day, and which past days are separate looks at it.
Effects = dict[str, tuple[np.ndarray, np.ndarray | None]]


@dataclass(frozen=True)
class Office:
    """The `pace` of each day, past and coming; and the calendar's factor on `accidents`."""

    pace: np.ndarray
    accidents: np.ndarray

    @classmethod
    def steady(cls, span: int) -> Self:
        """No calendar."""
        return cls(np.ones(span), np.ones(span))

    @classmethod
    def fit(cls, history: History, country: str | None) -> Self:
        """Proportional fitting of accident days, delays and report days, each of them shrunk."""
        span, band = history.span, min(_BAND, history.span)
        quick = history.delay < band
        if history.clock.unit != "day" or not quick.any():
            return cls.steady(span)
        accident, delay = history.accident[quick], history.delay[quick]
        occurred, reported = (np.bincount(x, minlength=span) for x in (accident, accident + delay))
        dates = pd.date_range(history.start, periods=span + _AHEAD)
        effects = _effects(dates, span, country)
        # Accidents have a weekly rhythm too, and peaks too sharp for the intensity's season.
        peaks: Effects = {"day": (dates.day_of_week.to_numpy(), np.arange(span) // 7)}
        peaks |= {name: effects[name] for name in ("season",) if name in effects}
        factors, rhythm = ({name: np.ones(len(dates)) for name in x} for x in (effects, peaks))
        step = np.searchsorted(widening(band, 1.3), np.arange(band), "right") - 1
        delayed = np.bincount(step[delay], minlength=step[-1] + 1)
        at_risk = len(history) - np.append(0, np.bincount(delay, minlength=band).cumsum()[:-1])
        hazard = ((delayed + 0.5) / np.bincount(step, at_risk + 1))[step]
        report = np.arange(span)[:, None] + np.arange(band)
        pace, days = np.ones(len(dates)), np.ones(span)
        for _ in range(_SWEEPS):
            spent = hazard * sliding_window_view(pace, band)[:span] * (report < span)
            chance = np.exp(spent - spent.cumsum(1)) * -np.expm1(-spent)
            seen = chance.sum(1)
            level = _ratio(occurred, seen * days, 28)
            days = _refit(occurred, level * seen * days, peaks, rhythm)[:span]
            level = _ratio(occurred, seen * days, 14)
            # Each day has its own rate, but for the newest, of which too little is seen.
            rate = (occurred + 0.2 * level * days) / (seen + 0.2)
            expected = rate[:, None] * chance
            by_delay = (delayed + 0.5) / (np.bincount(step, expected.sum(0)) + 0.5)
            hazard = hazard * by_delay[step].clip(0.5, 2)  # a bounded step, not a bounded result
            due = np.bincount(report.ravel(), (expected * by_delay[step]).ravel())[:span]
            due *= _ratio(reported, due, 60)  # a slow drift is the intensity model's affair
            pace = _refit(reported, due, effects, factors)
            pace /= pace[:span].mean()
        return cls(pace, days)


def _refit(
    observed: np.ndarray, due: np.ndarray, effects: Effects, factors: dict[str, np.ndarray]
) -> np.ndarray:
    """Update each of the `factors`, which are part of what is `due`; give their product."""
    for name, (codes, repeats) in effects.items():
        due = due / factors[name][: len(due)]
        factors[name] = _shrunk(observed, due, codes, repeats)[codes]
        due = due * factors[name][: len(due)]
    return np.prod(list(factors.values()), 0)


def _effects(dates: pd.DatetimeIndex, span: int, country: str | None) -> Effects:
    day = np.arange(len(dates))
    holiday = public_holidays(country, dates.to_numpy())
    working = np.flatnonzero((dates.day_of_week < 5) & ~holiday)
    kind = dates.day_of_week.to_numpy().copy()
    after = np.searchsorted(working, day[holiday & (kind < 5)])
    kind[working[after[after < len(working)]]] = 7  # the first working day after a holiday
    kind[holiday] = 8
    effects: Effects = {"day": (kind, day[:span])}
    if span > 550:  # the weeks of the year, the last of which runs from 24 December
        week = np.minimum(
            (dates.day_of_year - 1 - (dates.is_leap_year & (dates.month > 2))) // 7, 51
        )
        effects["season"] = week.to_numpy(), dates.year.to_numpy()[:span] - dates.year[0]
    return effects | {"week": (((span - 1 - day) // 7 + 1).clip(0), None)}


def _ratio(observed: np.ndarray, expected: np.ndarray, days: float) -> np.ndarray:
    """A smooth local ratio, which leans on the overall one where little is expected."""
    near, weight = (gaussian_filter1d(1.0 * x, days, mode="constant") for x in (observed, expected))
    lean = 0.01 * expected.mean()
    return (near + lean * observed.sum() / expected.sum()) / (weight + lean)


def _shrunk(
    observed: np.ndarray, expected: np.ndarray, codes: np.ndarray, repeats: np.ndarray | None
) -> np.ndarray:
    """Each level's credibility-weighted ratio; all 1 unless they differ by more than chance."""
    size, past = codes.max() + 1, codes[: len(observed)]
    actual, due = np.bincount(past, observed, size), np.bincount(past, expected, size)
    used, noise = due > 0, 1.0
    if repeats is not None:  # chance is how much the looks at one level differ among themselves
        cells, cell = np.unique(repeats * size + past, return_inverse=True)
        fitted = np.bincount(cell, expected) * (actual / np.where(used, due, 1))[cells % size]
        spread = np.sum((np.bincount(cell, observed) - fitted) ** 2) / max(fitted.sum(), 1)
        noise = max(spread * len(cells) / max(len(cells) - used.sum(), 1), 1.0)
    misfit = np.sum((actual - due) ** 2) / noise
    # Sums of squares weighted by volume, so that levels with hardly any claims do not decide.
    freedom = due.sum() ** 2 / np.sum(due**2)
    if chi2.sf(misfit / due.sum() * freedom, freedom) > 0.01:
        return np.ones(size)
    # Most days are ordinary and a few are far from it, so the prior is Student's t, not normal.
    variance = (misfit - due.sum()) / np.sum(due**2)
    strength = np.full(size, 1 / variance)
    for _ in range(5):
        square = ((actual - due) / (due + strength)) ** 2 / noise + 1 / (due + strength)
        strength = (_FREEDOM + 1) / ((_FREEDOM - 2) * variance + square)
    return (actual + strength) / (due + strength)
