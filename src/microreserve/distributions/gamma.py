"""The gamma distribution, and its powers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, as_tensors
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.gamma import log_gamma_tails, log_gamma_tails_from_log
from microreserve.special.transforms import differentiated


def log_gamma_draws(law: Law, shape: Tensor, sample_shape: Sequence[int]) -> Tensor:
    """Logs of unit-scale gamma draws, one for each value of a sample from `law`.

    A draw of a small shape underflows, so it is made from one of the next shape up.
    """
    shape, uniform = shape.detach(), law.uniform(sample_shape)
    raised = torch.distributions.Gamma(
        (shape + 1).expand_as(uniform), torch.ones_like(uniform), validate_args=False
    )
    return raised.sample().log() + torch.log1p(-uniform) / shape


class Gamma(PositiveLaw):
    """f(x) = x^(shape - 1) exp(-x / scale) / (Gamma(shape) scale^shape).

    >>> Gamma(2.0, 3.0).mean.item()
    6.0
    """

    arg_constraints = {"shape": constraints.positive, "scale": constraints.positive}

    def __init__(self, shape: Number, scale: Number, validate_args: bool | None = None) -> None:
        self.shape, self.scale = parameters = as_tensors(shape, scale)
        super().__init__(parameters, validate_args)

    def _reaches_zero(self) -> Tensor:
        return self.shape == 1

    def _log_density(self, x: Tensor) -> Tensor:
        normaliser = self.shape * self.scale.log() + self.shape.lgamma()
        return (self.shape - 1) * x.log() - x / self.scale - normaliser

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return log_gamma_tails(self.shape, x / self.scale)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        if differentiated(self.shape):
            return super().log_tails(value)
        # Fixed shapes are quickest left as they are, and the special function minds the ends.
        value = self.tensor(value)
        endless = value.isinf()
        x = torch.where(endless, value, value.masked_fill(endless, 0) / self.scale)
        return log_gamma_tails(self.shape, x)

    def _log_moment(self, order: float) -> Tensor:
        return order * self.scale.log() + (self.shape + order).lgamma() - self.shape.lgamma()

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor:
        return self._log_moment(order) + log_gamma_tails(self.shape + order, x / self.scale)[0]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.scale.detach() * log_gamma_draws(self, self.shape, sample_shape).exp()

    @property
    def mean(self) -> Tensor:
        return self.shape * self.scale

    @property
    def variance(self) -> Tensor:
        return self.shape * self.scale**2


class GeneralizedGamma(PositiveLaw):
    """The law of exp(log_scale) G^(1 / power), G gamma of that shape; Weibull's at shape 1.

    The scale is given as its logarithm, since it underflows on the way to the lognormal limit.

    >>> round(GeneralizedGamma(shape=1.0, log_scale=0.0, power=2.0).log_sf(3.0).item(), 9)
    -9.0
    """

    arg_constraints = {
        "shape": constraints.positive,
        "log_scale": constraints.real,
        "power": constraints.positive,
    }

    def __init__(
        self, shape: Number, log_scale: Number, power: Number, validate_args: bool | None = None
    ) -> None:
        self.shape, self.log_scale, self.power = parameters = as_tensors(shape, log_scale, power)
        super().__init__(parameters, validate_args)

    def _reaches_zero(self) -> Tensor:
        return self.shape * self.power == 1

    def _log_gamma(self, x: Tensor) -> Tensor:
        return self.power * (x.log() - self.log_scale)

    def _log_density(self, x: Tensor) -> Tensor:
        u = self._log_gamma(x)
        beyond = u > math.log(torch.finfo(u.dtype).max) - 1
        density = self.shape * u - u.masked_fill(beyond, 0).exp() - x.log()
        return (density + self.power.log() - self.shape.lgamma()).masked_fill(beyond, -math.inf)

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return log_gamma_tails_from_log(self.shape, self._log_gamma(x))

    def _log_moment(self, order: float) -> Tensor:
        raised = self.shape + order / self.power
        return order * self.log_scale + raised.lgamma() - self.shape.lgamma()

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor:
        raised = self.shape + order / self.power
        return self._log_moment(order) + log_gamma_tails_from_log(raised, self._log_gamma(x))[0]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = log_gamma_draws(self, self.shape, sample_shape)
        return (self.log_scale + draws / self.power).exp().detach()
