"""Where the triangles are on a sheet that was laid out for people, as in an annual report."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from microreserve.data.files.columns import cell_text, fold, matching, quoted
from microreserve.data.files.grid import Grid
from microreserve.data.files.layout import HEAD, is_value
from microreserve.data.triangle.labels import (
    BESIDE,
    PRIOR,
    bare,
    is_beside,
    is_dated,
    is_period,
    is_relative,
    lag,
)
from microreserve.data.triangle.titles import says_measure
from microreserve.errors import InputError, setting, unknown

_CURRENCY_CELL = re.compile(r"[A-Z]{0,2}[$€£¥]")
CODE = re.compile(r"[CRZ]\d{4}")  # Solvency II numbers its rows and columns so
_DERIVED = re.compile(r"ratio|factor|\bldf|age.to.age|%|percent", re.IGNORECASE)
_ORIGIN = re.compile("origin|year|period|quarter|month", re.IGNORECASE)
_OLDEST_FIRST_AGE = 60  # months; a row that starts with a larger number holds values


@dataclass
class Table:
    """One triangle's place on a sheet."""

    title: str
    names: dict[int, str]  # the header of each column that is no period, by its place
    periods: dict[int, str]  # and of each that is
    stub: int = 0  # the column that labels the rows
    rows: list[int] = field(default_factory=list)
    beside: list[int] = field(default_factory=list)  # rows such as totals

    @property
    def is_dated(self) -> bool:
        """Whether the columns are periods of the calendar, and so may be the origins."""
        return all(is_dated(label) or is_relative(label) for label in self.periods.values())


