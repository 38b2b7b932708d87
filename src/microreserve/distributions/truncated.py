"""A distribution given that it fell in a window."""

import math

import torch
from torch import Size, Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, second_moment, variance_from
from microreserve.special.logspace import log_subtract, sharpened
from microreserve.special.transforms import anywhere


class Truncated(Law):
    """The law of X given lower <= X <= upper, where X follows `base`; atoms on a bound are kept.

    >>> from microreserve.distributions import Gamma
    >>> round(Truncated(Gamma(1.0, 1.0), lower=3.0).log_sf(5.0).item(), 9)
    -2.0
    """

    def __init__(
        self,
        base: Law,
        lower: Number = -math.inf,
        upper: Number = math.inf,
        validate_args: bool | None = None,
    ) -> None:
        self.base, self.lower, self.upper = base, base.tensor(lower), base.tensor(upper)
        self.has_atoms = base.has_atoms
        self._log_kept = base.log_between(self.lower, self.upper)
        super().__init__([self._log_kept], validate_args)
        if self._validate_args and anywhere(~(self._log_kept > -math.inf)):
            raise ValueError("The window of a truncated law must have some probability.")

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.lower, self.upper)

    def _expanded(self, shape: Size) -> dict[str, Law]:
        return {"base": self.base.expand(shape)}

    def _within(self, log_mass: Tensor, value: Tensor) -> Tensor:
        outside = (value < self.lower) | (value > self.upper)
        return (log_mass - self._log_kept).masked_fill(outside, -math.inf)

    def log_prob(self, value: Number) -> Tensor:
        return self._within(self.base.log_prob(self.tensor(value)), self.tensor(value))

    def log_atom(self, value: Number) -> Tensor:
        return self._within(self.base.log_atom(value), self.tensor(value))

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        lower = torch.maximum(self.tensor(lower), self.lower)
        upper = torch.minimum(self.tensor(upper), self.upper)
        mass = self.base.log_between(lower, torch.maximum(lower, upper)) - self._log_kept
        return mass.masked_fill(lower > upper, -math.inf)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        value = self.tensor(value)
        above = self.log_between(value, self.upper)
        if self.has_atoms:
            above = log_subtract(above, self.log_atom(value))
        return sharpened(self.log_between(self.lower, value), above)

    def _moment(self, order: int, whole: Tensor) -> Tensor:
        """A raw moment, given the same moment of the base."""
        endless = self.upper == math.inf
        with torch.no_grad():
            far = torch.where(endless, self.icdf(1 - 1e-14), self.upper).detach()
        direct = self.limited_moment(torch.where(endless, far, self.upper), order)
        # Quadrature cannot reach the end of a power tail: the base's own moment knows the rest.
        heavy = endless & self.base.tail_index.isfinite()
        infinite = heavy & whole.isinf()
        rest = whole.masked_fill(~heavy | infinite, 0) - self.base.limited_moment(far, order)
        beyond = torch.where(heavy, rest / self._log_kept.exp(), 0)
        return (direct + beyond).masked_fill(infinite, math.inf)

    @property
    def mean(self) -> Tensor:
        return self._moment(1, self.base.mean + self.blank())

    @property
    def variance(self) -> Tensor:
        return variance_from(self.mean, self._moment(2, second_moment(self.base) + self.blank()))

    @property
    def tail_index(self) -> Tensor:
        return torch.where(self.upper == math.inf, self.base.tail_index + self.blank(), math.inf)
