"""The blocks that pages and terminal output are made of. All their text is plain text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from microreserve.text import column_style, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Stat:
    """One headline figure, with a note under it such as its range."""

    label: str
    value: Any
    note: str = ""


@dataclass(frozen=True)
class Headline:
    stats: Sequence[Stat]


@dataclass(frozen=True)
class Heading:
    """Starts a section, and gets a link at the top of the page."""

    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Plot:
    """A figure from `style.new_figure`."""

    figure: Figure
    caption: str = ""


@dataclass(frozen=True)
class Table:
    """A frame, with its index if that is named. With `total`, its last row is set apart.

    `formats` gives columns a format string, such as "{:.1%}"; the others get four figures.
    """

    frame: pd.DataFrame
    caption: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)
    total: bool = False

    def cells(self, most: int) -> Cells:
        """The text of the first rows, and of the total."""
        frame = flat(self.frame)
        omitted = max(0, len(frame) - most)
        if omitted:
            frame = frame.iloc[[*range(most - 1), -1 if self.total else most - 1]]
        columns, numeric = [], []
        for name, column in frame.items():
            values = plain_values(column)
            given = self.formats.get(name)
            style = given.format if given else column_style(name, values)
            columns.append([_cell(each, style) for each in values])
            numeric.append(any(type(each) in (int, float) for each in values))
        names = [printable(name) for name in frame.columns]
        return Cells(names, numeric, list(zip(*columns, strict=True)), omitted)


@dataclass(frozen=True)
class Cells:
    names: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    omitted: int


Block = Headline | Heading | Text | Bullets | Plot | Table


def _cell(value: Any, style: Any) -> str:
    if value is None:
        return "\N{EN DASH}"
    return printable(value) if isinstance(value, str) else style(value)


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a named index turned into columns."""
    return frame.reset_index() if any(name is not None for name in frame.index.names) else frame


def plain_values(column: pd.Series) -> list[Any]:
    """Python's own values, with None for a missing one."""
    values = column.astype(object).where(column.notna(), None)
    return [each.item() if hasattr(each, "item") else each for each in values]
