"""Numbers as people write them: decimal commas, thousands marks, currencies and brackets."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from microreserve.data.files.columns import SPACES, flags, quoted, strings
from microreserve.errors import InputError, setting

_MISSING_WORDS = (
    r"na|n/a|n\.a\.?|#n/a|#na|<na>|-?nan|nat|null|\(null\)|\\n|none|nil|missing|unknown|"
    r"\(blank\)|\(empty\)|tbd|tbc|k\.a\.|n/d|n\.d\.|#nv|[.?\x{2013}\x{2014}-]+"
)
MISSING = rf"(?i)^(?:{_MISSING_WORDS})$"
_CODES = (
    "AED ARS AUD BDT BGN BHD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP GHS HKD HUF IDR ILS INR "
    "ISK JOD JPY KES KRW KWD KZT LKR MAD MUR MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RMB RON "
    "RSD RUB SAR SEK SGD THB TND TRY TWD UAH USD VND XAF XOF ZAR"
)
_CURRENCY = (
    rf"[A-Z]{{0,3}}\$|\p{{Sc}}|(?i:{_CODES.replace(' ', '|')}|euros?|dollars?)|[Kk]r\.?|S?Fr\.|"
    "Rs\\.?|Rp\\.?|RM|R|TL|KSh|lei|zł|Kč|Ft|円|元|원|\u0440\u0443\u0431\\.?|грн\\.?|лв\\.?"
)
_SLIPS = 20  # one cell in so many may be a slip, and then does not settle the decimal mark
_GAP = rf"['\x{{2019}}{SPACES}]"


def _body(mark: str, other: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other}_]\d\d)*[{other}_]\d{{3}})+"  # also India's 12,34,567
    return rf"^(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?$"


_BODIES = {".": _body(".", ","), ",": _body(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers."""

    values: np.ndarray  # float64; NaN where missing or unreadable
    unreadable: np.ndarray  # cells that are neither a number nor a spelling of missing
    currencies: tuple[str, ...] = ()


class AmbiguousNumberError(InputError):
    """Nothing shows whether a mark parts thousands or decimals."""

    def __init__(self, row: int, cell: str) -> None:
        self.row = row
        super().__init__(
            f"{quoted(cell)} could have a decimal mark or a thousands mark. Say which is the "
            f"decimal mark with {setting('decimal', '.')} or {setting('decimal', ',')}."
        )


def parse_numbers(
    column: pd.Series,
    decimal: str | None = None,
    separator: str | None = None,
    shown: Callable[[], str | None] = lambda: None,
) -> Numbers:
    """Read a column as numbers.

    Unless it is given, the decimal mark is the one that the column needs, or else the one `shown`
    by the rest of the file, or else the one that goes with the file's `separator`.
    """
    if pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return Numbers(values, np.zeros(len(column), bool))
    native = _native(column)
    text = strings(column.mask(native) if native.any() else column)
    read = _parse_text(text, decimal, separator, shown)
    if native.any():
        read.values[native] = [float(cell) for cell in column[native]]
    return read


def decimal_marks(column: pd.Series) -> set[str]:
    """The decimal mark that a column of written numbers shows beyond doubt, if any."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return set()
    body = _Written(strings(column.mask(_native(column)))).body
    point, comma = (flags(pc.match_substring_regex(body, _BODIES[mark])) for mark in ".,")
    if 2 * (point | comma).sum() < len(body) - body.null_count:
        return set()
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _native(column: pd.Series) -> np.ndarray:
    """The cells that hold a number already, as a spreadsheet's do among its text."""
    if column.dtype != object:
        return np.zeros(len(column), bool)
    return np.array([isinstance(cell, numbers.Real | Decimal) for cell in column], bool)


class _Written:
    """Written numbers taken apart into digits with marks, a sign and a currency."""

    def __init__(self, text: pa.Array) -> None:
        if pc.any(pc.match_substring_regex(text, r"[\x{ff01}-\x{ff5e}]")).as_py():  # full width
            cells = [cell and unicodedata.normalize("NFKC", cell) for cell in text.to_pylist()]
            text = pa.array(cells, text.type)
        gap = f"[{SPACES}]*"
        minus = r"[-\x{2212}\x{2013}]"
        parts = pc.extract_regex(
            text,
            rf"^(?:'|=\x22)?(?P<a>[(+]|{minus})?{gap}(?P<before>{_CURRENCY})?{gap}(?P<b>[(+]|{minus})?{gap}"
            rf"(?P<body>[.,]?\d(?:(?:[.,]|{_GAP})?\d)*(?:\.?[eE][+-]?\d+)?|(?i:inf|infinity)|∞|-)"
            rf"(?:[.,]-*)?{gap}(?P<c>\)|-)?{gap}(?P<after>{_CURRENCY}|%)?{gap}(?P<d>\))?\x22?$",
        )
        a, before, b, body, c, after, d = parts.flatten()
        nothing = pa.scalar("", text.type)
        sign = pc.binary_join_element_wise(a, b, c, d, nothing)
        self.negative = flags(pc.match_substring_regex(sign, rf"^(?:\(\)|{minus})$"))
        signed = self.negative | flags(pc.is_in(sign, pa.array(["", "+"], text.type)))
        unit = pc.binary_join_element_wise(before, after, nothing)
        self.percent = flags(pc.equal(unit, "%"))
        self.currencies = tuple(sorted(set(unit.unique().to_pylist()) - {None, "", "%"}))
        # The accounting format writes zero as a dash beside the currency sign.
        dash = flags(pc.equal(body, "-"))
        body = pc.if_else(dash & flags(pc.not_equal(unit, "")), pa.scalar("0", text.type), body)
        self.body = pc.if_else(signed, pc.replace_substring_regex(body, _GAP, "_"), None)


