"""A run-off triangle: cumulative values by origin and development."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from microreserve.data import Claims
from microreserve.data.files.columns import labels
from microreserve.data.files.dates import parse_date
from microreserve.data.limits import check
from microreserve.data.triangle_labels import origin_periods
from microreserve.errors import InputError, MicroreserveWarning, unknown
from microreserve.triangles.development import latest_development

Key = tuple[str, ...]  # the labels that name one triangle among many
_GRAINS = {"year": 12, "quarter": 3, "month": 1}


def grain_months(grain: str) -> int:
    if grain not in _GRAINS:
        raise unknown("grain", grain, _GRAINS)
    return _GRAINS[grain]


class Triangle:
    """Cumulative values [origins, developments], oldest origin first, with NaN where unseen.

    `exposure` is a volume for each origin, such as premium. `ages` are the months from an origin's
    start to the end of each development. `last_period` is the part of its period that the last
    diagonal covers: 0.5 for yearly developments valued at mid-year. `incurred` is a second table of
    the same shape: cumulative paid plus case reserves.

    >>> Triangle([[100, 150], [120, None]], origins=[2023, 2024]).latest.tolist()
    [150.0, 120.0]
    """

    def __init__(
        self,
        cumulative: ArrayLike,
        origins: Sequence[int | str] | None = None,
        exposure: ArrayLike | None = None,
        ages: Sequence[int] | None = None,
        last_period: float = 1.0,
        incurred: ArrayLike | None = None,
    ) -> None:
        cells = np.array(cumulative, dtype=float)
        if cells.ndim != 2 or not cells.size:
            raise InputError("A triangle is a table with a row for each origin.")
        names = range(1, len(cells) + 1) if origins is None else origins
        self.origins = [int(x) if isinstance(x, int | np.integer) else str(x) for x in names]
        self.exposure = None if exposure is None else np.array(exposure, dtype=float)
        if len(set(self.origins)) != len(cells) or len(self.origins) != len(cells):
            raise InputError(f"The triangle's {len(cells)} rows need as many different origins.")
        if self.exposure is not None and self.exposure.shape != (len(cells),):
            raise InputError(f"exposure needs one value for each of the {len(cells)} origins.")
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
        """The triangle as it stood so many diagonals ago."""
        calendar = self.calendar
        last = calendar[~np.isnan(self.cumulative)].max()
        return self._only(calendar <= last - diagonals, last_period=1.0) if diagonals else self

    def _only(self, kept: np.ndarray, **changes: Any) -> Self:
        """The triangle of the `kept` cells, less the origins that have none."""
        begun = (kept & ~np.isnan(self.cumulative)).any(axis=1)
        state = self._state()
        for name in ("cumulative", "incurred"):
            if state[name] is not None:
                state[name] = np.where(kept, state[name], np.nan)
        for name in ("cumulative", "incurred", "origins", "exposure"):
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
        import chainladder

        periods, months = origin_periods(self.origins), self.development_months
        if periods is None or months is None or self.last_period < 1:
            raise InputError(
                "chainladder-python needs origins that are years, quarters or dates, and a last "
                "diagonal that covers a whole period."
            )
        origin, column = np.nonzero(~np.isnan(self.cumulative))
        start = periods.starts[origin]
        end = start + (self.ages[0] if self.ages else months) + months * column
        cells = {
            "origin": pd.to_datetime(start),
            "valuation": pd.to_datetime(end) - pd.Timedelta(days=1),
            "cumulative": self.cumulative[origin, column],
        }
        make: Any = chainladder.Triangle
        return make(pd.DataFrame(cells), "origin", "valuation", ["cumulative"], cumulative=True)

    @classmethod
    def from_chainladder(cls, triangle: Any, exposure: ArrayLike | None = None) -> Self:
        """Convert one triangle of chainladder-python. It stores zeros as missing: they return."""
        if triangle.shape[:2] != (1, 1):
            raise InputError(
                f"This holds {triangle.shape[0]} rows and {triangle.shape[1]} columns of "
                "triangles. Choose one, as in triangle.iloc[0, 0], or add them with .sum()."
            )
        triangle = triangle.val_to_dev().incr_to_cum().set_backend("numpy")
        cells = np.array(triangle.values[0, 0], dtype=float)
        past = np.reshape(triangle.valuation <= triangle.valuation_date, cells.shape, order="F")
        starts = triangle.origin.to_timestamp(how="start")
        years = triangle.origin_grain == "Y" and (starts.month == 1).all()
        origins = list(starts.year if years else starts.strftime("%Y-%m-%d"))
        cells[past & np.isnan(cells)] = 0.0
        return cls(cells, origins, exposure, list(triangle.development))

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

        Periods are counted back from `valuation` (by default, the last report), so that the last
        diagonal is whole. Each origin is named by its first day. With `by`, a dict of triangles.
        """
        months, step = grain_months(grain), grain_months(development_grain or grain)
        if step > months:
            raise InputError("development_grain must not be longer than grain.")
        if not isinstance(claims, Claims):
            raise InputError("Expected claims: read them with read_claims.")
        frame = claims.frame
        if amounts and "amount" not in frame:
            raise InputError("The claims have no amounts. Name their column, or count the claims.")
        last = frame["report_date"].max()
        day = last if valuation is None else parse_date(valuation, "The valuation")
        frame = frame[frame["report_date"] <= day]
        if frame.empty or day > last + pd.DateOffset(months=step):
            raise InputError(
                f"The valuation {day:%Y-%m-%d} lies outside the reports, which run from "
                f"{claims.frame['report_date'].min():%Y-%m-%d} to {last:%Y-%m-%d}."
            )
        if amounts and (missing := frame["amount"].isna().sum()):
            message = f"{missing:,} claims have no amount, and add nothing to the triangle."
            warnings.warn(message, MicroreserveWarning, stacklevel=2)
        names = [claims.column(name) for name in ([by] if isinstance(by, str) else by)]
        if not names:
            return cls._counted(frame, day, step, months // step, amounts)
        groups = frame.groupby([labels(frame[name]).fillna("(blank)") for name in names])
        return {key: cls._counted(part, day, step, months // step, amounts) for key, part in groups}

    @classmethod
    def _counted(
        cls, frame: pd.DataFrame, day: pd.Timestamp, step: int, stagger: int, amounts: bool
    ) -> Self:
        """Developments are `step` months long, and `stagger` of them make an origin period."""
        end = day + pd.Timedelta(days=1)
        most = (day.year - frame["accident_date"].min().year + 2) * 12 // step
        edges = pd.DatetimeIndex(
            [end - pd.DateOffset(months=step * k) for k in range(most, -1, -1)]
        )
        accident, report = (  # in whole steps before the valuation
            most - edges.searchsorted(frame[name], side="right")
            for name in ("accident_date", "report_date")
        )
        count = accident.max() // stagger + 1
        check("rows", count**2 * stagger, "The triangle")
        row, seen = count - 1 - accident // stagger, stagger * np.arange(count, 0, -1)
        cells = np.zeros((count, count * stagger))
        weight = frame["amount"].fillna(0.0).to_numpy() if amounts else 1.0
        np.add.at(cells, (row, (seen[row] - 1 - report).clip(0)), weight)
        cells = np.where(np.arange(cells.shape[1]) < seen[:, None], cells.cumsum(axis=1), np.nan)
        origins = list(edges[most - seen].strftime("%Y-%m-%d"))
        return cls(cells, origins, ages=[step * (k + 1) for k in range(cells.shape[1])])

    def _cells(self, chosen: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """A row for each chosen cell, from arrays [origins, developments]."""
        origin, column = np.nonzero(chosen)
        places = {"origin": pd.Index(self.origins)[origin], "development": column + 1}
        return pd.DataFrame(places | {name: cells[chosen] for name, cells in columns.items()})

    def _doubts(self) -> list[str]:
        """What a reserve from this triangle should be read with."""
        doubts = []
        holes = np.argwhere(np.isnan(self.cumulative) & ~self.ahead)
        if len(holes):
            doubts.append(
                f"{self.name(*holes[0])} has no value (cells like it: {len(holes)}). The steps "
                "into and out of it are left out; write 0 if nothing had been paid."
            )
        for origin in np.flatnonzero(np.diff(self.latest_column) > 0)[:1]:
            doubts.append(
                f"Origin {self.origins[origin]} stops at an earlier development than "
                f"{self.origins[origin + 1]}. Check the order of the origins and the last diagonal."
            )
        steps = -np.diff(self.latest_column)
        last = self.cumulative.shape[1] - 1
        uneven = (steps == 0) | (steps % self._stagger > 0)
        for origin in np.flatnonzero(uneven & (self.latest_column[:-1] < last))[:1]:
            doubts.append(
                f"Origins {self.origins[origin]} and {self.origins[origin + 1]} do not end on one "
                "diagonal. One may lack its latest value, and is then projected from an older one."
            )
        if (periods := origin_periods(self.origins)) is not None:
            for origin in np.flatnonzero(np.diff(periods.starts).astype(int) > periods.months)[:1]:
                doubts.append(
                    f"There is no origin between {self.origins[origin]} and "
                    f"{self.origins[origin + 1]}, and so no reserve for one."
                )
        if not self.ahead.any():
            doubts.append("Every origin has run to the end. Give a valuation date to cut it back.")
        return doubts

    @property
    def _mostly_falls(self) -> bool:
        """Whether the values look incremental: they shrink, and most steps go down."""
        steps = self.incremental[:, 1:]
        shrunk = self.latest < 0.5 * np.fmax.reduce(self.cumulative, axis=1)
        return bool((steps < 0).sum() > (steps > 0).sum() or shrunk.mean() > 0.3)

    def _state(self) -> dict[str, Any]:
        return {
            "cumulative": self.cumulative.tolist(),
            "origins": self.origins,
            "exposure": None if self.exposure is None else self.exposure.tolist(),
            "ages": self.ages,
            "last_period": self.last_period,
            "incurred": None if self.incurred is None else self.incurred.tolist(),
        }

    def __repr__(self) -> str:
        return self.to_frame(wide=True).to_string(na_rep="", max_rows=24, max_cols=14)

    def _repr_html_(self) -> str:
        return self.to_frame(wide=True).to_html(na_rep="", max_rows=40, max_cols=40)
