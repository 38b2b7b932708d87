"""The transformed gamma distribution of Fung, Badescu and Lin, smooth through power 0."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Number, as_tensors
from microreserve.distributions.gamma import Gamma, log_gamma_draws
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.logspace import log1mexp
from microreserve.special.quadrature import DEPTH

_SMALL = 1e-3  # below this, five terms of a series are exact in float64


def box_cox(y: Tensor, power: Tensor) -> Tensor:
    """((1 + y)^power - 1) / power for a finite y, which is log(1 + y) at power 0."""
    log = torch.log1p(y)
    u = power * log
    small = u.abs() < _SMALL
    series = log * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u / 120))))
    return torch.where(small, series, torch.expm1(u) / torch.where(small, 1, power))


def log1p_inverse_box_cox(t: Tensor, power: Tensor) -> Tensor:
    """log(1 + y) for the y whose `box_cox` is t."""
    u = power * t
    small = u.abs() < _SMALL
    v = u.masked_fill(~small, 0)
    series = t * (1 - v * (1 / 2 - v * (1 / 3 - v * (1 / 4 - v / 5))))
    return torch.where(small, series, torch.log1p(u) / torch.where(small, 1, power))


class TransformedGamma(PositiveLaw):
    """The law of Y where ((1 + Y)^power - 1) / power is gamma with that shape and scale.

    Power 1 gives the gamma law. At power 0, log(1 + Y) is gamma and the tail is a power law.

    >>> TransformedGamma(shape=3.0, scale=0.5, power=0.0).tail_index.item()
    2.0
    """

    arg_constraints = {
        "shape": constraints.positive,
        "scale": constraints.positive,
        "power": constraints.nonnegative,
    }

    def __init__(
        self, shape: Number, scale: Number, power: Number, validate_args: bool | None = None
    ) -> None:
        self.shape, self.scale, self.power = parameters = as_tensors(shape, scale, power)
        super().__init__(parameters, validate_args)

    @property
    def _gamma(self) -> Gamma:
        return Gamma(self.shape, self.scale, validate_args=False)

    def _reaches_zero(self) -> Tensor:
        return self.shape == 1

    def _transform(self, x: Tensor) -> Tensor:
        """`box_cox`, with a finite gradient where it overflows."""
        beyond = self.power * torch.log1p(x) > 0.9 * math.log(torch.finfo(x.dtype).max)
        return box_cox(x.masked_fill(beyond, 1), self.power).masked_fill(beyond, math.inf)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._gamma.log_prob(self._transform(x)) + (self.power - 1) * torch.log1p(x)

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._gamma.log_tails(self._transform(x))

    def _log_moment(self, order: float) -> Tensor:
        endless = (self.power == 0) & (order * self.scale >= 1)
        law = TransformedGamma(self.shape, self.scale.masked_fill(endless, 1e-3), self.power, False)
        return law._integrate(order, self.blank() + math.inf).masked_fill(endless, math.inf)

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor:
        return self._integrate(order, self._transform(x).log() + self.blank())

    def _integrate(self, order: float, stop: Tensor) -> Tensor:
        """log E[Y^order; log T <= stop], integrating over u = log T, where there is one peak."""

        def log_integrand(u: Tensor) -> Tensor:
            log1p_y = log1p_inverse_box_cox(u.exp(), self.power)
            return self.shape * u - u.exp() / self.scale + order * (log1p_y + log1mexp(-log1p_y))

        def rising(u: Tensor) -> Tensor:
            t = u.exp()
            share = -torch.expm1(-log1p_inverse_box_cox(t, self.power))
            return self.shape / t + order / ((1 + self.power * t) * share) > 1 / self.scale

        with torch.no_grad():
            start = (self.shape * self.scale).log().expand_as(stop)  # the peak lies above this
            mode = _bisect(rising, start, start + 60)
            peak = torch.minimum(mode, stop)
            floor = log_integrand(peak) - DEPTH
            left = _bisect(lambda u: log_integrand(u) < floor, peak - 2 * DEPTH, peak)
            right = _bisect(lambda u: log_integrand(u) > floor, peak, peak + DEPTH)
        # An end that is `stop` carries its gradient.
        middle = torch.where(stop < mode, stop, peak)
        ends = torch.stack([left, torch.where(stop <= right, stop, right)])
        nodes, weights = (
            self.tensor(each).view(-1, *[1] * ends.dim())
            for each in np.polynomial.legendre.leggauss(64)
        )
        heights = log_integrand(middle + (ends - middle) * (nodes + 1) / 2) - (floor + DEPTH)
        halves = (weights * heights.exp()).sum(0) * (ends - middle) / 2
        normaliser = self.shape * self.scale.log() + self.shape.lgamma()
        return (halves[1] - halves[0]).log() + (floor + DEPTH) - normaliser

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        t = self.scale * log_gamma_draws(self, self.shape, sample_shape).exp()
        return log1p_inverse_box_cox(t, self.power).expm1().detach()

    @property
    def tail_index(self) -> Tensor:
        return (1 / self.scale + self.blank()).masked_fill(self.power > 0, math.inf)


def _bisect(holds: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor) -> Tensor:
    """Roughly where a condition that holds at `lower` stops holding."""
    for _ in range(20):
        middle = (lower + upper) / 2
        before = holds(middle)
        lower, upper = torch.where(before, middle, lower), torch.where(before, upper, middle)
    return (lower + upper) / 2
