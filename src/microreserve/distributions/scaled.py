"""A distribution in another unit."""

from collections.abc import Sequence

from torch import Size, Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number


class Scaled(Law):
    """The law of unit * X, for an X of the continuous law `base` and a plain number above 0.

    >>> from microreserve.distributions import Gamma
    >>> Scaled(Gamma(2.0, 3.0), 10.0).mean.item()
    60.0
    """

    support = constraints.real

    def __init__(self, base: Law, unit: float, validate_args: bool | None = None) -> None:
        if base.has_atoms or not unit > 0:
            raise ValueError("Only a continuous law can be scaled, and only by a positive number.")
        self.base, self.unit = base, unit
        super().__init__([base.blank()], validate_args)

    def _expanded(self, shape: Size) -> dict[str, Law]:
        return {"base": self.base.expand(shape)}

    def log_prob(self, value: Number) -> Tensor:
        return self.base.log_prob(self.tensor(value) / self.unit) - self.tensor(self.unit).log()

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        return self.base.log_tails(self.tensor(value) / self.unit)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.base.sample(sample_shape) * self.unit

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        return self.base.limited_moment(self.tensor(limit) / self.unit, order) * self.unit**order

    @property
    def mean(self) -> Tensor:
        return self.base.mean * self.unit

    @property
    def variance(self) -> Tensor:
        return self.base.variance * self.unit**2

    @property
    def tail_index(self) -> Tensor:
        return self.base.tail_index
