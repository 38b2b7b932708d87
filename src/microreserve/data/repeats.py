"""Reduce a listing with a row for each payment or evaluation to a row for each claim."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.files.columns import all_differ, fold, strings
from microreserve.data.files.dates import parse_dates
from microreserve.data.files.grid import Grid
from microreserve.data.files.layout import holds_dates
from microreserve.errors import InputError

EVALUATION = re.compile("eval|valu(ation|ed)|as(at|of)|snapshot|extract|lossrun|stichtag")
_TO_DATE = re.compile("incurred|todate|ptd|itd|cum|ultimate")
_BALANCE = re.compile("total|reserve|estimate|outstanding|balance")
NEARLY_ALL = 0.9
_OFTEN = 0.2  # of the steps from row to row: payments often fall, and seldom stay the same


@dataclass(frozen=True)
class Repeats:
    """The rows of a listing, sorted by claim, and within a claim from the earliest."""

    rows: np.ndarray
    starts: np.ndarray  # where each claim starts in `rows`

    @classmethod
    def of(cls, claim: np.ndarray, when: np.ndarray) -> Self:
        """`claim` numbers each row's claim in the order of the file; `when` orders its rows."""
        rows = np.lexsort((when, claim))
        return cls(rows, np.flatnonzero(np.diff(claim[rows], prepend=-1)))

    @property
    def first(self) -> np.ndarray:
        """The earliest row of each claim."""
        return self.rows[self.starts]

    def latest(self, values: np.ndarray) -> np.ndarray:
        """The last value of each claim that is not missing."""
        known = np.where(pd.isna(values[self.rows]), 0, np.arange(len(self.rows)))
        return values[self.rows[np.maximum(np.maximum.reduceat(known, self.starts), self.starts)]]

    def amounts(self, values: np.ndarray, header: str, dated_by: str) -> tuple[Any, str]:
        """Each claim's amount and how it was found; None if the rows could be read either way.

        `dated_by` is the header of the dates that order a claim's rows, if there are such.
        """
        ordered = values[self.rows]
        steps = np.where((ordered[1:] == 0) & (ordered[:-1] == 0), np.nan, np.diff(ordered))
        steps = np.delete(steps, self.starts[1:] - 1)
        steps = steps[~np.isnan(steps)]
        same, falls = ((steps == 0).mean(), (steps < 0).mean()) if len(steps) else (1, 0)
        to_date, evaluated = _TO_DATE.search(fold(header)), EVALUATION.search(fold(dated_by))
        if same >= NEARLY_ALL or (to_date and dated_by) or (evaluated and falls < _OFTEN):
            return self.latest(values), "the latest"
        balance = to_date or evaluated or _BALANCE.search(fold(header))
        if balance or same > _OFTEN or not _OFTEN < falls < 1 - _OFTEN:
            return None, ""
        sums = np.add.reduceat(np.nan_to_num(ordered), self.starts)
        return np.where(np.isnan(self.latest(values)), np.nan, sums), "the sum"


def row_dates(
    grid: Grid, columns: list[str], rows: np.ndarray, claim: np.ndarray
) -> tuple[str, Any]:
    """The column whose dates best tell the rows of a claim apart, and those; or "" and None."""
    best, most = ("", None), (claim.max() + len(claim)) / 2
    for name in sorted(columns, key=lambda name: not EVALUATION.search(fold(name))):
        if holds_dates(grid.frame[name]) or EVALUATION.search(fold(name)):
            with suppress(InputError):  # dates that are unclear give no order
                days: Any = parse_dates([grid.frame[name]]).days[0][rows]
                days = np.where(np.isnat(days), 0, days.view(np.int64))
                if (parted := combined(claim, days).max()) > most:
                    best, most = (name, days), parted
    return best


def claim_numbers(ids: pd.Series, accidents: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each row's claim, counted from 0, and whether an identifier serves for several claims.

    An accident date may be corrected once. But where it often differs, or for an identifier such
    as "unknown" that has many, it tells the claims apart. A row with none is a claim of its own.
    """
    if all_differ(strings(ids).drop_null()):
        return np.arange(len(ids)), False
    codes, distinct = pd.factorize(ids)
    codes = pd.factorize(np.where(codes < 0, len(distinct) + np.arange(len(ids)), codes))[0]
    days = accidents.view(np.int64)
    dates = np.bincount(codes[np.unique(combined(codes, days), return_index=True)[1]])
    often = (dates > 1).sum() > (1 - NEARLY_ALL) * (np.bincount(codes) > 1).sum()
    reused = dates > (1 if often else 2)
    return combined(codes, days * reused[codes]), bool(reused.any())


def combined(*keys: np.ndarray) -> np.ndarray:
    """A number for each distinct combination of whole numbers, from 0 in the order met."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = pd.factorize(codes * (np.ptp(key) + 1) + (key - key.min()))[0]
    return codes
