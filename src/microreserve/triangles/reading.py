"""From a file's cells to triangles."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.files.dates import parse_date
from microreserve.data.files.grid import Grid, Source
from microreserve.data.limits import check
from microreserve.data.triangle import TriangleCells, read_cells
from microreserve.data.triangle_labels import origin_periods
from microreserve.errors import InputError, MicroreserveWarning
from microreserve.triangles.triangle import Triangle, grain_months


def read_triangle(
    source: Source,
    *,
    origin: str | None = None,
    development: str | None = None,
    value: str | None = None,
    exposure: str | None = None,
    incurred: str | None = None,
    incremental: bool | None = None,
    by: str | Sequence[str] = (),
    valuation: object = None,
    development_grain: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a `Triangle` in long or wide form; with `by`, a dict of them, keyed by tuples of labels.

    The first five options name columns. `incremental` says whether the values are, where the
    column's name does not. `valuation` drops later cells; if it falls within the last diagonal,
    that diagonal is taken to cover only part of its period.
    """
    by = [by] if isinstance(by, str) else list(by)
    cells = read_cells(
        source,
        origin=origin,
        development=development,
        value=value,
        exposure=exposure,
        incurred=incurred,
        by=by,
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    if incremental is not None:
        if cells.incremental not in (None, incremental):
            named, told = ("cumulative", "incremental")[:: 1 if incremental else -1]
            raise InputError(
                f"{cells.grid.name} names its values {named}, and they were said to be {told}. "
                "Leave that option out, or rename the column."
            )
        cells = cells._replace(incremental=incremental)
    months = None if development_grain is None else grain_months(development_grain)
    triangles = {}
    for key, frame in cells.frame.groupby(cells.keys, sort=False) if by else [((), cells.frame)]:
        try:
            triangle = _assemble(cells, frame, months, whole=valuation is not None)
            triangles[key] = triangle if valuation is None else _valued_at(triangle, valuation)
        except InputError as error:
            raise InputError(f"{', '.join([cells.grid.name, *key])}: {error}") from None
    for note in dict.fromkeys(cells.grid.notes):
        warnings.warn(note, MicroreserveWarning, stacklevel=2)
    return triangles if by else triangles[()]


def _assemble(
    cells: TriangleCells, frame: pd.DataFrame, months: int | None, whole: bool
) -> Triangle:
    """One group's triangle. With `whole`, the file may hold the future as well."""
    for _, cell in frame[frame.duplicated(["origin", "development"])].head(1).iterrows():
        raise InputError(
            f"{cells.grid.unit} {cells.grid.lines[cell['row']]} repeats a cell of origin "
            f"{cell['origin']}. If the file holds several triangles, name their columns with --by."
        )
    origins = _in_order(frame, cells.grid)
    exposure = _exposure(frame, origins) if "exposure" in frame else None
    frame = frame[frame["value"].notna()]
    if frame.empty:
        raise InputError("There are no values.")
    row, age = pd.Index(origins).get_indexer(frame["origin"]), frame["development"].to_numpy()
    if cells.dated:
        if (periods := origin_periods(origins)) is None:
            raise InputError("Developments that are dates need origins that are years or dates.")
        age = age - periods.starts.astype(int)[row]
        for wrong in np.flatnonzero(age <= 0):
            raise InputError(f"Origin {origins[row[wrong]]} has a value from before it began.")
    column, ages, last_period = _columns(row, age, cells.dated)
    check("rows", len(origins) * (column.max() + 1), "The triangle")
    for empty in np.setdiff1d(np.arange(column.max()), column):
        raise InputError(f"No origin has a value at development {empty + 1}. Check the numbering.")
    table = np.full((len(origins), column.max() + 1), np.nan)
    table[row, column] = frame["value"]
    if not whole:
        _blank_future_zeros(table, cells.grid.notes)
    if ages is None and months is not None:
        ages = [months * (step + 1) for step in range(table.shape[1])]
    numbered = all(label.isdecimal() and str(int(label)) == label for label in origins)
    names = [int(label) for label in origins] if numbered else origins
    incurred = np.full_like(table, np.nan) if "incurred" in frame else None
    if incurred is not None:
        incurred[row, column] = frame["incurred"]
        incurred[np.isnan(table)] = np.nan
    triangle = Triangle(table, names, exposure, ages, last_period, incurred)
    return _cumulated(triangle, cells.incremental)


def _in_order(frame: pd.DataFrame, grid: Grid) -> list[str]:
    """The origins from the oldest: by date, by number, or else by how many cells they have."""
    counts = frame.groupby("origin", sort=False)["value"].count()
    origins = list(counts.index)
    if (periods := origin_periods(origins)) is not None:
        age = periods.starts
    elif all(label.isdecimal() for label in origins):
        age = np.array([float(label) for label in origins])
    else:
        return list(counts.sort_values(ascending=False, kind="stable").index)
    order = np.argsort(age)
    for twin in np.flatnonzero(age[order][1:] == age[order][:-1]):
        rare, usual = counts.iloc[order[twin : twin + 2]].sort_values(kind="stable").index
        line = grid.lines[frame["row"][frame["origin"] == rare].iloc[0]]
        raise InputError(f'{grid.unit} {line} writes origin {usual} as "{rare}". Use one form.')
    return [origins[index] for index in order]


def _exposure(frame: pd.DataFrame, origins: list[str]) -> np.ndarray | None:
    spans = frame.groupby("origin")["exposure"].agg(["min", "max"]).loc[origins]
    for origin, (low, high) in spans[spans["min"] < spans["max"]].iterrows():
        raise InputError(f"Origin {origin} has exposures of {low:g} and {high:g}. Give it one.")
    return None if spans["min"].isna().all() else spans["min"].to_numpy()


def _columns(
    row: np.ndarray, age: np.ndarray, in_months: bool
) -> tuple[np.ndarray, list[int] | None, float]:
    """Each cell's column, the columns' ages if in months, and the last diagonal's part."""
    inner = age < pd.Series(age).groupby(row).transform("max").to_numpy()
    regular = np.unique(age[inner] if len(np.unique(age[inner])) > 1 else age)
    step = max(int(np.gcd.reduce(np.diff(regular), initial=0)), 1)
    if step == 1 and not in_months:
        return age - min(age.min(), 1), None, 1.0
    parts = np.setdiff1d((age - regular[0]) % step, 0)
    if len(parts) > 1:
        raise InputError(f"The developments are {step} apart, but the last ones end unevenly.")
    column = -((regular[0] - age) // step)
    first = int(regular[0] + step * column.min()) or step
    column = column - column.min()
    ages = [first + step * index for index in range(column.max() + 1)]
    known = in_months or step in (3, 6, 12)
    return column, ages if known else None, parts[0] / step if len(parts) else 1.0


def _blank_future_zeros(table: np.ndarray, notes: list[str]) -> None:
    """Spreadsheets often fill the future with zeros."""
    origins, developments = table.shape
    stagger = -(-developments // origins)
    future = np.add.outer(stagger * np.arange(origins), np.arange(developments))
    future = future >= max(origins, developments)
    if future.any() and (table[future] == 0).all():
        table[future] = np.nan
        notes.append("Every cell beyond the last diagonal is zero; they were read as not yet seen.")


def _cumulated(triangle: Triangle, incremental: bool | None) -> Triangle:
    if incremental is None and triangle._mostly_falls:
        raise InputError(
            "Most values fall with development. Say whether they are --incremental or --cumulative."
        )
    if not incremental:
        return triangle
    for cell in np.argwhere(np.isnan(triangle.cumulative) & ~triangle.ahead):
        raise InputError(
            f"{triangle.name(*cell)} has no value, so the later ones cannot be added up. Write 0 "
            "if nothing was paid."
        )
    state = triangle._state()
    state["cumulative"] = triangle.cumulative.cumsum(axis=1)
    if triangle.incurred is not None:
        state["incurred"] = triangle.incurred.cumsum(axis=1)
    return Triangle(**state)


def _valued_at(triangle: Triangle, valuation: object) -> Triangle:
    """The triangle as it stood at the end of that day, or of that year."""
    text = str(valuation)
    day = parse_date(f"{text}-12-31" if len(text) == 4 else valuation, "The valuation")
    now = 12 * (day.year - 1970) + day.month - 1 + day.day / day.days_in_month
    periods, months = origin_periods(triangle.origins), triangle.development_months
    origins, developments = triangle.cumulative.shape
    if periods is None:
        raise InputError("A valuation date needs origins that are years, quarters or dates.")
    square = not triangle.ahead.any()
    if months is None or (square and triangle.ages is None and developments > origins):
        raise InputError("The length of a development is unclear: give --development-grain.")
    ages = triangle.ages or months * np.arange(1, developments + 1)
    ends = np.add.outer(periods.starts.astype(float), ages)
    ends[np.arange(origins), triangle.latest_column] -= months * (1 - triangle.elapsed)
    ends[np.isnan(triangle.cumulative)] = -np.inf
    last, last_period = ends.max(), triangle.last_period
    if last - months < now < last and last_period == 1 and not square:
        last_period, now = 1 - (last - now) / months, last
    elif not np.isclose(ends, now).any():
        span = [
            np.datetime64(round(end), "M") - np.timedelta64(1, "D")
            for end in (ends[ends > -np.inf].min(), last)
        ]
        raise InputError(
            f"No diagonal ends on {day:%Y-%m-%d}. They end every {months} months, from "
            f"{span[0]} to {span[1]}: choose one of those dates as the valuation."
        )
    last_period = last_period if np.isclose(now, last) else 1.0
    return triangle._only(ends <= now + 1e-6, ages=list(ages), last_period=last_period)
