"""Tables as CSV files and as a workbook, where text stays text and numbers stay numbers."""

import io
import math
import re
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from microreserve.report.blocks import flat, plain_values
from microreserve.text import decimals, not_a_formula, show

SHEET_ROWS = 1_048_575  # under the header
SHEET_COLUMNS = 16_384


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """UTF-8, with numbers in full and ISO dates."""
    frame = flat(frame).rename(columns=not_a_formula)
    for place, dtype in enumerate(frame.dtypes):
        if not is_numeric_dtype(dtype) and not is_datetime64_any_dtype(dtype):
            labels = [not_a_formula(each) for each in frame.iloc[:, place].tolist()]
            frame.isetitem(place, pd.Series(labels, index=frame.index, dtype=object))
    # With this line end a label is quoted if it holds either character, so none can start a row.
    frame.to_csv(path, index=False, lineterminator="\r\n", errors="backslashreplace")


def write_workbook(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """One sheet a table."""
    from xlsxwriter import Workbook

    # Built in memory, so that a full disk gives a plain OSError and leaves no temporary file.
    buffer = io.BytesIO()
    with Workbook(buffer, {"in_memory": True, "remove_timezone": True}) as book:
        for name, frame in tables.items():
            frame = flat(frame)
            if len(frame) > SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
                frame = pd.DataFrame({"note": [f"Too large for a sheet: see {name}.csv."]})
            _write_sheet(book, book.add_worksheet(name[:31]), frame)
    path.write_bytes(buffer.getvalue())


def _write_sheet(book: Any, sheet: Any, frame: pd.DataFrame) -> None:
    header = book.add_format({"bold": True, "bg_color": "#e8eff7", "bottom": 1})
    day = book.add_format({"num_format": "yyyy-mm-dd", "align": "left"})
    sheet.freeze_panes(1, 0)
    for place, (name, column) in enumerate(frame.items()):
        values = plain_values(column)
        sizes = [abs(each) for each in values if isinstance(each, float) and math.isfinite(each)]
        places = decimals(max(sizes, default=0))
        pattern = ("#,##0." + "0" * places).rstrip(".") if places < 8 else "0.00E+00"
        number = book.add_format({"num_format": pattern})
        width = max(len(show(each)) for each in [name, *values[:200]])
        sheet.set_column(place, place, min(width + 3, 80))
        _write_text(sheet, 0, place, str(name), header)
        for row, value in enumerate(values, start=1):
            if isinstance(value, bool):
                sheet.write_boolean(row, place, value)
            elif isinstance(value, int) and abs(value) < 10**15:
                sheet.write_number(row, place, value)
            elif isinstance(value, float) and math.isfinite(value):
                sheet.write_number(row, place, value, number)
            elif isinstance(value, date | datetime) and value.year > 1900:
                sheet.write_datetime(row, place, value, day)
            elif value is not None:
                _write_text(sheet, row, place, str(value))


def _write_text(sheet: Any, row: int, place: int, text: str, *style: Any) -> None:
    # xlsxwriter passes a string in these tags through as its own markup.
    if re.fullmatch("<r>.*</r>", text, re.DOTALL):
        text += " "
    sheet.write_string(row, place, text, *style)
