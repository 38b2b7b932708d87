"""Yearly rates of discount and inflation, as a user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.files.columns import fold, quoted, strings
from microreserve.data.files.grid import Grid, read_grid
from microreserve.errors import InputError, setting

# Beyond these a bare number is more likely a percentage; with a % sign it is taken as written.
LOWEST, HIGHEST = -0.1, 0.25
_TERMS_A_YEAR = {"day": 365.25, "month": 12, "quarter": 4}  # by a word in the header of the terms


def checked_rate(value: Any, name: str) -> float:
    """A yearly effective rate, given as 0.04 or "4%" for the argument of this name."""
    text = str(value).strip()
    try:
        rate = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        rate = np.nan
    if not -1 < rate < np.inf and (text.endswith("%") or not np.isfinite(rate)):
        raise InputError(f"{setting(name)} must be a yearly rate such as 0.04, not {quoted(text)}.")
    if not text.endswith("%") and not LOWEST <= rate <= HIGHEST:
        meant = f"; if you do mean that, {setting(name, f'{rate * 100:g}%')}" * (rate > -1)
        raise InputError(
            f"{setting(name, rate if rate % 1 else int(rate))} would be {rate:.0%} a year. For "
            f"{rate:g}%, pass {setting(name, round(rate / 100, 10))}{meant}."
        )
    return rate


@dataclass(frozen=True)
class Discount:
    """Yearly effective spot `rates` at terms of so many `years`.

    Between terms the forward rate is constant. Before the first and after the last, their spot
    rate holds.

    >>> Discount.of({1: 0.02, 5: "4%"}).factors(np.array([0, 1, 5])).round(4).tolist()
    [1.0, 0.9804, 0.8219]
    """

    years: tuple[float, ...]
    rates: tuple[float, ...]

    @classmethod
    def of(cls, given: Any) -> Self:
        """From one rate; from rates by term in years; or from a table or a file of the two."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Real) or (isinstance(given, str) and is_rate(given)):
            return cls((1.0,), (checked_rate(given, "discount"),))
        if isinstance(given, Mapping | pd.Series):
            given = pd.DataFrame(list(given.items()), columns=["years", "rate"])
        if not isinstance(given, str | PathLike | pd.DataFrame):
            raise InputError(f"{setting('discount')} must be a rate, or spot rates by their term.")
        years, rates = _spot_rates(read_grid(given, expect=["years", "rate"]))
        order = np.argsort(years)
        return cls(tuple(years[order].tolist()), tuple(rates[order].tolist()))

    def factors(self, years: np.ndarray) -> np.ndarray:
        """What 1, paid so many years after the valuation, is worth at the valuation."""
        terms, force = np.array(self.years), np.log1p(self.rates)
        within = np.clip(years, terms[0], terms[-1])
        return np.exp(-np.interp(within, terms, terms * force) / within * years)

    def shifted(self, by: float) -> Self:
        """The same curve with every rate higher by so much."""
        return replace(self, rates=tuple(rate + by for rate in self.rates))

    def __str__(self) -> str:
        if len(set(self.rates)) == 1:
            return f"{self.rates[0]:.2%} a year"
        first, last = (f"{self.rates[at]:.2%} at year {self.years[at]:g}" for at in (0, -1))
        return f"spot rates from {first} to {last}"


def is_rate(text: str) -> bool:
    """Whether text is meant as a number, and not as the name of a file."""
    return bool(text.strip()) and not text.strip("0123456789+-.,%e ")


def _spot_rates(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The terms in years and their rates, from two columns."""
    grid.require_whole_rows()
    names = list(grid.frame)
    if len(names) != 2 or any(map(is_rate, names)):
        raise InputError(
            f'{grid.name} should have a header and two columns: the term in "years", and its spot '
            f'"rate". It has: {", ".join(names[:10])}.'
        )
    term, rate = sorted(names, key=lambda name: "rate" in fold(name) or "%" in name)
    signed = strings(grid.frame[rate]).to_pandas().str.endswith("%", na=False).to_numpy(bool)
    if signed.any():
        grid.frame[rate] = strings(grid.frame[rate]).to_pandas().str.rstrip("% \xa0")
    years, rates = (grid.strict_numbers(name)[:, 0] for name in (term, rate))
    years = years / next((n for unit, n in _TERMS_A_YEAR.items() if unit in fold(term)), 1)
    # Excel keeps 4% as 0.04, so a % in the header alone does not settle the scale.
    if "%" in rate and (np.abs(rates) > HIGHEST).any():
        signed = np.ones(len(rates), bool)
    rates = np.where(signed, rates / 100, rates)
    for bad, fault in (
        (np.isnan(years + rates), "has a blank"),
        ((years < 0) | (years > 200), "has no term in years after the valuation"),
        (pd.Index(years).duplicated(), "repeats a term"),
        (rates <= -1, "has a rate of -100% or less"),
        (
            ~signed & ((rates < LOWEST) | (rates > HIGHEST)),
            f"has a rate outside {LOWEST:.0%} to {HIGHEST:.0%}; write 4% as 0.04, or with its sign",
        ),
    ):
        if bad.any():
            raise InputError(f"{grid.place(bad.argmax())} {fault}.")
    if not years.any():
        raise InputError(f"{grid.name} has no term after the valuation.")
    return years[years > 0], rates[years > 0]
