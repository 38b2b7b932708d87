"""What every method on a triangle gives: reserves, fitted cells and projections."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.errors import FitError, InputError, MicroreserveWarning, setting
from microreserve.estimator import Estimator
from microreserve.triangles.development import development_factors
from microreserve.triangles.tails import check_tail
from microreserve.triangles.triangle import Triangle

_STILL_DEVELOPING = 0.01  # growth over the last year of a triangle, beyond which it needs a tail


class TriangleModel(Estimator):
    """A method that is fitted to a `Triangle`."""

    tail: Any  # a factor, or the name of a curve
    triangle_: Triangle
    _reading: Mapping[str, Any] = {}  # how the command read its file, for `predict` to do likewise

    @abstractmethod
    def fit(self, triangle: Triangle) -> Self:
        """Estimate the method's parameters from the triangle."""

    def predict(self, triangle: Triangle | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each origin's latest value, ultimate and reserve, with its standard error and range.

        Args:
            triangle: A later triangle of the same business, to apply the fit to by age.
            level: The chance that a range holds the outcome.
        """
        table = self._table(triangle, level).iloc[:-1]
        table.insert(0, "origin", (triangle or self.triangle_).origins)
        return table

    def total(self, triangle: Triangle | None = None, level: float = 0.9) -> pd.Series:
        """The figures of `predict` for all origins together."""
        return self._table(triangle, level).iloc[-1].rename("total")

    def residuals(self) -> pd.DataFrame:
        """Each modelled cell's observed and fitted cumulative value, and standardised residual."""
        self._require_fit()
        triangle = self.triangle_
        fitted, residual = self._fitted()
        return triangle._cells(
            ~np.isnan(fitted + triangle.whole_periods),
            calendar=triangle.calendar + 1,
            observed=triangle.cumulative,
            fitted=fitted,
            residual=residual,
        )

    def project(self, level: float = 0.9) -> pd.DataFrame:
        """The forecast of each cumulative cell still to come, with its range at this `level`."""
        self._require_fit()
        check_level(level)
        middle, low, high = self._projection(level)
        return self.triangle_._cells(
            self.triangle_.ahead, cumulative=middle, cumulative_low=low, cumulative_high=high
        )

    def _aligned(self, triangle: Triangle | None) -> Triangle:
        """The triangle to forecast, with each of its columns at the age of the fitted one's."""
        self._require_fit()
        if triangle is None or triangle is self.triangle_:
            return self.triangle_
        step, given = (
            self.triangle_.development_months,
            _require_triangle(triangle).development_months,
        )
        if step and given and step != given:
            raise InputError(
                f"The model was fitted to developments of {step} months, and this triangle's "
                f"are of {given}."
            )
        if not (step := step or given):
            return triangle
        fitted, first = ((each._ages or [step])[0] for each in (self.triangle_, triangle))
        if first < fitted or (first - fitted) % step:
            raise InputError(
                f"The model was fitted to ages from {fitted} months, {step} apart, and has no "
                f"factor from {first} months, where this triangle starts. Fit the model again."
            )
        return triangle._from_age(list(range(fitted, first, step))) if first > fitted else triangle

    def _table(self, triangle: Triangle | None, level: float) -> pd.DataFrame:
        check_level(level)
        given, triangle = triangle, self._aligned(triangle)
        for message in given._doubts() if given and given is not self.triangle_ else ():
            warnings.warn(message, MicroreserveWarning, stacklevel=3)
        table = self._reserves(triangle, level)
        if not np.isfinite(table["reserve"]).all():
            raise FitError("The forecast is not finite, so there is no reserve to give.")
        table.insert(0, "latest", np.append(triangle.latest, triangle.latest.sum()))
        table.insert(1, "ultimate", table["latest"] + table["reserve"])
        return table

    def _check(self, triangle: Triangle) -> None:
        """Start a fit: check what all methods need, and repeat the triangle's own warnings."""
        self.warnings_ = []
        _require_triangle(triangle)
        check_tail(self.tail)
        if triangle.cumulative.shape[1] < 2:
            raise InputError(
                "The triangle has only one development, so nothing shows how it grows."
            )
        if not isinstance(self.tail, str) and self.tail < 1:
            self._warn(
                f"A tail of {self.tail:g} cuts every ultimate by {1 - self.tail:.0%}. It is a "
                "factor: to add 5%, pass 1.05."
            )
        for message in triangle._doubts():
            self._warn(message)
        steps = max(12 // (triangle.development_months or 12), 1)
        growth = development_factors(triangle.whole_periods)[-steps:].prod() - 1
        if self.tail == 1 and growth > _STILL_DEVELOPING and getattr(self, "factors", None) is None:
            self._warn(
                f"The triangle is still developing at its end, by {growth:.1%} in its last year, "
                f"and has no tail: the reserve stops at development {triangle.ahead.shape[1]}. "
                f"Give {setting('tail')} a factor, or a curve such as exponential."
            )

    @abstractmethod
    def _reserves(self, triangle: Triangle, level: float) -> pd.DataFrame:
        """The reserve columns of `predict`, with the total as one more row."""

    @abstractmethod
    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """Fitted values and residuals [origins, developments]; NaN in cells not modelled."""

    @abstractmethod
    def _projection(self, level: float) -> np.ndarray:
        """Forecasts and the two ends of their ranges: [3, origins, developments]."""

    def _repr_html_(self) -> str | None:
        if not hasattr(self, "triangle_"):
            return None
        table = self._table(None, 0.9).set_axis([*self.triangle_.origins, "total"])
        return table.rename_axis(columns=type(self).__name__).to_html(
            float_format="{:,.1f}".format, na_rep=""
        )


def diagonal_ratio(model: TriangleModel) -> float:
    """Dong and Chan's R: the fitted total of the latest cells over the observed one, less 1."""
    triangle = model.triangle_
    fitted = model._fitted()[0][np.arange(len(triangle.origins)), triangle.latest_column]
    modelled = ~np.isnan(fitted) & (triangle.elapsed == 1)
    observed = triangle.latest[modelled].sum()
    return float(fitted[modelled].sum() / observed - 1) if observed else math.nan


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")


def _require_triangle(triangle: object) -> Triangle:
    if not isinstance(triangle, Triangle):
        raise InputError(
            f"Expected a Triangle, not a {type(triangle).__name__}: make one with read_triangle."
        )
    return triangle
