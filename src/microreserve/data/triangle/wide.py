"""From a table on a sheet to a row for each of its cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from microreserve.data.files.columns import cell_text, matching, quoted
from microreserve.data.files.grid import Grid
from microreserve.data.triangle.labels import (
    PRIOR,
    bare,
    is_beside,
    is_dated,
    iso_dates,
    lag,
    period_ends,
)
from microreserve.data.triangle.sheet import CODE, Sheet, Table
from microreserve.errors import InputError

_DEVELOPMENT = re.compile(r"\W*(dev|lag|age|delay)[^\\/]*([\\/].*)?", re.IGNORECASE)


def long_form(
    sheet: Sheet, table: Table, wanted: Mapping[str, str], date_format: str | None
) -> Grid:
    """The columns `origin`, `development` and `value`, and those of `wanted` that are there.

    `wanted` maps new names to the sheet's own, for what is known of each origin.
    """
    down = np.array([bare(cell) or None for cell in sheet.text[table.rows, table.stub]])
    values = _values(sheet, table, table.rows)
    row, column = (index.ravel() for index in np.indices(values.shape))
    frame = pd.DataFrame(
        {
            "origin": down[row],
            "development": np.array(list(table.periods.values()))[column],
            "value": values.ravel(),
        }
    )
    lines = sheet.grid.lines[table.rows][row]
    grid = replace(sheet.grid, frame=frame, lines=lines, faults={}, short=(), repeated=())
    across = _origins_are_across(grid, table, date_format)
    if across:
        frame[["origin", "development"]] = frame[["development", "origin"]]
    columns = {place: name for place, name in table.names.items() if place != table.stub}
    rows = {place: sheet.text[place, table.stub] for place in sorted(table.beside)}
    for key, name in wanted.items():
        known = rows if across and name not in sheet.by else columns
        for place in [place for place in known if matching([known[place]], name)][:1]:
            if known is rows:
                frame[key] = _values(sheet, table, [place])[0, column]
            else:
                frame[key] = sheet.cells[table.rows, place][row]
            del known[place]
    left_out = [name or f"the row on {sheet.line(place)}" for place, name in rows.items()]
    note_left_out(grid, left_out + _unused(sheet, table, columns))
    return grid


def note_left_out(grid: Grid, names: Sequence[str]) -> None:
    """Tell the user of rows and columns that are no part of the triangle."""
    if names:
        listed = ", ".join(map(quoted, dict.fromkeys(names)))
        prior = " So the reserve has nothing for prior years." * bool(PRIOR.search(listed))
        verb = "is" if len(set(names)) == 1 else "are"
        grid.notes.append(f"{grid.name}: {listed} {verb} left out of the triangle.{prior}")


def _spans(sheet: Sheet, table: Table) -> list[list[int]]:
    """The columns under each period: more than one where currency signs have their own."""
    width = np.diff(list(table.periods)).min()
    return [
        [
            place
            for place in range(start, min(start + width, sheet.text.shape[1]))
            if bare(table.names.get(place, "")) in ("", label)
        ]
        for start, label in table.periods.items()
    ]


def _values(sheet: Sheet, table: Table, rows: Sequence[int]) -> np.ndarray:
    values = np.full((len(rows), len(table.periods)), None, object)
    for column, span in enumerate(_spans(sheet, table)):
        for index, place in np.argwhere(sheet.text[np.ix_(rows, span)] != ""):
            cell = sheet.cells[rows[index], span[place]]
            if values[index, column] not in (None, cell):
                raise InputError(
                    f"{sheet.grid.place(rows[index])} has two values under "
                    f"{quoted(table.periods[span[0]])}. Give each column a header."
                )
            values[index, column] = cell
    return values


def _unused(sheet: Sheet, table: Table, columns: Mapping[int, str]) -> list[str]:
    """The other columns that hold anything. One that may be a development is refused."""
    used = {place for span in _spans(sheet, table) for place in span}
    first, names = min(table.periods), []
    for place, name in columns.items():
        cells = [cell for cell in sheet.text[table.rows, place] if cell]
        counts = [cell.rstrip(".") for cell in cells[:3]] in (["1", "2", "3"], ["2", "3", "4"])
        if place in used or counts or all(map(CODE.fullmatch, cells)):
            continue
        if place >= first - 1 and not is_beside(name, table.periods[first]):
            raise InputError(
                f"{sheet.grid.name}: the column {quoted(name)} is not a period like the others. "
                "Label it as they are, or remove it."
            )
        if place > first and not name and len(cells) < len(table.rows):
            row = next(row for row in table.rows if sheet.text[row, place])
            raise InputError(
                f"{sheet.grid.place(row)} has a value under no header. Head its column or remove "
                "it; a number that holds the separator needs quotation marks."
            )
        if name != table.names[table.stub] or not name:
            names.append(name or f"column {place + 1}")
    return names


def _origins_are_across(grid: Grid, table: Table, date_format: str | None) -> bool:
    """Whether the table's columns are the origins, and its rows the developments."""
    frame = grid.frame
    down = frame["origin"].dropna().unique()
    if not table.is_dated:
        named = _DEVELOPMENT.fullmatch(table.names[table.stub])
        ages = [list(map(lag, down)) == [x * (k + 1) for k in range(len(down))] for x in (3, 6, 12)]
        return (bool(named) or any(ages)) and not any(
            is_dated(x) or (lag(x) or 0) < 0 for x in down
        )
    filled = np.array([bool(re.search("[1-9]", cell_text(cell))) for cell in frame["value"]])
    across = _times(grid, "development", date_format)[filled]
    if 2 * sum(is_dated(label) or (lag(label) or 0) < 0 for label in down) >= len(down):
        return bool(np.nansum(_times(grid, "origin", date_format)[filled] - across) > 0)
    # Origins have fewer cells the later they are, and evaluations more.
    return bool(len(across) and across.mean() <= np.unique(across).mean() + 1e-9)


def _times(grid: Grid, column: str, date_format: str | None) -> np.ndarray:
    """When each cell's label starts, or else its number."""
    labels = iso_dates(grid.frame[column].fillna(""), date_format, grid)
    dated = [label for label in labels.unique() if is_dated(label)]
    ends, months = period_ends(dated)
    times = {label: lag(label) for label in labels.unique()}
    times |= dict(zip(dated, ends - months, strict=True))
    return labels.map(times).to_numpy(float, na_value=np.nan)
