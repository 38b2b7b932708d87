"""All the mass on one value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, as_tensors


class Dirac(Law):
    """P(X = loc) = 1.

    >>> Dirac(0.0).cdf(0.0).item()
    1.0
    """

    arg_constraints = {"loc": constraints.real}
    support = constraints.real
    has_atoms = True

    def __init__(self, loc: Number, validate_args: bool | None = None) -> None:
        (self.loc,) = as_tensors(loc)
        super().__init__([self.loc], validate_args)

    def _certain(self, event: Tensor, value: Tensor) -> Tensor:
        sure = torch.where(value.isnan(), value, 0)
        return torch.where(event, sure, sure - math.inf)

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        return self._certain(value == self.loc, value)

    log_atom = log_prob

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        value = self.tensor(value)
        return self._certain(value >= self.loc, value), self._certain(value < self.loc, value)

    def log_cdf(self, value: Number) -> Tensor:
        value = self.tensor(value)
        return self._certain(value >= self.loc, value)

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        lower, upper = self.tensor(lower), self.tensor(upper)
        return self._certain((lower <= self.loc) & (self.loc <= upper), lower)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.loc.detach().expand((*sample_shape, *self.batch_shape)).clone()

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        return torch.minimum(self.loc, self.tensor(limit)) ** order

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.blank()
