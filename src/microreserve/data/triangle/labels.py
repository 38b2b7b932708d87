"""What a triangle's labels say about time."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from microreserve.data.files.columns import quoted
from microreserve.data.files.dates import parse_dates, possible
from microreserve.data.files.grid import Grid
from microreserve.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_SHORT_YEAR = r"'?(?P<year>(?:1[89]|2[01])?\d\d)"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_PART = r"(?P<part>[qths])"  # quarter or trimester, half or semester
_FORMS = (
    rf"(?P<financial>fye?|fiscal(?: year)?|financial year)[ _-]?{_SHORT_YEAR}",
    rf"{_SHORT_YEAR}[-/_ ]*{_PART}(?P<number>[1-4])",
    rf"{_PART}(?P<number>[1-4])[-/_ ]*{_SHORT_YEAR}",
    rf"(?P<number>[1-4]){_PART}[-/_ ]*{_SHORT_YEAR}",
    rf"{_MONTH}[-/ ]?{_SHORT_YEAR}",
    rf"{_YEAR}[-/ ]?{_MONTH}",
    rf"[a-z _]*{_YEAR}(?:\.0+)?",
    r"(?:ay|uy|uwy|cy|py)[ _]?'?(?P<year>\d\d)",
    rf"[a-z ]*{_SHORT_YEAR} ?[-/\u2013] ?(?P<next>(?:19|20|21)?\d\d)",
    rf"{_YEAR}[-/.m]?(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/.]{_YEAR}",
    rf"{_YEAR}-(?P<month>0[1-9]|1[0-2])-(?P<day>\d\d)",
)
_DATE = re.compile(
    r"\d{1,4}(?:st|th)?\W{1,2}\w{1,9}\W{1,2}\d{2,4}|^\d{5}$|^\d{8}$|[a-z]{3}\.? \d\d?,? \d{4}"
    r"|^\d\d?[a-z]{3}\d{2,4}$"
)
_WORD = r"[^\W\d]{4,}"
_NUMBERS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty"
)
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
# 3, "Dev 3", "36 months", "24-36", "10 & +" or "N+3"
_LAG = re.compile(r"[^\d(]*?(?:\d{1,3} ?(?:-|to) ?)?(\d{1,4})(?:[.,]0+)?(?![.,])[^\d%]*")
_FIRST = re.compile(
    r"\W*(?:(?:at |as at |as of )?(?:the )?end of .*(?:year|period|quarter).*|"
    r"(?:in (?:the )?accident|(?:in )?(?:the )?same) year|(?:at )?(?:the )?year.end)"
)
_RELATIVE = re.compile(r"(?:year )?[nty](?: ?[-\u2013\u2212] ?(\d+))?")  # N-9 to N
_MARKS = re.compile(
    r"^\d\d?\.\s+(?=\d{4}$|prior)|^(?:as (?:at|of)|at|years? end(?:ed|ing)?) (?=.*\d{4})"
    r"|^.*\d{4}.* (?:-|\u2013|to) (?=.*\d\W.*\d{4})"  # of two dates, the second ends the period
    r"|(?:\s*(?:[*†‡¹²³:]|\.{2,}|\((?:\d|[a-z]|unaudited|restated)\)|unaudited))+$",
    re.IGNORECASE,
)
PRIOR = re.compile(
    r"prior|before|earlier|older|previous|\bpre\b|antérieur|vorjahre|^[<≤]=? ?\d", re.I
)
# Rows and columns that stand beside a triangle, and are no part of it.
BESIDE = re.compile(
    r"total|\bsum|ultimate|premium|exposure|ibnr|reserve|outstanding|average|avg|ratio|factor|"
    r"current (?!(accident )?year)|latest|^column \d|^unnamed",
    re.IGNORECASE,
)


class Periods(NamedTuple):
    """The first month of each period, and the months in one.

    "2019/20" does not say in which month its year starts: `shifts` are the months by which the
    starts may be off.
    """

    starts: np.ndarray  # datetime64[M]
    months: int
    shifts: Sequence[int] = ()


def bare(label: str) -> str:
    """A label without its line number, the marks of footnotes, or the format of a number."""
    text = unicodedata.normalize("NFKC", _MARKS.sub("", " ".join(label.split())))
    if re.fullmatch(r"\d(\.\d+)?E\+0\d", text):
        return f"{float(text):g}"
    return re.sub(r"^([12])[,. ']([09]\d\d)$", r"\1\2", text)


def is_date(label: str) -> bool:
    """Whether a label names a day."""
    return _DATE.search(label.casefold()) is not None and len(re.findall(_WORD, label)) < 3


@lru_cache(maxsize=4096)
def is_dated(label: str) -> bool:
    """Whether a label names a day or a period of the calendar."""
    return is_date(label) or origin_periods([label]) is not None


@lru_cache(maxsize=4096)
def lag(label: str) -> int | None:
    """The number in a development's label; "N-2" is -2, and "One year later" is 1."""
    text = label.casefold()
    if relative := _RELATIVE.fullmatch(text):
        return -int(relative[1] or 0)
    for number, word in (*enumerate(_NUMBERS.split()), *enumerate(_ORDINALS.split())):
        text = re.sub(rf"\b{word}(?= (year|month|quarter))", str(number), text)
    if match := _LAG.fullmatch(text):
        return int(match[1])
    return 0 if _FIRST.fullmatch(text) else None


