"""Time in whole ticks, the periods of tables and triangles, holidays and weekends."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.claims import Claims
from microreserve.data.files.columns import fold
from microreserve.data.files.resolution import PERIODS
from microreserve.errors import InputError, setting, unknown

MONTHS = {"year": 12, "quarter": 3, "month": 1}
YEAR = 365.25
_SAMPLE_YEAR = 2023  # in which to see whether a country's regions have holidays of their own
DAY = pd.Timedelta(days=1)


def as_days(dates: Any) -> np.ndarray:
    """Dates as whole days from 1970."""
    return np.asarray(dates, dtype="M8[D]").astype(np.int64)


@dataclass(frozen=True)
class Clock:
    """Counts time in the coarsest unit in which dates are known. Weeks start on day `anchor`."""

    unit: str = "day"
    anchor: int = 0

    @classmethod
    def of(cls, claims: Claims) -> Self:
        """The clock of a file. A week named by a Friday, Saturday or Sunday ends on that day."""
        column, unit = max(claims.resolution.items(), key=lambda item: PERIODS.index(item[1]))
        if unit != "week":
            return cls(unit)
        label = int(np.bincount(as_days(claims[column]) % 7).argmax())
        return cls(unit, (label + 1) % 7 if label in (1, 2, 3) else label)  # day 0 is a Thursday

    @property
    def days(self) -> float:
        """The mean length of a tick."""
        return {"day": 1, "week": 7}.get(self.unit) or YEAR / 12 * MONTHS[self.unit]

    def tick(self, dates: Any) -> np.ndarray:
        """The tick in which each date falls."""
        if self.unit in MONTHS:
            return as_days(dates).astype("M8[D]").astype("M8[M]").astype(int) // MONTHS[self.unit]
        return (as_days(dates) - self.anchor) // int(self.days)

    def first_day(self, ticks: Any) -> np.ndarray:
        """The date on which each tick starts."""
        if self.unit in MONTHS:
            return (np.asarray(ticks) * MONTHS[self.unit]).astype("M8[M]").astype("M8[D]")
        return (np.asarray(ticks) * int(self.days) + self.anchor).astype("M8[D]")

    def last_day(self, tick: Any) -> pd.Timestamp:
        """The date on which a tick ends."""
        return pd.Timestamp(self.first_day(tick + 1)) - DAY

    @property
    def grains(self) -> list[str]:
        """The grains that these dates can fill."""
        return [grain for grain, months in MONTHS.items() if months >= MONTHS.get(self.unit, 0)]

    def months(self, grain: str) -> int:
        """The length of a grain."""
        if grain not in MONTHS:
            raise unknown("grain", grain, MONTHS)
        if grain not in self.grains:
            raise InputError(
                f"The dates give only the {self.unit}: pass {setting('grain', self.unit)}."
            )
        return MONTHS[grain]


def calendar_periods(first: Any, last: Any, months: int, year_end: int = 12) -> pd.DatetimeIndex:
    """The first day of each period from the one that holds `first` to the one that holds `last`."""
    if year_end not in range(1, 13):
        raise InputError(f"The year end must be a month from 1 to 12, not {year_end!r}.")
    start, end = (np.datetime64(pd.Timestamp(day), "M").astype(int) for day in (first, last))
    starts = np.arange(start - (start - year_end) % months, end + 1, months)
    return pd.DatetimeIndex(starts.astype("M8[M]").astype("M8[us]"))


def periods_back(first: Any, valuation: pd.Timestamp, months: int) -> pd.DatetimeIndex:
    """The first day of each period, counted back from the valuation until one holds `first`."""
    after, first = valuation + DAY, pd.Timestamp(first)
    last = np.datetime64(after, "M")
    month = np.arange(last - months, np.datetime64(first, "M") - months - 1, -months)
    days = np.minimum(month.astype("M8[D]") + after.day, (month + 1).astype("M8[D]")) - 1
    starts = pd.DatetimeIndex(days.astype("M8[us]"))
    return starts[: (starts > first).sum() + (after > first)][::-1]


def public_holidays(country: str | None, days: np.ndarray) -> np.ndarray:
    """Which of the days are holidays in a country such as "US", or a region such as "DE-BY".

    A country without a region also gets the holidays that most of its regions keep.
    """
    if country is None:
        return np.zeros(len(days), bool)
    calendar = _calendar(country, days)
    return np.isin(as_days(days), as_days([*calendar, *_of_most_regions(calendar)]))


def weekends(country: str | None, days: np.ndarray) -> np.ndarray:
    """Which of the days fall on the country's weekend, as it was then; by default Sat and Sun."""
    if country is None:
        return ~np.is_busday(np.asarray(days, "M8[D]"))
    calendar = _calendar(country, days)
    dates = np.asarray(days, "M8[D]").tolist()
    worked = calendar.weekend_workdays  # in exchange for a longer holiday
    return np.array([calendar.is_weekend(day) and day not in worked for day in dates], bool)


def check_country(country: str | None) -> list[str]:
    """Refuse an unknown country or region; give a note if the country needs a region."""
    if country is None:
        return []
    calendar = _calendar(country, np.array([f"{_SAMPLE_YEAR}-01-01"], "M8[D]"))
    if not _of_most_regions(calendar):
        return []
    regions = calendar.subdivisions
    example = setting("country", f"{calendar.country}-{regions[0]}")
    return [
        f"The public holidays of {calendar.country} differ by region, and those that most regions "
        f"keep were used. Name yours, as in {example}. The regions are {', '.join(regions)}."
    ]


def _calendar(country: str, days: np.ndarray) -> Any:
    """The holidays in the years of these days. Case does not matter, and a region may be named."""
    import holidays

    code, region = [*re.split(r"[-_/ ]", country.strip(), maxsplit=1), ""][:2]
    code, supported = code.upper(), holidays.list_supported_countries()
    if code not in supported:
        raise unknown("country code", country, sorted(key for key in supported if len(key) == 2))
    names = [*holidays.country_holidays(code).subdivisions_aliases, *supported[code]]
    spelt = {fold(name): name for name in names}
    if region and fold(region) not in spelt:
        raise unknown(f"region of {code},", region, supported[code])
    years = pd.DatetimeIndex(days).year.unique().tolist()
    return holidays.country_holidays(code, subdiv=spelt.get(fold(region)), years=years)


def _of_most_regions(calendar: Any) -> list[Any]:
    """The holidays on working days that a country's calendar lacks, and most regions keep."""
    regions = () if calendar.subdiv else calendar.subdivisions
    kept = Counter(
        day for each in regions for day in type(calendar)(years=calendar.years, subdiv=each)
    )
    return [day for day, n in kept.items() if 2 * n > len(regions) and calendar.is_working_day(day)]
