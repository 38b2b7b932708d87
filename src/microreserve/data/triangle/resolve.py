"""Each cell's origin period, age and evaluation date, resolved once from its labels."""

import numpy as np
import pandas as pd

from microreserve.data.triangle.by_age import by_age
from microreserve.data.triangle.by_date import by_date
from microreserve.data.triangle.calendar import Calendar, Given, refuse_early
from microreserve.data.triangle.labels import (
    Periods,
    is_dated,
    is_relative,
    lag,
    origin_periods,
    period_ends,
)
from microreserve.errors import InputError, setting


def resolve(frame: pd.DataFrame, given: Given) -> Calendar:
    """The calendar of one triangle's cells, which have `live` where they are not blank or nil."""
    origins = _in_order(frame)
    row = pd.Index(origins).get_indexer(frame["origin"])
    periods = origin_periods(origins)
    if given.year_end is not None:
        periods = _ending_in(periods, given.year_end)
    codes, labels = pd.factorize(frame["development"])
    if not all(map(is_dated, labels)):
        numbers = np.array([lag(label) for label in labels])[codes]
        return by_age(frame, origins, row, numbers, periods, given)
    if periods is None:
        raise InputError("Developments that are dates need origins that are years or dates.")
    ends, lengths = period_ends(list(labels))[:, codes]
    if (lengths < 12).any() or periods.months < 12:
        return by_date(frame, origins, row, (ends, lengths), periods, given)
    # Years do not give the day of their evaluation, and so say no more than ages.
    named = origin_periods(labels)
    years = np.ceil((ends - periods.starts.astype(int)[row]) / 12).astype(int)
    if named is not None and named.shifts and not periods.shifts:
        periods = periods._replace(shifts=named.shifts)
    if periods.shifts or (periods.starts.astype(int) % 12).any():
        years += 1 - years[frame["live"]].min()
    refuse_early(frame, years <= 0)
    return by_age(frame, origins, row, 12 * years, periods, given._replace(step=12), True)


def _in_order(frame: pd.DataFrame) -> list[str]:
    """The origins from the oldest: by date, by number, or else by how many cells they have."""
    counts = frame.groupby("origin", sort=False)["live"].sum()
    origins = list(counts.index)
    if (periods := origin_periods(origins)) is not None:
        age = periods.starts
    elif all(label.isdecimal() or is_relative(label) for label in origins):
        age = np.array([float(label) if label.isdecimal() else lag(label) for label in origins])
    elif all(len(label) == 10 and is_dated(label) for label in origins):  # days or weeks
        return sorted(origins)
    else:
        reach = frame[frame["live"]].groupby("origin")["development"].agg(_furthest)
        return list(reach.reindex(origins).sort_values(ascending=False, kind="stable").index)
    order = np.argsort(age)
    for twin in np.flatnonzero(age[order][1:] == age[order][:-1]):
        rare, usual = counts.iloc[order[twin : twin + 2]].sort_values(kind="stable").index
        raise InputError(f'Origin {usual} is also written "{rare}". Use one form.')
    return [origins[index] for index in order]


def _furthest(developments: pd.Series) -> int:
    return max(lag(label) or 0 for label in developments)


def _ending_in(periods: Periods | None, month: int) -> Periods:
    """The years, made to end in that month: first the reading that names them by their end."""
    if periods is not None and periods.months == 12:
        start = int(periods.starts.astype(int)[0])
        shifts = periods.shifts or (range(-11, 12) if start % 12 == 0 else [0])
        if shifts := sorted(shift for shift in shifts if (start + shift - month) % 12 == 0):
            return Periods(periods.starts + shifts[0], 12, [x - shifts[0] for x in shifts])
    raise InputError(f"The origins are not years that can end as {setting('year_end')} says.")
