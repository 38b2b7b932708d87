"""Columns of dates. The format is decided from all of them, and never guessed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from microreserve.data.files.columns import cell_text, counted, flags, quoted, strings
from microreserve.data.files.date_text import (
    ORDERS,
    TIME,
    WITHOUT_TIME,
    DateFormat,
    Reading,
    read_date,
)
from microreserve.data.files.resolution import PERIODS, find_resolution, precedes
from microreserve.errors import InputError, setting

# Systems write "no date" as 1900-01-01 or 9999-12-31.
FIRST, LAST = np.datetime64("1901-01-02"), np.datetime64("2199-12-31")
_NAT = np.datetime64("NaT", "D")
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_Read = tuple[np.ndarray, str, str]
_DAYS_TO_1904 = 1462  # between the two days from which Excel may count
_MOST_DISTINCT = 200_000  # more than there are days between FIRST and LAST


@dataclass
class Dates:
    """Date columns under one reading."""

    days: list[np.ndarray]  # datetime64[D], NaT where unreadable; may be outside FIRST to LAST
    resolution: list[str]
    written: list[str]  # the period that the text itself names: "day" for 2021-03-01
    notes: list[str] = field(default_factory=list)
    order: str | None = None  # of day, month and year, if there was one to decide

    def readable(self) -> np.ndarray:
        """The rows that have a date in every column."""
        return ~np.any([np.isnat(days) for days in self.days], axis=0)

    def backwards(self) -> np.ndarray:
        """The rows whose last date is before their first."""
        return precedes(self.days[-1], self.days[0], *self.resolution)


def possible(days: np.ndarray) -> np.ndarray:
    """Which dates could be real ones."""
    return (days >= FIRST) & (days <= LAST)


def parse_dates(
    columns: Sequence[pd.Series],
    date_format: str | None = None,
    place: Callable[[int], str] = lambda row: f"Row {row + 1}",
    order: str | None = None,
    from_1904: bool = False,
) -> Dates:
    """Read one column of dates, or two of which the second should not precede the first.

    `order` is that of the file's other dates, and serves if no other would read more of these.
    """
    parsed = [_Column(column, from_1904) for column in columns]
    if date_format is not None:
        dates = _joined([column.read(DateFormat(date_format)) for column in parsed])
    else:
        dates = (order and _in_order(parsed, order)) or _decide(parsed, place)
    for column, days in zip(parsed, dates.days, strict=True):
        column.check_half_converted(days, place)
        if column.serial and from_1904:
            dates.notes.append(
                f'"{column.name}" holds serial numbers, which were counted from 1904 as the '
                "workbook says. If they were pasted from elsewhere, they may be four years late."
            )
        if column.serial and (days < np.datetime64("1975")).mean() > 0.5:
            dates.notes.append(
                f'"{column.name}" was read as Excel serial numbers, which puts most of it before '
                "1975. If it counts days from 1960 or 1970, export it as dates."
            )
    return dates


def parse_date(value: object, what: str, date_format: str | None = None) -> pd.Timestamp:
    """One date that a user gives, such as `since`."""
    text = re.sub(TIME, WITHOUT_TIME, cell_text(value))
    if date_format is not None:
        readings = {DateFormat(date_format).read(text, "month")}
    else:
        readings = {read_date(text, order, "month") for order in ORDERS}
    days = [reading[0] for reading in readings if reading]
    if len(days) != 1 or not possible(np.array(days, "M8[D]")).all():
        raise InputError(f"{what} {quoted(value)} is not one clear date. Write it as 2024-12-31.")
    return pd.Timestamp(days[0])


class _Column:
    """A column as its distinct texts, since a few thousand serve any number of rows."""

    def __init__(self, column: pd.Series, from_1904: bool) -> None:
        self.serial_shift = _DAYS_TO_1904 * from_1904
        self.name, self.cells, self.serial = str(column.name), column, False
        self.native: np.ndarray | None = None
        self.texts: list[str] = []
        if column.dtype.kind == "M":
            self.native = column.dt.tz_localize(None).to_numpy().astype("M8[D]")
            return
        if isinstance(column.dtype, pd.PeriodDtype) and column.dtype.name.startswith("period[W"):
            column = column.dt.start_time
        text = strings(column).fill_null("")
        if pc.all(pc.match_substring_regex(text[:100], r"^$|^\d{4}-\d\d-\d\d[T ]\d\d:")).as_py():
            # Cutting is much quicker than a pattern, and this is how databases write.
            iso = pc.match_like(text, "____-__-_____:__%")
            text = pc.if_else(iso, pc.utf8_slice_codeunits(text, 0, 10), text)
        coded = text.dictionary_encode()
        bare = pc.replace_substring_regex(coded.dictionary, TIME, WITHOUT_TIME)
        days = pc.replace_substring_regex(bare, r"^(\d{5})[.,]\d+$", r"\1").dictionary_encode()
        self.codes = days.indices.to_numpy()[coded.indices.to_numpy()]
        if len(days.dictionary) > _MOST_DISTINCT:
            raise InputError(f'"{self.name}" has too many different values to be a date column.')
        self.distinct, self.texts = days.dictionary, days.dictionary.to_pylist()
        self.counts = np.bincount(self.codes, minlength=len(self.texts))
        self.six_digits = "day"
        if self._share(r"(19|20)\d\d(0[1-9]|1[0-2])") > 0.9:
            self.six_digits = "month"
        elif self._share(r"\d{6}") > 0.2:
            self.six_digits = "padded"  # stored as numbers, 010320 has lost its zero

    def _matches(self, pattern: str) -> np.ndarray:
        return flags(pc.match_substring_regex(self.distinct, f"^(?:{pattern})$"))

    def _share(self, pattern: str) -> float:
        with_digits = self.counts[self._matches(r"\D*\d.*")].sum()
        return self.counts[self._matches(pattern)].sum() / max(with_digits, 1)

    def is_plain(self) -> bool:
        """Whether the order of day and month is beyond question."""
        return self.native is not None or bool(self._matches(r"\d{4}-.*|\D*").all())

    def read(self, order: str | DateFormat) -> _Read:
        """The days, their resolution, and the period that their text names."""
        days, period = self.native, "day"
        if days is None:
            if isinstance(order, DateFormat):
                readings = [order.read(text, self.six_digits) for text in self.texts]
            else:
                readings = [read_date(text, order, self.six_digits) for text in self.texts]
            days, period = self._gather(readings)
        found = find_resolution(np.where(possible(days), days, _NAT))
        return days, max(found, period, key=PERIODS.index), period

    def _gather(self, readings: list[Reading | None]) -> tuple[np.ndarray, str]:
        epoch = date(1970, 1, 1)
        days = np.array([(r[0] - epoch).days if r else 0 for r in readings]).astype("M8[D]")
        kinds = np.array([reading[1] if reading else "" for reading in readings])
        days[kinds == "serial"] += self.serial_shift
        totals = {str(kind): self.counts[kinds == kind].sum() for kind in sorted(set(kinds) - {""})}
        usual = max(totals, key=lambda kind: totals[kind], default="day")
        self.serial = usual == "serial"
        period = "day" if self.serial else usual
        # A bare year among days is not a day, nor is any five-digit number a serial date.
        fits = (kinds == usual) | (kinds == "day")
        if period == "day" and fits.any():
            near = (days > days[fits].min() - 366) & (days < days[fits].max() + 366)
            fits |= (kinds == "serial") & near
        return np.where(fits, days, _NAT)[self.codes], period

    def check_half_converted(self, days: np.ndarray, place: Callable[[int], str]) -> None:
        """Excel, given dates in a foreign order, swaps those it can and leaves the rest as text."""
        if self.is_plain():
            return
        converted = self._matches(r"\d{4}-\d\d-\d\d|\d{5}")[self.codes] & ~np.isnat(days)
        left = self._matches(r"\d\d?\D\d\d?\D\d{2,4}")[self.codes] & ~np.isnat(days)
        if len(np.unique(days[converted])) < 5 or len(np.unique(days[left])) < 5:
            return
        early = (days - days.astype("M8[M]")).astype(int) < 12
        if early[converted].all() and not early[left].any():
            raise InputError(
                f'{place(int(converted.argmax()))}: in "{self.name}", only dates up to the 12th '
                "are true dates and the rest are text. A spreadsheet has probably swapped their "
                "day and month on opening. Use the original export."
            )


def _joined(columns: Sequence[_Read]) -> Dates:
    return Dates([c[0] for c in columns], [c[1] for c in columns], [c[2] for c in columns])


def _in_order(columns: list[_Column], order: str) -> Dates | None:
    readings = {each: _joined([column.read(each) for column in columns]) for each in ORDERS}
    most = max(each.readable().sum() for each in readings.values())
    return readings[order] if readings[order].readable().sum() == most else None


def _decide(columns: list[_Column], place: Callable[[int], str]) -> Dates:
    """The order under which the rows make sense, provided that no other comes close."""
    read = [
        dict.fromkeys(ORDERS, column.read("ymd"))
        if column.is_plain()
        else {order: column.read(order) for order in ORDERS}
        for column in columns
    ]
    readings = {order: _joined([each[order] for each in read]) for order in ORDERS}
    if all(column.is_plain() for column in columns):
        return readings["ymd"]
    good = {order: each.readable() & ~each.backwards() for order, each in readings.items()}
    # Year first is rare with two digits, and 31/12/20 is not taken for a day in 2031.
    good["ymd"] &= ~(readings["ymd"].days[0] > np.datetime64("today") + 366)
    best, *rivals = sorted(ORDERS, key=lambda order: -good[order].sum())
    chosen = readings[best]
    if good[best].mean() < 0.95 and (apart := _each_its_own(columns, read, good[best].sum())):
        return apart
    for rival in rivals:
        _rule_out(rival, best, readings, good, columns, place)
    return replace(chosen, order=best)


def _rule_out(
    rival: str,
    best: str,
    readings: dict[str, Dates],
    good: dict[str, np.ndarray],
    columns: list[_Column],
    place: Callable[[int], str],
) -> None:
    """Refuse unless the rows clearly favour the best order over its rival; note any doubt."""
    chosen, other = readings[best], readings[rival]
    differs = np.array([a != b for a, b in zip(chosen.days, other.days, strict=True)])
    contested = differs.any(axis=0) & good[rival]
    if not contested.any():
        return
    wins, losses = good[best] & ~good[rival], good[rival] & ~good[best]
    # A slip or two in a long file is no evidence, nor are as few early reports as real files have.
    proven = (wins & ~other.readable()).sum() >= 0.02 * contested.sum()
    decisive = wins.sum() > 3 * losses.sum() and (proven or wins.sum() > 0.1 * contested.sum())
    foreign = good[rival] & ~chosen.readable()
    row = int((foreign if foreign.any() else contested).argmax())
    index = int(differs[:, row].argmax())
    cell = f'{place(row)}: "{columns[index].name}" has {quoted(columns[index].cells.iloc[row])}'
    mixed = (
        f"{cell}, which is {_WORDS[rival]} ({counted(int(foreign.sum()), 'such row')}), "
        f"while other dates are {_WORDS[best]}."
    )
    if not decisive and foreign.any():
        raise InputError(
            f"{mixed} Write them all one way, or choose with {setting('date_format')}."
        )
    if not decisive:
        raise InputError(
            f"{cell}, which could be {chosen.days[index][row]} or {other.days[index][row]}, "
            f"and the other rows do not settle it. Pass {setting('date_format', ORDERS[best])} for "
            f"{_WORDS[best]} or {setting('date_format', ORDERS[rival])} for {_WORDS[rival]}."
        )
    if "ymd" in (best, rival):
        return
    if foreign.any():
        chosen.notes.append(
            f"{mixed} Any more of that kind with a day up to 12 were read as {_WORDS[best]}."
        )
    elif not proven:
        chosen.notes.append(
            f"{cell}. The dates were read as {_WORDS[best]}, since otherwise "
            f"{counted(int(wins.sum()), 'row')} would run backwards. "
            f"Confirm with {setting('date_format')}."
        )


def _each_its_own(
    columns: list[_Column], read: list[dict[str, _Read]], to_beat: int
) -> Dates | None:
    """Columns from two systems may differ in order, if each shows its own beyond doubt."""
    orders = []
    for each in read:
        unread = {order: np.isnat(days).mean() for order, (days, _, _) in each.items()}
        best, second, _ = sorted(unread, key=lambda order: unread[order])
        if unread[second] - unread[best] < 0.2:
            return None
        orders.append(best)
    dates = _joined([each[order] for each, order in zip(read, orders, strict=True)])
    if (dates.readable() & ~dates.backwards()).sum() <= to_beat:
        return None
    ways = (f'"{c.name}" {_WORDS[order]}' for c, order in zip(columns, orders, strict=True))
    dates.notes.append(f"The date columns differ in format, and were read: {', '.join(ways)}.")
    return dates
