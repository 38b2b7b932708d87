"""Tables as CSV files and as a workbook, where text stays text and numbers stay numbers."""

import io
import math
import re
from collections.abc import Callable, Mapping
from datetime import date, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from microreserve.report.blocks import flat, plain_values
from microreserve.text import decimals, not_a_formula, show

SHEET_ROWS = 1_048_575  # under the header
SHEET_COLUMNS = 16_384
_LABELS = re.compile("(^|[_ ])(origin|year|id|seed|line|row)$", re.IGNORECASE)  # never 2,024
_SHARES = re.compile("^level$|^share(_|$)|^inflation")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """UTF-8, with numbers in full and ISO dates."""
    frame = flat(frame).rename(columns=not_a_formula)
    for place, dtype in enumerate(frame.dtypes):
        if not is_numeric_dtype(dtype) and not is_datetime64_any_dtype(dtype):
            labels = [not_a_formula(each) for each in frame.iloc[:, place].tolist()]
            frame.isetitem(place, pd.Series(labels, index=frame.index, dtype=object))
    # With this line end a label is quoted if it holds either character, so none can start a row.
    frame.to_csv(path, index=False, lineterminator="\r\n", errors="backslashreplace")


def write_workbook(
    path: Path, tables: Mapping[str, pd.DataFrame], totals: Mapping[str, Mapping[str, Any]]
) -> None:
    """One sheet a table, under a frozen header, and with a last row for those with `totals`."""
    from xlsxwriter import Workbook

    # Built in memory, so that a full disk gives a plain OSError and leaves no temporary file.
    buffer = io.BytesIO()
    with Workbook(buffer, {"in_memory": True, "remove_timezone": True}) as book:
        style = cache(lambda **properties: book.add_format(properties))
        for name, frame in tables.items():
            frame = flat(frame)
            if len(frame) > SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
                frame = pd.DataFrame({"note": [f"Too large for a sheet: see {name}.csv."]})
            _write_sheet(book.add_worksheet(name[:31]), style, frame, totals.get(name))
    path.write_bytes(buffer.getvalue())


def _write_sheet(
    sheet: Any, style: Callable[..., Any], frame: pd.DataFrame, total: Mapping[str, Any] | None
) -> None:
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    if frame.size:
        sheet.autofilter(0, 0, len(frame), frame.shape[1] - 1)
    for place, (name, column) in enumerate(frame.items()):
        name, values = str(name), plain_values(column)
        last = [] if total is None else [total.get(name, None if place else "Total")]
        width = max(len(show(each)) for each in [name, *values[:200], *last])
        sheet.set_column(place, place, min(width + 4, 110))
        _write_text(sheet, 0, place, name, style(bold=True, bg_color="#e8eff7", bottom=1))
        # A column of mixed values, as in the summary, gives each its own decimals.
        shared = None if column.dtype == object else _number_format(name, values)
        for row, value in enumerate([*values, *last], start=1):
            look = style if row <= len(values) else partial(style, bold=True, top=1)
            _write_cell(sheet, row, place, value, look, shared or _number_format(name, [value]))


def _number_format(name: str, values: list[Any]) -> str:
    sizes = [abs(each) for each in values if isinstance(each, float) and math.isfinite(each)]
    if not sizes:
        return "0" if _LABELS.search(name) else "#,##0"
    if _SHARES.search(name):
        return "0.0%"
    places = decimals(max(sizes))
    return ("#,##0." + "0" * places).rstrip(".") if places < 8 else "0.00E+00"


def _write_cell(
    sheet: Any, row: int, place: int, value: Any, style: Callable[..., Any], pattern: str
) -> None:
    whole = isinstance(value, int) and abs(value) < 10**15
    if value is None:
        sheet.write_blank(row, place, None, style())
    elif isinstance(value, bool):
        sheet.write_boolean(row, place, value, style())
    elif whole or (isinstance(value, float) and math.isfinite(value)):
        sheet.write_number(row, place, value, style(num_format=pattern))
    elif isinstance(value, date | datetime) and value.year > 1900:
        sheet.write_datetime(row, place, value, style(num_format="yyyy-mm-dd", align="left"))
    else:
        _write_text(sheet, row, place, str(value), style())


def _write_text(sheet: Any, row: int, place: int, text: str, style: Any) -> None:
    # xlsxwriter passes a string in these tags through as its own markup.
    if re.fullmatch("<r>.*</r>", text, re.DOTALL):
        text += " "
    sheet.write_string(row, place, text, style)
