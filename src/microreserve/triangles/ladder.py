"""Chain Ladder, and Mack's standard error for it."""

import warnings
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.errors import InputError, MicroreserveWarning, setting
from microreserve.triangles import assumptions, mack
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.development import (
    complete_square,
    development_factors,
    pairs,
    step_variances,
)
from microreserve.triangles.part_period import paid_shares
from microreserve.triangles.selection import Factors, Links, selected_factors, used_links
from microreserve.triangles.tails import tail_factor
from microreserve.triangles.triangle import Triangle

_MOST_GEARED = 10  # times its value in a part period, beyond which an ultimate is mostly guesswork


class ChainLadder(TriangleModel):
    """Project each origin's latest value with volume-weighted development factors.

    If the triangle has incurred values, `incurred_` is the same method fitted to them, and the
    results gain `reserve_incurred`: its ultimate less what is paid.

    Args:
        tail: The factor from the last development to ultimate, or a curve through the other
            factors that gives it: "exponential" or "inverse-power".
        factors: Replaces the estimates: `factors_` after editing, a file of it, or a list.
        last: Estimate each factor from only so many of its latest link ratios.
        exclude: Link ratios to leave out, each as the origin and the development it starts from.

    >>> triangle = Triangle([[100, 150], [120, None]])
    >>> ChainLadder(tail=1.1).fit(triangle).predict()["reserve"].round().tolist()
    [15.0, 78.0]
    """

    kind = "chain-ladder"
    incurred_: "ChainLadder | None"

    def __init__(
        self,
        tail: float | str = 1.0,
        factors: Factors | None = None,
        *,
        last: int | None = None,
        exclude: Links = (),
    ) -> None:
        self.tail = tail
        self.factors = factors
        self.last = last
        self.exclude = exclude

    def fit(self, triangle: Triangle) -> Self:
        """Estimate `factors_`: a row for the step from each development; the last is the tail."""
        self._check(triangle)
        cells, used = triangle.whole_periods, used_links(triangle, self.last, self.exclude)
        if self.factors is None:
            factors = np.append(development_factors(cells, used), 1.0)
            self._warn_of_empty_steps(cells, used)
            for doubt in assumptions.doubts(cells, triangle.calendar, used):
                self._warn(doubt)
        else:
            factors = selected_factors(self.factors, triangle)
        if factors[-1] == 1:
            factors[-1] = tail_factor(self.tail, factors[:-1])
        elif self.tail not in (1, factors[-1]):
            raise InputError(
                f"The factors end in a tail of {factors[-1]:g}, but {setting('tail')} is "
                f"{self.tail}. Give only one."
            )
        self.triangle_ = triangle
        self.factors_ = pd.DataFrame(
            {"development": np.arange(len(factors)) + 1, "factor": factors}
        )
        self._estimate(used)
        if triangle._ages is not None:
            self.factors_["age"] = triangle._ages
        self.incurred_ = None if triangle.incurred is None else self._fit_incurred(triangle)
        return self

    def _estimate(self, used: np.ndarray) -> None:
        """Estimate what a method needs besides the factors."""
        triangle = self.triangle_
        for origin in np.flatnonzero((triangle.latest <= 0) & triangle.ahead.any(axis=1)):
            self._warn(
                f"{triangle.name(origin, triangle.latest_column[origin])} is "
                f"{triangle.latest[origin]:g}, and Chain Ladder only multiplies it. The gb2 and "
                "cape-cod methods also draw on the other origins."
            )
        latest, ultimate = triangle.latest[-1], self._ultimate(triangle)[-1]
        if triangle.earned[-1] < 1 and 0 < _MOST_GEARED * latest < ultimate:
            self._warn(
                f"Origin {triangle.origins[-1]} has only begun: its value is multiplied by "
                f"{ultimate / latest:.0f}, which whole periods cannot tell well. Use a finer "
                "triangle, or the bornhuetter-ferguson or cape-cod method."
            )

    def _warn_of_empty_steps(self, cells: np.ndarray, used: np.ndarray) -> None:
        before, after = (side.sum(axis=0) for side in pairs(cells, used))
        for step in np.flatnonzero((before <= 0) | (after <= 0)):
            result = "is set to 1" if before[step] == 0 else "has little meaning"
            self._warn(
                f"Development {step + 1} to {step + 2} runs from a total of {before[step]:g} to "
                f"{after[step]:g}, so its factor {result}. Pass your own factors to change it."
            )

    def _fit_incurred(self, triangle: Triangle) -> "ChainLadder":
        """The same method on the incurred values. Edited factors are for the paid ones alone."""
        twin = self._without_range()(**self.get_params()).set_params(factors=None)
        incurred = triangle._incurred_alone()
        with warnings.catch_warnings(action="ignore", category=MicroreserveWarning):
            try:
                twin.fit(incurred)
            except InputError:
                if not isinstance(self.tail, str):
                    raise
                twin.set_params(tail=1.0).fit(incurred)
                twin.warnings_.append(f"No {self.tail} curve fits its factors, so it has no tail.")
        if self.tail != 1 and not isinstance(self.tail, str):
            twin.warnings_.append("It has the paid tail, which may be more than it needs.")
        for note in [note for note in twin.warnings_ if note not in self.warnings_]:
            self._warn(f"Incurred: {note}")
        return twin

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

    def _reached(self, triangle: Triangle) -> np.ndarray:
        """Each latest value over its value at the end of its period."""
        factors = self._by_step("factor", triangle, idle=1.0)
        before = np.append(0.0, 1 / np.where(factors == 0, 1.0, factors))[triangle.latest_column]
        return 1 - (1 - paid_shares(triangle, factors)) * (1 - before)

    def _square(self, triangle: Triangle) -> np.ndarray:
        """All cells at the ends of their periods, with the ultimate as one more column."""
        factors = self._by_step("factor", triangle, idle=1.0)
        square = np.full((len(triangle.origins), len(factors) + 1), np.nan)
        square[:, : triangle.cumulative.shape[1]] = triangle.cumulative
        square[np.arange(len(square)), triangle.latest_column] /= self._reached(triangle)
        return complete_square(square, factors)

    def _ultimate(self, triangle: Triangle) -> np.ndarray:
        return self._square(triangle)[:, -1] * triangle.earned

    def _standard_errors(self, triangle: Triangle) -> np.ndarray:
        """Of each origin's reserve, then of the total. Chain Ladder alone gives none."""
        return np.full(len(triangle.origins) + 1, np.nan)

    def _reserves(self, triangle: Triangle, level: float) -> pd.DataFrame:
        def less_paid(ultimate: np.ndarray) -> np.ndarray:
            reserve = ultimate - triangle.latest
            return np.append(reserve, reserve.sum())

        reserve, error = less_paid(self._ultimate(triangle)), self._standard_errors(triangle)
        margin = NormalDist().inv_cdf((1 + level) / 2) * error
        table = pd.DataFrame({"reserve": reserve, "reserve_se": error})
        table["reserve_low"], table["reserve_high"] = reserve - margin, reserve + margin
        if self.incurred_ is not None and triangle.incurred is not None:
            ultimate = self.incurred_._ultimate(triangle._incurred_alone())
            table["reserve_incurred"] = less_paid(ultimate)
        return table

    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.triangle_.whole_periods
        fitted = cells[:, :-1] * self.factors_["factor"].to_numpy()[:-1]
        weight = np.sqrt(np.where(cells[:, :-1] == 0, np.nan, np.abs(cells[:, :-1])))
        sigma = np.sqrt(step_variances(cells))
        residual = (cells[:, 1:] - fitted) / weight / np.where(sigma > 0, sigma, np.nan)
        first = np.full((len(cells), 1), np.nan)
        return np.hstack([first, fitted]), np.hstack([first, residual])

    def _projection(self, level: float) -> np.ndarray:
        square = self._square(self.triangle_)[:, :-1]
        return np.stack([square, np.full_like(square, np.nan), np.full_like(square, np.nan)])

    def _state(self) -> dict[str, Any]:
        return {
            "tail": self.tail if isinstance(self.tail, str) else float(self.tail),
            "selected": self.factors is not None,
            "last": None if self.last is None else int(self.last),
            "exclude": [[str(origin), int(start)] for origin, start in self.exclude],
            "factors": self.factors_.to_dict("list"),
            "triangle": self.triangle_._state(),
            "incurred": None if self.incurred_ is None else self.incurred_._state(),
            "reading": dict(self._reading),
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state = {"last": None, "exclude": [], "incurred": None} | state  # which format 1 lacks
        model = cls(
            tail=state["tail"],
            factors=state["factors"]["factor"] if state["selected"] else None,
            last=state["last"],
            exclude=[(origin, start) for origin, start in state["exclude"]],
        )
        model.factors_ = pd.DataFrame(state["factors"])
        model.triangle_ = Triangle(**state["triangle"])
        model.incurred_ = state["incurred"] and cls._without_range()._from_state(state["incurred"])
        model._reading, model.warnings_ = state["reading"], state["warnings"]
        return model

    @classmethod
    def _without_range(cls) -> type["ChainLadder"]:
        return ChainLadder if issubclass(cls, Mack) else cls


class Mack(ChainLadder):
    """Chain Ladder with the standard error of Mack (1993, 1999) and a normal range.

    The variance of a step is sigma^2 times the cumulative value that it starts from. `factors_`
    also holds each step's `sigma` and `factor_se`.

    Args:
        tail, factors, last, exclude: As for `ChainLadder`.

    >>> model = Mack().fit(Triangle([[100, 150, 150], [100, 170, None], [100, None, None]]))
    >>> model.total()[["reserve", "reserve_se"]].round().tolist()
    [60.0, 49.0]
    """

    kind = "mack"

    def _estimate(self, used: np.ndarray) -> None:
        super()._estimate(used)
        cells, factors = self.triangle_.whole_periods, self.factors_["factor"].to_numpy()
        before, after = pairs(cells, used)
        from_zero = np.argwhere((before == 0) & (after != 0))
        if len(from_zero):
            self._warn(
                f"{self.triangle_.name(*from_zero[0])} is zero and payments follow, which Mack's "
                f"variance rules out. Such steps ({len(from_zero)} in all) count towards the "
                "factors but not the sigmas, so the standard error may be too small."
            )
        self.factors_ = self.factors_.assign(**mack.step_errors(cells, used, factors))

    def one_year(self, triangle: Triangle | None = None) -> pd.Series:
        """Merz and Wüthrich's standard error of the coming year's change in the ultimates.

        It is given for each origin and the "total", of the fitted triangle or of a later one.
        """
        triangle = self._aligned(triangle)
        steps = self._steps(triangle)
        months = triangle.development_months
        year = 12 / months if months else triangle._stagger
        now = (triangle.latest_column - 1 + triangle.elapsed)[:, None]
        start = np.maximum(np.arange(len(steps.factor)), now)
        left = np.arange(len(steps.factor)) + 1 - start
        passed = np.divide(now + year - start, left, out=0 * left, where=left > 0).clip(0, 1)
        errors = mack.one_year_errors(steps, passed)
        return pd.Series(errors, [*triangle.origins, "total"], name="one_year_se")

    def _steps(self, triangle: Triangle) -> mack.Steps:
        factors = self._by_step("factor", triangle, idle=1.0)
        sigma, factor_se = (self._by_step(name, triangle, 0.0) for name in ("sigma", "factor_se"))
        column, shares = triangle.latest_column, paid_shares(triangle, factors)
        start = self._square(triangle)[:, :-1]
        process = np.where(np.arange(len(factors)) >= column[:, None], start, 0.0)
        exposed = process.copy()
        for origin in np.flatnonzero(shares < 1):
            rest, step = 1 - shares[origin], column[origin] - 1
            if step < 0:  # nothing measures the noise within the first period: borrow the next's
                process[origin, 0] /= shares[origin]
            else:
                growth = 1 + shares[origin] * (factors[step] - 1)
                process[origin, step] = rest * triangle.latest[origin] / growth
                exposed[origin, step] = process[origin, step] / growth
        earned = triangle.earned[:, None]
        return mack.Steps(factors, sigma, factor_se, np.abs(process) * earned**2, exposed * earned)

    def _standard_errors(self, triangle: Triangle) -> np.ndarray:
        return mack.run_off_errors(self._steps(triangle))[:, -1]

    def _projection(self, level: float) -> np.ndarray:
        triangle = self.triangle_
        square = self._square(triangle)[:, :-1]
        errors = mack.run_off_errors(self._steps(triangle))[:-1, :-1] / triangle.earned[:, None]
        margin = NormalDist().inv_cdf((1 + level) / 2) * np.pad(errors, ((0, 0), (1, 0)))
        return np.stack([square, square - margin, square + margin])
