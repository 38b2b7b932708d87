"""Text files: find the separator, and split the rows with their line numbers."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from microreserve.data.columns import SPACES, counted, series, trimmed
from microreserve.data.layout import HEAD, Cells, find_header, is_value, named
from microreserve.data.limits import check
from microreserve.errors import InputError

_SEPARATORS = "\t;|, "  # the earlier ones are the less likely to be in a cell by chance
_NONE = "\x00"  # for a file of one column
_HEAD_BYTES = 1 << 19
_Record = tuple[int, int, list[str]]  # first line, last line, fields


def read_delimited(data: bytes, name: str, expect: Sequence[str]) -> Cells:
    """The cells of UTF-8 text, all as text."""
    check("rows", data.count(b"\n") - 1, name)
    if re.match(rb'\s*(<[?!a-zA-Z][^,;\t\n]*>\s*[<\n]|%PDF|\[?\s*\{\s*["\\])', data[:1000]):
        raise InputError(f"{name} is a document, not a table. Save it as CSV, Excel or Parquet.")
    start = data if len(data) <= _HEAD_BYTES else data[: data.rfind(b"\n", 0, _HEAD_BYTES) + 1]
    head = [line.decode() for line in islice(io.BytesIO(start), HEAD)]
    separator = _separator(head, expect)
    records = _sample(head, separator)
    if not any(any(row) for _, _, row in records):
        raise InputError(f"{name} has no table in its first {HEAD} lines: it is empty or not CSV.")
    _, last, header = records[find_header([row for _, _, row in records], expect)]
    check("columns", len(header), name)
    body = data[sum(len(line.encode()) for line in head[:last]) :].rstrip(b"\n")
    check("file_mb", len(header) * body.count(b"\n") * 8 / 1e6, name)
    even = _read_even(body, separator, len(header))
    if even is not None:
        return Cells(header, list(map(series, even)), last + 1 + np.arange(len(even[0])), separator)
    return _read_uneven(body, separator, header, last, name)


def _records(lines: Iterable[str], separator: str) -> Iterator[_Record]:
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    for fields in reader:
        yield last + 1, reader.line_num, fields
        last = reader.line_num


def _sample(head: list[str], separator: str) -> list[_Record]:
    records = []
    try:
        for first, last, fields in _records(head, separator):
            hint = first == 1 and head[0].lower().lstrip('"').startswith("sep=")
            records.append((first, last, [] if hint else [f.strip(SPACES) for f in fields]))
    except csv.Error:  # an endless cell: the full reading names its line
        pass
    return records


def _separator(head: list[str], expect: Sequence[str]) -> str:
    """The separator that gives a header of names, and rows that fit under it."""
    if head and (hint := re.match(r'"?sep=([^\w"\n])', head[0], re.IGNORECASE | re.ASCII)):
        return hint[1] if hint[1].isascii() else ","

    def score(separator: str) -> tuple[float, ...]:
        rows = [row for _, _, row in _sample(head, separator)]
        at = find_header(rows, expect)
        header, below = (rows[at], [r for r in rows[at + 1 :] if any(r)]) if rows else ([], [])
        if len(header) < 2 and separator != _NONE:
            return (-1,)
        if separator == _NONE:
            fit = [is_value(row[0]) and not re.search("[\t;|]|,.*[-/:]", row[0]) for row in below]
            fit = [] if re.search("[\t;|,]", "".join(header)) else fit
        elif separator == " ":
            fit = [1 < len(row) <= len(header) and not any(map(_joined, row)) for row in below]
        else:
            fit = [len(row) > 1 and not any(row[len(header) :]) for row in below]
        share = sum(fit) / max(len(fit), 1)
        words = any(cell and not is_value(cell) for cell in header) or not all(header)
        clean = not any(_joined(cell) for cell in header)
        return (share > 0.5, named(header, expect), words, clean, round(share, 1))

    present = [each for each in _SEPARATORS if any(each in line for line in head)]
    scores = {each: score(each) for each in [*present, _NONE]}
    best = max(scores, key=lambda each: scores[each])
    if scores[best][0] > 0:
        return best
    # No reading fits, so choose the one under which the faults can be named.
    return max(scores, key=lambda each: (scores[each][1:2], each not in " \x00"))


def _joined(cell: str) -> bool:
    """Whether a cell looks like several that were not split."""
    return re.search(r"[\t;|]|[^\d\s],\S|,[^\d\s]|[-/]\d+,|,\d+[-/]", cell) is not None


def _read_even(body: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """The usual case at full speed: one row to a line, each as wide as the header."""
    if separator in (" ", _NONE) or f'{separator} "'.encode() in body:
        return None
    if body[body.rfind(b"\n") + 1 :].count(b'"') % 2:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(map(trimmed, table.columns)) if len(table) == body.count(b"\n") + 1 else None


def _read_uneven(body: bytes, separator: str, header: list[str], above: int, name: str) -> Cells:
    width = len(header)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines, widths, spare = [], [], []
    records = _checked(body, separator, width, above, name)
    while batch := list(islice(records, 20_000)):
        rows = []
        for first, fields in batch:
            lines.append(above + first)
            if len(fields) > width and not "".join(fields[width:]).strip(SPACES):
                del fields[width:]
                spare += [above + first] * bool(fields[-1].strip(SPACES))
            widths.append(len(fields))
            if len(fields) > width:  # kept in the last cell, for the list of rows set aside
                fields[width - 1 :] = [separator.join(fields[width - 1 :])]
            rows.append(fields + [""] * (width - len(fields)))
        for chunk, cells in zip(chunks, zip(*rows, strict=True), strict=True):
            chunk.append(pa.array(cells, pa.large_string()))
    columns = [series(trimmed(pa.chunked_array(chunk, pa.large_string()))) for chunk in chunks]
    cells = Cells(header, columns, np.array(lines, int), separator, np.array(widths, int))
    if 0 < len(spare) < widths.count(width) / 2 and columns[-1].hasnans:
        cells.notes.append(
            f"{name}, line {spare[0]} has a spare blank field ({counted(len(spare), 'such row')})."
            " If a separator within a cell has pushed the others along, quote that cell."
        )
    return cells


def _checked(
    body: bytes, separator: str, width: int, above: int, name: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows, making sure that no stray quotation mark swallows those that follow it."""
    taken: list[str] = []

    def source() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(body + b"\n\n"), "utf-8", newline="\n"):
            taken.append(line)
            yield line

    done = 0
    try:
        for first, last, fields in _records(source(), separator):
            if last > first:
                list(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
                if all(line.count(separator) >= width - 1 > 0 for line in taken):
                    raise csv.Error
            taken.clear()
            done = last
            yield first, fields
    except csv.Error as error:
        raise InputError(
            f"{name}, line {above + done + 1}: a quotation mark opens a cell that does not end, "
            "or a cell is far too long. Remove the mark, or export the file again."
        ) from error
