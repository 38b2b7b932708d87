"""Columns of a table as tensors: for a network, or as the design of a linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.files.columns import counted, find_column, find_columns, quoted, spelt_twice
from microreserve.data.files.retyped import match_labels
from microreserve.data.limits import check
from microreserve.errors import InputError

MISSING = "(missing)"
RARE = "(rare)"
_MOST_NAMED = 100  # new levels in one warning


@dataclass(frozen=True)
class Features:
    """Scaled numbers [rows, p] and the codes of categories [rows, q]."""

    numbers: Tensor
    categories: Tensor

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.numbers[rows], self.categories[rows])

    def to(self, device: torch.device | str) -> Self:
        """The same on another device."""
        return type(self)(self.numbers.to(device), self.categories.to(device))


@dataclass(frozen=True)
class Numeric:
    """How a number is scaled. A missing one becomes the centre, flagged if training had any."""

    name: str
    mean: float
    deviation: float
    median: float
    spread: float
    low: float
    high: float
    flagged: bool

    @classmethod
    def fit(cls, name: str, column: pd.Series) -> Self:
        """The scaling of a column with at least one number."""
        values = _numbers(name, column)
        known = np.sort(values[~np.isnan(values)])
        low, first, median, third, high = np.quantile(known, [0, 0.25, 0.5, 0.75, 1]).tolist()
        deviation = float(known.std()) if high > low else 1.0
        spread = (third - first) / 1.35 or deviation
        flagged = len(known) < len(values)
        return cls(name, float(known.mean()), deviation, median, spread, low, high, flagged)

    def _columns(self, scaled: np.ndarray) -> list[np.ndarray]:
        missing = np.isnan(scaled)
        return [np.where(missing, 0.0, scaled), *([missing] if self.flagged else [])]

    def inputs(self, column: pd.Series) -> list[np.ndarray]:
        """Linear near the median and logarithmic far from it, and never beyond what was seen."""
        values = _numbers(self.name, column).clip(self.low, self.high)
        return self._columns(2 * np.arcsinh((values - self.median) / self.spread / 2))

    def design(self, column: pd.Series) -> list[np.ndarray]:
        """Standardised."""
        return self._columns((_numbers(self.name, column) - self.mean) / self.deviation)

    def surprises(self, column: pd.Series) -> list[str]:
        """A sentence on missing values, if the fit had none."""
        if self.flagged or not column.hasnans:
            return []
        return [
            f'{column.isna().sum():,} of {len(column):,} rows have no value for "{self.name}", and '
            "are treated as typical in that feature."
        ]

    def terms(self) -> list[tuple[str, float, float]]:
        """The name, centre and scale of each column of `design`."""
        flag = [(f"{self.name}={MISSING}", 0.0, 1.0)] if self.flagged else []
        return [(self.name, self.mean, self.deviation), *flag]


@dataclass(frozen=True)
class Categorical:
    """The levels of a category, the commonest first; a missing label is a level like any other.

    Code 0 is for all the rest: levels too rare in training (if `pooled`), and new ones.
    """

    name: str
    levels: list[str]
    pooled: bool
    rare: list[str] | None = None  # the pooled levels; format 1 did not keep them

    @classmethod
    def fit(cls, name: str, column: pd.Series, min_count: int) -> Self:
        """The levels that have at least `min_count` rows."""
        counts = (
            labels(column).value_counts().sort_index().sort_values(ascending=False, kind="stable")
        )
        counts = counts[counts > 0]
        if len(column) >= 30 and len(counts) > 0.9 * len(column):
            raise InputError(
                f'"{name}" has {len(counts):,} different values in {len(column):,} rows, so it is '
                "an identifier, from which nothing can be learnt. Leave it out of the features."
            )
        check("levels", len(counts))
        kept, rare = (
            list(map(str, counts.index[x])) for x in (counts >= min_count, counts < min_count)
        )
        return cls(name, kept, bool(rare), rare)

    def codes(self, column: pd.Series) -> np.ndarray:
        """1 and up for the levels, 0 for the rest."""
        named = labels(column)
        places = self._places(named.cat.categories)
        return np.where(places < len(self.levels), places + 1, 0)[named.cat.codes]

    def _places(self, found: pd.Index) -> np.ndarray:
        """Where each label is among the levels and then the rare ones; -1 if it is new."""
        return match_labels(found, [*self.levels, *(self.rare or [])])

    def surprises(self, column: pd.Series) -> list[str]:
        """A sentence that names the levels that the fit did not see, with their rows."""
        counts = labels(column).value_counts()
        new = counts[(self._places(counts.index) < 0) & (counts > 0)]
        if new.empty:
            return []
        named = [f"{quoted(x)} in {counted(n, 'row')}" for x, n in new[:_MOST_NAMED].items()]
        more = f", and {len(new) - _MOST_NAMED:,} more" if len(new) > _MOST_NAMED else ""
        seldom = ", or saw too seldom" if self.pooled and self.rare is None else ""
        return [
            f'{new.sum():,} of {len(column):,} rows have a level of "{self.name}" that the fit did '
            f"not see{seldom}, and are treated as typical in that feature: "
            f"{', '.join(named)}{more}."
        ]

    def _contrasts(self) -> list[int]:
        return [*range(2, len(self.levels) + 1), *([0] if self.pooled and self.levels else [])]

    def design(self, column: pd.Series) -> list[np.ndarray]:
        """Indicators against the commonest level, which a new level gets unless any were pooled."""
        codes = self.codes(column)
        return [codes == code for code in self._contrasts()]

    def terms(self) -> list[tuple[str, float, float]]:
        """The name, centre and scale of each column of `design`."""
        names = [RARE, *self.levels]
        return [(f"{self.name}={names[code]}", 0.0, 1.0) for code in self._contrasts()]


@dataclass(frozen=True)
class Encoder:
    """What was learnt of the feature columns. `notes` name those left out or spelt two ways."""

    numeric: list[Numeric]
    categorical: list[Categorical]
    notes: list[str]

    @classmethod
    def fit(cls, frame: pd.DataFrame, names: Sequence[str], min_count: int = 1) -> Self:
        """Numbers and dates are scaled; any other column is a category."""
        numeric, categorical, notes = [], [], []
        given = [names] if isinstance(names, str) else names
        for name in dict.fromkeys(find_columns(frame, given)):
            column = frame[name]
            if column.nunique(dropna=False) < 2:
                notes.append(f'The feature "{name}" is the same in every row, so it is not used.')
            elif column.dtype.kind in "fiuM":
                numeric.append(Numeric.fit(name, column))
            else:
                categorical.append(Categorical.fit(name, column, min_count))
                notes += spelt_twice(name, labels(column).cat.categories)
        return cls(numeric, categorical, notes)

    @property
    def names(self) -> list[str]:
        """The columns in use."""
        return [each.name for each in self._all()]

    @property
    def width(self) -> int:
        """How many numbers `encode` gives."""
        return sum(1 + each.flagged for each in self.numeric)

    @property
    def levels(self) -> list[int]:
        """How many codes each category has."""
        return [1 + len(each.levels) for each in self.categorical]

    def _all(self) -> list[Numeric | Categorical]:
        return [*self.numeric, *self.categorical]

    def encode(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Features:
        """The inputs of a network."""
        numbers = [x for each in self.numeric for x in each.inputs(_column(frame, each.name))]
        codes = [each.codes(_column(frame, each.name)) for each in self.categorical]
        return Features(
            _matrix(numbers, len(frame), np.float64), _matrix(codes, len(frame), np.int64)
        ).to(device)

    def design(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Tensor:
        """The matrix of a linear model, without an intercept."""
        columns = [x for each in self._all() for x in each.design(_column(frame, each.name))]
        return _matrix(columns, len(frame), np.float64).to(device)

    def terms(self) -> list[tuple[str, float, float]]:
        """For each column of `design`, its name, centre and scale: (value - centre) / scale."""
        return [term for each in self._all() for term in each.terms()]

    def surprises(self, frame: pd.DataFrame) -> list[str]:
        """Sentences on the features of new rows that the fit had no means to learn about."""
        return [x for each in self._all() for x in each.surprises(_column(frame, each.name))]

    def state(self) -> dict[str, Any]:
        """Plain values, for a checkpoint."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        numeric = [Numeric(**each) for each in state["numeric"]]
        return cls(numeric, [Categorical(**each) for each in state["categorical"]], state["notes"])


def labels(column: pd.Series) -> pd.Series:
    """A column as categories of text, so that the code 7 is "7" whether read as 7, 7.0 or "7"."""
    codes, values = pd.factorize(column)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
    texts, merged = np.unique([*map(str, whole), MISSING], return_inverse=True)
    named = pd.Categorical.from_codes(merged[codes], texts.tolist())
    return pd.Series(named, index=column.index)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[find_column(frame, name)]


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
    elif column.dtype.kind not in "fiub" and column.notna().any():
        cells = column.astype(object)
        column = pd.to_numeric(cells, errors="coerce")  # 01 is read as a label
        if len(text := cells[column.isna()].dropna()):
            raise InputError(
                f'"{name}" held numbers in the fit, but has text here, such as "{text.iloc[0]}".'
            )
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError(
            f'The feature "{name}" has infinite values. Mend them, or leave them blank.'
        )
    return values


def _matrix(columns: Sequence[np.ndarray], rows: int, dtype: type) -> Tensor:
    matrix = np.stack(columns, 1) if columns else np.empty((rows, 0))
    return torch.from_numpy(matrix.astype(dtype))
