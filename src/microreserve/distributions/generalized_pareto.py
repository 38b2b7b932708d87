"""The generalised Pareto distribution, smooth through shape 0."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, as_tensors
from microreserve.special.logspace import log1mexp

_SMALL = 1e-4  # below this, four terms of a series are exact in float64


class GeneralizedPareto(Law):
    """P(X > x) = (1 + shape (x - loc) / scale)^(-1 / shape), the exponential at shape 0.

    >>> GeneralizedPareto(0.0, 2.0, 0.5).mean.item()
    4.0
    """

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "shape": constraints.nonnegative,
    }

    def __init__(
        self, loc: Number, scale: Number, shape: Number, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale, self.shape = parameters = as_tensors(loc, scale, shape)
        super().__init__(parameters, validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than_eq(self.loc)

    def _hazard(self, value: Tensor) -> Tensor:
        """The cumulative hazard, -log P(X > value), for finite values; 0 at the others."""
        excess = (value - self.loc).masked_fill(value.isinf(), 0)
        z = excess.masked_fill(excess < 0, 0) / self.scale
        u = self.shape * z
        small = u < _SMALL
        v = u.masked_fill(~small, 0)
        series = z * (1 - v * (1 / 2 - v * (1 / 3 - v / 4)))
        return torch.where(small, series, torch.log1p(u) / torch.where(small, 1, self.shape))

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        density = -(1 + self.shape) * self._hazard(value) - self.scale.log()
        return density.masked_fill((value < self.loc) | value.isinf(), -math.inf)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        value = self.tensor(value)
        above = (-self._hazard(value)).masked_fill(value == math.inf, -math.inf)
        return log1mexp(above), above

    def icdf(self, value: Number) -> Tensor:
        level = self.tensor(value)
        hazard = -torch.log1p(-level.masked_fill(level == 1, 0))
        u = self.shape * hazard
        small = u < _SMALL
        series = hazard * (1 + u * (1 / 2 + u * (1 / 6 + u / 24)))
        z = torch.where(small, series, torch.expm1(u) / torch.where(small, 1, self.shape))
        quantile = (self.loc + self.scale * z).masked_fill(level == 1, math.inf)
        return quantile.masked_fill(level < 0, math.nan)

    @property
    def mean(self) -> Tensor:
        heavy = self.shape >= 1
        mean = self.loc + self.scale / (1 - self.shape.masked_fill(heavy, 0))
        return mean.masked_fill(heavy, math.inf)

    @property
    def variance(self) -> Tensor:
        heavy = self.shape >= 0.5
        shape = self.shape.masked_fill(heavy, 0)
        variance = self.scale**2 / ((1 - shape) ** 2 * (1 - 2 * shape))
        return (variance + self.blank()).masked_fill(heavy, math.inf)

    @property
    def tail_index(self) -> Tensor:
        return 1 / self.shape + self.blank()
