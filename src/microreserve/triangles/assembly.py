"""One triangle from its cells and their calendar."""

from contextlib import suppress

import numpy as np
import pandas as pd

from microreserve.data.files.columns import counted
from microreserve.data.files.dates import parse_date
from microreserve.data.limits import check
from microreserve.data.triangle.calendar import SLACK, Calendar
from microreserve.data.triangle.cells import Cells
from microreserve.data.triangle.labels import day_of, month_number
from microreserve.data.triangle.titles import says_incremental, says_measure, stated_date
from microreserve.errors import InputError, setting, worded
from microreserve.triangles.increments import (
    accumulate,
    before_records,
    dies_away,
    may_be_increments,
    never_falls,
)
from microreserve.triangles.triangle import Triangle


def either_kind() -> str:
    """The advice for values that could be read in both ways."""
    return worded(
        "Say whether they are incremental or cumulative, with incremental=True or False.",
        "Say whether they are --incremental or --cumulative.",
    )


def assemble(
    cells: Cells,
    frame: pd.DataFrame,
    calendar: Calendar,
    incremental: bool | None,
    firm: bool,
    notes: list[str],
) -> Triangle:
    """The triangle of `frame`, one group of the `cells`. What to tell the user joins `notes`.

    `incremental` is `firm` if the user or the column's name says so, and not only a title.
    """
    if calendar.part < 1 and calendar.first_age not in (None, calendar.step):
        raise InputError(
            f"The last diagonal covers part of its period, and the ages start at "
            f"{calendar.first_age} months, so it is unclear which accidents it holds. "
            f"Give {setting('year_end')}, or an earlier {setting('valuation')}."
        )
    tables = _Tables(cells, frame, calendar, notes)
    measure = says_measure(cells.headers["value"]) or says_measure(cells.title)
    _check_kind(tables.of("value"), incremental, measure, firm, notes)
    paid = tables.cumulative("value", bool(incremental))
    incurred = None
    if "incurred" in frame:
        moves = says_incremental(cells.headers["incurred"])
        if moves is None:
            moves = calendar.summed or (bool(incremental) and dies_away(tables.of("incurred")))
        incurred = tables.cumulative("incurred", moves)
    elif measure == "incurred":
        notes.append(
            "The values are incurred, so the reserve is IBNR on incurred, and leaves out the case "
            f"reserves. For the whole reserve read the paid values, with {setting('incurred')}."
        )
    kept = ~(tables.early | ~tables.past).all(axis=1)  # origins that have begun, and are on record
    kept &= np.logical_or.accumulate(~np.isnan(paid).all(axis=1))  # a young line has blank rows
    origins = [label for label, keep in zip(calendar.origins, kept, strict=True) if keep]
    if empty := set(calendar.origins) - set(frame["origin"][frame["live"]]) - set(origins):
        notes.append(f"Origin {min(empty)} has no values up to the last diagonal, so no reserve.")
    numbered = all(label.isdecimal() and str(int(label)) == label for label in origins)
    first, step = calendar.first_age, calendar.step
    triangle = Triangle(
        paid[kept],
        [int(label) for label in origins] if numbered else origins,
        _of_origins(frame, "exposure", origins),
        None if first is None or step is None else first + step * np.arange(paid.shape[1]),
        calendar.part,
        None if incurred is None else incurred[kept],
        _of_origins(frame, "loss_ratio", origins),
    )
    _check_last_diagonal(triangle)
    _check_title_date(cells, calendar, notes)
    kind = f"{'Incremental' if incremental else 'Cumulative'} {measure or 'values'}"
    end = calendar.evaluation
    triangle._describe(kind, None if end is None else day_of(end))
    if calendar.part < 1:
        notes.append(
            f"The last diagonal covers {calendar.part:.0%} of its period, so the reserve is for "
            "the accidents up to its date, and not for all of the last origin."
            + f" If the years end on that date, give {setting('year_end')}."
            * (calendar.origin_months == 12 and not calendar.dated)
        )
    return triangle


def _check_kind(
    values: np.ndarray, incremental: bool | None, measure: str | None, firm: bool, notes: list[str]
) -> None:
    """Refuse values that may be of either kind, or that belie their title."""
    if incremental is None:
        if dies_away(values) if measure == "incurred" else may_be_increments(values):
            raise InputError(f"Many values fall with development. {either_kind()}")
    elif never_falls(values) if incremental else dies_away(values):
        kinds = ("cumulative", "incremental")
        doubt = (
            f"The values are said to be {kinds[incremental]}, but look {kinds[not incremental]}."
        )
        if not firm:
            raise InputError(f"{doubt} {either_kind()}")
        notes.append(doubt)


def _check_last_diagonal(triangle: Triangle) -> None:
    """Increments worked out from a cumulative table take its blank future for a fall to 0."""
    peak = np.nanmax(np.abs(triangle.cumulative), axis=1)
    gone = (np.abs(triangle.latest) < 1e-9 * peak).sum()
    if gone > max(1, len(peak) / 2):
        raise InputError(
            "Most origins fall back to 0 on the last diagonal. If that is the future, blank it."
        )


