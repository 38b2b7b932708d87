"""The normal and lognormal distributions, with both tails in log space."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import erfcx, ndtri

from microreserve.distributions.base import Law, Number, as_tensors
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.logspace import LOG_HALF, log1mexp

LOG_ROOT_TAU = math.log(math.tau) / 2


def _standard_tails(z: Tensor) -> tuple[Tensor, Tensor]:
    # The gradient of torch's log_ndtr cancels, and then overflows, deep in the tail.
    lower = z < 0
    u = torch.where(lower, -z, z) / math.sqrt(2)
    near = LOG_HALF + erfcx(u).log() - u**2
    rest = log1mexp(near)
    return torch.where(lower, near, rest), torch.where(lower, rest, near)


class Normal(Law):
    """The Gaussian law of mean `loc` and standard deviation `scale`.

    >>> round(Normal(0.0, 2.0).log_sf(100.0).item(), 1)
    -1254.8
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    support = constraints.real

    def __init__(self, loc: Number, scale: Number, validate_args: bool | None = None) -> None:
        self.loc, self.scale = parameters = as_tensors(loc, scale)
        super().__init__(parameters, validate_args)

    def _standard(self, value: Tensor) -> Tensor:
        return (value - self.loc).masked_fill(value.isinf(), 0) / self.scale

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        density = -(self._standard(value) ** 2) / 2 - self.scale.log() - LOG_ROOT_TAU
        return density.masked_fill(value.isinf(), -math.inf)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        value = self.tensor(value)
        empty, full = value == -math.inf, value == math.inf
        below, above = _standard_tails(self._standard(value))
        return (
            below.masked_fill(empty, -math.inf).masked_fill(full, 0),
            above.masked_fill(empty, 0).masked_fill(full, -math.inf),
        )

    def icdf(self, value: Number) -> Tensor:
        return self.loc + self.scale * ndtri(self.tensor(value))

    @property
    def mean(self) -> Tensor:
        return self.loc + self.blank()

    @property
    def variance(self) -> Tensor:
        return self.scale**2 + self.blank()


class LogNormal(PositiveLaw):
    """The law of exp(X), X normal with mean `loc` and standard deviation `scale`.

    >>> LogNormal(0.0, 2.0).icdf(0.5).item()
    1.0
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}

    def __init__(self, loc: Number, scale: Number, validate_args: bool | None = None) -> None:
        self.loc, self.scale = parameters = as_tensors(loc, scale)
        super().__init__(parameters, validate_args)

    def _standard(self, x: Tensor) -> Tensor:
        return (x.log() - self.loc) / self.scale

    def _log_density(self, x: Tensor) -> Tensor:
        return -(self._standard(x) ** 2) / 2 - x.log() - self.scale.log() - LOG_ROOT_TAU

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _standard_tails(self._standard(x))

    def _log_moment(self, order: float) -> Tensor:
        return order * self.loc + (order * self.scale) ** 2 / 2

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor:
        return self._log_moment(order) + _standard_tails(self._standard(x) - order * self.scale)[0]

    def icdf(self, value: Number) -> Tensor:
        return torch.exp(self.loc + self.scale * ndtri(self.tensor(value)))
