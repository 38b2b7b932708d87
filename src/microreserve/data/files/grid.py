"""The one way in: any file or DataFrame becomes a grid of cells under a header."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from microreserve.data.files.columns import (
    UnknownColumnError,
    cell_text,
    counted,
    find_column,
    matching,
    quoted,
    strings,
)
from microreserve.data.files.dates import Dates, parse_dates
from microreserve.data.files.delimited import read_delimited
from microreserve.data.files.frames import read_frame, read_parquet
from microreserve.data.files.layout import Cells, is_value, named, not_data
from microreserve.data.files.numbers import (
    AmbiguousNumberError,
    Numbers,
    decimal_marks,
    parse_numbers,
)
from microreserve.data.files.unpack import read_bytes, read_stream, refusing, to_utf8, unpack
from microreserve.data.files.workbooks import read_workbook
from microreserve.errors import InputError, setting

Source: TypeAlias = str | PathLike[str] | IO[Any] | pd.DataFrame


@dataclass
class Grid:
    """A table's cells as they were written, without titles, blank rows and totals."""

    frame: pd.DataFrame
    lines: np.ndarray  # where each row is in the source
    name: str
    unit: str  # "line" or "row"
    notes: list[str]  # what the user should be told
    separator: str | None = None
    decimal: str | None = None
    faults: dict[int, str] = field(default_factory=dict)  # rows whose cells cannot be placed
    short: Sequence[int] = ()  # rows with fewer fields than the header
    repeated: Sequence[str] = ()  # names that head several different columns
    sheet: str = ""  # its name in a workbook
    from_1904: bool = False  # serial dates count from 1904, not 1900

    def place(self, row: int | np.integer) -> str:
        """A row's place for a message, such as "claims.csv, line 212"."""
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def column(self, name: object, option: str | None = None) -> str:
        """The header that a user's name for a column means; `option` is the argument for it."""
        self._require([(option, name)])
        try:
            found = find_column(self.frame, name)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if found in self.repeated:
            raise InputError(
                f'{self.name} has several columns named "{found}". Rename all but one.'
            )
        return found

    def columns(self, named: Mapping[str, Any], others: Sequence[str] = ()) -> dict[str, str]:
        """The header for each argument that names a column, and is not None or False.

        The names that are unknown, with any among the `others`, are reported together.
        """
        named = {key: name for key, name in named.items() if name is not None and name is not False}
        self._require([*named.items(), *((None, name) for name in others)])
        return {option: self.column(name) for option, name in named.items()}

    def _require(self, named: Sequence[tuple[str | None, object]]) -> None:
        lacking = [(option, name) for option, name in named if not matching(self.frame, name)]
        if not lacking:
            return
        options = [setting(option) for option, _ in lacking if option]
        mend = f"Name the column{'s' * (len(options) > 1)} with {' and '.join(options)}."
        if 2 * sum(map(is_value, self.frame.columns)) >= self.frame.shape[1]:
            mend = "If these are values, add a header row that names the columns."
        elif not options:
            mend = ""
        raise UnknownColumnError([name for _, name in lacking], self.frame, self.name, mend)

    def require_whole_rows(self) -> None:
        """Refuse a grid with a row whose cells cannot be placed under the header."""
        for row, fault in self.faults.items():
            raise InputError(f"{self.place(row)}: {fault}.")

    def dates(self, *columns: str, date_format: str | None, order: str | None = None) -> Dates:
        """One column as dates, or two of which the second should not precede the first."""
        cells = [self.frame[column] for column in columns]
        dates = parse_dates(cells, date_format, self.place, order, self.from_1904)
        self.notes += dates.notes
        return dates

    def numbers(self, *columns: str) -> Numbers:
        """Columns, one after the other, as numbers with one decimal mark."""
        parts = [self.frame[column] for column in columns]
        if len({part.dtype for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]
        cells = pd.concat(parts, ignore_index=True)
        try:
            return parse_numbers(cells, self.decimal, self.separator, lambda: self._mark)
        except AmbiguousNumberError as error:
            index, row = divmod(error.row, len(self.frame))
            raise InputError(f'{self.place(row)}, column "{columns[index]}": {error}') from None

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark of the file, if its columns show one and agree."""
        marks = set().union(*(decimal_marks(column) for _, column in self.frame.items()))
        return marks.pop() if len(marks) == 1 else None

    def strict_numbers(self, *columns: str) -> np.ndarray:
        """Columns as a matrix of numbers, NaN where missing; an unreadable cell is refused."""
        numbers = self.numbers(*columns)
        if numbers.unreadable.any():
            index, row = divmod(int(numbers.unreadable.argmax()), len(self.frame))
            raise InputError(
                f"{self.unreadable(columns[index], row, numbers)} Correct it or leave it blank."
            )
        return numbers.values.reshape(len(columns), -1).T

    def unreadable(self, column: str, row: int, numbers: Numbers) -> str:
        """The sentence that points at a cell that is not a number."""
        count = int(numbers.unreadable.sum())
        like = (
            " like the others" if 2 * count < len(self.frame) else ": this may be the wrong column"
        )
        return (
            f'{self.place(row)}: "{column}" has {quoted(self.frame[column].iloc[row])}, which is '
            f"not a number{like} ({counted(count, 'such cell')})."
        )


def read_grid(
    source: Source | Grid,
    *,
    expect: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    headed: bool = True,
) -> Grid:
    """Read any source; the names in `expect` help to find the sheet and the header.

    If it is not `headed`, a workbook or a text file comes whole, with its titles and totals.
    """
    if isinstance(source, Grid):
        return source
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark must be "." or ",", not {decimal!r}.')
    if isinstance(source, pd.DataFrame):
        return _tidy(read_frame(source, "The DataFrame"), "DataFrame", "row", decimal, False)
    if isinstance(source, str | PathLike):
        name = str(source)
        data = unpack(read_bytes(source), name)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "file"))
        with refusing(name, "a table"):
            data = unpack(read_stream(source, name), name)
    else:
        raise InputError(f"Pass a path or a pandas DataFrame, not a {type(source).__name__}.")
    if data.startswith(b"PAR1\x15"):
        return _tidy(read_parquet(data, name), name, "row", decimal, False)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        cells = read_workbook(data, name, sheet, expect, headed)
        return _tidy(_split(cells, name, expect, headed), name, "row", decimal, headed)
    notes: list[str] = []
    cells = read_delimited(to_utf8(data, name, encoding, expect, notes), name, expect, headed)
    cells.notes += notes
    return _tidy(_split(cells, name, expect, headed), name, "line", decimal, headed)


def _split(cells: Cells, name: str, expect: Sequence[str], headed: bool) -> Cells:
    """A spreadsheet that opens a CSV file with the wrong separator puts each row in one cell."""
    header, *others = cells.header
    longest = header if headed else max(map(cell_text, cells.columns[0][:10]), key=len, default="")
    names = re.split("[,;|\t]", longest)
    if others or (len(names) < 3 and named(names, expect) < 2) or named([header], expect):
        return cells
    if not any(re.search("[,;|\t]", cell_text(cell)) for cell in cells.columns[0][:10]):
        return cells
    lines = np.full(cells.lines.max(initial=1), "", object)
    lines[cells.lines - 1] = strings(cells.columns[0]).fill_null("").to_pylist()
    lines[0] = header if headed else lines[0]
    split = read_delimited("\n".join(lines).encode(), name, expect, headed)
    return replace(split, notes=cells.notes + split.notes)


def _tidy(cells: Cells, name: str, unit: str, decimal: str | None, laid_out: bool) -> Grid:
    """Name the columns; from a sheet `laid_out` by hand, drop the rows that are not data."""
    columns, repeated = _name_columns(cells)
    frame = pd.DataFrame(columns, copy=False)
    grid = Grid(frame, cells.lines, name, unit, cells.notes, cells.separator, decimal)
    grid.repeated, grid.sheet = repeated, cells.sheet
    grid.from_1904 = cells.from_1904
    rows = _data_rows(grid) if laid_out and columns else np.arange(len(frame))
    if len(rows) == 0:
        raise InputError(f"{name} has no rows of data below its header.")
    if len(rows) < len(frame):
        grid.frame, grid.lines = frame.take(rows).reset_index(drop=True), cells.lines[rows]
    if laid_out and cells.lines[-1] in (2**16, 2**20):
        grid.notes.append(f"{name} ends at the last row that Excel holds, and may be cut off.")
    if laid_out and cells.separator and not cells.header[-1] and cells.columns[-1].notna().any():
        row = int(cells.columns[-1].notna().to_numpy().argmax())
        grid.notes.append(
            f"{name}, line {cells.lines[row]} has a cell beyond the last header. If a separator "
            "within a cell has pushed the others along, put that cell in quotation marks."
        )
    if cells.widths is not None:
        widths, width = cells.widths[rows], len(cells.header)
        needed = max((place for place, header in enumerate(cells.header, 1) if header), default=0)
        grid.short = np.flatnonzero(widths < needed).tolist()
        grid.faults = {
            int(row): f"the row has {widths[row]} fields and the header {width}; a cell that "
            "holds the separator needs quotation marks"
            for row in np.flatnonzero(widths > width)
        }
    return grid


def _name_columns(cells: Cells) -> tuple[dict[str, pd.Series], list[str]]:
    columns: dict[str, pd.Series] = {}
    repeated = []
    for place, (header, column) in enumerate(zip(cells.header, cells.columns, strict=True), 1):
        if not header and column.isna().all():
            continue
        name = " ".join(header.split()) or f"column {place}"
        if name in columns and columns[name].equals(column):
            continue
        if name in columns:
            repeated.append(name)
        while name in columns:
            name = f"{name} (column {place})"
        columns[name] = column
    return columns, repeated


def _data_rows(grid: Grid) -> np.ndarray:
    frame = grid.frame
    rows = np.flatnonzero(frame.notna().any(axis=1))
    left_out = not_data(frame if len(rows) == len(frame) else frame.take(rows))
    for what in dict.fromkeys(left_out.values()):
        first, *more = sorted(rows[row] for row in left_out if left_out[row] == what)
        text = next(filter(None, map(cell_text, frame.iloc[first])), "")
        others = f", as were {len(more):,} more" if more else ""
        grid.notes.append(
            f"{grid.place(first)} ({quoted(text)}) is {what}, and was left out{others}."
        )
    return np.delete(rows, list(left_out))
