"""What a payment to come is worth: its prices, its discount, and whether it counts at all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from microreserve.data.calendar import YEAR
from microreserve.reserving.rates import Discount


@dataclass(frozen=True)
class Basis:
    """Values the bands of time between `edges`, in days after the valuation.

    1 in the money of the fit costs `prices` at the valuation, and then rises by `inflation` a
    year. Only payments within the `horizon` count.
    """

    edges: np.ndarray
    prices: float
    inflation: float
    horizon: int | None = None
    discount: Discount | None = None

    @cached_property
    def days(self) -> np.ndarray:
        """Each day to come, from 1."""
        return np.arange(1, np.ceil(self.edges[-1]) + 1)

    @cached_property
    def cost(self) -> np.ndarray:
        """What is paid on each day for 1 in the money of the fit; 0 beyond the horizon."""
        cost = self.prices * (1 + self.inflation) ** (self.days / YEAR)
        return cost if self.horizon is None else cost * (self.days <= self.horizon)

    @cached_property
    def present(self) -> np.ndarray:
        """The discount factor of each day."""
        return self.discount.factors(self.days / YEAR) if self.discount else 1 + 0 * self.days

    def by_band(self, daily: np.ndarray) -> np.ndarray:
        """The mean of a daily value in each band."""
        running = np.interp(self.edges, np.append(0, self.days), np.append(0, daily.cumsum()))
        return np.diff(running) / np.diff(self.edges)

    def by_day(self, amounts: np.ndarray) -> np.ndarray:
        """What is paid on each day, of these amounts by band in the money of the fit."""
        running = np.interp(np.append(0, self.days), self.edges, np.append(0, amounts.cumsum()))
        return np.diff(running) * self.cost

    def within(self, pace: np.ndarray | float = 1.0) -> np.ndarray:
        """[..., bands]: the part of each band that is within the horizon, at each `pace`."""
        reach = np.multiply(pace, self.horizon or np.inf)[..., None]
        return ((reach - self.edges[:-1]) / np.diff(self.edges)).clip(0, 1)
