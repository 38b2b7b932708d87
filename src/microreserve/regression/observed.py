"""From the columns of a table to observations, with messages that name the rows at fault."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.files.columns import counted, find_column
from microreserve.data.table import Table, read_table
from microreserve.distributions import Observations
from microreserve.distributions.likelihood import RowError, refuse_rows
from microreserve.errors import InputError, setting, unknown
from microreserve.families import Family
from microreserve.regression.arrays import as_frame, is_array

Column = str | float | None  # a column's name, or one number for all rows


@dataclass(frozen=True)
class Rows:
    """A table, and where each of its rows is: a line of a file, or a label of a DataFrame."""

    frame: pd.DataFrame
    places: np.ndarray
    name: str
    unit: str

    @classmethod
    def of(cls, source: Any, numeric: Sequence[str] = (), categorical: Sequence[str] = ()) -> Self:
        """A DataFrame as it is, a table that was read, or a file with columns of those kinds."""
        if isinstance(source, cls):
            return source
        if is_array(source) or isinstance(source, pd.DataFrame):
            source = as_frame(source)
            rows = cls(source, source.index.to_numpy(), "The table", "row")
        else:
            table: Table = read_table(source, numeric=numeric, categorical=categorical)
            rows = cls(table.frame, table.lines, table.name, "line")
        if rows.frame.empty:
            raise InputError(f"{rows.name} has no rows.")
        return rows

    def __getitem__(self, kept: np.ndarray) -> Self:
        return replace(self, frame=self.frame.iloc[kept], places=self.places[kept])

    def where(self, rows: Any) -> str:
        """The first few of these rows, as a user would look for them."""
        places = self.places[rows]
        more = f" and {len(places) - 5:,} more" if len(places) > 5 else ""
        listed = ", ".join(map(str, places[:5]))
        return f"{self.name}, {self.unit}{'s' * (len(places) > 1)} {listed}{more}"

    def numbers(self, column: Column, blank: float = math.nan) -> Tensor:
        """A column, or one number for every row, with `blank` where there is none."""
        if not isinstance(column, str):
            value = blank if column is None else column
            return torch.full((len(self.frame),), value, dtype=torch.float64, device="cpu")
        cells = self.frame[find_column(self.frame, column)]
        if cells.dtype.kind in "Mmc":
            raise InputError(f'"{column}" must hold plain numbers. Turn dates or spans into days.')
        values = pd.to_numeric(cells.astype(object), errors="coerce") if _text(cells) else cells
        if (bad := (values.isna() & cells.notna()).to_numpy()).any():
            raise InputError(
                f'{self.where(bad)}: "{column}" must hold numbers, not text such as '
                f'"{cells[bad].iloc[0]}". Mend those cells, or leave them blank.'
            )
        array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        return torch.from_numpy(np.where(np.isnan(array), blank, array))

    @contextmanager
    def naming(self, target: str) -> Iterator[None]:
        """Within it, a refusal of some rows names them as the user knows them."""
        try:
            yield
        except RowError as error:
            raise InputError(
                f'{self.where(error.rows)}: "{target}" {error.problem}. Mend or remove '
                f"{'those rows' if len(error.rows) > 1 else 'that row'}."
            ) from None


def _text(cells: pd.Series) -> bool:
    return cells.dtype.kind not in "fiub"


@dataclass(frozen=True)
class Sample:
    """The usable rows of a table as observations; and the others, with a note on each kind."""

    rows: Rows
    seen: Observations
    limit: Tensor
    rejected: pd.DataFrame
    notes: list[str]


@dataclass(frozen=True)
class Observed:
    """Which columns say what was observed; `Regression.fit` explains each."""

    target: str
    upper: Column = None
    limit: Column = None
    censored: Column = None
    window_lower: Column = None
    window_upper: Column = None
    weight: Column = None
    exposure: Column = None
    whole_days: bool = False
    strict: bool = False

    @classmethod
    def of(cls, target: str, **given: Any) -> Self:
        """Checked, for arguments that a user passed on."""
        known = [field.name for field in fields(cls)]
        if not isinstance(target, str):
            raise InputError("The target must be the name of a column of the table.")
        for key, value in given.items():
            if key not in known:
                raise unknown("argument", key, known[1:])
            if not (value is None or isinstance(value, str | Real)):
                raise InputError(f"{key} must be the name of a column, or one number.")
        return cls(target, **given)

    @property
    def columns(self) -> list[str]:
        """The columns that are named."""
        return list(dict.fromkeys(each for each in vars(self).values() if isinstance(each, str)))

    def window(self, rows: Rows, day_start: float = 0.0) -> tuple[Tensor, Tensor]:
        """The ends of each row's window; a blank is no end."""
        start = rows.numbers(self.window_lower, -math.inf)
        end = rows.numbers(self.window_upper, math.inf)
        if self.whole_days:
            return start.ceil() + day_start, end.floor() + day_start + 1
        return start, end

    def read(self, rows: Rows, family: Family, device: torch.device | str = "cpu") -> Sample:
        """The observations. Rows with no value, or with a negative one, are set aside."""
        values = rows.numbers(self.target)
        highest = rows.numbers(self.upper, math.inf) if self.upper is not None else values
        # A band with only an upper end starts where the family does.
        faults = {"missing": (values.isnan() & ~highest.isfinite()).numpy()}
        if (highest < 0).any():
            negative = highest < 0
            faults["negative"] = negative.numpy() & _refuses(family, highest[negative])
        notes = [self._set_aside(rows, bad, fault) for fault, bad in faults.items() if bad.any()]
        reasons = np.select(list(faults.values()), [f"{self.target} is {x}" for x in faults], "")
        aside = reasons != ""
        rejected = pd.DataFrame({rows.unit: rows.places[aside], "reason": reasons[aside]})
        if aside.all():
            raise InputError(f'{rows.name} has no usable value of "{self.target}".')
        rows = rows[~aside] if aside.any() else rows
        limit = rows.numbers(self.limit, math.inf)
        with rows.naming(self.target):
            seen = self._observations(rows, limit, family)
        if not seen.weight.sum() > 0:
            raise InputError("Every row has a weight of 0, so there is nothing to fit.")
        return Sample(rows, seen.to(device), limit.to(device), rejected, notes)

    def _observations(self, rows: Rows, limit: Tensor, family: Family) -> Observations:
        day_start, signed = family.day_start, not _refuses(family, limit.new_tensor([-1.0]))
        lower = upper = rows.numbers(self.target, -math.inf if signed else 0.0)
        if self.upper is not None:
            upper = rows.numbers(self.upper, math.inf)
        flags = rows.numbers(self.censored) if self.censored is not None else lower.new_zeros(())
        refuse_rows((flags != 0) & (flags != 1), f'has a "{self.censored}" that is not 0 or 1')
        refuse_rows(lower > limit, "is above its limit, so it cannot have been capped there")
        upper = upper.masked_fill((flags == 1) | (lower == limit), math.inf)
        start, end = self.window(rows, day_start)
        if self.whole_days:
            refuse_rows(lower.frac().abs() > 0, "is not a whole number of days")
            lower, upper = lower + day_start, upper + day_start + 1
            refuse_rows((lower >= end) | (upper <= start), "lies outside its window")
        self._refuse_net_amounts(rows, (upper < start).numpy())
        return Observations.of(
            lower,
            upper,
            window_lower=start,
            window_upper=end,
            weight=1.0 if self.weight is None else rows.numbers(self.weight),
            exposure=None if self.exposure is None else rows.numbers(self.exposure),
        )

    def _refuse_net_amounts(self, rows: Rows, below: np.ndarray) -> None:
        if below.any():
            raise InputError(
                f'{rows.where(below)}: "{self.target}" lies outside its window, below '
                f"{setting('window_lower', self.window_lower)}. If the amounts are net of a "
                "deductible, add the deductible back to each, and to any limit: the window is on "
                "the whole loss. Otherwise mend or remove those rows."
            )

    def _set_aside(self, rows: Rows, bad: np.ndarray, fault: str) -> str:
        found = f'{rows.where(bad)}: "{self.target}" is {fault}.'
        choice = {
            "missing": "Fill it in (with 0 for a nil claim)",
            "negative": "Net recoveries against their claims, set them to 0 or use the gaussian "
            "family",
        }[fault]
        strict = setting("strict", True)
        if self.strict:
            raise InputError(f"{found} {choice}, or drop {strict} to set such rows aside.")
        return (
            f"{found} The fit is without {counted(int(bad.sum()), 'such row')} of {len(bad):,}. "
            f"{choice} to keep them; {strict} refuses them."
        )


def _refuses(family: Family, values: Tensor) -> bool:
    try:
        family.check(Observations.of(values))
    except RowError:
        return True
    return False
