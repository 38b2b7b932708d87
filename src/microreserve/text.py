"""Numbers and users' labels as text that no reader takes for anything else."""

import math
import re
from collections.abc import Callable
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any

_CONTROL = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def printable(text: object) -> str:
    """The text with its control characters spelled out, so that none can steer a terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def not_a_formula(value: Any) -> Any:
    """The value, behind an apostrophe if a spreadsheet would take it for a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def decimals(largest: float) -> int:
    """How many decimals give a number of this size four figures."""
    if largest == 0 or not math.isfinite(largest):
        return 0
    return max(0, 3 - math.floor(math.log10(abs(largest))))


def show(value: Any, places: int | None = None) -> str:
    """A value as a reader wants it: 12,346, 0.01235, 2024-12-31, yes."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        places = decimals(number) if places is None else places
        return f"{number:.3g}" if places > 7 or abs(number) >= 1e15 else f"{number:z,.{places}f}"
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value.isoformat() if isinstance(value, date) else printable(value)


def column_style(name: object, values: list[Any]) -> Callable[[Any], str]:
    """One way to show all of a column, so that its decimal points line up."""
    sizes = [abs(each) for each in values if isinstance(each, float) and math.isfinite(each)]
    if re.search("(^|[_ ])(origin|year|id|seed|line|row)$", str(name).lower()) and not sizes:
        return lambda value: str(value) if isinstance(value, int) else show(value)
    if all(size.is_integer() for size in sizes):
        return lambda value: show(value, 0)
    places = decimals(max(sizes))
    # A figure too small for the column's decimals keeps two of its own, rather than read as zero.
    return lambda value: (
        f"{value:.2g}"
        if isinstance(value, float) and 0 < abs(value) < 10**-places
        else show(value, places)
    )
