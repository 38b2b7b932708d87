"""The calendar of a triangle whose developments are dates: of evaluations, or of payments."""

import math

import numpy as np
import pandas as pd

from microreserve.data.triangle.calendar import (
    SLACK,
    STEPS,
    Calendar,
    Given,
    refuse_early,
    slack,
    within_reach,
)
from microreserve.data.triangle.labels import (
    Periods,
    is_date,
    period_ends,
)
from microreserve.errors import InputError, setting


def are_scattered(labels: pd.Series) -> bool:
    """Whether the labels are days that keep to no one time of the month, as evaluations would."""
    distinct = labels.unique()
    if not all(map(is_date, distinct)):
        return False
    days = np.sort(period_ends(list(distinct))[0])
    usual = max((_distance(days - day, 1) < SLACK).sum() for day in days[:100])
    yearly = (_distance(days[:-1] - days[0], 12) < slack(12)).all()
    return bool(len(days) - usual > max(1, len(days) / 4)) and not yearly


def _distance(months: np.ndarray, step: int) -> np.ndarray:
    """From the nearest multiple of the step."""
    return np.abs((months + step / 2) % step - step / 2)


def by_date(
    frame: pd.DataFrame,
    origins: list[str],
    row: np.ndarray,
    evaluations: tuple[np.ndarray, np.ndarray],
    periods: Periods,
    given: Given,
) -> Calendar:
    """Cells whose developments are dates, months or quarters: their ends, and their lengths."""
    (written, lengths), live = evaluations, frame["live"].to_numpy()
    starts = periods.starts.astype(int)
    ends = np.where(_distance(written, 1) < SLACK, written.round(), written)
    dates = np.unique(ends[live])
    step, anchor = _rhythm(dates, min(given.usual_step or 12, periods.months))
    between = live & (_distance(ends - anchor, step) > slack(step)) & (ends < dates[-1])
    # Payments by month may have none in an origin's first month, or in the valuation's.
    late = (ends - starts[row])[live].min() > step + SLACK and not periods.shifts
    short = (given.valuation or -math.inf) > dates[-1] + slack(step)
    sparse = step < periods.months and (late or short) and _fills_few(row[live], ends[live], step)
    if given.payments or (given.incremental and (sparse or between.any())):
        return _by_payment(frame, origins, row, written, periods, given)
    if step > periods.months:
        raise InputError("The evaluations are further apart than the origins. Add the origins up.")
    dated = not (lengths[live] == step).all()
    if _is_first(written[live]).all():
        lead = _lead(anchor, (ends - starts[row])[live].min(), step, periods)
        if lead == step or given.valuation is None or not _is_first(given.valuation):
            ends, anchor, dated = ends + lead, anchor + lead, lead < step
    whole, latest = _distance(ends - anchor, step) < slack(step), ends[live].max()
    steps = (ends - anchor) / step
    ages = anchor + step * np.where(whole, steps.round(), np.ceil(steps)) - starts[row]
    least = ages[live].min()
    shift = min(periods.shifts or [0], key=lambda x: (least - x <= 0, abs(least - x - step)))
    refuse_early(frame, ages <= shift)
    placed = (ages > shift) & (ends <= latest) & (whole | (ends == latest))
    least = ages[placed & (live | frame["value"].notna().to_numpy())].min()
    column = np.where(placed, ((ages - least) / step).round(), -1).astype(int)
    offsets = (starts - starts[0]) / step
    last = (offsets[row] + column)[live & placed].max()
    part = 1.0 if whole[ends == latest].all() else steps[ends == latest][0] % 1
    return Calendar(
        *(origins, row, within_reach(frame, column, given), offsets, last, part, step),
        first_age=max(math.floor(least - shift + 0.25), 1),  # mid-July is age 6
        origin_months=periods.months,
        first_end=latest - step * (last - 1 + part),
        dated=dated,
        notes=[
            f"The evaluation at {label} lies between two diagonals, which are {step} months "
            "apart. It is left out, with any like it."
            for label in frame["development"][between][:1]
        ],
    )


def _fills_few(row: np.ndarray, ends: np.ndarray, step: int) -> bool:
    """Whether under half of the periods since each origin's first value have one."""
    first = pd.Series(ends).groupby(row).min()
    return bool(2 * len(set(zip(row, ends, strict=True))) < ((ends.max() - first) / step + 1).sum())


def _is_first(times: np.ndarray | float) -> np.ndarray:
    """Whether each is the first day of a month."""
    return np.logical_and(times % 1 > 0, times % 1 < 1.5 / 31)


def _lead(anchor: float, least: float, step: int, periods: Periods) -> int:
    """The months from the first of a month to the end of the period that it stands for.

    Mostly it is the day after that end. But 1 June is what a spreadsheet makes of "Jun-19", and
    the date is the period's own first day if an origin has a value on the day that it starts.
    """
    if step > 1 and anchor % 3 == 2:
        return 1
    shifts = periods.shifts or [0]
    return step * (least in shifts and least - step not in shifts)


def _rhythm(dates: np.ndarray, usual: int) -> tuple[int, float]:
    """The months between evaluations over most of the time, and a date that keeps to them."""
    gaps = np.diff(dates).round()
    spans = {step: step * (gaps == step).sum() for step in STEPS}
    step = max(spans, key=lambda step: spans[step]) if any(spans.values()) else usual
    if len(dates) == 2 and gaps[0] < usual and dates[0] % 12 == 0 < dates[1] % 12:
        step = usual
    along = _distance(dates[:, None] - dates, step) < SLACK
    return step, dates[along.sum(axis=1).argmax()]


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
    now = round(now) if _is_first(now) else now  # the 1st of a month stands for the day before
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
