"""Dates known only to the week, month, quarter or year."""

import numpy as np

PERIODS = ("day", "week", "month", "quarter", "year")
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NEARLY_ALL = 0.95


def find_resolution(days: np.ndarray) -> str:
    """The longest period of which nearly all the dates mark the same day."""
    dates, counts = tally(days)
    # Fewer dates than this could share a day of the month or the week by chance.
    if len(dates) < 2 or (len(dates) < 5 and counts.sum() < 10):
        return "day"
    counts = np.minimum(counts, np.sort(counts)[-2])  # a storm may fill one date

    def share(keys: np.ndarray) -> float:
        return np.bincount(keys, counts).max() / counts.sum()

    if _monthly_share(dates, counts)[0] >= _NEARLY_ALL:
        months = dates.astype("M8[M]").astype(int)
        longer = (p for p in ("year", "quarter") if share(months % _MONTHS[p]) >= _NEARLY_ALL)
        return next(longer, "month")
    return "week" if share(dates.astype(int) % 7) >= _NEARLY_ALL else "day"


def heaping(days: np.ndarray) -> tuple[float, str] | None:
    """The share of dates on one day of the month and that day, if far more than is natural."""
    dates, counts = tally(days)
    if counts.sum() < 100 or dates[-1] - dates[0] < np.timedelta64(90, "D"):
        return None
    share, day = _monthly_share(dates, counts)
    # One storm fills one date; a habit of recording fills that day in many months.
    capped = np.minimum(counts, np.sort(counts)[-min(3, len(counts))])
    return (share, day) if _monthly_share(dates, capped)[0] > 0.2 else None


def precedes(later: np.ndarray, earlier: np.ndarray, *resolutions: str) -> np.ndarray:
    """Where a date is surely before one that it should follow, at the coarsest resolution."""
    period = max(resolutions, key=PERIODS.index)
    return later < period_bounds(earlier, period)[0]


def period_bounds(days: np.ndarray, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day that each date may stand for. A week may go by either end."""
    if period not in _MONTHS:
        slack = np.timedelta64(6 if period == "week" else 0, "D")
        return days - slack, days + slack
    months = days.astype("M8[M]")
    first = months - months.astype(int) % _MONTHS[period]
    return first.astype("M8[D]"), (first + _MONTHS[period]).astype("M8[D]") - 1


def tally(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct dates in order, and how often each occurs; quicker than sorting."""
    known = days[~np.isnat(days)].view(np.int64)
    first = known.min() if len(known) else 0
    counts = np.bincount(known - first)
    return (first + np.flatnonzero(counts)).astype("M8[D]"), counts[counts > 0]


def _monthly_share(dates: np.ndarray, counts: np.ndarray) -> tuple[float, str]:
    months = dates.astype("M8[M]")
    first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
    by_day = np.bincount((dates - first).astype(int), counts)
    totals = {
        f"day {by_day.argmax() + 1}": by_day.max(),
        "the last day": counts[dates == last].sum(),
        "the first working day": counts[dates == np.busday_offset(first, 0, "forward")].sum(),
        "the last working day": counts[dates == np.busday_offset(last, 0, "backward")].sum(),
    }
    day = max(totals, key=lambda each: totals[each])
    return totals[day] / counts.sum(), day