def _parse_text(
    text: pa.Array, decimal: str | None, separator: str | None, shown: Callable[[], str | None]
) -> Numbers:
    if decimal != "," and (values := _plain(text, sure=decimal == ".")) is not None:
        return Numbers(values, np.zeros(len(text), bool))
    coded = text.dictionary_encode(null_encoding="encode")
    cells, codes = coded.dictionary, coded.indices.to_numpy()
    missing = flags(pc.match_substring_regex(cells, MISSING)) | flags(cells.is_null())
    written = _Written(cells)
    body = written.body
    fits = {mark: flags(pc.match_substring_regex(body, _BODIES[mark])) for mark in ".,"}
    mark = decimal or _decimal_mark(body, np.bincount(codes), fits, separator, shown)
    if mark is None:
        marked = flags(pc.match_substring_regex(body, "[.,]"))
        row = int(np.argmax((marked & fits["."] & fits[","])[codes]))
        raise AmbiguousNumberError(row, text[row].as_py())
    digits = pc.if_else(fits[mark], body, None)
    for old, new in (("_", ""), ("," if mark == "." else ".", ""), (",", ".")):
        digits = pc.replace_substring(digits, old, new)
    values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    values[flags(pc.match_substring_regex(body, "^[iI∞]"))] = np.inf
    values[written.negative] *= -1
    values[written.percent] /= 100
    for word, value in (("true", 1.0), ("false", 0.0)):
        values[flags(pc.equal(pc.ascii_lower(cells), word))] = value
    return Numbers(values[codes], (np.isnan(values) & ~missing)[codes], written.currencies)


def _plain(text: pa.Array, sure: bool) -> np.ndarray | None:
    """The usual case at full speed: numbers as a program writes them, with a sure decimal point."""
    try:
        text[:100].cast(pa.float64())  # failing is slow, so fail on a few
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    if sure:
        return values
    some = text.take(np.arange(0, len(text), 1 + len(text) // 20_000))
    three_places = flags(pc.match_like(some, "%.___")).sum()
    others = flags(pc.match_substring(some, ".")).sum() - three_places
    whole = not others and not pc.any(pc.match_substring(text, ".")).as_py()
    return values if whole or three_places < _SLIPS * others else None


def _decimal_mark(
    body: pa.Array,
    counts: np.ndarray,
    fits: dict[str, np.ndarray],
    separator: str | None,
    shown: Callable[[], str | None],
) -> str | None:
    """The mark that most cells need. If all are like 1.234 or 1,234, the habits of the file."""
    both = fits["."] & fits[","]
    needs = {mark: counts[fits[mark] & ~both].sum() for mark in ".,"}
    doubtful = {mark: counts[flags(pc.match_substring(body, mark)) & both].sum() for mark in ".,"}
    mark = "." if needs["."] >= needs[","] else ","
    if not any(doubtful.values()) or doubtful[mark] < _SLIPS * needs[mark]:
        return mark
    # Three fixed decimals leave no bare 567 beside 1.234, and trimmed ones leave no 1.230.
    bare = flags(pc.match_substring_regex(body, r"^[1-9]\d{0,2}$")).any()
    grouped = bare and (flags(pc.match_substring_regex(body, r"[.,]\d\d0$")) & both).any()
    if needs[mark]:
        return None if grouped else mark
    if (found := shown()) or all(doubtful.values()):
        return found
    if doubtful[","]:
        return "." if separator == "," or (grouped and separator != ";") else None
    if separator == ";":
        return "," if grouped else None
    return None if grouped else "."


def looks_like_number(cell: str) -> bool:
    """A quick test of one cell, for telling a header from a row of values."""
    return re.fullmatch(r"[-+($€£ ]*\d[\d.,' \xa0]*([eE][-+]?\d+)?[)%€ ]*", cell) is not None