class Sheet:
    """A whole sheet, with its titles, and the tables on it."""

    def __init__(self, grid: Grid, origin: str | None, by: Sequence[str]) -> None:
        self.grid, self.by = grid, by
        self.cells = grid.frame.astype(object).to_numpy()
        self.text = np.vectorize(_text, otypes=[object])(self.cells)
        self.tables: list[Table] = []
        top = next((row for row in range(min(HEAD, len(self.text))) if self._heads(row)), None)
        if top is not None:
            self._put_origins_first(top, origin)
            self.tables = [table for table in self._tables(top, origin) if table.rows]

    def _put_origins_first(self, top: int, origin: str | None) -> None:
        """Move their column, if the header starts with a period."""
        corner = self.text[top, 0]
        if (
            1 not in self._periods(top)
            or not is_period(corner)
            or not _alike(corner, self.text[top, 1])
        ):
            return
        for place, name in enumerate(self.text[top]):
            if matching([name], origin) if origin else _ORIGIN.search(name) and not is_period(name):
                order = [place, *range(place), *range(place + 1, len(self.text.T))]
                self.cells, self.text = self.cells[:, order], self.text[:, order]
                return
        raise InputError(
            f"{self.grid.place(top)} should head a column of origins, and then the developments. "
            "Add the origins, or the header row, whichever is missing."
        )

    def _periods(self, row: int) -> dict[int, str]:
        """The labels of periods in a row, if it is a row of such."""
        cells = [bare(cell) for cell in self.text[row]]
        found = {
            place: cell
            for place, cell in enumerate(cells)
            if place and cell != cells[place - 1] and is_period(cell)  # a merged cell repeats
        }
        dated = {place: cell for place, cell in found.items() if is_dated(cell)}
        if 2 * len(dated) > len(found):
            return dated if len(dated) > 1 else {}
        lags = {place: x for place, x in found.items() if place not in dated or x.isdecimal()}
        numbers = np.unique([number for number in map(lag, lags.values()) if number is not None])
        steps = Counter(np.diff(numbers)).most_common(1)
        if not steps or 2 * steps[0][1] < len(numbers) - 1:
            return {}
        young = numbers[0] <= _OLDEST_FIRST_AGE and steps[0][0] <= 12
        return lags if young or steps[0][1] == len(numbers) - 1 > 1 else {}

    def _heads(self, row: int) -> bool:
        """Whether a row heads a table: it is no title with two dates, nor a row of values."""
        periods = self._periods(row)
        if not periods or (row and all(map(is_value, self.text[row - 1, list(periods)]))):
            return False
        below = range(row + 1, min(row + 5, len(self.text)))
        headers = [each for each in below if not is_period(bare(self.text[each, 0]))]
        return all(len(self._periods(each)) < 2 * len(periods) for each in headers)

    def _tables(self, top: int, origin: str | None) -> Iterator[Table]:
        """The tables side by side under the header at `top`, and those below them."""
        body = top + 1
        while body < len(self.text) and self._is_in_header(body, top):
            body += 1
        # Years say more than the numbers of the columns, and those more than their codes.
        headers = sorted(filter(None, map(self._periods, range(top, body))), key=_vagueness)
        periods = headers[0]
        start = 0
        for block in _side_by_side(periods):
            end = min([place for place in periods if place > max(block)] or [len(self.text.T)])
            names = {
                place: _header(self.text[max(top - 1, 0) : body, place])
                for place in range(end)
                if place not in periods
            }
            words = self.text[:body, start : max(block) + 1].ravel()
            table = Table(_title(words), names, block)
            if len(block) < 2:
                label = quoted(block[min(block)])
                raise InputError(f"{self.grid.place(top)}: {label} repeats an earlier period.")
            table.stub = self._stub(table, body, start, origin)
            yield from self._stacked(table, top, body)
            start = max(block) + 1

    def _is_in_header(self, row: int, top: int) -> bool:
        """Whether a row below the header's first one still belongs to it."""
        periods = list(self._periods(top))
        stub, cells = self.text[row, : periods[0]], self.text[row, periods]
        if any(is_period(bare(cell)) or PRIOR.search(cell) for cell in stub):
            return False
        plain = not any(is_value(cell) and not re.fullmatch(r"\D*000\D*", cell) for cell in cells)
        numbered = [lag(cell.strip("()")) for cell in cells[:3]] in ([1, 2, 3], [2, 3, 4])
        return plain or numbered or all(map(is_dated, cells))

    def _stub(self, table: Table, body: int, start: int, origin: str | None) -> int:
        """The column of the rows' labels: the one named, or else the likeliest."""
        left = {place: name for place, name in table.names.items() if place < min(table.periods)}
        if origin is not None and (named := matching(left.values(), origin)):
            return max(place for place, name in left.items() if name in named)
        if origin is not None and not table.is_dated:
            raise unknown("column", origin, filter(None, left.values()))

        def likeness(place: int) -> tuple[Any, ...]:
            labels = [bare(cell) for cell in self.text[body : body + HEAD, place] if cell]
            if not labels or any(matching([left[place]], name) for name in self.by):
                return (-1,)
            dated = np.mean([is_dated(cell) or is_relative(cell) for cell in labels]) > 0.5
            named = _ORIGIN.search(left[place])
            coded = all(map(CODE.fullmatch, labels))
            return dated, dated and place >= start, bool(named), not coded, bool(left[place])

        return max(left, key=likeness)

    def _stacked(self, table: Table, top: int, body: int) -> Iterator[Table]:
        """The table, and those that start below it: after a gap, where a label comes again."""
        between: list[str] = []  # the titles since the last row of values
        seen: set[str] = set()
        gap = False
        for row in range(body, len(self.text)):
            label = bare(self.text[row, table.stub])
            cells = self.text[row, min(table.periods) : max(table.periods) + 2]
            again = self._periods(row) if not is_period(label) else {}
            again = {place: cell for place, cell in again.items() if place not in table.names}
            if self.text[row, table.stub] == self.text[top, table.stub] and again:
                header = next(_side_by_side(again))
                if min(header) == min(table.periods) and header != table.periods:
                    yield self._trimmed(table)
                    table = replace(table, periods=header, rows=[], beside=[])
                    table.title, seen = _title(between), set()
                gap = True
            elif not any(map(is_value, cells)) and not any(_alike(label, each) for each in seen):
                between += list(self.text[row])
                gap = True
            elif BESIDE.search(label or " ".join(self.text[row])) or PRIOR.search(label):
                table.beside.append(row)
            else:
                gap = gap or self.grid.lines[row] > self.grid.lines[row - 1] + 1
                if gap and label in seen and not self.by:
                    yield self._trimmed(table)
                    table, seen = replace(table, title=_title(between), rows=[], beside=[]), set()
                table.rows.append(row)
                seen |= {label} - {""}
                between, gap = [], False
        yield self._trimmed(table)

    def _trimmed(self, table: Table) -> Table:
        """Set aside the rows at the foot that are plainly no periods, if the others are."""
        labels = [bare(cell) for cell in self.text[table.rows, table.stub]]
        periods = sum(map(is_period, labels))
        while periods > 1 and is_beside(labels[-1], labels[1]):
            labels.pop()
            table.beside.append(table.rows.pop())
        return table

    def choose(self, words: str | None, option: str) -> Table:
        """The table whose title has these words; without any, the only one or the paid one."""
        tables = [table for table in self.tables[1:] if not _DERIVED.search(table.title)]
        tables = [self.tables[0], *tables]
        if words is not None:
            found = [table for table in tables if fold(words) in fold(table.title)]
            found = [t for t in found if says_measure(t.title) == words.casefold()] or found
        else:
            found = [table for table in tables if says_measure(table.title) == "paid"]
            found = found if len(tables) > 1 else tables
        if len(found) != 1:
            titles = "; ".join(f"{quoted(t.title)} from {self.line(t.rows[0])}" for t in tables)
            raise InputError(
                f"{self.grid.name} holds these tables: {titles}. Choose one by giving "
                f"{setting(option)} words that only its title has."
            )
        if words is None and len(self.tables) > 1:
            self.grid.notes.append(
                f"{self.grid.name} holds {len(self.tables)} tables. The one from "
                f"{self.line(found[0].rows[0])} was read: {quoted(found[0].title)}."
            )
        return found[0]

    def line(self, row: int) -> str:
        return f"{self.grid.unit} {self.grid.lines[row]}"


def _text(cell: object) -> str:
    text = cell_text(cell)
    return "" if _CURRENCY_CELL.fullmatch(text) else text


def _header(cells: Iterable[str]) -> str:
    """A column's name: the lowest of the cells above it that is no mere code."""
    return ["", *(cell for cell in cells if cell and not CODE.fullmatch(cell))][-1]


def _title(cells: Iterable[str]) -> str:
    """The words among some cells, without the labels of periods."""
    words = (cell for cell in cells if re.search(r"[^\W\d]{3}", cell))
    return ", ".join(dict.fromkeys(words))


def _alike(label: str, other: str) -> bool:
    return re.sub(r"\d+", "0", label) == re.sub(r"\d+", "0", other)


def _vagueness(periods: dict[int, str]) -> tuple[bool, bool]:
    label = periods[min(periods)]
    return not is_dated(label), CODE.fullmatch(label) is not None


def _side_by_side(periods: dict[int, str]) -> Iterator[dict[int, str]]:
    """A header's periods, in a block for each table: the next starts where a period comes again."""
    block: dict[int, str] = {}
    seen: set[str | int | None] = set()
    for place, label in periods.items():
        period = label if is_dated(label) else lag(label)
        if period in seen:
            yield block
            block, seen = {}, set()
        block[place] = label
        seen.add(period)
    yield block
