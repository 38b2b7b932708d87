"""Files of triangles, long or wide, as one row for each cell."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from microreserve.data.files.columns import cell_text, labels, matching, quoted, spelt_twice
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.layout import is_value
from microreserve.data.files.numbers import MISSING
from microreserve.data.files.unpack import read_stream, refusing
from microreserve.data.triangle.labels import PRIOR, bare, is_dated, is_period, iso_dates, lag
from microreserve.data.triangle.sheet import Sheet
from microreserve.data.triangle.titles import says_incremental, says_measure
from microreserve.data.triangle.wide import long_form, note_left_out
from microreserve.errors import InputError, setting

_PERIODS = ("year", "period", "quarter", "month", "date")
_ORIGINS = (
    "origin",
    *(f"{x} {y}" for x in ("origin", "accident", "loss", "underwriting") for y in _PERIODS),
    *("occurrence year", "policy year", "ay", "uy", "uwy"),
)
_DEVELOPMENTS = (
    *("development", "development lag", "development period", "development year"),
    *("dev", "lag", "age", "valuation", "evaluation", "as of", "as at", "development months"),
    *(f"{x} {y}" for x in ("development", "dev", "valuation", "evaluation") for y in _PERIODS),
    *(f"{x} {y}" for x in ("calendar", "payment", "paid", "transaction") for y in _PERIODS),
)
_CROSSED = r"(?i)[. ]*x[x. ]*|\*+"  # Schedule P crosses out the cells before an origin
_DASH = r"[A-Z]{0,2}[$€£¥]?\s*[-\u2013\u2014\u2212]+\s*[$€£¥]?|(?i:nil)"
_TOTAL = re.compile(r"(grand )?total|all( lines)?", re.IGNORECASE)


class Cells(NamedTuple):
    """A file's cells, blank ones included.

    `frame` has the cell's `line`, its labels `origin` and `development`, and its `value`, which is
    NaN for a `dash`, for a blank and for a cell marked as `unknown`. It may have `incurred`,
    `exposure` and `loss_ratio`.
    """

    grid: Grid
    frame: pd.DataFrame
    keys: list[pd.Series]  # the groups' labels, for each row of `frame`
    headers: dict[str, str]  # of `value` and `incurred`: a column's name, or a table's title
    title: str  # the words above the table, and its sheet's name
    wide: bool


def read_cells(
    source: Source,
    columns: Mapping[str, str | None],
    by: Sequence[str],
    date_format: str | None,
    **reading: Any,
) -> Cells:
    """Read the long form if it has columns of origins and developments, or else a wide table."""
    named = {key: name for key, name in columns.items() if name is not None}
    expect = [*({"origin": "origin", "development": "development"} | named).values(), *by]
    grid, whole = _grids(source, [*expect, "accident year", "development year"], reading)
    origin = named.get("origin") or _usual(grid, _ORIGINS)
    development = named.get("development") or _usual(grid, _DEVELOPMENTS)
    if not _is_long(grid, origin, development):
        sheet = Sheet(whole, named.get("origin"), by)
        if sheet.tables:
            return _from_sheet(sheet, named, date_format)
    grid.require_whole_rows()
    named |= {"origin": origin or "origin", "development": development or "development"}
    if "exposure" not in named and matching(grid.frame, "exposure"):
        named["exposure"] = "exposure"
    named["value"] = named.get("value") or _value_column(grid, [*named.values(), *by])
    found = grid.columns(named, by)
    above = whole.frame[whole.lines < grid.lines[0]].iloc[:-1].to_numpy().ravel()
    title = ", ".join(filter(None, map(cell_text, [*above, grid.sheet])))
    headers = {key: name for key, name in found.items() if key in ("value", "incurred")}
    frame, keys = _checked(grid, found, [grid.column(name) for name in by], date_format)
    frame["unknown"] = frame["value"].isna() & ~frame["dash"]
    return Cells(grid, frame, keys, headers, title, wide=False)


def _grids(source: Source, expect: list[str], reading: Mapping[str, Any]) -> tuple[Grid, Grid]:
    """The table under its header, and the whole sheet with its titles."""
    if isinstance(source, pd.DataFrame) and all(is_period(cell_text(x)) for x in source.columns):
        unnamed = source.index.names == [None]
        source = source.rename_axis("origin") if unnamed else source
    if hasattr(source, "read") and not isinstance(source, pd.DataFrame):  # it is read twice
        name = str(getattr(source, "name", "file"))
        with refusing(name, "a table"):
            source = io.BytesIO(read_stream(source, name))  # type: ignore[arg-type]
        source.name = name
    grid = read_grid(source, expect=expect, **reading)
    if isinstance(source, io.BytesIO):
        source.seek(0)
    typed = isinstance(source, pd.DataFrame) or (grid.unit == "row" and not grid.sheet)
    if not typed:
        return grid, read_grid(source, expect=expect, headed=False, **reading)
    frame = pd.DataFrame([list(grid.frame), *grid.frame.astype(object).to_numpy()], dtype=object)
    return grid, replace(grid, frame=frame, lines=np.append(0, grid.lines))


def _usual(grid: Grid, names: Sequence[str]) -> str | None:
    return next((name for name in names if matching(grid.frame, name)), None)


def _is_long(grid: Grid, origin: str | None, development: str | None) -> bool:
    """Whether both columns are there, and "Development" is no title over a row of periods."""
    if not (matching(grid.frame, origin) and (found := matching(grid.frame, development))):
        return False
    after = list(grid.frame)[list(grid.frame).index(found[0]) + 1 :]
    return grid.frame.shape[1] > 2 and not (after and re.search(r"\bcolumn \d+\)?$", after[0]))


def _value_column(grid: Grid, taken: Sequence[str]) -> str:
    """The column of a usual name, or the only one of numbers, or the only paid one or amount."""
    free = [
        name
        for name, column in grid.frame.items()
        if not matching([*taken, *_ORIGINS, *_DEVELOPMENTS], name)
        and not re.match(r"column \d|unnamed", str(name).casefold())
        and any(is_value(cell_text(cell)) for cell in column[:50])
    ]
    paid = [name for name in free if says_measure(str(name)) == "paid"]
    plain = matching(free, "amount") + matching(free, "value")
    only = next((str(each[0]) for each in (free, paid, plain) if len(each) == 1), "cumulative")
    return _usual(grid, ("cumulative", "incremental")) or only


def _from_sheet(sheet: Sheet, named: Mapping[str, str], date_format: str | None) -> Cells:
    lone = len(sheet.tables) == 1 and "incurred" not in named
    table = sheet.choose(None if lone else named.get("value"), "value")
    headers = {"value": table.title}
    if lone and "value" in named:  # it can only say what the table holds
        sheet.choose(named["value"], "value")
    given = {key: named[key] for key in ("exposure", "loss_ratio") if key in named}
    groups = {f"by {name}": name for name in sheet.by}

    def cells(grid: Grid, required: Mapping[str, str]) -> tuple[pd.DataFrame, list[pd.Series]]:
        for key in required.keys() - set(grid.frame):
            option = setting(key.split()[0])
            raise InputError(f"{grid.name} has no column {quoted(required[key])}, for {option}.")
        found = {name: name for name in grid.frame if name not in groups}
        return _checked(grid, found, list(groups), date_format)

    grid = long_form(sheet, table, {"exposure": "exposure"} | given | groups, date_format)
    frame, keys = cells(grid, given | groups)
    if "incurred" in named:
        other = sheet.choose(named["incurred"], "incurred")
        if other is table:
            raise InputError(f"{setting('incurred')} needs a second table, beside the paid one.")
        headers["incurred"] = other.title
        second = cells(long_form(sheet, other, groups, date_format), groups)[0]
        places = ["origin", "development"]
        second = second.drop_duplicates(places).rename(columns={"value": "incurred"})
        frame = frame.merge(second[[*places, "incurred"]], "left", places)
        grid.notes[:] = [note for note in grid.notes if "tables. The one from" not in note]
    said = says_incremental(table.title) is not None or says_measure(table.title) is not None
    return Cells(grid, frame, keys, headers, "" if said else sheet.grid.sheet, wide=True)


def _checked(
    grid: Grid, columns: Mapping[str, str], by: Sequence[str], date_format: str | None
) -> tuple[pd.DataFrame, list[pd.Series]]:
    """The cells' labels and numbers, less any prior years; and their groups' labels."""
    frame = pd.DataFrame({"line": grid.lines})
    for key in ("origin", "development"):
        text = _filled(grid, columns[key])
        frame[key] = iso_dates(text.map({x: bare(x) for x in text.unique()}), date_format, grid)
    prior = [label for label in frame["origin"].unique() if PRIOR.search(label)]
    note_left_out(grid, prior)
    kept = ~frame["origin"].isin(prior)
    _check_origins(grid, frame["origin"][kept], columns["origin"])
    _check_developments(grid, frame["development"][kept])
    amounts = {key: name for key, name in columns.items() if key not in frame}
    text = labels(grid.frame[columns["value"]]).fillna("")
    frame["dash"] = text.isin([x for x in text.unique() if re.fullmatch(_DASH, x)])
    crossed = text.isin([x for x in text.unique() if re.fullmatch(_CROSSED, x)])
    numbers = grid.frame.copy()
    numbers[columns["value"]] = numbers[columns["value"]].mask(frame["dash"] | crossed)
    frame[list(amounts)] = replace(grid, frame=numbers).strict_numbers(*amounts.values())
    frame["unknown"] = frame["value"].isna() & (text != "") & ~frame["dash"] & ~crossed
    keys = [_filled(grid, name)[kept].reset_index(drop=True) for name in by]
    for name, key in zip(by, keys, strict=True):
        grid.notes += spelt_twice(name.removeprefix("by "), key.unique())
        for total in filter(_TOTAL.fullmatch, key.unique() if key.nunique() > 2 else ()):
            grid.notes.append(
                f"If {quoted(total)} adds up the others, the total counts them twice."
            )
    return frame[kept].reset_index(drop=True), keys


def _filled(grid: Grid, column: str) -> pd.Series:
    """A column's labels. A pivot table writes each only once, above a run of blanks."""
    text = labels(grid.frame[column])
    written = pd.DataFrame({"label": text, "line": grid.lines}).drop_duplicates("line")["label"]
    if 2 * written.isna().sum() >= len(written) and not (written == written.shift()).any():
        text = text.ffill()
    for row in np.flatnonzero(text.isna()):
        name = column.removeprefix("by ")
        raise InputError(f'{grid.place(row)}: "{name}" is empty. Fill it in on every row.')
    return text


def _check_origins(grid: Grid, text: pd.Series, column: str) -> None:
    """A label that is unlike the rest would become an origin of its own."""
    timed = text.isin([x for x in text.unique() if x.isdecimal() or is_dated(x)])
    missing = text.str.contains(MISSING.replace(r"\x{2013}\x{2014}", "\u2013\u2014"))
    for row in text.index[~timed if timed.mean() > 0.5 else missing]:
        raise InputError(
            f'{grid.place(row)}: "{column}" has {quoted(text[row])}, which is not an origin '
            "like the others. Correct it, or remove the row."
        )


def _check_developments(grid: Grid, text: pd.Series) -> None:
    dated = text.isin([label for label in text.unique() if is_dated(label)])
    counted = text.isin([label for label in text.unique() if lag(label) is not None])
    counted &= ~dated | text.str.isdecimal()  # 1825 may be an age in days
    for row in text.index[~dated if dated.mean() > 0.5 else ~counted]:
        raise InputError(
            f"{grid.place(row)}: the development {quoted(text[row])} should be like the others: "
            "a whole number of periods or months, or a date."
        )
