"""Tables of numbers and labels, and what claims and policies share with them."""

import html
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from microreserve.data.files.columns import counted, find_column, flags, labels, quoted, strings
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.numbers import looks_like_number
from microreserve.errors import InputError, MicroreserveWarning, setting


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Checked rows: numbers as float64 and labels as text, with NaN where a value is missing."""

    frame: pd.DataFrame
    lines: np.ndarray  # where each row is in the source
    name: str
    warnings: list[str]
    options: dict[str, Any]  # the reader's arguments, to read a newer file in the same way

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return name in self.frame

    @overload
    def __getitem__(self, key: str) -> pd.Series: ...
    @overload
    def __getitem__(self, key: np.ndarray | Sequence[bool]) -> Self: ...
    def __getitem__(self, key: Any) -> Any:
        """A column by its name, or the rows where a mask is true."""
        if isinstance(key, str):
            return self.frame[self.column(key)]
        mask = np.asarray(key)
        if mask.dtype != bool or mask.shape != (len(self),):
            raise InputError(
                "Select with a column's name, or with one True or False for each row. "
                "For anything else, use the DataFrame in `.frame`."
            )
        frame = self.frame[mask].reset_index(drop=True)
        return replace(self, frame=frame, lines=self.lines[mask], warnings=list(self.warnings))

    def column(self, name: str) -> str:
        """The column of `frame` that a user's name means."""
        return find_column(self.frame, name)

    def _summary(self) -> str:
        return f"{counted(len(self), 'row')} from {self.name}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self._summary()}\n{self.frame.head()}"

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.warnings)
        title = f"<b>{type(self).__name__}</b>: {html.escape(self._summary())}"
        rows = self.frame.head().to_html(classes="tex2jax_ignore mathjax_ignore")
        return f"<p>{title}</p><ul>{notes}</ul>{rows}"


def read_table(
    source: Source | Table,
    *,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a file or a DataFrame of numbers and labels.

    Args:
        source: A path, an open file or a DataFrame.
        categorical: Columns that are labels even if they hold digits.
        numeric: Columns that must hold numbers. The kind of any other is found from its cells.
        decimal, encoding, sheet: How the file is written, where that is unclear.

    >>> import io
    >>> table = read_table(io.StringIO("zone;paid\\n01;1.250,50\\n02;(80,00)"))
    >>> table["zone"].tolist(), table["paid"].tolist()
    (['01', '02'], [1250.5, -80.0])
    """
    if isinstance(source, Table):
        return source
    categorical, numeric = listed(categorical), listed(numeric)
    saved: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    grid = read_grid(source, expect=[*categorical, *numeric], **saved)
    if grid.unit == "line" and all(map(looks_like_number, grid.frame.columns)):
        raise InputError(f"{grid.name} starts with numbers. Add a header row that names them.")
    grid.require_whole_rows()
    grid.columns({}, [*numeric, *categorical])
    given = {name: grid.strict_numbers(name)[:, 0] for name in map(grid.column, numeric)}
    columns = given | other_columns(grid, given, categorical)
    frame = pd.DataFrame({name: columns[name] for name in grid.frame}, copy=False)
    announce(grid.notes)
    options = {"categorical": categorical, "numeric": numeric, **saved}
    return Table(frame, grid.lines, grid.name, grid.notes, options)


def listed(names: str | Iterable[str] | None) -> list[str]:
    """Column names as a list, also where a single one was given bare."""
    return [names] if isinstance(names, str) else [] if names is None else list(map(str, names))


def announce(notes: Iterable[str]) -> None:
    """Raise each sentence as a warning, at the user's own line."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, MicroreserveWarning, stacklevel=level)


def other_columns(grid: Grid, taken: Iterable[str], categorical: Iterable[str]) -> dict[str, Any]:
    """The columns that have no set role, each as numbers or as labels."""
    if len(grid.short):
        grid.notes.append(
            f"{grid.place(grid.short[0])} has fewer fields than the header "
            f"({counted(len(grid.short), 'such row')}). The last cells were taken as blank; "
            "check that the file is not cut off."
        )
    for name in grid.repeated:
        grid.notes.append(
            f'{grid.name} has several columns named "{name}"; the first keeps the name.'
        )
    declared, taken = set(map(grid.column, categorical)), set(taken)
    grid.notes += [note for name in grid.frame for note in _written_once(grid.frame[name])]
    return {
        name: labels(cells) if name in declared else _numbers_or_labels(grid, name)
        for name, cells in grid.frame.items()
        if name not in taken
    }


def _written_once(cells: pd.Series) -> list[str]:
    """A note if each label seems to head a run of blanks, as in a pivot table or merged cells."""
    filled = int(cells.count())
    if not 2 <= filled <= len(cells) / 5 or pd.isna(cells.iloc[0]):
        return []
    if len(strings(cells).drop_null().unique()) < filled:
        return []
    return [
        f'"{cells.name}" has each of its {filled:,} values once, with blanks below it. Those count '
        "as missing; if they mean the value above, fill it down."
    ]


def _numbers_or_labels(grid: Grid, name: str) -> pd.Series | np.ndarray:
    cells = grid.frame[name]
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype.kind in "Mmc":
        return labels(cells)
    if cells.dtype.kind in "iu" and cells.notna().any() and cells.abs().max() >= 10**15:
        return labels(cells)
    if not pd.api.types.is_numeric_dtype(cells.dtype) and _holds_codes(grid, name):
        return labels(cells)
    numbers = grid.numbers(name)
    good, bad = int((~np.isnan(numbers.values)).sum()), int(numbers.unreadable.sum())
    if good <= bad and cells.notna().any():
        return labels(cells)
    if bad:
        found = grid.unreadable(name, int(numbers.unreadable.argmax()), numbers)
        if bad > max(1, 0.1 * (good + bad)):
            grid.notes.append(f"{found} The whole column was read as labels.")
            return labels(cells)
        grid.notes.append(
            f"{found} Such cells were read as missing; if the column holds labels, name it with "
            f"{setting('categorical')}."
        )
    return numbers.values


def _holds_codes(grid: Grid, name: str) -> bool:
    """Whether a column is plainly not numbers, or has digits that a number would not keep."""
    text = strings(grid.frame[name]).drop_null()
    spread = text.take(np.arange(0, len(text), max(1, len(text) // 500)))
    worded = pc.match_substring_regex(spread, r'^\pL-?\d|^\pL+\d+$|\pL{4}.*\d|^\d+[-/]\d|^="')
    if flags(worded).sum() > 0.8 * len(spread):
        return True
    digits = text.filter(pc.ascii_is_decimal(text))
    length = pc.binary_length(digits)
    padded = pc.and_(pc.starts_with(digits, "0"), pc.greater(length, 1))
    codes = digits.filter(pc.or_(padded, pc.greater(length, 15)))
    # Among decimals, 0250 is only a number typed with a zero too many.
    if len(codes) == 0 or 2 * flags(pc.match_substring(text, ".")).sum() > len(text):
        return False
    if len(codes) < 0.02 * len(text):
        grid.notes.append(
            f'"{name}" was read as labels, since it has codes such as {quoted(codes[0].as_py())}. '
            "If it holds quantities, write them without leading zeros."
        )
    return True
