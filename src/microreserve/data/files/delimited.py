"""Text files: find the separator, and split the rows with their line numbers."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from microreserve.data.files.columns import SPACES, counted, series, trimmed
from microreserve.data.files.layout import HEAD, Cells, find_header, is_value, named
from microreserve.data.files.unpack import count_lines
from microreserve.data.limits import check
from microreserve.errors import InputError

_SEPARATORS = "\x01\t;|,~^ "  # the earlier ones are the less likely to be in a cell by chance
_NONE = "\x00"  # for a file of one column
_HEAD_BYTES = 1 << 19
_BLOCK_BYTES = 1 << 18
_Record = tuple[int, int, list[str]]  # first line, last line, fields


class _Shape(NamedTuple):
    name: str
    separator: str
    width: int


class _Block(NamedTuple):
    columns: list[pa.Array]
    lines: np.ndarray
    widths: np.ndarray
    spare: np.ndarray  # rows that are too wide only by blank fields


def read_delimited(data: bytes, name: str, expect: Sequence[str], headed: bool = True) -> Cells:
    """The cells of UTF-8 text, all as text: those below the header, unless it is not `headed`."""
    count = count_lines(data)
    check("rows", count - 1, name)
    if re.match(rb'\s*(<[?!a-zA-Z][^,;\t\n]*>\s*[<\n]|%PDF|\[?\s*\{\s*["\\])', data[:1000]):
        raise InputError(f"{name} is a document, not a table. Save it as CSV, Excel or Parquet.")
    top = data if len(data) <= _HEAD_BYTES else data[: data.rfind(b"\n", 0, _HEAD_BYTES) + 1]
    head = [line.decode() for line in islice(io.BytesIO(top), HEAD)]
    separator = _separator(head, expect)
    records = _sample(head, separator)
    if not any(any(row) for _, _, row in records):
        raise InputError(f"{name} has no table in its first {HEAD} lines: it is empty or not CSV.")
    _, last, header = records[find_header([row for _, _, row in records], expect)]
    if not headed:
        last, header = 0, [""] * max(len(row) for _, _, row in records)
    check("columns", len(header), name)
    check("file_mb", len(header) * count * 8 / 1e6, name)
    start = sum(len(line.encode()) for line in head[:last])
    blocks = list(_blocks(data, start, last, _Shape(name, separator, len(header))))
    columns = [
        series(trimmed(pa.chunked_array([b.columns[i] for b in blocks], pa.large_string())))
        for i in range(len(header))
    ]
    lines, widths, spare = (np.concatenate([block[i] for block in blocks]) for i in (1, 2, 3))
    cells = Cells(header, columns, lines, separator, widths)
    if 0 < spare.sum() < len(lines) / 2 and columns[-1].hasnans:
        cells.notes.append(
            f"{name}, line {lines[spare.argmax()]} has a spare blank field "
            f"({counted(spare.sum(), 'such row')}). If a separator within a cell has pushed the "
            "others along, put that cell in quotation marks."
        )
    return cells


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
    if _has_row_names(head, records):
        records[0][2].insert(0, "")
    return records


def _has_row_names(head: list[str], records: list[_Record]) -> bool:
    """R's write.table starts each row with its number in quotes, and gives that no header."""
    return len(records) > 1 and all(
        len(fields) == len(records[0][2]) + 1 and re.match(r'"\d+"', head[first - 1])
        for first, _, fields in records[1:]
    )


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
    return re.search(r"[\t;|]|[^\d\s],\S|,[^\d\s]|[-/]\d+,|,\d+[-/]|\d{4},\d+,", cell) is not None


def _blocks(data: bytes, start: int, above: int, shape: _Shape) -> Iterator[_Block]:
    """The rows a block at a time, so that one odd row does not slow the reading of the rest."""
    while True:
        end = data.find(b"\n", start + _BLOCK_BYTES) + 1 or len(data)
        text = data[start:end].removesuffix(b"\n")
        count = count_lines(text) + 1
        try:
            yield from _read_even(text, above, count, shape) or list(
                _read_uneven(text, above, shape)
            )
        except InputError:  # the block may only have ended within a quoted cell
            yield from _read_uneven(data[start:], above, shape)
            return
        if end == len(data):
            return
        start, above = end, above + count


def _read_even(text: bytes, above: int, count: int, shape: _Shape) -> list[_Block]:
    """The usual case at full speed: one row to a line, each as wide as the header."""
    if shape.separator in (" ", _NONE):
        return []
    last = text[text.rfind(b"\n") + 1 :]
    if b'"' in text and (f'{shape.separator} "'.encode() in text or last.count(b'"') % 2):
        return []
    names = [str(index) for index in range(shape.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=shape.separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return []
    if len(table) != count or table["0"].num_chunks != 1:
        return []
    columns, lines = [column.chunk(0) for column in table.columns], above + 1 + np.arange(count)
    return [_Block(columns, lines, np.full(count, shape.width), np.zeros(count, bool))]


def _read_uneven(text: bytes, above: int, shape: _Shape) -> Iterator[_Block]:
    width, records = shape.width, _checked(text, above, shape)
    while batch := list(islice(records, 1 + 200_000 // width)):
        widths, spare = [], []
        for _, fields in batch:
            blank_end = len(fields) > width and not "".join(fields[width:]).strip(SPACES)
            spare.append(blank_end and fields[width - 1] != "")
            if blank_end:
                del fields[width:]
            widths.append(len(fields))
            if len(fields) > width:  # kept in the last cell, for the list of rows set aside
                fields[width - 1 :] = [shape.separator.join(fields[width - 1 :])]
            fields += [""] * (width - len(fields))
        lines, rows = zip(*batch, strict=True)
        columns = [pa.array(cells, pa.large_string()) for cells in zip(*rows, strict=True)]
        yield _Block(columns, np.array(lines), np.array(widths), np.array(spare))


def _checked(text: bytes, above: int, shape: _Shape) -> Iterator[tuple[int, list[str]]]:
    """The rows, making sure that no stray quotation mark swallows those that follow it."""
    name, separator, width = shape
    taken: list[str] = []

    def source() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(text + b"\n\n"), "utf-8", newline="\n"):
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
            if any(fields) or first == 1:
                yield above + first, fields
    except csv.Error as error:
        raise InputError(
            f"{name}, line {above + done + 1}: a quotation mark opens a cell that does not end, "
            "or a cell is far too long. Remove the mark, or export the file again."
        ) from error
