"""Methods that reserve the undeveloped part of an expected cost: Bornhuetter-Ferguson, Cape Cod."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.errors import InputError, setting, worded
from microreserve.triangles.ladder import ChainLadder
from microreserve.triangles.selection import Factors, Links
from microreserve.triangles.triangle import Triangle

_FAR = 3.0  # times above or below the triangle's own loss ratio: more likely a slip than a view


class _ExpectedCost(ChainLadder):
    """Each origin's exposure times a loss ratio is paid in Chain Ladder's pattern."""

    @abstractmethod
    def _loss_ratios(self, triangle: Triangle) -> np.ndarray | float:
        """The expected ultimate over the exposure."""

    def _exposure(self, triangle: Triangle) -> np.ndarray:
        """That of each whole origin period. What is given is taken as earned by the last date."""
        if triangle.exposure is None:
            option = worded("Give the triangle an `exposure`", "Name its column with --exposure")
            raise InputError(f"The {self.kind} method needs each origin's premium. {option}.")
        for origin in np.flatnonzero(~(np.isfinite(triangle.exposure) & (triangle.exposure >= 0))):
            raise InputError(f"Origin {triangle.origins[origin]} needs an exposure of 0 or more.")
        return triangle.exposure / triangle.earned

    def _pattern(self, triangle: Triangle) -> tuple[np.ndarray, np.ndarray]:
        """The part of the ultimate due by each development's end, and by each latest cell."""
        factors = self._by_step("factor", triangle, idle=1.0)
        for step in np.flatnonzero(factors <= 0):
            raise InputError(f"The factor of development {step + 1} must be positive.")
        pattern = np.cumprod(np.append(1.0, factors)) / factors.prod()
        return pattern, pattern[triangle.latest_column] * self._reached(triangle)

    def _own_loss_ratio(self, triangle: Triangle) -> float:
        """The latest values over the exposure that they have used up."""
        used_up = self._exposure(triangle) @ self._pattern(triangle)[1]
        if used_up <= 0:
            raise InputError("The exposures are all 0.")
        return float(triangle.latest.sum() / used_up)

    def _expected(self, triangle: Triangle) -> np.ndarray:
        return self._exposure(triangle) * self._loss_ratios(triangle)

    def _square(self, triangle: Triangle) -> np.ndarray:
        pattern, due = self._pattern(triangle)
        to_come = self._expected(triangle)[:, None] * (pattern - due[:, None])
        return triangle.latest[:, None] + to_come

    def _ultimate(self, triangle: Triangle) -> np.ndarray:
        return self._square(triangle)[:, -1] - (1 - triangle.earned) * self._expected(triangle)


class BornhuetterFerguson(_ExpectedCost):
    """Reserve the part of exposure times `loss_ratio` that Chain Ladder's pattern has yet to pay.

    Args:
        loss_ratio: One for all origins, or a mapping from each origin to its own. By default it
            is the triangle's `loss_ratio`.
        tail, factors, last, exclude: As for `ChainLadder`.

    >>> triangle = Triangle([[100, 200], [120, None]], exposure=[250, 300])
    >>> BornhuetterFerguson(0.7, tail=1.25).fit(triangle).predict()["reserve"].round().tolist()
    [35.0, 126.0]
    """

    kind = "bornhuetter-ferguson"

    def __init__(
        self,
        loss_ratio: float | Mapping[Any, float] | None = None,
        *,
        tail: float | str = 1.0,
        factors: Factors | None = None,
        last: int | None = None,
        exclude: Links = (),
    ) -> None:
        super().__init__(tail, factors, last=last, exclude=exclude)
        self.loss_ratio = loss_ratio

    def _loss_ratios(self, triangle: Triangle) -> np.ndarray:
        given: Any = triangle.loss_ratio if self.loss_ratio is None else self.loss_ratio
        if given is None:
            raise InputError(
                f"The {self.kind} method needs an expected loss ratio: give {setting('loss_ratio')}"
                ". The cape-cod method estimates one from the triangle."
            )
        if isinstance(given, Mapping | pd.Series):
            by_origin = {str(origin): ratio for origin, ratio in given.items()}
            given = [by_origin.get(str(origin), np.nan) for origin in triangle.origins]
        if np.shape(given) not in ((), (len(triangle.origins),)):
            raise InputError(f"{setting('loss_ratio')} needs one value, or one for each origin.")
        ratios = np.broadcast_to(np.array(given, float), len(triangle.origins))
        for origin in np.flatnonzero(~(np.isfinite(ratios) & (ratios >= 0))):
            raise InputError(f"Origin {triangle.origins[origin]} needs a loss ratio of 0 or more.")
        return ratios

    def _estimate(self, used: np.ndarray) -> None:
        own, given = self._own_loss_ratio(self.triangle_), self._loss_ratios(self.triangle_).mean()
        if not own / _FAR < given < own * _FAR:
            self._warn(
                f"The loss ratio is {given:.3g}, and the triangle's own is {own:.3g}. Check the "
                "exposure's unit, and write 65% as 0.65."
            )

    def _state(self) -> dict[str, Any]:
        given: Any = self.loss_ratio
        if isinstance(given, Mapping | pd.Series):
            given = {str(origin): float(ratio) for origin, ratio in given.items()}
        return super()._state() | {"loss_ratio": np.asarray(given).tolist()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return super()._from_state(state).set_params(loss_ratio=state["loss_ratio"])


class CapeCod(_ExpectedCost):
    """Bornhuetter-Ferguson with the triangle's own `loss_ratio_`.

    That is the sum of the latest values, over the sum of the exposures times the parts developed.

    Args:
        tail, factors, last, exclude: As for `ChainLadder`.

    >>> triangle = Triangle([[100, 200], [120, None]], exposure=[250, 300])
    >>> CapeCod(tail=1.25).fit(triangle).loss_ratio_
    1.0
    """

    kind = "cape-cod"

    def _estimate(self, used: np.ndarray) -> None:
        self.loss_ratio_ = self._own_loss_ratio(self.triangle_)

    def _loss_ratios(self, triangle: Triangle) -> float:
        return self.loss_ratio_

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"loss_ratio": self.loss_ratio_}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = super()._from_state(state)
        model.loss_ratio_ = state["loss_ratio"]
        return model
