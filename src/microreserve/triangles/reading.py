"""From a file's cells to triangles."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.files.columns import quoted
from microreserve.data.files.dates import parse_date
from microreserve.data.files.grid import Source
from microreserve.data.triangle.by_date import are_scattered
from microreserve.data.triangle.calendar import SLACK, Calendar, Given, valued_at
from microreserve.data.triangle.cells import Cells, read_cells
from microreserve.data.triangle.labels import day_of, month_number
from microreserve.data.triangle.resolve import resolve
from microreserve.data.triangle.titles import says_incremental
from microreserve.errors import InputError, MicroreserveWarning, setting
from microreserve.triangles.assembly import assemble, either_kind
from microreserve.triangles.triangle import Key, grain_months


def read_triangle(
    source: Source,
    *,
    origin: str | None = None,
    development: str | None = None,
    value: str | None = None,
    exposure: str | None = None,
    incurred: str | None = None,
    loss_ratio: str | None = None,
    incremental: bool | None = None,
    by: str | Sequence[str] = (),
    valuation: object = None,
    year_end: int | None = None,
    development_grain: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a `Triangle` in long or wide form; with `by`, a dict of them, keyed by tuples of labels.

    Args:
        source: A path, an open file or a DataFrame.
        origin, development, value: Their columns, if these do not have usual names. On a sheet of
            several tables, `value` is words from the title of one.
        exposure, loss_ratio: Columns with each origin's premium and expected loss ratio.
        incurred: The column, or the table, of paid plus case reserves.
        incremental: Whether the values are, if the file does not say.
        by: Columns that name the triangles.
        valuation: Drops later cells. In a file without evaluation dates it dates the last
            diagonal, which then may cover part of its period.
        year_end: The month, from 1 to 12, in which the origin years end.
        development_grain: "year", "quarter" or "month", if the labels do not show it.
        date_format, decimal, encoding, sheet: As for `read_claims`.

    >>> table = pd.DataFrame({"AY": [2023, 2024], "Dec-23": [100, None], "Dec-24": [150, 120]})
    >>> triangle = read_triangle(table)
    >>> triangle.ages, triangle.latest.tolist()
    ([12, 24], [150.0, 120.0])
    """
    by = [by] if isinstance(by, str) else list(by)
    if year_end not in (None, *range(1, 13)):
        raise InputError(f"{setting('year_end')} is a month from 1 to 12, not {year_end!r}.")
    columns = {"origin": origin, "development": development, "value": value}
    columns |= {"exposure": exposure, "incurred": incurred, "loss_ratio": loss_ratio}
    cells = read_cells(
        source, columns, by, date_format, decimal=decimal, encoding=encoding, sheet=sheet
    )
    given = Given(
        None if valuation is None else month_number(_day(valuation)),
        None if development_grain is None else grain_months(development_grain),
        year_end,
        _said_incremental(cells, incremental),
    )
    if are_scattered(cells.frame["development"]):
        given = _as_payments(cells, given)
    groups = dict(list(cells.frame.groupby(cells.keys, sort=False))) if by else {(): cells.frame}
    groups = {key: _marked_live(frame) for key, frame in groups.items()}
    named = not cells.wide and says_incremental(cells.headers["value"]) is not None
    firm = incremental is not None or named or given.payments
    triangles, notes = {}, cells.grid.notes
    for key, calendar in _calendars(cells, groups, given).items():
        own = list(calendar.notes)
        with _naming(cells, key):
            triangles[key] = assemble(cells, groups[key], calendar, given.incremental, firm, own)
        notes += [f"{', '.join(key)}: {note}" if key else note for note in own]
    for note in dict.fromkeys(notes):
        warnings.warn(note, MicroreserveWarning, stacklevel=2)
    return triangles if by else triangles[()]


def _day(valuation: object) -> pd.Timestamp:
    text = str(valuation)
    return parse_date(f"{text}-12-31" if len(text) == 4 else valuation, "The valuation")


@contextmanager
def _naming(cells: Cells, key: Key) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{', '.join([cells.grid.name, *key])}: {error}") from None


