"""Labels that a spreadsheet has retyped: 01 as 1, True as TRUE, the band 10-14 as Oct-14."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from microreserve.data.files.date_text import MONTHS

_TRUE = ("true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro")
_FALSE = ("false", "falsch", "faux", "falso", "onwaar")
_NUMBER = re.compile(r"(?!.*,\d{3}$)[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII)


def match_labels(found: pd.Index, known: Sequence[str]) -> np.ndarray:
    """The place of each label among the known ones, or -1 if it is none or could be several."""
    places = pd.Index(known, dtype=object).get_indexer(found.astype(object))
    owners = defaultdict(set)
    for place, label in enumerate(known if (places < 0).any() else ()):
        for meaning in _meanings(label):
            owners[meaning].add(place)
    for i in np.flatnonzero(places < 0):
        label = found[i]
        fitting = {place for meaning in _meanings(label) for place in owners.get(meaning, ())}
        # 2-1 is not 1-2, nor is one date another; but either may have become the other kind.
        fitting = {p for p in fitting if _form(known[p]) != _form(label) or not _form(label)}
        if len(fitting) == 1:
            places[i] = fitting.pop()
    return places


def _form(label: str) -> str:
    """How a range or a date is written; nothing for any other label."""
    if re.fullmatch(r"\d\d?[-/]\d\d?", label):
        return "range"
    return "date" if re.fullmatch(r"\w+[-/. ]+\w+(-\d\d)?", label) and not _number(label) else ""


def _number(label: str) -> bool:
    return _NUMBER.fullmatch(label.lower()) is not None


def _meanings(label: str) -> list[Hashable]:
    """What a spreadsheet could make of a label, or could have made it from."""
    text = label.strip().removeprefix("'").lower()
    if text in _TRUE or text in _FALSE:
        return [Decimal(text in _TRUE)]
    if _number(text):
        return [Decimal(text.replace(",", "."))]
    if date := re.fullmatch(r"\d\d(\d\d)-(\d\d)-(\d\d)", text):
        year, month, day = map(int, date.groups())
        return [frozenset((month, day)), *([frozenset((month, year))] if day == 1 else [])]
    if pair := re.fullmatch(r"(\w+)[-/. ]+(\w+)", text):
        parts = [int(x) if x.isdecimal() and len(x) < 3 else MONTHS.get(x) for x in pair.groups()]
        if None not in parts and any(x.isdecimal() for x in pair.groups()):
            return [frozenset(parts)]
    return []
