"""The generalised beta distribution of the second kind."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from microreserve.distributions.base import Number, as_tensors
from microreserve.distributions.gamma import GeneralizedGamma, log_gamma_draws
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.beta import log_beta, log_beta_tails
from microreserve.special.transforms import anywhere


def log_unit_moment(a: Tensor, p: Tensor, q: Tensor, order: float = 1) -> Tensor:
    """log E X^order at b = 1, where that moment exists (Dong and Chan, eq. 2)."""
    return (p + order / a).lgamma() + (q - order / a).lgamma() - p.lgamma() - q.lgamma()


class GB2(PositiveLaw):
    """f(x) = |a| x^(a p - 1) / (b^(a p) B(p, q) (1 + (x / b)^a)^(p + q)).

    The sign of `a` is free, and GB2(-a, b, p, q) is GB2(a, b, q, p).

    >>> GB2(a=2.0, b=1000.0, p=1.0, q=1.5).tail_index.item()
    3.0
    """

    arg_constraints = {
        "a": constraints.real,
        "b": constraints.positive,
        "p": constraints.positive,
        "q": constraints.positive,
    }

    def __init__(
        self, a: Number, b: Number, p: Number, q: Number, validate_args: bool | None = None
    ) -> None:
        self.a, self.b, self.p, self.q = parameters = as_tensors(a, b, p, q)
        super().__init__(parameters, validate_args)
        if self._validate_args and anywhere(self.a == 0):
            raise ValueError("The parameter a of a GB2 distribution must not be 0.")

    def upright(self) -> tuple[Tensor, Tensor, Tensor]:
        """The a, p and q of the same law with a > 0."""
        flip = self.a < 0
        return self.a.abs(), torch.where(flip, self.q, self.p), torch.where(flip, self.p, self.q)

    def mixing_law(self) -> GeneralizedGamma:
        """The law of the rate that makes `given_rate` this GB2 (Dong and Chan, eqs 4 and 18).

        >>> law = GB2(a=1.0, b=1000.0, p=1.0, q=2.0)
        >>> round(law.mixing_law().mean.item(), 6)
        0.002
        """
        a, _, q = self.upright()
        return GeneralizedGamma(q, -self.b.log(), a)

    def given_rate(self, rate: Number) -> GeneralizedGamma:
        """The law of a value, given a draw from `mixing_law`.

        Args:
            rate: The inverse of the generalised gamma's scale.

        >>> round(GB2(a=1.0, b=1000.0, p=1.0, q=2.0).given_rate(0.002).mean.item())
        500
        """
        a, p, _ = self.upright()
        return GeneralizedGamma(p, -self.tensor(rate).log(), a)

    def _reaches_zero(self) -> Tensor:
        return (self.a * self.p == 1) | (self.a * self.q == -1)

    def _log_density(self, x: Tensor) -> Tensor:
        log_x = x.log()
        logit = self.a * (log_x - self.b.log())
        kernel = self.p * logsigmoid(logit) + self.q * logsigmoid(-logit)
        return kernel - log_x + (self.a.abs().log() - log_beta(self.p, self.q))

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        a, p, q = self.upright()
        return log_beta_tails(p, q, a * (x.log() - self.b.log()))

    def _log_moment(self, order: float) -> Tensor:
        a, p, q = self.upright()
        endless = q <= order / a
        unit = log_unit_moment(a, p, torch.where(endless, 1 + order / a, q), order)
        return (order * self.b.log() + unit).masked_fill(endless, math.inf)

    def _log_partial_moment(self, x: Tensor, order: int) -> Tensor | None:
        a, p, q = self.upright()
        if not a.is_cpu or anywhere(q <= order / a):  # the closed form needs the whole moment
            return None
        share = log_beta_tails(p + order / a, q - order / a, a * (x.log() - self.b.log()))[0]
        return self._log_moment(order) + share

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        top, bottom = (log_gamma_draws(self, shape, sample_shape) for shape in (self.p, self.q))
        return (self.b.log() + (top - bottom) / self.a).exp().detach()

    @property
    def tail_index(self) -> Tensor:
        a, _, q = self.upright()
        return a * q + self.blank()