def _check_title_date(cells: Cells, calendar: Calendar, notes: list[str]) -> None:
    """Warn if the title dates the table within what was read as a whole last diagonal."""
    end, stated = calendar.evaluation, stated_date(f"{cells.headers['value']}, {cells.title}")
    if end is None or stated is None or calendar.dated or calendar.step is None:
        return
    with suppress(InputError):
        day = parse_date(stated, "The title's date")
        if end - calendar.step + SLACK < month_number(day) < end - SLACK:
            notes.append(
                f"The title says {stated}, but the last diagonal was read as whole, to "
                f"{day_of(end):%Y-%m-%d}. If it is not, give {setting('valuation', day)}."
            )


class _Tables:
    """The columns of some cells as tables [origins, developments], up to the last diagonal."""

    def __init__(
        self, cells: Cells, frame: pd.DataFrame, calendar: Calendar, notes: list[str]
    ) -> None:
        self.calendar, self.notes, self.wide = calendar, notes, cells.wide
        check("rows", len(calendar.origins) * calendar.width, "The triangle")
        self.diagonal = calendar.offsets[:, None] + np.arange(calendar.width)
        self.past = self.diagonal <= calendar.last
        self.early = np.zeros_like(self.past)
        frame = frame.assign(row=calendar.row, column=calendar.column)
        placed = frame[
            (frame["column"] >= 0) & frame.filter(["value", "incurred"]).notna().any(axis=1)
        ]
        for line, origin in placed[placed.duplicated(["row", "column"])][["line", "origin"]].values:
            if not calendar.summed:
                raise InputError(
                    f"{cells.grid.unit} {line} repeats a cell of origin {origin}. If the file "
                    f"holds several triangles, name their columns with {setting('by')}."
                )
        ahead = calendar.offsets[calendar.row] + calendar.column > calendar.last
        if calendar.is_filled:
            notes.append("The cells beyond the last diagonal only fill the table; left out.")
        self.frame = frame[frame["column"].between(0, calendar.width - 1) & ~ahead]

    def of(self, name: str) -> np.ndarray:
        """A column's table, NaN where it has no value."""
        table = np.full(self.past.shape, np.nan)
        sums = self.frame.groupby(["row", "column"])[name].sum(min_count=1)
        table[tuple(sums.index.get_level_values(level) for level in (0, 1))] = sums
        return table

    def cumulative(self, name: str, incremental: bool) -> np.ndarray:
        """A column's cumulative values, with its gaps read as the kind of file suggests."""
        table = self.of(name)
        early = before_records(table, self.diagonal, self.past)
        if name == "value":
            self.early = early
        if early.any():
            what = (
                "was estimated, and is part of the latest values" if incremental else "is unknown"
            )
            self.notes.append(
                f"The early calendar periods are missing, from origin {self.calendar.origins[0]} "
                f"on. What was paid in them {what}: to take it as 0 would overstate the reserve."
            )
        table[early] = np.nan
        dash = self.of("dash") > 0
        gaps = self.past & np.isnan(table) & ~early
        if incremental:
            return accumulate(self._with_nil_increments(table, gaps, dash), early)
        nothing_yet = np.nancumsum(np.abs(table), axis=1) == 0
        table[gaps & dash & nothing_yet & ~early.any(axis=1, keepdims=True)] = 0.0
        for column in np.flatnonzero(np.isnan(table).all(axis=0)):
            raise InputError(
                f"No origin has a value at development {column + 1}. Check the labels."
            )
        return table

    def _with_nil_increments(
        self, table: np.ndarray, gaps: np.ndarray, dash: np.ndarray
    ) -> np.ndarray:
        calendar = self.calendar
        unlisted = np.flatnonzero(np.isnan(self.of("dash")).all(axis=0))
        if (calendar.first_age or 0) >= 2 * (calendar.step or 1) or (
            0 in unlisted and not calendar.summed
        ):
            raise InputError("The increments lack the first development, so cannot be added up.")
        for column in unlisted if self.wide else ():
            raise InputError(f"There is no column for development {column + 1}. Check the labels.")
        unknown = self.of("unknown") > 0
        for row, column in np.argwhere(unknown & (gaps | calendar.summed)):
            raise InputError(
                f"Origin {calendar.origins[row]}, development {column + 1} has no value, so the "
                "later ones cannot be added up. Write 0 if nothing was paid."
            )
        if len(absent := np.argwhere(gaps & ~dash)):
            row, column = absent[0]
            self.notes.append(
                f"{'Blank cells' if self.wide else 'Absent rows'} were taken as 0: "
                f"{counted(len(absent), 'cell')}, first origin {calendar.origins[row]}, "
                f"development {column + 1}."
            )
        return np.where(gaps, 0.0, table)


def _of_origins(frame: pd.DataFrame, name: str, origins: list[str]) -> np.ndarray | None:
    """A column that has one value for each origin."""
    if name not in frame:
        return None
    spans = frame.groupby("origin")[name].agg(["min", "max"]).loc[origins]
    for origin, (low, high) in spans[spans["min"] < spans["max"]].iterrows():
        raise InputError(f"Origin {origin} has both {low:g} and {high:g} as its {name}. Give one.")
    return None if spans["min"].isna().all() else spans["min"].to_numpy()
