"""Where the table is on a sheet: its header below any titles, and its foot above any totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from microreserve.data.columns import cell_text, fold
from microreserve.data.numbers import AmbiguousNumberError, looks_like_number, parse_numbers

HEAD = 200  # rows searched for the header
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
_TOTAL = re.compile(
    r"\W*(grand ?|sub-? ?)?(totals?|totaal|totale|totalt|totaux|sum|summe|summa|suma|somme|"
    r"gesamt\w*|insgesamt|razem|celkem|итого|合計|合计)\b(?P<rest>.*)",
    re.IGNORECASE | re.DOTALL,
)


@dataclass
class Cells:
    """The rows below a header, as one format's reader found them."""

    header: list[str]
    columns: list[pd.Series]
    lines: np.ndarray
    separator: str | None = None
    widths: np.ndarray | None = None  # fields in each row of a text file, if they differ
    notes: list[str] = field(default_factory=list)


def named(row: Sequence[str], expect: Sequence[str]) -> int:
    """How many of the expected column names a row holds."""
    return len({fold(cell) for cell in row} & {fold(name) for name in expect}) if expect else 0


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or holds a date."""
    return looks_like_number(cell) or _DATE.search(cell[:200]) is not None


def find_header(rows: Sequence[Sequence[str]], expect: Sequence[str]) -> int:
    """The first row that is as wide as the table; among several, the one with the names."""
    filled = [sum(map(bool, row)) for row in rows]
    used = [i for i, row in enumerate(rows) if filled[i]]
    if not used:
        return 0
    width = sorted(filled[i] for i in used)[len(used) * 3 // 4]
    wide = [i for i in used if 2 * filled[i] > width] or used
    hits = {i: named(rows[i], expect) for i in used[:50] if filled[i] > 1 or i in wide}
    best = max(hits, key=lambda i: (hits[i], filled[i]), default=wide[0])
    if hits.get(best, 0) > 1 or (hits.get(best) and best in wide):
        return best
    for this, below in pairwise(wide[:10]):
        words = not any(map(is_value, rows[below]))
        title = (
            filled[this] < filled[below]
            or below > this + 1
            or any(map(is_value, rows[this]))
            or rows[this][0].startswith("#")
        )
        # A triangle's header is not words, but it may lack only the corner of the row below.
        if not (title and words) and filled[this] + 1 >= filled[below] * (not words) * 0.8:
            return this
    return wide[min(len(wide) - 1, 9)]


def foot(frame: pd.DataFrame) -> list[str]:
    """What each of the last rows is, from the bottom up, while they are totals or remarks."""
    found: list[str] = []
    for row in range(len(frame) - 1, max(len(frame) - 21, 0), -1):
        cells = [cell_text(cell) for cell in frame.iloc[row]]
        if _is_total(frame, row, cells):
            found.append("a totals row")
        elif _is_remark(frame, row, cells):
            found.append("a remark")
        else:
            break
    return found


def _is_new(frame: pd.DataFrame, row: int, place: int) -> bool:
    """Whether a cell is unlike all above it, as a label such as "Total loss" would not be."""
    column = frame.iloc[: row + 1, place]
    return not column.iloc[:-1].isin([column.iloc[-1]]).any()


def _is_remark(frame: pd.DataFrame, row: int, cells: list[str]) -> bool:
    first, filled = cells[0], sum(map(bool, cells))
    sentence = re.search(r"[^\W\d]{3}.*[ :]|\s[^\W\d]{3}|^[#*=-]{1}\D", first[:200]) is not None
    alone = filled == 1 and (len(cells) > 2 or is_value(cell_text(frame.iat[0, 0])))
    pair = filled == 2 < len(cells) and first.endswith(":")
    return sentence and (alone or pair) and _is_new(frame, row, 0)


def _is_total(frame: pd.DataFrame, row: int, cells: list[str]) -> bool:
    words = [i for i, cell in enumerate(cells) if cell and not looks_like_number(cell)]
    if words and (label := _TOTAL.fullmatch(cells[words[0]])):
        if any(_DATE.search(cell) and not looks_like_number(cell) for cell in cells):
            return False
        bare = not re.search(r"\w", label["rest"])
        lone = all(not re.search(r"[^\W\d]{4}", cells[i]) for i in words[1:])
        # "Total" may also be a kind of loss: then it is no first cell, or its row has no gap.
        apart = (bare and not any(cells[: words[0]])) or (lone and not all(cells))
        if apart and _is_new(frame, row, words[0]):
            return True
    elif words or all(cells):
        return False
    return _adds_up(frame, row, [i for i, cell in enumerate(cells) if cell and i not in words])


def _adds_up(frame: pd.DataFrame, row: int, places: list[int]) -> bool:
    """Whether a row has the sum of a column that has several values above it."""
    for place in places:
        try:
            values = parse_numbers(frame.iloc[: row + 1, place]).values
        except AmbiguousNumberError:
            continue
        above = values[:-1][np.isfinite(values[:-1]) & (values[:-1] != 0)]
        if len(above) > 3 and above.sum() != 0 and np.isclose(above.sum(), values[-1], 1e-5, 0):
            return True
    return False
