"""A distribution moved along the line."""

import math
from collections.abc import Sequence

from torch import Size, Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number
from microreserve.distributions.mixture import draw


class Shifted(Law):
    """The law of X + shift, where X follows `base`.

    >>> from microreserve.distributions import Erlang
    >>> Shifted(Erlang(2, 3.0), 0.5).mean.item()
    6.5
    """

    support = constraints.real

    def __init__(self, base: Law, shift: Number, validate_args: bool | None = None) -> None:
        self.base, self.shift = base, base.tensor(shift)
        self.has_atoms = base.has_atoms
        super().__init__([base.blank(), self.shift], validate_args)

    def _expanded(self, shape: Size) -> dict[str, Law]:
        return {"base": self.base.expand(shape)}

    def _back(self, value: Number) -> Tensor:
        return self.tensor(value) - self.shift

    def log_prob(self, value: Number) -> Tensor:
        return self.base.log_prob(self._back(value))

    def log_atom(self, value: Number) -> Tensor:
        return self.base.log_atom(self._back(value))

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        return self.base.log_tails(self._back(value))

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        return self.base.log_between(self._back(lower), self._back(upper))

    def icdf(self, value: Number) -> Tensor:
        return self.base.icdf(value) + self.shift

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return draw(self.base, (*sample_shape, *self.batch_shape)) + self.shift.detach()

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        moments = [self.base.limited_moment(self._back(limit), k) for k in range(1, order + 1)]
        terms = (
            math.comb(order, k) * x * self.shift ** (order - k) for k, x in enumerate(moments, 1)
        )
        return self.shift**order + sum(terms)

    @property
    def mean(self) -> Tensor:
        return self.base.mean + self.shift

    @property
    def variance(self) -> Tensor:
        return self.base.variance + self.blank()

    @property
    def tail_index(self) -> Tensor:
        return self.base.tail_index + self.blank()
