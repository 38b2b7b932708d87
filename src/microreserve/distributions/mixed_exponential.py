"""Exponential laws whose mean is itself random (Tzougas and Karlis)."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import ndtri

from microreserve.distributions.base import Number, as_tensors
from microreserve.distributions.gamma import log_gamma_draws
from microreserve.distributions.inverse_gaussian import InverseGaussian
from microreserve.distributions.positive import PositiveLaw
from microreserve.special.bessel import log_scaled_bessel_k
from microreserve.special.logspace import log1mexp
from microreserve.special.mixing import gig_nodes, lognormal_nodes
from microreserve.special.quadrature import by_blocks, in_float64
from microreserve.special.transforms import anywhere, readable


class _MixedExponential(PositiveLaw):
    def _reaches_zero(self) -> bool:
        return True

    def _share_below(self, limit: Tensor) -> Tensor:
        """E min(X, limit) / E X: the cdf when the mixing law is weighted by its own values."""
        raise NotImplementedError

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        if order != 1:
            return super().limited_moment(limit, order)
        limit = self.tensor(limit)
        return torch.where(limit < 0, limit, self.mean * self._share_below(limit.clamp(min=0)))


class _UnitMeanMixture(_MixedExponential):
    """The law of mean * Z * E, where E is a unit exponential and the mixing Z has mean 1."""

    arg_constraints = {"mean": constraints.positive, "dispersion": constraints.positive}

    def __init__(self, mean: Number, dispersion: Number, validate_args: bool | None = None) -> None:
        self.mean, self.dispersion = parameters = as_tensors(mean, dispersion)
        super().__init__(parameters, validate_args)

    def _mixing_draws(self, sample_shape: Sequence[int]) -> Tensor:
        raise NotImplementedError

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        exponential = -torch.log1p(-self.uniform(sample_shape))
        return (self.mean * self._mixing_draws(sample_shape) * exponential).detach()


class ExponentialInverseGamma(_UnitMeanMixture):
    """Pareto's law by its mean: P(X > x) = (1 + x / ((dispersion - 1) mean))^-dispersion (eq. 8).

    >>> ExponentialInverseGamma(mean=100.0, dispersion=1.5).variance.item()
    inf
    """

    arg_constraints = {"mean": constraints.positive, "dispersion": constraints.greater_than(1)}

    @property
    def _scale(self) -> Tensor:
        return (self.dispersion - 1) * self.mean

    def _log_density(self, x: Tensor) -> Tensor:
        scale = self._scale
        return (self.dispersion / scale).log() - (self.dispersion + 1) * torch.log1p(x / scale)

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        above = -self.dispersion * torch.log1p(x / self._scale)
        return log1mexp(above), above

    def _log_moment(self, order: float) -> Tensor:
        endless = self.dispersion <= order
        shape = self.dispersion.masked_fill(endless, order + 1)
        # Gamma(shape - order) / Gamma(shape), with whole steps as a product, for a huge shape.
        ratio = (shape - order % 1).lgamma() - shape.lgamma()
        ratio = ratio - sum((shape - order + k).log() for k in range(int(order)))
        log_moment = math.lgamma(order + 1) + order * self._scale.log() + ratio
        return log_moment.masked_fill(endless, math.inf)

    def _share_below(self, limit: Tensor) -> Tensor:
        hazard = (self.dispersion - 1) * torch.log1p(limit / self._scale)
        return -torch.expm1(-hazard)

    def icdf(self, value: Number) -> Tensor:
        level = self.tensor(value)
        quantile = self._scale * torch.expm1(-torch.log1p(-level) / self.dispersion)
        return quantile.masked_fill(level < 0, math.nan)

    def _mixing_draws(self, sample_shape: Sequence[int]) -> Tensor:
        return (self.dispersion - 1) / log_gamma_draws(self, self.dispersion, sample_shape).exp()

    @property
    def tail_index(self) -> Tensor:
        return self.dispersion + self.blank()


class ExponentialInverseGaussian(_UnitMeanMixture):
    """An exponential law mixed by an inverse Gaussian of variance 1 / dispersion^2 (eq. 12).

    >>> round(ExponentialInverseGaussian(mean=1.0, dispersion=1.0).variance.item(), 9)
    3.0
    """

    def _terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """log(s / phi) and phi (s - phi), where s^2 = phi^2 + 2 x / mean, without cancellation."""
        rate = x / self.mean
        growth = torch.log1p(2 * rate / self.dispersion**2) / 2
        return growth, 2 * rate / (1 + growth.exp())

    def _log_density(self, x: Tensor) -> Tensor:
        growth, decay = self._terms(x)
        extra = torch.log1p(torch.exp(-growth) / self.dispersion**2)
        return extra - 2 * growth - decay - self.mean.log()

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        growth, decay = self._terms(x)
        return log1mexp(-growth - decay), -growth - decay

    def _mixing(self) -> InverseGaussian:
        return InverseGaussian(self.blank() + 1, 1 / self.dispersion, validate_args=False)

    def _log_moment(self, order: float) -> Tensor:
        return math.lgamma(order + 1) + order * self.mean.log() + self._mixing()._log_moment(order)

    def _share_below(self, limit: Tensor) -> Tensor:
        decay = self._terms(limit)[1]
        return -torch.expm1(-decay)

    def _mixing_draws(self, sample_shape: Sequence[int]) -> Tensor:
        return self._mixing().sample(sample_shape)


class ExponentialLogNormal(_UnitMeanMixture):
    """An exponential law mixed by a lognormal, whose log has standard deviation `dispersion`.

    Its density (eq. 16) and tails are integrals, taken on nodes placed around their peak.

    >>> round(ExponentialLogNormal(mean=1.0, dispersion=1.0).moment(2).item() / math.e, 9)
    2.0
    """

    def _log_density(self, x: Tensor) -> Tensor:
        def integral(rate: Tensor, sigma: Tensor) -> Tensor:
            log_z, log_weights = lognormal_nodes(sigma, [(-1, rate)])
            return _log_total(log_weights - log_z - rate * torch.exp(-log_z))

        return _pointwise(integral, x / self.mean, self.dispersion) - self.mean.log()

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def integral(rate: Tensor, sigma: Tensor, side: Tensor) -> Tensor:
            # The lower tail's integrand lies between those of E 1 and of E 1 / Z.
            kept = rate.detach() * (1 - side)
            log_z, log_weights = lognormal_nodes(sigma, [(0, kept), (-1, kept)])
            hazard = rate * torch.exp(-log_z)
            return _log_total(log_weights + torch.where(side > 0, log1mexp(-hazard), -hazard))

        rate = x / self.mean
        lower = rate < torch.exp(-(self.dispersion**2) / 2) / 2  # about the median
        near = _pointwise(integral, rate, self.dispersion, lower)
        rest = log1mexp(near)
        return torch.where(lower, near, rest), torch.where(lower, rest, near)

    def _log_moment(self, order: float) -> Tensor:
        mixing = order * (order - 1) * self.dispersion**2 / 2
        return math.lgamma(order + 1) + order * self.mean.log() + mixing

    def _share_below(self, limit: Tensor) -> Tensor:
        biased = type(self)(self.mean * torch.exp(self.dispersion**2), self.dispersion, False)
        return biased.cdf(limit)

    def _mixing_draws(self, sample_shape: Sequence[int]) -> Tensor:
        normal = ndtri(self.uniform(sample_shape))
        return torch.exp(self.dispersion * (normal - self.dispersion / 2))


class ExponentialGIG(_MixedExponential):
    """An exponential law mixed by a generalised inverse Gaussian (eq. 58); `mu` is not its mean.

    P(X > x) = (r / mu)^nu K_nu(phi r) / K_nu(phi mu), where r^2 = mu^2 + 2 x.

    >>> round(ExponentialGIG(mu=1.0, phi=1.0, nu=-0.5).mean.item(), 9)
    1.0
    """

    arg_constraints = {
        "mu": constraints.positive,
        "phi": constraints.positive,
        "nu": constraints.real,
    }

    def __init__(
        self, mu: Number, phi: Number, nu: Number, validate_args: bool | None = None
    ) -> None:
        self.mu, self.phi, self.nu = parameters = as_tensors(mu, phi, nu)
        super().__init__(parameters, validate_args)

    def _log_transform(self, power: float, x: Tensor) -> Tensor:
        """log E[Z^power exp(-x / Z)], for the random mean Z."""
        omega, growth = self.mu * self.phi, torch.log1p(2 * x / self.mu**2) / 2
        bessel = partial(_pointwise, log_scaled_bessel_k)
        ratio = bessel(self.nu + power, omega * growth.exp()) - bessel(self.nu, omega)
        powers = (self.nu + power) * growth + power * (self.mu / self.phi).log()
        return powers + ratio - omega * growth.expm1()

    def _log_density(self, x: Tensor) -> Tensor:
        return self._log_transform(-1, x)

    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def integral(rate: Tensor, order: Tensor, omega: Tensor) -> Tensor:
            none = torch.zeros_like(rate)
            log_z, log_weights = gig_nodes(order, omega, [(0, none), (-1, none)])
            return _log_total(log_weights + log1mexp(-rate * torch.exp(-log_z)))

        above = self._log_transform(0, x)
        below = log1mexp(above)
        # Near 0 the two Bessel functions cancel, so the lower tail is integrated for itself.
        close = above > -1e-3
        if close.is_cpu and not anywhere(close):
            return below, above
        parts = torch.broadcast_tensors(x * self.phi / self.mu, self.nu, self.mu * self.phi)
        if readable(close):
            exact = _pointwise(integral, *(part[close] for part in parts))
            below = below.masked_scatter(close, exact)
        else:
            below = torch.where(close, _pointwise(integral, *parts), below)
        return below, torch.where(close, log1mexp(below), above)

    def _log_moment(self, order: float) -> Tensor:
        return math.lgamma(order + 1) + self._log_transform(order, self.tensor(0.0))

    def _share_below(self, limit: Tensor) -> Tensor:
        biased = ExponentialGIG(self.mu, self.phi, self.nu + 1, validate_args=False)
        return biased.cdf(limit)


def _pointwise(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Apply a function of flat float64 tensors, and return to the arguments' dtype."""
    doubles, dtype = in_float64(*arguments)
    return by_blocks(function, *doubles).to(dtype)


def _log_total(terms: Tensor) -> Tensor:
    """logsumexp over the nodes, keeping the exponentials for the backward pass."""
    top = terms.detach().amax(0)
    return (terms - top).exp_().sum(0).log() + top
