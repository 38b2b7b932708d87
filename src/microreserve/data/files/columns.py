"""Column names as people type them, and cells as text."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from microreserve.errors import InputError, unknown_names

# White space, with the no-break and zero-width kinds that come with pasted text.
SPACES = " \t\n\r\v\f\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
TRIMMED = pd.ArrowDtype(pa.large_string())  # the type of text in a grid, which is trimmed once


class UnknownColumnError(InputError):
    """Names that match none of the `known` columns."""

    def __init__(
        self, names: Iterable[object], known: Iterable[object], source: str = "", mend: str = ""
    ) -> None:
        self.names, self.known = list(dict.fromkeys(names)), list(known)
        self.source, self.mend = source, mend
        super().__init__(self.names, self.known, source, mend)

    def __str__(self) -> str:
        parts = self.source and f"{self.source}:", unknown_names("column", self.names, self.known)
        return " ".join(filter(None, [*parts, self.mend]))


def fold(name: object) -> str:
    """A name without its case, spaces, underscores, dots and hyphens."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(rf"[\s_.\-{SPACES}]+", "", text)


def matching(columns: Iterable[Any], name: object) -> list[Any]:
    """The column of exactly this name, or else all that differ from it only in spelling."""
    columns = list(columns)
    exact = [column for column in columns if column == name]
    return exact or [column for column in columns if fold(column) == fold(name)]


def find_column(frame: pd.DataFrame, name: object) -> str:
    """The frame's own spelling of a column name, whatever its case, spaces or underscores."""
    found = matching(frame.columns, name)
    if not found:
        raise UnknownColumnError([name], frame.columns)
    if len(found) > 1:
        listed = " or ".join(f'"{column}"' for column in found)
        raise InputError(f'The column "{name}" could be {listed}. Spell it exactly, or rename one.')
    return found[0]


def find_columns(frame: pd.DataFrame, names: Iterable[object]) -> list[str]:
    """`find_column` of each name; those that are unknown are reported together."""
    names = list(names)
    if lacking := [name for name in names if not matching(frame.columns, name)]:
        raise UnknownColumnError(lacking, frame.columns)
    return [find_column(frame, name) for name in names]


def cell_text(cell: object) -> str:
    """One cell as a person would write it: 7.0 as 7, a date in ISO form, a gap as nothing."""
    if isinstance(cell, str):
        return cell.encode(errors="replace").decode().strip(SPACES)
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip(SPACES)
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating) and cell.is_integer() and abs(float(cell)) < 1e18:
        return str(int(cell))
    if isinstance(cell, Decimal) and cell.is_finite():
        return f"{cell.to_integral_value() if cell == cell.to_integral_value() else cell:f}"
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def strings(column: pd.Series) -> pa.Array:
    """A column of any type as trimmed text, null where it is blank."""
    if column.dtype == TRIMMED:
        text = pa.array(column)
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    if isinstance(column.dtype, pd.StringDtype):
        return trimmed(pa.array(column, from_pandas=True))
    if column.dtype == object:
        return trimmed(pa.array([cell_text(cell) for cell in column], pa.large_string()))
    if pd.api.types.is_integer_dtype(column.dtype):
        return trimmed(pa.array(column.to_numpy() if not column.hasnans else column))
    codes, values = pd.factorize(column)
    texts = pa.array([*map(cell_text, values), ""], pa.large_string())
    return trimmed(texts).take(codes % len(texts))


def trimmed(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without the space around it, null where nothing is left."""
    text = text.cast(pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    # Trimming is slow, and most columns have no byte that could be part of a space.
    content = np.frombuffer(text.buffers()[2] or b"", np.int8)
    if content.min(initial=127) <= ord(" "):
        text = pc.utf8_trim(text, SPACES)
    blank = pc.equal(pc.binary_length(text), 0)
    return pc.if_else(blank, None, text) if pc.any(blank).as_py() else text


def series(text: pa.Array) -> pd.Series:
    """Trimmed text as a pandas column, without a copy."""
    return pd.Series(pd.arrays.ArrowExtensionArray(text))


def labels(column: pd.Series) -> pd.Series:
    """A column as labels, spelt the same whichever program saved it; only a blank is missing."""
    text = strings(column)
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
    if pc.any(pc.starts_with(text, "=")).as_py():  # Excel's guard of leading zeros: ="007"
        text = pc.replace_substring_regex(text, r'^="([^"]+)"$', r"\1")
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        coded = text.dictionary_encode()
        composed = [unicodedata.normalize("NFC", each) for each in coded.dictionary.to_pylist()]
        spaced = [each.replace("\xa0", " ") for each in composed]
        text = pa.array(spaced, pa.large_string()).take(coded.indices)
    return text.to_pandas().set_axis(column.index).rename(column.name)


def all_differ(text: pa.Array) -> bool:
    """Whether no text occurs twice. Their last eight bytes mostly show it, and sort quickly."""
    ends = pc.binary_slice(pc.ascii_lpad(text, 8).cast(pa.large_binary()), -8).cast(pa.binary(8))
    ordered = np.sort(np.frombuffer(ends.buffers()[1] or b"", np.int64, len(ends)))
    return bool((ordered[1:] != ordered[:-1]).all()) or len(text.unique()) == len(text)


def spelt_twice(name: str, levels: Iterable[str]) -> list[str]:
    """A warning if two labels differ only in case, spaces or a final stop, as Motor and MOTOR."""
    seen: dict[str, str] = {}
    for level in levels:
        key = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if len(key) > 1 and seen.setdefault(key, level) != level:
            return [
                f'"{name}" has both {quoted(seen[key])} and {quoted(level)}, which count as '
                "different labels. If they are the same, spell them alike."
            ]
    return []


def flags(mask: pa.Array) -> np.ndarray:
    """Arrow booleans as numpy's, with null as False."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def quoted(cell: object) -> str:
    """A cell for a message: short, on one line and without control characters."""
    text = "".join(c if c.isprintable() else " " for c in cell_text(cell)[:61])
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


def counted(count: int, noun: str) -> str:
    """A count with its noun: 1 row, 1,200 rows."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
