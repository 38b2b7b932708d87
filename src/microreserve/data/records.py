"""Rows with two dates, of which the bad ones are set aside and accounted for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from microreserve.data.files.columns import counted, flags, fold, labels, matching, quoted, strings
from microreserve.data.files.dates import possible
from microreserve.data.files.grid import Grid
from microreserve.data.files.numbers import MISSING
from microreserve.data.span import placeholders
from microreserve.data.table import Table, other_columns
from microreserve.errors import InputError, setting

TOLERANCE = 0.05  # the largest share of rows that may be set aside


@dataclass(frozen=True, eq=False, repr=False)
class Records(Table):
    """A table that accounts for every row of its source."""

    rejected: pd.DataFrame  # `line`, `reason`, and the row's own fields
    resolution: dict[str, str]  # of each date column: day, week, month, quarter or year

    _roles: ClassVar[dict[str, str]]  # from each option that names a column to its name in `frame`

    @property
    def rows_read(self) -> int:
        """The rows used and the rows set aside."""
        return len(self) + len(self.rejected)

    def column(self, name: str) -> str:
        """The column of `frame` that a user's name means; the file's own headers still serve."""
        for option, column in self._roles.items():
            if fold(self.options.get(option)) == fold(name) and not matching(self.frame, name):
                name = column
        return super().column(name)


class Sieve:
    """Collects the first reason to set each row aside."""

    def __init__(self, size: int, place: Callable[[int], str]) -> None:
        self.place = place
        self.considered = np.ones(size, bool)
        self.bad = np.zeros(size, bool)
        self._faults: list[tuple[np.ndarray, Callable[[int], str], str]] = []

    @property
    def kept(self) -> np.ndarray:
        """The rows that are used."""
        return self.considered & ~self.bad

    def add(self, mask: np.ndarray, reason: Callable[[int], str], mend: str) -> None:
        """Set rows aside; `mend` is the advice if they turn out to be too many."""
        rows = np.flatnonzero(mask & self.kept)
        if len(rows):
            self.bad[rows] = True
            self._faults.append((rows, reason, mend))

    def add_misplaced(self, grid: Grid) -> None:
        """Set aside the rows whose cells cannot be placed under the header."""
        mask = np.zeros(len(self.bad), bool)
        mask[list(grid.faults)] = True
        self.add(mask, grid.faults.__getitem__, "Export the file again.")

    def add_bad_dates(self, cells: pd.Series, days: np.ndarray) -> None:
        """Set aside the rows whose date is missing, unreadable or impossible."""
        unread, name = np.isnat(days), cells.name
        if unread.any():
            text = strings(cells)
            missing = flags(text.is_null()) | flags(pc.match_substring_regex(text, MISSING))
            self.add(missing, lambda _: f'"{name}" is missing', "Fill in the dates.")
        self.add(
            unread,
            lambda row: f'"{name}" ({quoted(cells.iloc[row])}) cannot be read as a date',
            "Check that this is the right column, or pass its format, such as "
            f"{setting('date_format', '%d/%m/%Y')}.",
        )
        self.add(
            ~possible(days),
            lambda row: f'"{name}" ({quoted(cells.iloc[row])}) is not a possible date',
            "Correct the dates.",
        )

    def add_placeholders(self, cells: pd.Series, days: np.ndarray) -> None:
        """Set aside the rows whose date stands for none, such as 1970-01-01."""
        self.add(
            np.isin(days, placeholders(days)),
            lambda row: f'"{cells.name}" ({days[row]}) is a placeholder, far from the other dates',
            "Fill in the dates, or remove these rows.",
        )

    def settle(self, strict: bool, notes: list[str], earlier: int = 0) -> list[str]:
        """The reason for each bad row, unless they and the `earlier` ones are too many."""
        if not self._faults:
            return []
        count, total = int(self.bad.sum()) + earlier, int(self.considered.sum()) + earlier
        rows, reason, mend = max(self._faults, key=lambda fault: len(fault[0]))
        example = f"{self.place(rows[0])}: {reason(rows[0])}."
        share = f"{count:,} of {counted(total, 'row')} ({count / total:.1%})"
        if strict or count > TOLERANCE * total:
            rule = f"at most {TOLERANCE:.0%} may be set aside"
            if strict:
                rule = f"{setting('strict', True)} allows none"
            raise InputError(f"{example}\n{share} cannot be used, and {rule}. {mend}")
        notes.append(f"{share} set aside, such as {example}")
        reasons = {row: reason(row) for rows, reason, _ in self._faults for row in rows}
        return [reasons[row] for row in sorted(reasons)]


def rejected_rows(fields: pd.DataFrame, lines: np.ndarray, reasons: list[str]) -> pd.DataFrame:
    """The table of rows set aside, with their fields as text."""
    columns: dict[str, Any] = {"line": lines, "reason": pd.Series(reasons, dtype=str)}
    for name, cells in fields.items():
        columns[_free(str(name), columns)] = strings(cells).to_pandas()
    return pd.DataFrame(columns)


def optional_column(grid: Grid, given: str | bool | None, default: str, option: str) -> str | None:
    """The column that was named, or else the one of the default name if there is one."""
    if given is False or (given is None and not matching(grid.frame, default)):
        return None
    return grid.column(default if given is None else given, option)


def require_distinct(grid: Grid, roles: Mapping[str, str | None]) -> None:
    """Refuse one column in two roles."""
    for column in filter(None, roles.values()):
        if len(both := [role for role in roles if roles[role] == column]) > 1:
            raise InputError(
                f'{grid.name}: "{column}" is named as both {both[0]} and {both[1]}. '
                "Name a column for each."
            )


def identifiers(cells: pd.Series) -> pd.Series:
    """Identifiers as text; a spelling of missing is no identifier."""
    text = labels(cells)
    return text.mask(text.isin(["NULL", "null", "NA", "N/A", "n/a", "#N/A", "nan", "None", "-"]))


def money(grid: Grid, column: str, used: np.ndarray, strict: bool) -> np.ndarray:
    """A column that must be numbers. A few cells that are not count as missing, with a warning."""
    numbers = grid.numbers(column)
    numbers.unreadable[:] = (numbers.unreadable | np.isinf(numbers.values)) & used
    if numbers.unreadable.any():
        found = grid.unreadable(column, int(numbers.unreadable.argmax()), numbers)
        if strict or numbers.unreadable.sum() > TOLERANCE * used.sum():
            raise InputError(f"{found} Correct such cells or leave them blank.")
        grid.notes.append(f"{found} Their rows are kept, with the value missing.")
    if len(numbers.currencies) > 1:
        grid.notes.append(
            f'"{column}" mixes {" and ".join(numbers.currencies)}. Nothing was converted.'
        )
    return np.where(numbers.unreadable, np.nan, numbers.values)


def assemble(
    grid: Grid,
    roles: Mapping[str, str | None],
    values: dict[str, Any],
    categorical: Iterable[str],
    kept: np.ndarray,
    spared: Sequence[str] = (),
) -> pd.DataFrame:
    """The kept rows: the columns with a role under its name, then the rest under their own.

    Of the rest, one that is named like a role is renamed, unless it is `spared`.
    """
    columns = dict(values)
    reserved = set(map(fold, roles))
    for name, cells in other_columns(grid, filter(None, roles.values()), categorical).items():
        if fold(name) in reserved and name not in spared:
            renamed = _free(name, [name, *columns, *grid.frame])
            grid.notes.append(f'The column "{name}" was not chosen, and is kept as "{renamed}".')
            name = renamed
        columns[name] = cells
    frame = pd.DataFrame(columns, copy=False)
    return frame if kept.all() else frame[kept].reset_index(drop=True)


def timestamps(days: np.ndarray) -> np.ndarray:
    """Days in the unit that pandas gives to dates."""
    return days.astype("M8[us]")


def _free(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    while name in taken:
        name += " (file)"
    return name
