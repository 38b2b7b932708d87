"""Chain Ladder, and Mack's standard error for it."""

from collections.abc import Sequence
from os import PathLike
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.triangle import read_factors
from microreserve.errors import InputError
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.development import complete_square, development_factors, pairs
from microreserve.triangles.triangle import Triangle


class ChainLadder(TriangleModel):
    """Project each origin's latest value with volume-weighted development factors.

    `tail` is the factor from the last development to ultimate. `factors` replaces the estimates:
    it is `factors_` after editing, a file that holds that table, or a list of factors.

    >>> triangle = Triangle([[100, 150], [120, None]])
    >>> ChainLadder().fit(triangle).predict()["reserve"].tolist()
    [0.0, 60.0]
    """

    kind = "chain-ladder"

    def __init__(
        self,
        tail: float = 1.0,
        factors: pd.DataFrame | Sequence[float] | str | PathLike[str] | None = None,
    ) -> None:
        self.tail = tail
        self.factors = factors

    def fit(self, triangle: Triangle) -> Self:
        """Estimate `factors_`: a row for the step from each development; the last is the tail."""
        self._check(triangle)
        cells = triangle.whole_periods
        if self.factors is None:
            factors = np.append(development_factors(cells), self.tail)
            self._warn_of_empty_steps(cells)
        else:
            factors = self._selected_factors(cells.shape[1])
        for origin in np.flatnonzero(triangle.latest <= 0):
            if (column := triangle.latest_column[origin]) < cells.shape[1] - 1:
                self._warn(
                    f"{triangle.name(origin, column)} is {triangle.latest[origin]:g}, and Chain "
                    "Ladder only multiplies it. The gb2 method also draws on the other origins."
                )
        self.triangle_ = triangle
        self.factors_ = pd.DataFrame(
            {"development": np.arange(len(factors)) + 1, "factor": factors}
        )
        return self

    def _warn_of_empty_steps(self, cells: np.ndarray) -> None:
        before, after = (side.sum(axis=0) for side in pairs(cells))
        for step in np.flatnonzero((before <= 0) | (after <= 0)):
            result = "is set to 1" if before[step] == 0 else "has little meaning"
            self._warn(
                f"Development {step + 1} to {step + 2} runs from a total of {before[step]:g} to "
                f"{after[step]:g}, so its factor {result}. Pass your own factors to change it."
            )

    def _selected_factors(self, developments: int) -> np.ndarray:
        if isinstance(self.factors, pd.DataFrame | str | PathLike):
            factors = read_factors(self.factors)[()]
        else:
            factors = np.array(self.factors, dtype=float).ravel()
        if len(factors) not in (developments - 1, developments):
            raise InputError(
                f"A triangle of {developments} developments needs {developments - 1} factors, and "
                f"optionally one more for the tail; {len(factors)} were given."
            )
        for step in np.flatnonzero(~(np.isfinite(factors) & (factors > 0))):
            raise InputError(
                f"The factor of development {step + 1} is {factors[step]:g}; it must be positive."
            )
        tail = factors[-1] if len(factors) == developments else 1.0
        if 1 not in (tail, self.tail) and tail != self.tail:
            raise InputError(
                f"The factors end in a tail of {tail:g}, but tail is {self.tail:g}. Give only one."
            )
        return np.append(factors[: developments - 1], self.tail if tail == 1 else tail)

    def _by_step(self, name: str, triangle: Triangle, idle: float) -> np.ndarray:
        """A column of `factors_`, with idle steps added to fit a triangle that has grown."""
        values = self.factors_[name].to_numpy()
        extra = max(triangle.cumulative.shape[1] - len(values), 0)
        if extra and self.factors_["factor"].iloc[-1] != 1:
            raise InputError(
                f"The tail factor starts at development {len(values)}, and this triangle runs "
                "beyond it. Fit the model again."
            )
        return np.append(values, [idle] * extra)

    def _square(self, triangle: Triangle) -> np.ndarray:
        """All cells at the ends of their periods, with the ultimate as one more column."""
        factors = self._by_step("factor", triangle, idle=1.0)
        square = np.full((len(triangle.origins), len(factors) + 1), np.nan)
        square[:, : triangle.cumulative.shape[1]] = triangle.cumulative
        square[np.arange(len(square)), triangle.latest_column] /= _reached(triangle, factors)
        return complete_square(square, factors)

    def _standard_errors(self, triangle: Triangle) -> np.ndarray:
        """Of each origin's reserve, then of the total. Chain Ladder alone gives none."""
        return np.full(len(triangle.origins) + 1, np.nan)

    def _reserves(self, triangle: Triangle, level: float) -> pd.DataFrame:
        reserve = self._square(triangle)[:, -1] - triangle.latest
        reserve = np.append(reserve, reserve.sum())
        error = self._standard_errors(triangle)
        margin = NormalDist().inv_cdf((1 + level) / 2) * error
        return pd.DataFrame(
            {
                "reserve": reserve,
                "reserve_se": error,
                "reserve_low": reserve - margin,
                "reserve_high": reserve + margin,
            }
        )

    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.triangle_.whole_periods
        fitted = cells[:, :-1] * self.factors_["factor"].to_numpy()[:-1]
        weight = np.sqrt(np.where(cells[:, :-1] == 0, np.nan, np.abs(cells[:, :-1])))
        sigma = np.sqrt(_variances(cells))
        residual = (cells[:, 1:] - fitted) / weight / np.where(sigma > 0, sigma, np.nan)
        first = np.full((len(cells), 1), np.nan)
        return np.hstack([first, fitted]), np.hstack([first, residual])

    def _projection(self, level: float) -> np.ndarray:
        square = self._square(self.triangle_)[:, :-1]
        return np.stack([square, np.full_like(square, np.nan), np.full_like(square, np.nan)])

    def _state(self) -> dict[str, Any]:
        return {
            "tail": float(self.tail),
            "selected": self.factors is not None,
            "factors": self.factors_.to_dict("list"),
            "triangle": self.triangle_._state(),
            "reading": dict(self._reading),
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = cls(state["tail"], state["factors"]["factor"] if state["selected"] else None)
        model.factors_ = pd.DataFrame(state["factors"])
        model.triangle_ = Triangle(**state["triangle"])
        model._reading, model.warnings_ = state["reading"], state["warnings"]
        return model


class Mack(ChainLadder):
    """Chain Ladder with the standard error of Mack (1993, 1999) and a normal range.

    The variance of a step is sigma^2 times the cumulative value that it starts from. `factors_`
    also holds each step's `sigma` and `factor_se`.
    """

    kind = "mack"

    def fit(self, triangle: Triangle) -> Self:
        """Estimate the factors, their standard errors and the sigmas."""
        super().fit(triangle)
        cells = triangle.whole_periods
        before, after = pairs(cells)
        for origin, step in np.argwhere((before == 0) & (after != 0))[:1]:
            self._warn(
                f"{triangle.name(origin, step)} is zero and payments follow, which Mack's variance "
                f"rules out. Such steps ({((before == 0) & (after != 0)).sum()} in all) count "
                "towards the factors but not the sigmas, so the standard error may be too small."
            )
        variance = _extrapolate(_variances(cells))
        volume = before.sum(axis=0)
        scale = np.divide(np.abs(before).sum(axis=0), volume**2, out=0 * volume, where=volume != 0)
        factors = self.factors_["factor"].to_numpy()
        for name, values in {"sigma": variance, "factor_se": variance * scale}.items():
            self.factors_[name] = np.append(np.sqrt(values), _at_tail(np.sqrt(values), factors))
        return self

    def _errors_by_step(self, triangle: Triangle) -> np.ndarray:
        """Standard errors [origins and total, steps] of the cumulative value after each step."""
        factors = self._by_step("factor", triangle, idle=1.0)
        sigma, factor_se = (self._by_step(name, triangle, 0.0) for name in ("sigma", "factor_se"))
        start = self._square(triangle)[:, :-1]
        column, elapsed = triangle.latest_column, triangle.elapsed
        process = np.where(np.arange(len(factors)) >= column[:, None], start, 0.0)
        estimation = process.copy()
        for origin in np.flatnonzero(elapsed < 1):
            rest, step = 1 - elapsed[origin], column[origin] - 1
            if step < 0:  # nothing measures the noise within the first period: borrow the next's
                process[origin, 0] /= elapsed[origin]
            else:
                growth = 1 + elapsed[origin] * (factors[step] - 1)
                process[origin, step] = rest * triangle.latest[origin] / growth
                estimation[origin, step] = process[origin, step] / growth
        process = np.vstack([np.abs(process), np.abs(process).sum(axis=0)])
        estimation = np.vstack([estimation, estimation.sum(axis=0)])
        variance = process * sigma**2 + (estimation * factor_se) ** 2
        for step in range(1, len(factors)):
            variance[:, step] += variance[:, step - 1] * factors[step] ** 2
        return np.sqrt(variance)

    def _standard_errors(self, triangle: Triangle) -> np.ndarray:
        return self._errors_by_step(triangle)[:, -1]

    def _projection(self, level: float) -> np.ndarray:
        square = self._square(self.triangle_)[:, :-1]
        errors = np.pad(self._errors_by_step(self.triangle_)[:-1, :-1], ((0, 0), (1, 0)))
        margin = NormalDist().inv_cdf((1 + level) / 2) * errors
        return np.stack([square, square - margin, square + margin])


def _reached(triangle: Triangle, factors: np.ndarray) -> np.ndarray:
    """Each latest value over its value at the period's end, if payments are even within it."""
    before = np.append(0.0, 1 / np.where(factors == 0, 1.0, factors))[triangle.latest_column]
    return 1 - (1 - triangle.elapsed) * (1 - before)


def _variances(cells: np.ndarray) -> np.ndarray:
    """Mack's sigma squared for each step; NaN where fewer than two origins can measure it."""
    before, after = pairs(cells)
    squares = (after - before * development_factors(cells)) ** 2
    total = np.divide(squares, np.abs(before), out=0 * squares, where=before != 0).sum(axis=0)
    count = (before != 0).sum(axis=0)
    return np.divide(total, count - 1, out=np.full_like(total, np.nan), where=count > 1)


def _extrapolate(variances: np.ndarray) -> np.ndarray:
    """Fill the steps that cannot be measured by Mack's rule, min(b^2 / a, a, b) after a and b."""
    known = np.flatnonzero(~np.isnan(variances))
    if not len(known):
        raise InputError(
            "Mack's standard error needs two origins with a non-zero value at one development and "
            "a value at the next. Use the chain-ladder method for this triangle."
        )
    filled = variances.copy()
    filled[: known[0]] = filled[known[0]]
    for step in np.flatnonzero(np.isnan(filled)).tolist():
        a, b = filled[max(step - 2, 0)], filled[step - 1]
        filled[step] = min(b**2 / a, a, b) if a > 0 else 0.0
    return filled


def _at_tail(values: np.ndarray, factors: np.ndarray) -> float:
    """Log-linear `values` at the age where log-linear factors would be as large as the tail."""
    excess, tail = factors[:-1] - 1, abs(factors[-1] - 1)
    if tail == 0:
        return 0.0
    rising, positive = np.flatnonzero(excess > 0), np.flatnonzero(values > 0)
    if min(len(rising), len(positive)) > 1:
        slope, intercept = np.polyfit(rising, np.log(excess[rising]), 1)
        if slope < 0:
            age = np.clip((np.log(tail) - intercept) / slope, 0, 2 * len(values))
            return float(np.exp(np.polyval(np.polyfit(positive, np.log(values[positive]), 1), age)))
    return float(values[-1])
