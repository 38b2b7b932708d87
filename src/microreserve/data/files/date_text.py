"""One written date, read under a given order of day, month and year."""

import re
import unicodedata
from datetime import date, datetime, timedelta

from microreserve.errors import InputError, setting

ORDERS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
# A time of day with any zone, after a date. It is dropped: the day is the one that was written.
TIME = (
    r"(?i)([\d日일])\.?(?:"
    r"(?:,?\s+(?:at\s+|um\s+|[上下午前後오전후]{2}\s*)?|[T:_])\d{1,2}[:h]\d\d(?::\d\d(?:[.,:]\d+)?)?"
    "[ \xa0\u202f]*(?:[ap]\\.?[ \xa0]?m\\.?)?"
    r"\s*(?:[a-z]{1,5}|[a-z]+/[\w/]+)?\s*(?:[+-]\d\d?(?::?\d\d)?)?\s*(?:[\[(][\w/ +-]+[\])])?"
    r"|T\d{4,6}(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?"
    r"|[ -]\d\d?\.\d\d\.\d\d(?:\.\d+)?(?: [ap]m)?(?: [+-]\d\d:\d\d)?|\s\d\d?\s?[ap]m"
    r")$|(-\d\d)[+-]\d\d:\d\d$|^(\d{8}|\d+[-/.]\d+[-/.]\d+)[ _-](?:\d{4}|\d{6}|\d\d?\.\d\d)$"
)
WITHOUT_TIME = r"\1\2\3"  # what to replace a match of TIME by
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLERS = re.compile(
    r"st|nd|rd|th|er|of|de|del|the|z|m|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|"
    r"(mon|diens|donners|frei|sams|sonn)tag|mittwoch|(lun|mar|mercre|jeu|vendre|same)di|dimanche"
)
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
Reading = tuple[date, str]  # the day, and the period that the text names


def read_date(text: str, order: str, six_digits: str = "day") -> Reading | None:
    """The date that a text names, if any. `six_digits` tells what 202103 is in its column."""
    if len(text) > 60:
        return None
    try:
        return _read(text, order, six_digits)
    except (ValueError, OverflowError):
        return None


def _read(text: str, order: str, six_digits: str) -> Reading | None:
    if _ISO.fullmatch(text):
        return date.fromisoformat(text), "day"
    if not text.isascii():
        text = unicodedata.normalize("NFKD", re.sub("[年月日년월일\u2010-\u2015]", "-", text))
        text = "".join(c for c in text if not unicodedata.combining(c))
    if digits := re.fullmatch(r"'?([0-9]{5})[.,][0-9]+|'?([0-9]+)(?:\.0+)?", text):
        return _read_digits(digits[1] or digits[2], order, six_digits)
    text = re.sub(r" \d\d:\d\d:\d\d( [A-Z]{3,4})? ", " ", text)  # Tue Jan 05 10:30:00 CET 2021
    tokens = re.findall(r"[0-9]+|[^\W0-9_]+", text.lower())
    numbers = [token for token in tokens if token.isdigit()]
    words = [t for t in tokens if not t.isdigit() and not _FILLERS.fullmatch(t)]
    if not words:
        return _read_numbers(numbers, order)
    if len(words) > 1:
        return None
    if words[0] in MONTHS:
        month = MONTHS[words[0]]
        if len(numbers) == 1:
            return date(_year(numbers[0]), month, 1), "month"
        day, year = numbers[::-1] if len(numbers[0] if numbers else "") == 4 else numbers
        return date(_year(year), month, int(day)), "day"
    if words[0] == "w" and len(numbers) == 3:
        return date.fromisocalendar(*map(int, numbers)), "day"
    part, year = sorted(numbers, key=len)
    if words[0] == "q":
        return date(_year(year), 3 * int(part) - 2, 1), "quarter"
    if words[0] == "w" and len(year) == 4:
        return date.fromisocalendar(int(year), int(part), 1), "week"
    return None


def _read_numbers(numbers: list[str], order: str) -> Reading | None:
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return (date(int(year), int(month), 1), "month") if len(year) == 4 else None
    if len(numbers) != 3:
        return None
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(parts["d"]) > 2 or len(parts["m"]) > 2:
        return None
    return date(_year(parts["y"]), int(parts["m"]), int(parts["d"])), "day"


def _read_digits(digits: str, order: str, six_digits: str) -> Reading | None:
    if len(digits) == 4:
        return date(int(digits), 1, 1), "year"
    if len(digits) == 6 and six_digits == "month":
        return date(int(digits[:4]), int(digits[4:]), 1), "month"
    if len(digits) == 5 and six_digits != "padded":
        return date(1899, 12, 30) + timedelta(int(digits)), "serial"
    if len(digits) in (5, 6):
        return _read_numbers(re.findall("..", digits.zfill(6)), order)
    if len(digits) in (8, 12, 14) and int(digits[4:6]) <= 12:
        return date(int(digits[:4]), int(digits[4:6]), int(digits[6:8])), "day"
    if len(digits) in (7, 8):
        return _read_numbers([digits[:-6], digits[-6:-4], digits[-4:]], order)
    return None


def _year(digits: str) -> int:
    """Two-digit years run from 1969 to 2068, as they do for `strptime`."""
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 69 else 1900)
    if len(digits) != 4:
        raise ValueError(digits)
    return int(digits)


class DateFormat:
    """A user's format, such as %d/%m/%Y or DD/MM/YYYY. Its order also serves other spellings."""

    def __init__(self, pattern: str) -> None:
        given = pattern = str(pattern)
        if "%" not in pattern:
            codes = {"yyyy": "%Y", "yy": "%y", "y": "%Y", "mmmm": "%B", "mmm": "%b"}
            pattern = re.sub("y+|m+|d+", lambda m: codes.get(m[0], f"%{m[0][0]}"), pattern.lower())
        fields = re.findall("%[-#]?([dmbByY])", pattern)
        self.pattern = re.sub("%[-#]", "%", pattern)
        self.order = "".join(fields).lower().replace("b", "m")
        daily = "d" in self.order or "%j" in pattern
        self.period = "day" if daily else "month" if "m" in self.order else "year"
        try:
            sample = datetime.fromisoformat("2001-02-03T04:05+00:00").strftime(self.pattern)
            valid = datetime.strptime(sample, self.pattern).year == 2001
        except (ValueError, re.error):
            valid = False
        if not valid or (self.period == "day" and "m" not in self.order and "%j" not in pattern):
            raise InputError(
                f'"{given}" is not a date format. Write the day as %d, the month as %m and the '
                f"year as %Y, as in {setting('date_format', '%d/%m/%Y')}."
            )

    def read(self, text: str, six_digits: str) -> Reading | None:
        """The date that a text names under this format."""
        # strptime would split 43831 or 1112020 wherever it could, so bare digits must fill it.
        if not text.isdigit() or len(text) == len(date(2001, 11, 11).strftime(self.pattern)):
            try:
                return datetime.strptime(text, self.pattern).date(), self.period
            except ValueError:
                pass
        if self.order in ORDERS:
            return read_date(text, self.order, six_digits)
        readings = {read_date(text, order, six_digits) for order in ORDERS}
        return readings.pop() if len(readings) == 1 else None
