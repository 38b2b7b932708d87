"""The calendar of a triangle whose developments are lags or ages."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from microreserve.data.triangle.calendar import SLACK, STEPS, Calendar, Given, within_reach
from microreserve.data.triangle.labels import Periods, day_of
from microreserve.errors import InputError, setting

_STAGGERS = (1, 2, 3, 4, 6, 12)  # the developments that an origin period may have


def by_age(
    frame: pd.DataFrame,
    origins: list[str],
    row: np.ndarray,
    numbers: np.ndarray,
    periods: Periods | None,
    given: Given,
    in_months: bool = False,
) -> Calendar:
    """Cells whose developments are counted in periods or in months."""
    live = frame["live"].to_numpy()
    if not in_months:
        numbers = _from_the_left(row, numbers - min(numbers.min(), 0), live)
    column, step, first_age, part = _columns(row, numbers, frame, 12 if in_months else 0)
    step = step or given.step
    places = np.arange(len(origins), dtype=float)
    if periods is not None:
        places = (periods.starts - periods.starts[0]).astype(int) / periods.months
    if periods is not None and step is not None:
        stagger = periods.months / step
    else:
        months = periods.months if periods else 12
        usual = months // (given.usual_step or months)
        staggers = [each for each in (usual, *_STAGGERS) if each and months % each == 0]
        stagger = _stagger(places, row[live], column[live], staggers)
    offsets = stagger * places
    last = _last_diagonal(frame, row, column, offsets, given.incremental)
    filled = bool((frame["value"].notna() & (offsets[row] + column > last)).any())
    column = within_reach(frame, column, given)
    calendar = Calendar(
        origins, row, column, offsets, last, part, step, first_age or step, is_filled=filled
    )
    unclear = step is None and calendar.is_square and calendar.width > len(origins)
    if periods is None or unclear:
        return calendar
    step = step or periods.months // int(stagger)
    first_age = first_age or step
    calendar = replace(
        calendar,
        step=step,
        first_age=first_age,
        origin_months=periods.months,
        first_end=float(periods.starts.astype(int)[0] + first_age),
    )
    return _aligned(calendar, periods, given)


def _from_the_left(row: np.ndarray, numbers: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Ages, from columns that number the calendar periods: each origin then starts further on."""
    first = pd.Series(numbers[live]).groupby(row[live]).min()
    span = np.ptp(numbers) + 1
    step, rest = divmod(span, row.max() + 1)
    if rest or len(first) < 3 or (first - numbers.min() < step * first.index).any():
        return numbers
    ages = numbers - numbers.min() - step * row
    return np.where(ages < 0, -1, ages + 1)


def _columns(
    row: np.ndarray, age: np.ndarray, frame: pd.DataFrame, step: int
) -> tuple[np.ndarray, int | None, int | None, float]:
    """Each cell's column; the step and first age, if in months; the last diagonal's part."""
    live = frame["live"].to_numpy()
    seen = age[live]
    inner = seen[seen < pd.Series(seen).groupby(row[live]).transform("max").to_numpy()]
    written = np.unique(age[age >= 0] if frame["value"].notna().all() else seen)
    regular = np.unique(inner if len(np.unique(inner)) > 1 else written)
    step = step or max(int(np.gcd.reduce(np.diff(regular), initial=0)), 1)
    if step < 3 or (np.diff(np.unique(age)) == 1).mean() > 0.5:
        listed = frame["value"].notna().to_numpy() | frame["dash"].to_numpy()
        return np.where(age < 0, -1, age - min(age[listed & (age >= 0)].min(), 1)), None, None, 1.0
    parts = np.setdiff1d((seen - regular[0]) % step, 0)
    if len(parts) > 1:
        raise InputError(f"The developments are {step} apart, but the last ones end unevenly.")
    on_grid = (age - regular[0]) % step == 0
    column = -((regular[0] - age) // step)
    least = column[live | (on_grid & (age > 0) & frame["value"].notna().to_numpy())].min()
    first = int(regular[0] + step * least) or step
    if len(parts):  # the part period takes the place of the whole one, which is still to end
        on_grid &= age < pd.Series(np.where(live, age, 0)).groupby(row).transform("max").to_numpy()
    column, part = np.where(live | on_grid, column - least, -1), max(parts, default=step) / step
    return (column, step, first, part) if step in STEPS else (column, None, None, part)


def _stagger(places: np.ndarray, row: np.ndarray, column: np.ndarray, staggers: list[int]) -> int:
    """The developments in an origin period: the number that best lines up the origins' ends."""
    reach = pd.Series(column).groupby(row).max()
    place, end = places[reach.index], reach.to_numpy()

    def shortfall(stagger: int) -> float:
        last = (stagger * place + end).max()
        return (np.minimum(last - stagger * place, end.max()) - end).sum()

    return min(staggers, key=shortfall)


def _last_diagonal(
    frame: pd.DataFrame,
    row: np.ndarray,
    column: np.ndarray,
    offsets: np.ndarray,
    incremental: bool | None,
) -> float:
    """The last that was seen: spreadsheets fill the future with zeros, or with the latest value."""
    diagonal, live = offsets[row] + column, frame["live"].to_numpy()
    written = frame["value"].notna().to_numpy() & (column >= 0)
    filled = column[written & (row == row[written].max())].max() == column[written].max()
    if incremental and not filled:
        return diagonal[written].max()
    youngest = offsets[row[live].max()]
    ahead = written & (diagonal >= youngest)
    copied = (frame["value"][ahead].groupby(row[ahead]).nunique() == 1).all()
    if filled and copied and not incremental and live[written].all() and len(offsets) > 2:
        return youngest
    return diagonal[live].max()


def _aligned(calendar: Calendar, periods: Periods, given: Given) -> Calendar:
    """Let the valuation settle when periods such as "2023/24" end."""
    now, end, step = given.valuation, calendar.evaluation, calendar.step
    if now is None or not periods.shifts or end is None or step is None:
        return calendar
    if given.year_end is not None:
        shift = next((x for x in periods.shifts if end + x > now - SLACK), periods.shifts[-1])
        return replace(calendar, first_end=(calendar.first_end or 0) + shift)
    # The valuation ends the last diagonal, or an earlier one if the years are the usual ones.
    usual = periods.shifts if len(periods.shifts) == 2 else [0]
    earlier = [x for x in usual if now < end + x and _divides(step, now - end - x)]
    last = [x for x in periods.shifts if abs(now - end - x) < SLACK]
    yearly = [x for x in earlier if _divides(periods.months, now - end - x)]
    if len({*last, *earlier}) > 1 or not (last or yearly):
        raise InputError(
            f'"{calendar.origins[-1]}" does not say when that origin ends, and so which cells lie '
            f"before {day_of(now):%Y-%m-%d}. Give {setting('year_end')}."
        )
    shift = (last or yearly)[0]
    month = day_of(periods.starts.astype(int)[0] + periods.months + shift)
    note = (
        f'"{calendar.origins[0]}" was taken to end in {month:%B %Y}, so that a whole diagonal '
        f"ends on the valuation date. If it does not, give {setting('year_end')}."
    )
    return replace(calendar, first_end=(calendar.first_end or 0) + shift, notes=[note])


def _divides(step: int, months: float) -> bool:
    return abs(math.remainder(months, step)) < SLACK
