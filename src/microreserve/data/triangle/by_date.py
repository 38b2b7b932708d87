"""The calendar of a triangle whose developments are dates: of evaluations, or of payments."""

import math

import numpy as np
import pandas as pd

from microreserve.data.triangle.calendar import SLACK, STEPS, Calendar, Given, refuse_early
from microreserve.data.triangle.labels import (
    Periods,
    is_date,
    period_end,
)
from microreserve.errors import InputError, setting


def are_scattered(labels: pd.Series) -> bool:
    """Whether the labels are days that keep to no one time of the month, as evaluations would."""
    distinct = labels.unique()
    if not all(map(is_date, distinct)):
        return False
    days = np.array([period_end(label)[0] for label in distinct])
    usual = max((np.abs((days - day + 0.5) % 1 - 0.5) < SLACK).sum() for day in days[:100])
    return bool(len(days) - usual > max(1, len(days) / 4))


def by_date(
    frame: pd.DataFrame,
    origins: list[str],
    row: np.ndarray,
    evaluations: tuple[np.ndarray, np.ndarray],
    periods: Periods,
    given: Given,
) -> Calendar:
    """Cells whose developments are dates, months or quarters."""
    (ends, lengths), live = evaluations, frame["live"].to_numpy()
    starts = periods.starts.astype(int)
    if given.payments:
        return _by_payment(frame, origins, row, ends, periods, given)
    opening = ((lengths == 0) & (ends % 1 > 0) & (ends % 1 < 0.04))[live].all()  # the 1st
    ends = np.where(np.abs(ends - ends.round()) < SLACK, ends.round(), ends)
    dates = np.unique(ends[live])
    step, anchor = _rhythm(dates, min(given.usual_step or 12, periods.months))
    if step > periods.months or (len(dates) > 1 and np.diff(dates).min() > periods.months + SLACK):
        raise InputError("The evaluations are further apart than the origins. Add the origins up.")
    if opening and not periods.shifts:  # a period may go by its first day, or its last month's
        if (ends - starts[row])[live].min() == 0:
            ends, anchor, lengths = ends + step, anchor + step, lengths + step
        elif (anchor + 1 - starts[0]) % step == 0 and step > 1:
            ends, anchor = ends + 1, anchor + 1
    steps = (ends - anchor) / step
    whole = np.abs(steps - steps.round()) * step < SLACK
    latest = ends[live].max()
    notes = []
    if (between := live & ~whole & (ends < latest)).any():
        if given.incremental:
            valuation = latest if given.valuation is None else given.valuation
            return _by_payment(
                frame, origins, row, ends, periods, given._replace(valuation=valuation)
            )
        notes.append(
            f"The evaluation at {frame['development'][between].iloc[0]} lies between two "
            f"diagonals, which are {step} months apart. It is left out, with any like it."
        )
    steps = np.where(whole, steps.round(), np.ceil(steps))
    ages = anchor + step * steps - starts[row]
    least = ages[live].min()
    shift = min(periods.shifts or [0], key=lambda x: (least - x <= 0, abs(least - x - step)))
    refuse_early(frame, ages - shift <= 0)
    placed = (ages > shift) & (ends <= latest) & (whole | (ends == latest))
    least = ages[placed & (live | frame["value"].notna().to_numpy())].min()
    column = np.where(placed, ((ages - least) / step).round(), -1).astype(int)
    offsets = (starts - starts[0]) / step
    part = 1.0 if whole[ends == latest].all() else ((latest - anchor) / step) % 1
    return Calendar(
        *(origins, row, column, offsets, (offsets[row] + column)[live & placed].max(), part, step),
        first_age=max(math.floor(least - shift + 0.25), 1),
        origin_months=periods.months,
        first_end=starts[0] + least,
        dated=not (lengths[live] == step).all(),
        notes=notes,
    )


def _rhythm(dates: np.ndarray, usual: int) -> tuple[int, float]:
    """The months between evaluations over most of the time, and a date that keeps to them."""
    gaps = np.diff(dates).round()
    spans = {step: step * (gaps == step).sum() for step in STEPS}
    step = max(spans, key=lambda step: spans[step]) if any(spans.values()) else usual
    if len(dates) == 2 and gaps[0] < usual and dates[0] % 12 == 0 < dates[1] % 12:
        step = usual
    apart = np.abs((dates[:, None] - dates + step / 2) % step - step / 2)
    return step, dates[(apart < SLACK).sum(axis=1).argmax()]


def _by_payment(
    frame: pd.DataFrame,
    origins: list[str],
    row: np.ndarray,
    days: np.ndarray,
    periods: Periods,
    given: Given,
) -> Calendar:
    """Payments, each on its own date, in development periods counted from their origin's start."""
    if given.valuation is None:
        raise InputError(
            "These are payments by date, which do not show up to which date they run. Give "
            f"{setting('valuation')}."
        )
    if periods.shifts and given.year_end is None:
        raise InputError(f'"{origins[0]}" does not say when it ends. Give {setting("year_end")}.')
    step, starts = min(given.step or 12, periods.months), periods.starts.astype(int)
    first = (days - starts[row])[frame["live"]].min()
    starts = starts + max((shift for shift in periods.shifts if shift < first), default=0)
    refuse_early(frame, days <= starts[row])
    now = given.valuation
    now = round(now) if 0 < now % 1 < 0.04 else now  # the 1st of a month stands for the day before
    column = np.where(days <= now, np.ceil((days - starts[row]) / step) - 1, -1).astype(int)
    periods_run = (now - starts[0]) / step
    last = math.ceil(periods_run) - 1
    return Calendar(
        *(origins, row, column, (starts - starts[0]) / step, last, periods_run - last, step, step),
        origin_months=periods.months,
        first_end=float(starts[0] + step),
        dated=True,
        summed=True,
    )