def _marked_live(frame: pd.DataFrame) -> pd.DataFrame:
    """With `live` for the cells that show a period to be past: a zero may stand for the future."""
    values = frame.filter(["value", "incurred"])
    live = (values.fillna(0) != 0).any(axis=1)
    return frame.assign(live=live if live.any() else values.notna().any(axis=1))


def _said_incremental(cells: Cells, told: bool | None) -> bool | None:
    """What the user says, or else the header, or else the title."""
    header = cells.headers["value"]
    named = says_incremental(header)
    if told is None:
        return says_incremental(cells.title) if named is None else named
    if named not in (None, told):
        kinds = ("cumulative", "incremental")
        clash = f"{cells.grid.name} names its values {kinds[not told]}, and they were said to be "
        if header.casefold() in kinds:
            raise InputError(f"{clash}{kinds[told]}. Leave that out, or rename the column.")
        cells.grid.notes.append(f"{clash}{kinds[told]}. They were read as {kinds[told]}.")
    return told


def _as_payments(cells: Cells, given: Given) -> Given:
    """Prepare cells whose dates keep to no one day of the month. Accident days become years."""
    frame, name = cells.frame, cells.grid.name
    in_order = frame.sort_values("development").groupby([*cells.keys, "origin"])["value"]
    if given.incremental is False:
        raise InputError(
            f"{name}: cumulative values need evaluation dates that are a month, a quarter or a "
            "year apart. These dates are scattered, like those of payments."
        )
    if given.incremental is None and not (in_order.diff() < 0).any():
        raise InputError(
            f"{name}: the dates are scattered, like those of payments. {either_kind()}"
        )
    last = frame["development"].max()
    if (given.valuation or 0) > month_number(pd.Timestamp(last)) + 12:
        raise InputError(f"{name}: the last payment, on {last}, is long before the valuation.")
    if are_scattered(frame["origin"]):
        days = pd.to_datetime(frame["origin"])
        frame["origin"] = (days.dt.year + (days.dt.month > (given.year_end or 12))).astype(str)
    return given._replace(incremental=True, payments=True)


def _calendars(cells: Cells, groups: dict[Key, pd.DataFrame], given: Given) -> dict[Key, Calendar]:
    """Each triangle's calendar at the valuation. Small ones follow the largest where in doubt."""
    found: dict[Key, Calendar] = {}
    for key in sorted(groups, key=lambda key: -len(groups[key])):
        with _naming(cells, key):
            if not groups[key]["live"].any():
                raise InputError("There are no values.")
            found[key] = resolve(groups[key], given)
        given = given._replace(usual_step=given.usual_step or found[key].step)
    ends = {key: found[key].evaluation for key in groups}
    latest = max(filter(None, ends.values()), default=None)
    calendars = {}
    for key, end in ends.items():
        calendar: Calendar | None = found[key]
        if end is not None and latest is not None and end < latest - SLACK:
            calendar = _lagging(found[key], latest, given)
        if calendar is not None and given.valuation is not None:
            with _naming(cells, key):
                calendar = valued_at(calendar, given.valuation)
        if calendar is not None:
            calendars[key] = calendar
    if not calendars:
        raise InputError(f"{cells.grid.name} has no diagonal that ends by the valuation date.")
    for key in groups.keys() - calendars.keys():
        cells.grid.notes.append(f"{quoted(', '.join(key))} starts after the valuation; left out.")
    return calendars


def _lagging(calendar: Calendar, latest: float, given: Given) -> Calendar:
    """A triangle that ends before the file does: if it lists increments, it has had none since."""
    end = calendar.evaluation
    assert end is not None and calendar.step is not None
    if given.incremental and calendar.part == 1:
        steps = (latest - end) / calendar.step
        whole = int(np.ceil(steps - SLACK / calendar.step))
        part = 1.0 if abs(steps - whole) * calendar.step < SLACK else steps % 1
        return replace(calendar, last=calendar.last + whole, part=part)
    if given.valuation is not None and given.valuation < end + SLACK:
        return calendar
    note = f"It ends on {day_of(end):%Y-%m-%d}, and others run to {day_of(latest):%Y-%m-%d}."
    return replace(calendar, notes=[*calendar.notes, note])
