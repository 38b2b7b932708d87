"""What the labels of a triangle's origins say about time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_SHORT_YEAR = r"'?(?P<year>(?:1[89]|2[01])?\d\d)"
_FORMS = (
    rf"[a-z ]*{_YEAR}(?:\.0+)?",
    rf"[a-z ]*{_YEAR}[-/](?P<next>(?:19|20|21)?\d\d)",
    rf"{_SHORT_YEAR}[-/ ]?(?P<part>[qh])(?P<number>[1-4])",
    rf"(?P<part>[qh])(?P<number>[1-4])[-/ ]?{_SHORT_YEAR}",
    rf"(?P<number>[1-4])(?P<part>[qh])[-/ ]?{_SHORT_YEAR}",
    rf"{_YEAR}[-/.m]?(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/.]{_YEAR}",
    rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?[-/ ]?{_SHORT_YEAR}",
    rf"{_YEAR}-(?P<month>0[1-9]|1[0-2])-(?P<day>\d\d)",
)


class Periods(NamedTuple):
    """The first month of each period, and the months in one."""

    starts: np.ndarray  # datetime64[M]
    months: int


def origin_periods(labels: Sequence[object]) -> Periods | None:
    """Read years, halves, quarters, months or ISO dates; None if the labels are none of these.

    A date or month that closes a calendar period, as "Dec-02" does, stands for that period.
    """
    for form in _FORMS:
        matches = [re.fullmatch(form, str(label).strip().casefold()) for label in labels]
        fields = [match.groupdict() for match in matches if match]
        if len(fields) == len(labels) and (periods := _periods(fields)) is not None:
            return periods
    return None


def _periods(fields: list[dict[str, str]]) -> Periods | None:
    year = np.array([int(each["year"]) for each in fields])
    year = np.where(year < 100, 1960 + (year - 60) % 100, year)
    january = (year - 1970).astype("datetime64[Y]").astype("datetime64[M]")
    if "next" in fields[0]:  # a financial year, such as 2019/20
        follows = np.array([int(each["next"]) for each in fields]) % 100 == (year + 1) % 100
        return Periods(january + 6, 12) if follows.all() else None
    if "part" in fields[0]:
        months = 3 if fields[0]["part"] == "q" else 6
        return Periods(january + [months * (int(each["number"]) - 1) for each in fields], months)
    if "month" not in fields[0]:
        return Periods(january, 12)
    names = [each["month"] for each in fields]
    number = np.array([int(name) if name.isdigit() else _MONTHS.index(name) + 1 for name in names])
    month = january + (number - 1)
    if len(np.unique(month)) < len(month):
        return None  # weeks or days
    months = max(int(np.gcd.reduce(np.diff(np.sort(month)).astype(int), initial=0)), 1)
    if "day" in fields[0]:
        closes = all(int(each["day"]) >= 28 for each in fields)
    else:
        closes = bool((number % months == 0).all())
    return Periods(month - (months - 1) * closes, months)
