"""A listing's dates as a whole: placeholders, strays, a cut by report date, and their grain."""

from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.files.dates import possible
from microreserve.data.files.grid import Grid
from microreserve.data.files.resolution import heaping, precedes, tally
from microreserve.errors import InputError, setting

_YEAR = np.timedelta64(366, "D")
_FEW = 0.05  # the largest share of rows that can be strays
_LACKING = 7  # claims due and not there; by chance, under one whole file in 1,000 lacks so many
_STRAY = 10  # claims due, for each that a cut file may yet hold before its cut
_HOLIDAY = 7  # days for which an office may take no reports
_SLOWER = 2  # how many times slower than later on a new book's claims may be reported
# What systems write for "no date": day zero of Excel for Mac, SAS, Unix and DOS, the last day of
# SQL Server's short dates and of 32-bit time, and the usual far ends.
_PLACEHOLDERS = np.array(
    [
        "1904-01-01",
        "1960-01-01",
        "1970-01-01",
        "1980-01-01",
        "2038-01-19",
        "2079-06-06",
        "2099-12-31",
    ],
    "M8[D]",
)


def placeholders(days: np.ndarray) -> np.ndarray:
    """The dates among these that stand for no date, such as 1970-01-01.

    Such a date stands alone. The less it looks like a placeholder, the farther off it must be.
    """
    dates, counts = tally(np.where(possible(days), days, np.datetime64("NaT")))
    if len(dates) < 2:
        return dates[:0]

    def within(reach: Any) -> np.ndarray:
        rows = np.append(0, counts.cumsum())
        return (
            rows[dates.searchsorted(dates + reach, "right")]
            - rows[dates.searchsorted(dates - reach)]
        )

    own = within(1)  # a time zone may have moved it by a day

    def others(years: int) -> np.ndarray:
        return within(years * _YEAR) - own

    well_known = (abs(dates[:, None] - _PLACEHOLDERS) <= 1).any(axis=1)
    new_year = (dates - 1).astype("M8[Y]") != (dates + 1).astype("M8[Y]")
    new_year &= ~new_year.all()  # dates that give only the year
    shared = own >= 3
    suspect = new_year & (others(5) == 0) | shared & (others(10) == 0)
    suspect |= new_year & shared & (others(2) == 0)
    # The day of a storm, or one of a handful of claims, may stand alone and be real.
    suspect &= (own < counts.sum() / 2) & (counts.sum() >= 1 / _FEW)
    return dates[suspect | well_known & (own > 3 * others(1)) & (own < counts.sum())]


def bulk(days: np.ndarray, years: int = 1) -> tuple[Any, Any] | None:
    """The first and last date, without the few that a gap of so many years parts from the rest."""
    if len(days) < 1 / _FEW:
        return None
    dates, counts = tally(days)
    breaks = np.flatnonzero(np.diff(dates) > years * _YEAR) + 1
    before, few = counts.cumsum()[breaks - 1], _FEW * len(days)
    first = breaks[before <= few].max(initial=0)
    return dates[first], dates[breaks[before >= len(days) - few].min(initial=len(dates)) - 1]


def report_cut(accidents: np.ndarray, reports: np.ndarray, counts: np.ndarray) -> Any:
    """The date before which many claims should have been reported and hardly any were, or None."""
    first = min(accidents.min(), reports.min())
    happened, reported = (accidents - first).view(np.int64), (reports - first).view(np.int64)
    span = reported.max() + 1
    # As evidence, claims with the same two dates count once, since one event may bring them all.
    starts, ends = np.divmod(pd.unique(happened * span + reported), span)
    if _most_lacking(starts, ends, np.ones(len(starts)))[1] < _LACKING:
        return None
    return first + _most_lacking(happened, reported, counts)[0]


def _most_lacking(happened: Any, reported: Any, counts: np.ndarray) -> tuple[int, float]:
    """The early day by which the most claims were due and not reported, and how many."""

    def before(days: np.ndarray, weights: np.ndarray = counts) -> np.ndarray:
        return np.append(0, np.bincount(days, weights, reported.max() + 1).cumsum())

    accidents_before, reports_before = before(happened), before(reported)
    report_days = np.flatnonzero(np.diff(reports_before))
    if len(report_days) < 2:
        return 0, 0
    starts = report_days[reports_before[report_days] <= _FEW * counts.sum()]
    # The delays are those of the earlier half of the accidents that no cut can have touched.
    middle = (accidents_before[starts[-1]] + counts.sum()) / 2
    whole = (happened >= starts[-1]) & (accidents_before[happened] <= middle)
    shorter = before(np.maximum(reported - happened, 0), counts * whole if whole.any() else counts)
    # The first reports may wait for a batch or for the end of a holiday, and be slow at first.
    wait = max(_HOLIDAY, int(np.median(np.diff(report_days)[:10])))
    lags = np.maximum(np.arange(starts[-1] + 1) - wait + 1, 0) // _SLOWER
    due = np.convolve(np.diff(accidents_before)[: len(lags)], shorter[lags] / shorter[-1])[starts]
    lacking = due - _STRAY * reports_before[starts]
    return int(starts[lacking.argmax()]), lacking.max()


def accidents_before(days: np.ndarray, since: pd.Timestamp, period: str, name: str) -> np.ndarray:
    """Which accidents are before a date, unless all are."""
    return _before(days, since, period, f"{name} has no accident", "since")


def reports_before(days: np.ndarray, since: pd.Timestamp, period: str, name: str) -> np.ndarray:
    """Which reports are before a date, unless all are."""
    return _before(days, since, period, f"{name} has no report", "reported_since")


def _before(days: np.ndarray, since: pd.Timestamp, period: str, none: str, option: str) -> Any:
    start = np.array([since.date()], "M8[D]")
    early = precedes(days, start, period.replace("week", "day")) & possible(days)
    if early.any() and not (possible(days) & ~early).any():
        raise InputError(
            f"{none} from {since:%Y-%m-%d} on: the last is on {days[early].max()}. "
            f"Pass an earlier {setting(option)}."
        )
    return early


def strays(grid: Grid, rows: np.ndarray, accidents: np.ndarray, reports: np.ndarray) -> list[str]:
    """Notes on a lone first accident or last report, which would stretch the history."""
    notes = []
    if (usual := bulk(accidents, years=10)) and accidents.min() < usual[0]:
        notes.append(
            f"{grid.place(rows[accidents.argmin()])}: the accident on {accidents.min()} is over "
            f"ten years before the rest, which start on {usual[0]}. If it is a slip, correct it "
            f"or pass {setting('since', str(usual[0]))}."
        )
    if (usual := bulk(reports)) and reports.max() > usual[1]:
        notes.append(
            f"{grid.place(rows[reports.argmax()])}: the report on {reports.max()} is over a year "
            f"after the rest, which end on {usual[1]}. If it is a slip, correct it or pass "
            f"{setting('valuation')}."
        )
    return notes


def coarseness(columns: list[str], dates: list[np.ndarray], resolution: list[str]) -> list[str]:
    """Notes on dates that give only a period, or that heap on one day of the month."""
    notes = []
    for column, days, period in zip(columns, dates, resolution, strict=True):
        if period != "day":
            notes.append(f'"{column}" gives only the {period}, and is not taken as an exact day.')
        elif heap := heaping(days):
            notes.append(
                f'{heap[0]:.0%} of "{column}" falls on {heap[1]} of a month. These are taken as '
                "exact days; if they stand for whole months, write the whole column as months."
            )
    return notes
