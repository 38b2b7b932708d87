"""Where the table is on a sheet: its header below any titles, and its foot above any totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from microreserve.data.files.columns import cell_text, flags, fold, strings
from microreserve.data.files.numbers import decimal_marks, looks_like_number, parse_numbers

HEAD = 200  # rows searched for the header
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
_THOUSANDS = re.compile(r"\D*000\D*")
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
    widths: np.ndarray | None = None  # fields in each row of a text file
    notes: list[str] = field(default_factory=list)
    from_1904: bool = False  # the workbook's serial dates count from 1904, not 1900
    sheet: str = ""


def named(row: Sequence[str], expect: Sequence[str]) -> int:
    """How many of the expected column names a row holds."""
    return len({fold(cell) for cell in row} & {fold(name) for name in expect}) if expect else 0


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or holds a date."""
    return looks_like_number(cell) or _DATE.search(cell[:200]) is not None


def holds_dates(column: pd.Series) -> bool:
    """Whether a column's first cells are dates that no number could be taken for."""
    cells = [cell_text(cell)[:200] for cell in column[:HEAD].dropna()]
    return 2 * sum(_DATE.match(cell) is not None for cell in cells) > len(cells)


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
            filled[this] < filled[below] - (not rows[this][0])  # a corner may be blank
            or (below > this + 1 and any(is_value(cell) for row in rows[below:] for cell in row))
            or any(map(is_value, rows[this]))
            or rows[this][0].startswith("#")
        )
        # A triangle's header is not words, but it may lack only the corner of the row below.
        if not (title if words else filled[this] + 1 < 0.8 * filled[below]):
            return this
    return wide[min(len(wide) - 1, 9)]


def not_data(frame: pd.DataFrame) -> dict[int, str]:
    """The rows below a header that are not data, and what each is instead."""
    found = dict.fromkeys(_repeated_headers(frame), "the header again")
    if len(frame) > 3 and _is_second_header(frame):
        found[0] = "part of the header"
    found |= dict.fromkeys(_subtotals(frame), "a totals row")
    for row in range(len(frame) - 1, max(len(frame) - 21, 0), -1):
        cells = [cell_text(cell) for cell in frame.iloc[row]]
        if row in found:
            continue
        if _is_total(frame, row, cells):
            found[row] = "a totals row"
        elif _is_remark(frame, row, cells):
            found[row] = "a remark"
        else:
            break
    return found


def _repeated_headers(frame: pd.DataFrame) -> list[int]:
    """Where files were joined end to end."""
    if pd.api.types.is_numeric_dtype(frame.dtypes.iloc[0]):
        return []
    rows = np.flatnonzero(frame.iloc[:, 0].isin([frame.columns[0]]))
    for name, column in frame.iloc[:, 1:].items():
        rows = rows[[fold(cell_text(cell)) == fold(name) for cell in column.iloc[rows]]]
    return rows.tolist()


def _is_second_header(frame: pd.DataFrame) -> bool:
    """Whether the first row gives units, or rules the header off, above columns of values."""
    first, *rest = ([cell_text(cell) for cell in frame.iloc[row]] for row in range(4))
    valued = [i for i in range(len(first)) if all(is_value(row[i]) for row in rest)]
    if not valued or any(is_value(cell) and not _THOUSANDS.fullmatch(cell) for cell in first):
        return False
    if all(first[i].lower() in ("", "na", "n/a", "nan", "null") for i in valued):
        return False  # a row of data, whose values are missing
    return not any(
        first[i] and frame.iloc[1:HEAD, i].isin([first[i]]).any()
        for i in range(len(first))
        if i not in valued
    )


def _subtotals(frame: pd.DataFrame) -> list[int]:
    """Rows such as "Motor Total" that hold the sum of the rows since the last of their kind."""
    marked = np.zeros(len(frame), bool)
    gaps = frame.isna().any(axis=1).to_numpy() | (frame.shape[1] < 5)
    for _, column in frame.iloc[:, :2].items():
        if not pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "M":
            marked[gaps] |= flags(pc.match_substring_regex(strings(column[gaps]), "otal|OTAL"))
    rows = np.flatnonzero(marked)
    if len(rows) < 2 or 2 * len(rows) > len(frame):
        return []
    for _, column in frame.items():
        if looks_like_number(cell_text(column.iloc[rows[0]])):
            values = _amounts(column)
            sums = np.diff(np.cumsum(np.where(marked, 0, values))[rows], prepend=0)
            adds_up = np.isclose(sums, values[rows], 1e-4, 0) & (sums != 0)
            if adds_up[:-1].all() and (np.diff(rows, prepend=-1) > 2).any():
                return rows[adds_up].tolist()
    return []


def _is_new(frame: pd.DataFrame, row: int, place: int) -> bool:
    """Whether a cell is unlike all above it, as a label such as "Total loss" would not be."""
    column = frame.iloc[: row + 1, place]
    return not column.iloc[:-1].isin([column.iloc[-1]]).any()


def _is_remark(frame: pd.DataFrame, row: int, cells: list[str]) -> bool:
    first, filled = cells[0][:200], sum(map(bool, cells))
    sentence = re.search(r"[^\W\d]{3}.*[ :]|\s[^\W\d]{3}|^[#*]\s|^\W{3,}$", first) is not None
    alone = filled == 1 and (len(cells) > 2 or is_value(cell_text(frame.iat[0, 0])))
    pair = filled == 2 < len(cells) and first.endswith(":")
    return sentence and (alone or pair) and _is_new(frame, row, 0)


def _is_total(frame: pd.DataFrame, row: int, cells: list[str]) -> bool:
    words = [i for i, cell in enumerate(cells) if cell and not looks_like_number(cell)]
    sums = (
        _adds_up(frame.iloc[: row + 1, i])
        for i, cell in enumerate(cells)
        if cell and i not in words
    )
    if not words:  # no label, so the figures alone must show it
        return any(sums) if not cells[0] else len(cells) > 1 and all(cells) and all(sums)
    label = _TOTAL.fullmatch(cells[words[0]])
    if label is None or any(_DATE.search(cells[i][:200]) for i in words[1:]):
        return False
    # "Total" may also be a kind of loss: then it is no first cell, and its row has no gap.
    leads = not re.search(r"\w", label["rest"]) and not any(cells[: words[0]])
    gaps = not all(cells) and not any(re.search(r"[^\W\d]{4}", cells[i]) for i in words[1:])
    return ((leads or gaps) and _is_new(frame, row, words[0])) or any(sums)


def _adds_up(column: pd.Series) -> bool:
    """Whether the last cell is the sum of several above it."""
    values = _amounts(column)
    above, last = values[:-1], values[-1]
    return bool(np.count_nonzero(above) > 3 and last and np.isclose(above.sum(), last, 1e-5, 0))


def _amounts(column: pd.Series) -> np.ndarray:
    """A column as a spreadsheet would add it up, with all that is no number as zero."""
    values = parse_numbers(column, min(decimal_marks(column), default=".")).values
    return np.where(np.abs(values) < 1e30, values, 0)
