"""Excel and OpenDocument workbooks: the sheet, its merged cells and its date system."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from microreserve.data.files.columns import cell_text, matching
from microreserve.data.files.frames import typed
from microreserve.data.files.layout import HEAD, Cells, find_header, named
from microreserve.data.files.unpack import refusing
from microreserve.data.limits import check
from microreserve.errors import InputError, setting, unknown

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+\d+)"[^>]*?\bt="e"')
_MARKS_1904 = {
    "xl/workbook.xml": re.compile(rb"""date1904\s*=\s*["'](1|true)"""),
    "content.xml": re.compile(rb'null-date [^>]*date-value="1904'),
}
_XLS_1904 = re.compile(
    rb'"\x00\x02\x00\x01\x00\x0e\x00\x02\x00'
)  # records Date1904 and CalcPrecision


def read_workbook(
    data: bytes, name: str, sheet: str | int | None, expect: Sequence[str], headed: bool = True
) -> Cells:
    """The cells of the chosen sheet, or of the first that has the expected columns."""
    with refusing(name, "a workbook", CalamineError):
        errors = _scan(zipfile.ZipFile(io.BytesIO(data)), name) if data.startswith(b"PK") else []
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None:
            titles = [_find_sheet(book.sheet_names, sheet)]
        else:
            titles = [
                each.name
                for each in book.sheets_metadata
                if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
            ]
        best: tuple[tuple[int, bool], str, Any, int, list[str]] | None = None
        scores = {}
        for title in titles:
            page = book.get_sheet_by_name(title)
            check("rows", page.height - 1, name)
            check("columns", page.width, name)
            top = page.to_python(skip_empty_area=False, nrows=HEAD) if page.height else []
            head = [[cell_text(cell) for cell in row] for row in top]
            if any(map(any, head)):
                at = find_header(head, expect)
                scores[title] = (named(head[at], expect), page.width > 1 and page.height > 2)
                if best is None or scores[title] > best[0]:
                    best = scores[title], title, page, at, head[at]
        if best is None:
            raise InputError(f"{name} has no table in the first {HEAD} rows of the sheet.")
        score, title, page, at, header = best
        if not headed:
            at, header = -1, [""] * len(header)
        rows = page.to_python(skip_empty_area=False)
        repeated = _unmerge(rows, page.merged_cell_ranges or [], at)
        if headed:
            header = [cell_text(cell) for cell in rows[at]]
        rows, from_1904 = rows[at + 1 :], _counts_from_1904(data)
    columns = [typed(pd.Series([row[i] for row in rows], dtype=object)) for i in range(len(header))]
    cells = Cells(header, columns, at + 2 + np.arange(len(rows)), sheet=title)
    cells.from_1904 = from_1904
    if repeated:
        cells.notes.append(
            f"{name}, row {repeated[0] + 1}: a number in a merged cell was taken for each of its "
            "rows. If it is their total, unmerge it and share it out."
        )
    if errors:
        cells.notes.append(
            f"{name} has errors such as #N/A or #REF!, first in cell {errors[0]} of one of its "
            "sheets. Any in the table were read as missing."
        )
    if others := [f'"{other}"' for other in scores if other != title and scores[other] == score]:
        cells.notes.append(
            f'Only the sheet "{title}" of {name} was read, not {", ".join(others)}. '
            f"Choose another with {setting('sheet')}."
        )
    return cells


def _unmerge(rows: list[list[Any]], ranges: list[Any], header: int) -> list[int]:
    """Copy each merged cell down its rows; give the rows that had an amount to copy.

    A row with no cell of its own is only the lower part of a tall row, and stays blank.
    """
    filled = [any(cell != "" for cell in row) for row in rows] if ranges else []
    repeated = []
    for (top, left), (bottom, _) in ranges:
        last = min(bottom, len(rows) - 1 if top > header else header)
        below = [row for row in range(top + 1, last + 1) if filled[row] and left < len(rows[row])]
        for row in below:
            rows[row][left] = rows[top][left]
        if below and isinstance(value := rows[top][left], float) and not value.is_integer():
            repeated.append(top)
    return sorted(repeated)


def _counts_from_1904(data: bytes) -> bool:
    """Whether serial dates count from 1904, which calamine applies only to formatted ones."""
    if not data.startswith(b"PK"):
        return _XLS_1904.search(data) is not None
    archive = zipfile.ZipFile(io.BytesIO(data))
    return any(
        mark.search(archive.read(member))
        for member, mark in _MARKS_1904.items()
        if member in archive.namelist()
    )


def _find_sheet(titles: list[str], sheet: str | int) -> str:
    """A sheet by its name, or else by its place counted from 1."""
    if found := matching(titles, sheet):
        return found[0]
    if str(sheet) in map(str, range(1, len(titles) + 1)):
        return titles[int(sheet) - 1]
    raise unknown("sheet", sheet, titles)


def _scan(archive: zipfile.ZipFile, name: str) -> list[str]:
    """Check the extent of the sheets, and find cells with errors, which are loaded as blanks.

    A sheet is loaded as a full rectangle, so one far-off cell can take all the memory.
    """
    errors = []
    for member in archive.namelist():
        height = width = 0
        with archive.open(member) as stream:  # reading to the end also tests the checksum
            tail = b""
            while chunk := stream.read(1 << 22):
                found = _FILLED_CELL.findall(tail + chunk) if "sheet" in member else []
                if found and b't="e"' in chunk and (error := _ERROR_CELL.search(tail + chunk)):
                    errors.append(error[1].decode())
                tail = chunk[-200:]
                for letters in {letters for letters, _ in found}:
                    width = max(width, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
                height = max([height, *map(int, {digits for _, digits in found})])
                check("columns", width, name)
                check("rows", height - 1, name)
                check("file_mb", height * width * 32 / 1e6, name)
    return errors
