"""Files of triangles, long or wide, as one row for each cell; and tables of factors."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from microreserve.data.files.columns import flags, labels, matching, quoted, spelt_twice, strings
from microreserve.data.files.dates import parse_dates, possible
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.numbers import MISSING
from microreserve.data.triangle_labels import origin_periods
from microreserve.errors import InputError

_ORIGINS = ("origin", "origin year", "origin period", "accident year", "accident period")
_DEVELOPMENTS = (
    "development",
    "development lag",
    "development period",
    "development year",
    "dev",
    "lag",
    "age",
    "valuation",
)
_NUMBER = re.compile(r"[^\W\d]*[ _.]*(\d{1,4})(?:[.,]0+)?\s*[^\W\d]*")  # 3, "Dev 3" or "36 months"
_DATE = re.compile(r"\d{1,4}\W{1,2}\w{1,9}\W{1,2}\d{2,4}|^\d{5}$|^\d{8}$|[a-z]{3} \d\d?, \d{4}")


class TriangleCells(NamedTuple):
    """A file's cells, blank ones included.

    `frame` has `row` (of `grid`), `origin`, `development`, `value` and perhaps `exposure`. A
    development is a number as written, or if `dated` the end of a period in months from 1970.
    """

    grid: Grid
    frame: pd.DataFrame
    keys: list[pd.Series]  # the groups' labels, for each row of `frame`
    incremental: bool | None  # None if the file does not say
    dated: bool


def read_cells(
    source: Source,
    *,
    origin: str | None,
    development: str | None,
    value: str | None,
    exposure: str | None,
    incurred: str | None,
    by: Sequence[str],
    date_format: str | None,
    **reading: Any,
) -> TriangleCells:
    """Read the long form if there is a development column, and otherwise the wide form."""
    if isinstance(source, pd.DataFrame) and all(_is_development(str(c)) for c in source.columns):
        source = source.rename_axis(
            ["origin"] if source.index.names == [None] else source.index.names
        )
    expect = [origin or "origin", development or "development", value or "cumulative", "exposure"]
    grid = read_grid(source, expect=[*expect, "incremental", *by], **reading)
    grid.require_whole_rows()
    keys = [grid.column(name, "--by") for name in by]
    exposure = _named(grid, exposure, ("exposure",), "--exposure")
    development = _named(grid, development, _DEVELOPMENTS, "--development")
    origin = _named(grid, origin, _ORIGINS, "--origin")
    others = [name for name in grid.frame if name not in (*keys, exposure, origin)]
    wide = [name for name in others if _is_development(name)]
    if len(wide) > 1 and value is None:
        origin, incremental = origin or others[0], None
        if origin in wide:
            raise InputError(f"{grid.name}: a wide triangle needs its origins in the first column.")
        if ignored := [quoted(name) for name in others if name not in (origin, *wide)]:
            grid.notes.append(f"{grid.name}: {', '.join(ignored)} is no development; left out.")
        columns, stages = wide, pd.Series(np.tile(wide, len(grid.frame)))
    else:
        origin = origin or grid.column("origin", "--origin")
        development = development or grid.column("development", "--development")
        value = _named(grid, value, ("cumulative", "incremental"), "--value")
        columns, stages = (
            [value or grid.column("cumulative", "--value")],
            _filled(grid, development),
        )
        stated = [name for name in ("cumulative", "incremental") if matching(columns, name)]
        incremental = stated == ["incremental"] if stated else None
    rows = np.repeat(np.arange(len(grid.frame)), len(columns))
    numbers = grid.strict_numbers(*columns, *([exposure] if exposure else []))
    frame = pd.DataFrame({"row": rows, "value": numbers[:, : len(columns)].ravel()})
    frame["origin"] = _origins(grid, origin, date_format).to_numpy()[rows]
    frame["development"], dated = _developments(grid, stages, rows, date_format)
    if incurred:
        frame["incurred"] = grid.strict_numbers(grid.column(incurred, "--incurred"))[rows, 0]
    if exposure:
        frame["exposure"] = numbers[rows, -1]
    groups = [_filled(grid, key).take(rows).reset_index(drop=True) for key in keys]
    for key, group in zip(keys, groups, strict=True):
        grid.notes += spelt_twice(key, group.unique())
    return TriangleCells(grid, frame, groups, incremental, dated)


def read_factors(source: Source, by: Sequence[str] = ()) -> dict[tuple[str, ...], np.ndarray]:
    """Each group's `factor` column, in the order of `development`; without groups, under ()."""
    grid = read_grid(source, expect=("development", "factor"))
    grid.require_whole_rows()
    development, factor = grid.strict_numbers(grid.column("development"), grid.column("factor")).T
    for row in np.flatnonzero(~(factor > 0)):
        raise InputError(f'{grid.place(row)}: "factor" must be a positive number.')
    grouped = any(matching(grid.frame, name) for name in by)
    keys = [_filled(grid, grid.column(name)) for name in by if grouped]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, *key in zip(range(len(factor)), *keys, strict=True):
        groups.setdefault(tuple(key), []).append(row)
    for rows in groups.values():
        if sorted(development[rows]) != list(range(1, len(rows) + 1)):
            raise InputError(f"{grid.name} needs one row for each development, numbered from 1.")
    return {key: factor[rows][development[rows].argsort()] for key, rows in groups.items()}