def is_period(label: str) -> bool:
    """Whether a label could be an origin's or a development's."""
    named = BESIDE.search(label) or PRIOR.search(label)
    return not named and (is_dated(label) or lag(label) is not None)


def is_beside(label: str, period: str) -> bool:
    """Whether a label is plainly not of the kind of `period`, and so no slip in writing one."""
    if BESIDE.search(label) or PRIOR.search(label):
        return True
    if is_period(label) and is_dated(label) == is_dated(period):
        return False
    if re.match("later|thereafter|subsequent|current (accident )?year", label.casefold()):
        return False
    of_time = re.match(rf"dev|year|month|over|more|after|{'|'.join(_MONTHS)}", label.casefold())
    return not re.search(r"\d", label) or (not of_time and bool(re.match(rf"\W*{_WORD}", label)))


def is_relative(label: str) -> bool:
    """Whether a label counts back from the latest year, as "N-2" does."""
    return _RELATIVE.fullmatch(label.casefold()) is not None


def origin_periods(labels: Sequence[object]) -> Periods | None:
    """Read years, halves, quarters, months or ISO dates; None if the labels are none of these.

    A date or month that closes a calendar period, as "Dec-02" does, stands for that period.
    """
    return _read_periods(tuple(str(label).strip().casefold() for label in labels))


@lru_cache(maxsize=1024)
def _read_periods(texts: tuple[str, ...]) -> Periods | None:
    for form in _FORMS:
        matches = [re.fullmatch(form, text) for text in texts]
        fields = [match.groupdict() for match in matches if match]
        if 0 < len(fields) == len(texts) and (periods := _periods(fields)) is not None:
            return periods
    return None


def iso_dates(labels: pd.Series, date_format: str | None, grid: Grid) -> pd.Series:
    """A label for each row of the grid, with those that are days written as 2024-12-31."""
    days = labels.isin([label for label in labels.unique() if is_date(label)])
    if not days.any():
        return labels
    rows = np.flatnonzero(days)
    # 01/04/2019 beside 01/07/2019 starts a quarter, and is no day in January.
    firsts = {"dmy": r"0?1\D\d\d?\D\d{4}", "mdy": r"\d\d?\D0?1\D\d{4}"}
    order = next((x for x, form in firsts.items() if labels[days].str.fullmatch(form).all()), None)
    order = order if labels[days].str[:-4].nunique() > 1 else None
    dates = parse_dates(
        [labels[days]], date_format, lambda row: grid.place(rows[row]), order, grid.from_1904
    )
    for row in rows[~possible(dates.days[0])]:
        raise InputError(f"{grid.place(row)}: {quoted(labels.iloc[row])} is not a date.")
    grid.notes += dates.notes
    return labels.mask(days, pd.Series(dates.days[0].astype(str), labels.index[days]))


def month_number(day: pd.Timestamp) -> float:
    """The end of a day, in months from the start of 1970."""
    return 12 * (day.year - 1970) + day.month - 1 + day.day / day.days_in_month


def day_of(months: float) -> pd.Timestamp:
    """The inverse of `month_number`."""
    month = pd.Timestamp(np.datetime64(math.ceil(months - 1e-6) - 1, "M"))
    return month.replace(
        day=max(round((months - month_number(month)) * month.days_in_month) + 1, 1)
    )


def period_ends(labels: Sequence[str]) -> np.ndarray:
    """For each dated label, the `month_number` of its end and its months (0 for a day): [2, n]."""
    together = origin_periods(labels)
    years = together is not None and together.months == 12 and len(together.shifts) > 2
    ends = []
    for label in labels:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", label):
            ends.append((month_number(pd.Timestamp(label)), 0))
            continue
        # Alone, "2005-06" could be a financial year or a month.
        month = label if years else re.sub(r"^(\d{4})[-/](0\d|1[0-2])$", r"\1m\2", label)
        periods = origin_periods([month])
        assert periods is not None
        ends.append((periods.starts.astype(int)[0] + periods.months, periods.months))
    return np.array(ends, float).reshape(-1, 2).T


def _periods(fields: list[dict[str, str]]) -> Periods | None:
    year = np.array([int(each["year"]) for each in fields])
    year = np.where(year < 100, 1960 + (year - 60) % 100, year)
    january = (year - 1970).astype("datetime64[Y]").astype("datetime64[M]")
    if "financial" in fields[0]:  # it may be named by the year of its end, or of its start
        return Periods(january, 12, range(-11, 12))
    if "next" in fields[0]:  # such as 2019/20, which may start in any month but January
        follows = np.array([int(each["next"]) for each in fields]) % 100 == (year + 1) % 100
        return Periods(january + 6, 12, range(-5, 6)) if follows.all() else None
    if "part" in fields[0]:
        months = 3 if fields[0]["part"] in "qt" else 6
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
        # A spreadsheet turns "Jun-19" into 1 June, which then may close a period as well.
        retyped = not closes and months > 1 and (number % 3 == 0).all()
        return Periods(month - (months - 1) * closes, months, (0, 1 - months) * int(retyped))
    if (number % months == 0).all():
        return Periods(month - (months - 1), months)
    opens = (number % months == 1).all()  # else "Jun-19" may open a year, or close it
    return Periods(month, months, () if opens else (0, 1 - months))
