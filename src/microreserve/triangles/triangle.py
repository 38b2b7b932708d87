"""A run-off triangle: cumulative values by origin and development."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from microreserve.data import Claims
from microreserve.data.triangle.labels import origin_periods
from microreserve.errors import InputError, unknown
from microreserve.triangles import conversions, doubts
from microreserve.triangles.development import latest_development

Key = tuple[str, ...]  # the labels that name one triangle among many
_GRAINS = {"year": 12, "quarter": 3, "month": 1}
_GRAIN_NAMES = {6: "half-year"} | {months: name for name, months in _GRAINS.items()}


def grain_months(grain: str) -> int:
    if grain not in _GRAINS:
        raise unknown("grain", grain, _GRAINS)
    return _GRAINS[grain]


class Triangle:
    """Cumulative values by origin and development.

    Args:
        cumulative: A table [origins, developments], oldest origin first, with NaN where unseen.
        origins: Their labels; by default, numbers from 1.
        exposure: A volume for each origin, such as earned premium.
        ages: The months from an origin's start to the end of each development.
        last_period: The part of its period that the last diagonal covers: 0.5 for yearly
            developments valued at mid-year. The reserve is then for the accidents up to that date.
        incurred: A second table of the same shape: cumulative paid plus case reserves.
        loss_ratio: The expected ultimate over the exposure, for each origin.

    >>> Triangle([[100, 150], [120, None]], origins=[2023, 2024]).latest.tolist()
    [150.0, 120.0]
    """

    read_as = ""  # one line on how it was read from its file

    def __init__(
        self,
        cumulative: ArrayLike,
        origins: Sequence[int | str] | None = None,
        exposure: ArrayLike | None = None,
        ages: Sequence[int] | np.ndarray | None = None,
        last_period: float = 1.0,
        incurred: ArrayLike | None = None,
        loss_ratio: ArrayLike | None = None,
    ) -> None:
        cells = np.array(cumulative, dtype=float)
        if cells.ndim != 2 or not cells.size:
            raise InputError("A triangle is a table with a row for each origin.")
        names = range(1, len(cells) + 1) if origins is None else origins
        self.origins = [int(x) if isinstance(x, int | np.integer) else str(x) for x in names]
        if len(set(self.origins)) != len(cells) or len(self.origins) != len(cells):
            raise InputError(f"The triangle's {len(cells)} rows need as many different origins.")
        self.exposure = self._of_origins("exposure", exposure)
        self.loss_ratio = self._of_origins("loss_ratio", loss_ratio)
        if ages is not None and len(ages) != cells.shape[1]:
            raise InputError(f"ages needs one value for each of the {cells.shape[1]} developments.")
        if not 0 < last_period <= 1:
            raise InputError(f"last_period must be above 0 and at most 1, not {last_period!r}.")
        for origin in np.flatnonzero(np.isnan(cells).all(axis=1)):
            raise InputError(f"Origin {self.origins[origin]} has no values. Write 0 for none paid.")
        for origin, column in np.argwhere(np.isinf(cells)):
            raise InputError(f"{self.name(origin, column)} is not a finite number.")
        self.latest_column = latest_development(cells)
        self.cumulative = cells[:, : self.latest_column.max() + 1]
        self.ages = None if ages is None else [int(a) for a in ages][: self.cumulative.shape[1]]
        self.last_period = float(last_period)
        self.incurred = None if incurred is None else self._beside(cells, incurred)

    def _of_origins(self, name: str, values: ArrayLike | None) -> np.ndarray | None:
        if values is not None and np.shape(values) != (len(self.origins),):
            raise InputError(f"{name} needs one value for each of the {len(self.origins)} origins.")
        return None if values is None else np.array(values, dtype=float)

    def _beside(self, paid: np.ndarray, incurred: ArrayLike) -> np.ndarray:
        """The incurred cells, which must end where the paid ones do."""
        cells = np.array(incurred, dtype=float)
        if cells.shape != paid.shape:
            raise InputError(f"incurred needs the shape of the paid triangle, {paid.shape}.")
        for origin, column in np.argwhere(np.isinf(cells)):
            raise InputError(f"{self.name(origin, column)} has an incurred that is not finite.")
        apart = (latest_development(cells) != self.latest_column) | np.isnan(cells).all(axis=1)
        for origin in np.flatnonzero(apart):
            raise InputError(
                f"{self.name(origin, self.latest_column[origin])} is the latest paid value, but "
                "not the latest incurred one. Both must end on the same diagonal."
            )
        return cells[:, : self.cumulative.shape[1]]

    def earlier(self, diagonals: int = 1) -> Self:
        """The triangle as it stood so many diagonals ago.

        >>> Triangle([[100, 150], [120, None]]).earlier().cumulative.tolist()
        [[100.0]]
        """
        calendar = self.calendar
        last = calendar[~np.isnan(self.cumulative)].max()
        return self._only(calendar <= last - diagonals, last_period=1.0) if diagonals else self

    def _incurred_alone(self) -> Self:
        return self._changed(cumulative=self.incurred, incurred=None)

    def _changed(self, **changes: Any) -> Self:
        return type(self)(**self._state() | changes)

    def _from_age(self, ages: list[int]) -> Self:
        """The same triangle with empty columns in front, at these younger ages."""
        empty = np.full((len(self.origins), len(ages)), np.nan)
        return self._changed(
            cumulative=np.hstack([empty, self.cumulative]),
            incurred=None if self.incurred is None else np.hstack([empty, self.incurred]),
            ages=[*ages, *(self._ages or [])],
        )

    def _only(self, kept: np.ndarray, **changes: Any) -> Self:
        """The triangle of the `kept` cells, less the origins that have none."""
        begun = (kept & ~np.isnan(self.cumulative)).any(axis=1)
        state = self._state()
        for name in ("cumulative", "incurred"):
            if state[name] is not None:
                state[name] = np.where(kept, state[name], np.nan)
        for name in ("cumulative", "incurred", "origins", "exposure", "loss_ratio"):
            if state[name] is not None:
                state[name] = list(compress(state[name], begun))
        return type(self)(**state | changes)

    @property
    def latest(self) -> np.ndarray:
        """Each origin's last cumulative value."""
        return self.cumulative[np.arange(len(self.origins)), self.latest_column]

    @property
    def incremental(self) -> np.ndarray:
        """What was added in each development."""
        return np.diff(self.cumulative, axis=1, prepend=0.0)

    @property
    def calendar(self) -> np.ndarray:
        """The diagonal of each cell, from 0 in the oldest origin's first development."""
        developments = np.arange(self.cumulative.shape[1])
        start = -self.latest_column
        # The origins that are still open end on one diagonal; older ones go back from there.
        closed = np.flatnonzero(self.latest_column == developments[-1])
        anchor = min(closed[-1] + 1, len(start) - 1)
        start[:anchor] = start[anchor] - self._stagger * np.arange(anchor, 0, -1)
        return start[:, None] - start.min() + developments

    @property
    def _stagger(self) -> int:
        """The number of development periods in an origin period."""
        steps = -np.diff(self.latest_column)
        steps = steps[steps > 0]
        steps = steps[1:] if len(steps) > 1 else steps  # the first may be cut by the last column
        return int(np.bincount(steps).argmax()) if len(steps) else 1

    @property
    def development_months(self) -> int | None:
        """The length of a development period, where the ages or the origins' labels tell it."""
        if self.ages is not None and len(self.ages) > 1:
            return self.ages[1] - self.ages[0]
        periods = origin_periods(self.origins)
        if periods is None or periods.months % self._stagger:
            return None
        return periods.months // self._stagger

    @property
    def _origin_steps(self) -> float:
        """`_stagger`, from the labels where they tell it."""
        periods, months = origin_periods(self.origins), self.development_months
        return periods.months / months if periods and months else self._stagger

    @property
    def _ages(self) -> list[int] | None:
        """The ages as given, or as the origins' labels imply."""
        if self.ages is not None or (months := self.development_months) is None:
            return self.ages
        return [months * (column + 1) for column in range(self.cumulative.shape[1])]

    @property
    def _begun(self) -> np.ndarray:
        """The part of each origin period that had passed at its latest cell."""
        months = self.development_months
        first = self.ages[0] / months if self.ages and months else 1
        return np.minimum((first - 1 + self.latest_column + self.elapsed) / self._origin_steps, 1)

    @property
    def earned(self) -> np.ndarray:
        """The part of each origin's accidents to reserve for: in a part diagonal, those so far."""
        return np.where(self.elapsed < 1, self._begun, 1.0)

    @property
    def elapsed(self) -> np.ndarray:
        """The part of its period that each origin's latest cell covers."""
        diagonal = self.calendar[np.arange(len(self.origins)), self.latest_column]
        partial = diagonal == diagonal.max()
        last = self.latest_column == self.cumulative.shape[1] - 1
        if last.sum() == 1:  # the oldest age seen is the ultimate, wherever it falls
            partial &= ~last
        return np.where(partial, self.last_period, 1.0)

    @property
    def whole_periods(self) -> np.ndarray:
        """The cumulative values, less those that cover only part of their period."""
        cells = self.cumulative.copy()
        partial = self.elapsed < 1
        cells[partial, self.latest_column[partial]] = np.nan
        return cells

    @property
    def ahead(self) -> np.ndarray:
        """Which cells lie in the future, in whole or in part."""
        first = self.latest_column + (self.elapsed == 1)
        return np.arange(self.cumulative.shape[1]) >= first[:, None]

    @property
    def rounding(self) -> float:
        """The power of ten, from 1e-6 to 1e6, to which all cells are rounded; 0 if none."""
        values = self.cumulative[np.abs(self.cumulative) > 0]
        for unit in 10.0 ** np.arange(6, -7, -1):
            units = values / unit
            if len(units) and np.allclose(units, units.round(), rtol=1e-12, atol=0):
                return float(unit)
        return 0.0

    def name(self, origin: int | np.integer, column: int | np.integer) -> str:
        """A cell as messages name it."""
        return f"Origin {self.origins[origin]}, development {column + 1}"

    def to_frame(self, wide: bool = False) -> pd.DataFrame:
        """A row for each seen cell, as `read_triangle` reads it; or a row for each origin."""
        if wide:
            columns = pd.RangeIndex(1, self.cumulative.shape[1] + 1, name="development")
            return pd.DataFrame(self.cumulative, pd.Index(self.origins, name="origin"), columns)
        columns = {"cumulative": self.cumulative}
        if self.incurred is not None:
            columns["incurred"] = self.incurred
        if self.exposure is not None:
            columns["exposure"] = np.broadcast_to(self.exposure[:, None], self.cumulative.shape)
        return self._cells(~np.isnan(self.cumulative), **columns)

    def to_chainladder(self) -> Any:
        """The same triangle in chainladder-python, which must be installed."""
        return conversions.to_chainladder(self)

    @classmethod
    def from_chainladder(cls, triangle: Any, exposure: ArrayLike | None = None) -> Self:
        """Convert one triangle of chainladder-python, with an `exposure` for each origin.

        That library stores zeros as missing: they return. Missing early diagonals stay unseen.
        """
        return cls(**conversions.from_chainladder(triangle), exposure=exposure)

    @classmethod
    def from_claims(
        cls,
        claims: Claims,
        valuation: object = None,
        grain: str = "year",
        development_grain: str | None = None,
        amounts: bool = False,
        by: str | Sequence[str] = (),
    ) -> Any:
        """The number of claims, or their amount, by accident period and period of report.

        Args:
            claims: From `read_claims`.
            valuation: By default, the last report. Periods are counted back from it, so that the
                last diagonal is whole. Each origin is named by its first day.
            grain, development_grain: "year", "quarter" or "month".
            amounts: Add up the amounts, and not the claims.
            by: Columns to split by, for a dict of triangles.

        >>> from microreserve import read_claims
        >>> days = {"accident_date": ["2023-01-05", "2024-03-09"], "report_date": "2024-04-17"}
        >>> Triangle.from_claims(read_claims(pd.DataFrame(days)), "2024-12-31").cumulative.tolist()
        [[0.0, 1.0], [1.0, nan]]
        """
        by = [by] if isinstance(by, str) else by
        months, step = grain_months(grain), grain_months(development_grain or grain)
        found, day = conversions.from_claims(claims, valuation, months, step, amounts, by)
        triangles = {key: cls(**arguments) for key, arguments in found.items()}
        for triangle in triangles.values():
            triangle._describe(f"Cumulative {'amounts' if amounts else 'numbers'} of claims", day)
        return triangles if by else triangles[()]

    def _describe(self, kind: str, evaluation: pd.Timestamp | None) -> None:
        """Set `read_as`."""
        periods = origin_periods(self.origins)
        grain = (
            f" by {_GRAIN_NAMES.get(periods.months, f'{periods.months} months')}" if periods else ""
        )
        ages = f"developments 1 to {self.cumulative.shape[1]}"
        if self.ages is not None:
            ages = f"ages {self.ages[0]} to {self.ages[-1]} months"
            if len(self.ages) > 1 and periods and self.development_months != periods.months:
                ages += f" in steps of {self.development_months}"
        date = "undated" if evaluation is None else f"{evaluation:%Y-%m-%d}"
        self.read_as = (
            f"{kind}{', with incurred' * (self.incurred is not None)}: origins {self.origins[0]} "
            f"to {self.origins[-1]}{grain}, {ages}, last evaluation {date}."
        )

    def _cells(self, chosen: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """A row for each chosen cell, from arrays [origins, developments]."""
        origin, column = np.nonzero(chosen)
        places = {"origin": pd.Index(self.origins)[origin], "development": column + 1}
        return pd.DataFrame(places | {name: cells[chosen] for name, cells in columns.items()})

    def _doubts(self) -> list[str]:
        return [*doubts.of_shape(self), *doubts.of_values(self)]

    def _state(self) -> dict[str, Any]:
        return {
            "cumulative": self.cumulative.tolist(),
            "origins": self.origins,
            "exposure": None if self.exposure is None else self.exposure.tolist(),
            "ages": self.ages,
            "last_period": self.last_period,
            "incurred": None if self.incurred is None else self.incurred.tolist(),
            "loss_ratio": None if self.loss_ratio is None else self.loss_ratio.tolist(),
        }

    def __repr__(self) -> str:
        return self.to_frame(wide=True).to_string(na_rep="", max_rows=24, max_cols=14)

    def _repr_html_(self) -> str:
        return self.to_frame(wide=True).to_html(na_rep="", max_rows=40, max_cols=40)