def _origins(grid: Grid, column: str, date_format: str | None) -> pd.Series:
    """The labels; one that is unlike the rest would become an origin of its own."""
    text = _iso_dates(grid, _filled(grid, column), date_format)
    timed = {each: each.isdecimal() or origin_periods([each]) is not None for each in text.unique()}
    dated = text.map(timed).to_numpy(bool)
    stray = (
        ~dated if dated.mean() > 0.5 else flags(pc.match_substring_regex(strings(text), MISSING))
    )
    for row in np.flatnonzero(stray):
        raise InputError(
            f'{grid.place(row)}: "{column}" has {quoted(text.iloc[row])}, which is not an origin '
            "like the others. Correct it, or remove the row."
        )
    return text


def _named(grid: Grid, given: str | None, usual: Sequence[str], option: str) -> str | None:
    """The column that the user names, or else the first of the usual names that is there."""
    found = [given] if given else [name for name in usual if matching(grid.frame, name)]
    return grid.column(found[0], option) if found else None


def _filled(grid: Grid, column: str) -> pd.Series:
    text = labels(grid.frame[column])
    for row in np.flatnonzero(text.isna()):
        raise InputError(f'{grid.place(row)}: "{column}" is empty. Fill it in on every row.')
    return text


def _is_development(header: str) -> bool:
    if header.casefold().startswith(("column ", "unnamed")):
        return False
    return bool(_NUMBER.fullmatch(header) or _DATE.search(header) or origin_periods([header]))


def _iso_dates(grid: Grid, text: pd.Series, date_format: str | None) -> pd.Series:
    """Labels that are dates, in ISO form; any other labels as they are."""
    distinct = text.unique()
    dated = sum(bool(_DATE.search(label.casefold())) for label in distinct)
    if 2 * dated <= len(distinct):
        return text
    dates = parse_dates([text], date_format, lambda row: grid.place(row % len(grid.frame)))
    for row in np.flatnonzero(~possible(dates.days[0])):
        raise InputError(f"{grid.name}: {quoted(text.iloc[row])} is not a date like the others.")
    grid.notes += dates.notes
    return pd.Series(dates.days[0].astype(str))


def _developments(
    grid: Grid, text: pd.Series, rows: np.ndarray, date_format: str | None
) -> tuple[np.ndarray, bool]:
    codes, distinct = pd.factorize(_iso_dates(grid, text, date_format))
    if (periods := origin_periods(distinct)) is not None:
        return (periods.starts.astype(int) + periods.months)[codes], True
    numbers = []
    for code, label in enumerate(distinct):
        if not (match := _NUMBER.fullmatch(label)):
            raise InputError(
                f"{grid.place(rows[np.argmax(codes == code)])}: the development {quoted(label)} "
                "should be a whole number of periods or months, or the date at a period's end."
            )
        numbers.append(int(match[1]))
    return np.array(numbers)[codes], False
