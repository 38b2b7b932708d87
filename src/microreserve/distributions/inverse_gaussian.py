"""The inverse Gaussian distribution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import erfcx, ndtri

from microreserve.distributions.base import Number, as_tensors
from microreserve.distributions.normal import LOG_ROOT_TAU
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.bessel import log_scaled_bessel_k
from microreserve.special.logspace import LOG_HALF, log1mexp, safe_log
from microreserve.special.quadrature import in_float64


class InverseGaussian(PositiveLaw):
    """The inverse Gaussian law whose variance is dispersion^2 mean^3 (Tzougas and Karlis, eq. 44).

    >>> InverseGaussian(mean=2.0, dispersion=0.5).variance.item()
    2.0
    """

    arg_constraints = {"mean": constraints.positive, "dispersion": constraints.positive}

    def __init__(self, mean: Number, dispersion: Number, validate_args: bool | None = None) -> None:
        self.mean, self.dispersion = parameters = as_tensors(mean, dispersion)
        super().__init__(parameters, validate_args)

    def _log_density(self, x: Tensor) -> Tensor:
        z = (x / self.mean - 1) / (self.dispersion * x.sqrt())
        return -(z**2) / 2 - 1.5 * x.log() - self.dispersion.log() - LOG_ROOT_TAU

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # The tail away from the mean is exp(-u^2) (erfcx(u) +- erfcx(u + gap)) / 2.
        unit, ratio = 1 / (self.dispersion * (2 * x).sqrt()), x / self.mean
        lower = ratio < 1
        u = unit * torch.where(lower, 1 - ratio, ratio - 1)
        gap = 2 * unit * torch.where(lower, ratio, 1)
        far = u > 30  # the difference cancels here, so take it term by term in erfcx's expansion
        big, small = u.masked_fill(~far, 30), u.masked_fill(far, 0)
        growth, sign = torch.log1p(gap / big), 2.0 * lower - 1
        series = sum(
            factor * big**-n * (lower * 2 + sign * torch.expm1(-n * growth))
            for n, factor in [(1, 1), (3, -1 / 2), (5, 3 / 4), (7, -15 / 8), (9, 105 / 16)]
        )
        direct = erfcx(small) + sign * erfcx(small + gap)
        near = LOG_HALF - u**2 + safe_log(torch.where(far, series / math.sqrt(math.pi), direct))
        rest = log1mexp(near)
        return torch.where(lower, near, rest), torch.where(lower, rest, near)

    def _log_moment(self, order: float) -> Tensor:
        (nu, omega), dtype = in_float64(order - 0.5, 1 / (self.mean * self.dispersion**2))
        ratio = log_scaled_bessel_k(nu, omega) + (2 * omega / math.pi).log() / 2
        return order * self.mean.log() + ratio.to(dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Michael, Schucany and Haas: a chi-squared draw has two roots, mean * root^(+-1).
        half = self.mean * (self.dispersion * ndtri((1 - self.uniform(sample_shape)) / 2)) ** 2 / 2
        root = 1 + half + torch.sqrt(half * (half + 2))
        larger = self.uniform(sample_shape) * (1 + root) < 1
        return (self.mean * torch.where(larger, root, 1 / root)).detach()

    @property
    def variance(self) -> Tensor:
        return self.dispersion**2 * self.mean**3
