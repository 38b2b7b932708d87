"""Where a triangle's cells lie in time, and which of them a valuation keeps.

Times are in months from the start of 1970. A cell's diagonal is its origin's offset plus its
column, both in development periods.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from microreserve.data.triangle.labels import day_of, is_relative, origin_periods
from microreserve.errors import InputError, setting

SLACK = 0.2  # months: books closed on 27 December, or dated 1 January, end the year
STEPS = (12, 6, 3, 1)  # the months that a development period may have


class Given(NamedTuple):
    """What the user, or the rest of the file, says of the calendar."""

    valuation: float | None = None
    step: int | None = None  # the months in a development period
    year_end: int | None = None
    incremental: bool | None = None
    payments: bool = False  # the dates are those of payments, not of evaluations
    usual_step: int | None = None  # that of the file's other triangles


@dataclass(frozen=True)
class Calendar:
    """Where the cells of one triangle belong."""

    origins: list[str]  # the oldest first
    row: np.ndarray  # of each cell
    column: np.ndarray  # of each cell; negative if it has no place
    offsets: np.ndarray  # of each origin
    last: float  # the last diagonal
    part: float = 1.0  # of its period, that the last diagonal covers
    step: int | None = None  # the months in a development period
    first_age: int | None = None
    origin_months: int | None = None
    first_end: float | None = None  # when diagonal 0 ends
    dated: bool = False  # the file itself gives the evaluation dates
    summed: bool = False  # a cell may have several rows
    is_filled: bool = False  # the future holds zeros or copies
    notes: list[str] = field(default_factory=list)

    @property
    def evaluation(self) -> float | None:
        """When the last diagonal ends."""
        if self.first_end is None or self.step is None:
            return None
        return self.first_end + self.step * (self.last - 1 + self.part)

    @property
    def width(self) -> int:
        """The number of developments up to the last diagonal."""
        return int(self.column[self.offsets[self.row] + self.column <= self.last].max()) + 1

    @property
    def is_square(self) -> bool:
        """Whether even the youngest origin has run to the end."""
        return bool(self.offsets[-1] + self.width - 1 <= self.last)


def slack(step: int) -> float:
    """The months by which an evaluation may miss its diagonal: three weeks, if they are yearly."""
    return max(SLACK, step / 16)


def within_reach(frame: pd.DataFrame, column: np.ndarray, given: Given) -> np.ndarray:
    """The cells' columns, without those that only fill the table after every origin's end."""
    counted = frame["value"].notna() & bool(given.incremental) | frame["live"]
    return np.where(column <= column[counted].max(), column, -1)


def refuse_early(frame: pd.DataFrame, early: np.ndarray) -> None:
    """Refuse a value among the `early` cells, which are dated before their origin."""
    for _, cell in frame[early & frame["live"]].head(1).iterrows():
        raise InputError(
            f"Origin {cell['origin']} has a value at {cell['development']}, before it began. If "
            f"its years do not end in December, give {setting('year_end')}."
        )


def valued_at(calendar: Calendar, now: float) -> Calendar | None:
    """The calendar as it stood then; None if no origin had begun."""
    end, step, day = calendar.evaluation, calendar.step, f"{day_of(now):%Y-%m-%d}"
    if end is None or step is None or calendar.first_end is None:
        if is_relative(calendar.origins[-1]):  # N is the year of the valuation
            return calendar
        if origin_periods(calendar.origins) is None:
            raise InputError("A valuation date needs origins that are years, quarters or dates.")
        raise InputError(
            f"The length of a development is unclear: give {setting('development_grain')}."
        )
    near = slack(step) if calendar.dated else SLACK
    run = (now - calendar.first_end) / step
    last = math.floor(run + near / step)
    if abs(now - end) < near:
        return calendar if calendar.last >= 0 else None
    if now < end and (run - last) * step < near:
        return replace(calendar, last=last, part=1.0) if last >= 0 else None
    undated = not calendar.dated and calendar.part == 1 and not calendar.is_square
    if undated and end - step < now < end:
        return replace(calendar, part=run - last)
    if calendar.dated and last >= 0 and now < end + step - near:
        cut = calendar if now > end else replace(calendar, last=last, part=1.0)
        note = (
            f"No diagonal ends on {day}, so the reserve is as at the last one before it, "
            f"{day_of(cut.evaluation or 0):%Y-%m-%d}."
        )
        return replace(cut, notes=[*cut.notes, note])
    if last < 0:
        return None
    raise InputError(
        f"No diagonal ends on {day}. They end every {step} months, from "
        f"{day_of(calendar.first_end):%Y-%m-%d} to {day_of(end):%Y-%m-%d}: choose one of those "
        f"dates, or give {setting('year_end')} if the years do not end as these dates have it."
    )
