"""What the continuous laws on the positive half-line share."""

import math
from copy import copy

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.utils import lazy_property

from microreserve.distributions.base import Law, Number
from microreserve.special.transforms import readable


class PositiveLaw(Law):
    """A subclass gives its formulas for a finite x > 0, and every other value is handled here.

    The density at 0 is its limit where that is finite, and otherwise 0. `like` is as for `Law`.

    >>> from microreserve.distributions import LogNormal
    >>> LogNormal(0.0, 1.0).log_prob(-1.0).item()
    -inf
    """

    support = constraints.nonnegative

    def _log_density(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _log_moment(self, order: float) -> Tensor:
        """log E X^order; `inf` if there is no such moment."""
        raise NotImplementedError

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor | None:
        """log E[X^order; X <= x], or None to leave limited moments to quadrature."""
        return None

    def _reaches_zero(self) -> Tensor | bool:
        """Whether the density has a finite, positive limit at 0."""
        return False

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        edge = (value == 0) & self._reaches_zero()
        value = torch.where(edge, math.sqrt(torch.finfo(value.dtype).tiny), value)
        outside = (value <= 0) | (value == math.inf)
        return self._log_density(value.masked_fill(outside, 1)).masked_fill(outside, -math.inf)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        value = self.tensor(value)
        empty, full = value <= 0, value == math.inf
        below, above = self._tails_inside(value.masked_fill(empty | full, 1), ~(empty | full))
        return (
            below.masked_fill(empty, -math.inf).masked_fill(full, 0),
            above.masked_fill(empty, 0).masked_fill(full, -math.inf),
        )

    def _tails_inside(self, x: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """`_log_tails`, skipping the ends if they are many, as under deductibles and limits."""
        if not readable(x) or x.numel() < 256 or inside.sum() > 0.75 * x.numel():
            return self._log_tails(x)
        x, inside, _ = torch.broadcast_tensors(x, inside, self.blank())
        places, law = inside.flatten().nonzero()[:, 0], copy(self)
        for name in self.arg_constraints:
            if (parameter := getattr(self, name)).dim():
                setattr(law, name, parameter.expand_as(x).flatten()[places])
        below, above = (
            tail.new_zeros(x.numel()).index_copy(0, places, tail).view(x.shape)
            for tail in law._log_tails(x.flatten()[places])
        )
        return below, above

    def moment(self, order: float) -> Tensor:
        """E X^order, for an order of 1 or more; `inf` if there is no such moment."""
        log_moment = self._log_moment(order) + self.blank()
        endless = log_moment == math.inf
        return log_moment.masked_fill(endless, 0).exp().masked_fill(endless, math.inf)

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        limit = self.tensor(limit)
        x = limit.masked_fill(limit <= 0, 1)
        partial = self._log_partial_moment(x, order)
        if partial is None:
            return super().limited_moment(limit, order)
        capped = order * x.log() + self._log_tails(x)[1]
        return torch.where(limit <= 0, limit**order, partial.exp() + capped.exp())

    @lazy_property  # not a property, so that a law may have its mean as a parameter
    def mean(self) -> Tensor:
        return self.moment(1)

    @property
    def variance(self) -> Tensor:
        first, second = self._log_moment(1), self._log_moment(2) + self.blank()
        endless = second == math.inf
        first, second = first.masked_fill(endless, 0), second.masked_fill(endless, 0)
        return (second.exp() * -torch.expm1(2 * first - second)).masked_fill(endless, math.inf)
