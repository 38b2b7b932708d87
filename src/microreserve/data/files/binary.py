"""Workbooks, Parquet files and DataFrames, whose cells have types of their own."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from microreserve.data.files.columns import cell_text, matching, series, strings
from microreserve.data.files.layout import HEAD, Cells, find_header, named
from microreserve.data.files.unpack import refusing
from microreserve.data.limits import check
from microreserve.errors import InputError, setting, unknown

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+\d+)"[^>]*?\bt="e"')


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
        rows = page.to_python(skip_empty_area=False)[at + 1 :]
    columns = [
        _typed(pd.Series([row[i] for row in rows], dtype=object)) for i in range(len(header))
    ]
    cells = Cells(header, columns, at + 2 + np.arange(len(rows)), sheet=title)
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


def read_parquet(data: bytes, name: str) -> Cells:
    """The cells of a Parquet file; its rows are numbered from 1."""
    with refusing(name, "a Parquet file", pa.ArrowException, LookupError, TypeError):
        meta = pyarrow.parquet.read_metadata(pa.BufferReader(data))
        check("rows", meta.num_rows, name)
        check("columns", meta.num_columns, name)
        stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check("file_mb", max(stored, 8 * meta.num_rows * meta.num_columns) / 1e6, name)
        # Text that repeats is stored once, and is measured before it is spelt out.
        paths = [meta.schema.column(i).path for i in range(meta.num_columns)]
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=paths)
        size = 0
        for batch in file.iter_batches(use_threads=False):
            batch.validate(full=True)
            size += sum(map(_spelt_out, batch.columns))
            check("file_mb", size / 1e6, name)
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        table = file.read(use_threads=False)
        table.validate(full=True)
        return read_frame(table.to_pandas(date_as_object=False, use_threads=False), name)


def _spelt_out(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices), min_count=0).as_py()


def read_frame(frame: pd.DataFrame, name: str) -> Cells:
    """The cells of a DataFrame, with any named index as columns; its rows are numbered from 1."""
    check("rows", len(frame), name)
    check("columns", frame.shape[1], name)
    header = [
        " ".join(filter(None, map(cell_text, key if isinstance(key, tuple) else [key])))
        for key in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, key in reversed(list(enumerate(frame.index.names))):
        if key is not None and cell_text(key) not in header:
            header.insert(0, cell_text(key))
            columns.insert(0, pd.Series(frame.index.get_level_values(level)))
    columns = [_typed(column.reset_index(drop=True)) for column in columns]
    return Cells(header, columns, 1 + np.arange(len(frame)))


def _typed(column: pd.Series) -> pd.Series:
    """A column with its blanks missing, and of one type if its cells are."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pa.array(column).to_pandas(date_as_object=False)
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        blank = [isinstance(cell, str) and not cell_text(cell) for cell in column]
        return column.mask(np.array(blank, bool)).infer_objects()
    if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
        return series(strings(column))
    return column
