"""Amounts whose logarithm has McDonald and Newey's generalised t distribution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from microreserve.distributions.base import Number, as_tensors
from microreserve.distributions.gamma import log_gamma_draws
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.beta import log_beta, log_beta_tails
from microreserve.special.logspace import LOG_HALF, log1mexp, safe_log


class LogGeneralizedT(PositiveLaw):
    """The law of exp(loc + scale Z), where Z has a density like (1 + |z|^p / q)^-(q + 1 / p).

    At p = 2, sqrt(2) Z is Student's t with 2 q degrees of freedom. No moment is finite.

    >>> LogGeneralizedT(loc=0.0, scale=1.0, p=2.0, q=5.0).cdf(1.0).item()
    0.5
    """

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "p": constraints.positive,
        "q": constraints.positive,
    }

    def __init__(
        self, loc: Number, scale: Number, p: Number, q: Number, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale, self.p, self.q = parameters = as_tensors(loc, scale, p, q)
        super().__init__(parameters, validate_args)

    def _standard(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z, and log(|z|^p / q), which is the logit of a beta variable."""
        z = (x.log() - self.loc) / self.scale
        logit = self.p * safe_log(z.abs()).masked_fill(z == 0, 0) - self.q.log()
        return z, logit.masked_fill(z == 0, -math.inf)

    def _log_peak(self) -> Tensor:
        return (self.p / 2).log() - self.q.log() / self.p - log_beta(1 / self.p, self.q)

    def _log_density(self, x: Tensor) -> Tensor:
        z, logit = self._standard(x)
        fall = logsigmoid(-logit.masked_fill(z == 0, 0)).masked_fill(z == 0, 0)
        return self._log_peak() + (self.q + 1 / self.p) * fall - self.scale.log() - x.log()

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, logit = self._standard(x)
        outer = log_beta_tails(1 / self.p, self.q, logit)[1]
        # At the centre the logit has no gradient, though the tail has.
        near = LOG_HALF + torch.where(z == 0, -2 * z * self._log_peak().exp(), outer)
        rest = log1mexp(near)
        return torch.where(z < 0, near, rest), torch.where(z < 0, rest, near)

    def _log_moment(self, order: float) -> Tensor:
        return self.blank() + math.inf

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        top, bottom = (log_gamma_draws(self, each, sample_shape) for each in (1 / self.p, self.q))
        size = torch.exp((top - bottom + self.q.log()) / self.p)
        z = size.copysign(self.uniform(sample_shape) - 0.5)
        return torch.exp(self.loc + self.scale * z).detach()

    @property
    def tail_index(self) -> Tensor:
        return self.blank()
