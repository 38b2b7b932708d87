"""The E-step and the Q-function of the mixed exponential EM (Tzougas and Karlis, section 3).

Y = mean Z E, where E is a unit exponential and E Z = 1. The complete data are Y and Z for every
claim, including those that fell outside their window and were never seen. Their log-likelihood is
linear in Y / Z and in a few statistics of Z, so the E-step needs only the expectations of those.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import Interval
from microreserve.special.bessel import log_scaled_bessel_k
from microreserve.special.mixing import gig_nodes, lognormal_nodes
from microreserve.special.quadrature import by_blocks


class Mixing(ABC):
    """A law for Z with mean 1, and with one set of parameters for each row or for all."""

    @abstractmethod
    def statistics(self, power: int, rate: Tensor) -> Tensor:
        """The means of the statistics, 1 / Z first, when Z is weighted by Z^power exp(-rate / Z).

        With rate = y / mean, power -1 conditions on Y = y, and power 0 on Y > y.
        """

    @abstractmethod
    def log_density(self, count: Tensor, totals: Tensor) -> Tensor:
        """The log-likelihood, up to a constant, of `count` draws with these total statistics."""


@dataclass(frozen=True)
class InverseGammaMixing(Mixing):
    """Statistics 1 / Z and log Z (eqs. 7, 28 and 29)."""

    phi: Tensor

    def statistics(self, power: int, rate: Tensor) -> Tensor:
        shape, scale = self.phi - power, self.phi - 1 + rate
        return torch.stack([shape / scale, scale.log() - shape.digamma()])

    def log_density(self, count: Tensor, totals: Tensor) -> Tensor:
        normaliser = self.phi * (self.phi - 1).log() - self.phi.lgamma()
        return count * normaliser - (self.phi - 1) * totals[0] - self.phi * totals[1]


@dataclass(frozen=True)
class InverseGaussianMixing(Mixing):
    """Statistics 1 / Z and Z (eqs. 11, 32 and 33)."""

    phi: Tensor

    def statistics(self, power: int, rate: Tensor) -> Tensor:
        square = self.phi**2 + 2 * rate
        direct = square / (self.phi * square.sqrt() - power)
        return torch.stack([(self.phi**2 * direct + 1 - 2 * power) / square, direct])

    def log_density(self, count: Tensor, totals: Tensor) -> Tensor:
        return count * self.phi.log() - self.phi**2 * (totals.sum(0) / 2 - count)


@dataclass(frozen=True)
class LogNormalMixing(Mixing):
    """Statistics 1 / Z and (log Z)^2 (eqs. 15, 37 and 38)."""

    phi: Tensor

    def statistics(self, power: int, rate: Tensor) -> Tensor:
        def means(rate: Tensor, phi: Tensor) -> Tensor:
            log_z, log_weights = lognormal_nodes(phi, [(power, rate), (power - 1, rate)])
            inverse = torch.exp(-log_z)
            posterior = (log_weights + power * log_z - rate * inverse).softmax(0)
            return torch.stack([(posterior * each).sum(0) for each in (inverse, log_z**2)])

        return by_blocks(means, rate, self.phi)

    def log_density(self, count: Tensor, totals: Tensor) -> Tensor:
        return -count * (self.phi.log() + self.phi**2 / 8) - totals[1] / (2 * self.phi**2)


@dataclass(frozen=True)
class GIGMixing(Mixing):
    """Statistics 1 / Z, Z and log Z, where Z = scale W and W is GIG(order, omega, omega)."""

    omega: Tensor
    order: Tensor

    def normalisers(self) -> tuple[Tensor, Tensor]:
        """log(e^omega K_order(omega)), and the log of the scale that gives Z a mean of 1."""
        bessel = log_scaled_bessel_k(self.order, self.omega)
        return bessel, bessel - log_scaled_bessel_k(self.order + 1, self.omega)

    def statistics(self, power: int, rate: Tensor) -> Tensor:
        def means(rate: Tensor, order: Tensor, omega: Tensor, log_scale: Tensor) -> Tensor:
            tilts = [(power + extra, rate / log_scale.exp()) for extra in (-1, 1)]
            log_w, log_weights = gig_nodes(order, omega, tilts)
            log_z = log_w + log_scale
            z = log_z.exp()
            posterior = (log_weights + power * log_z - rate / z).softmax(0)
            return torch.stack([(posterior * each).sum(0) for each in (1 / z, z, log_z)])

        return by_blocks(means, rate, self.order, self.omega, self.normalisers()[1])

    def log_density(self, count: Tensor, totals: Tensor) -> Tensor:
        bessel, log_scale = self.normalisers()
        spread = (log_scale.exp() * totals[0] + totals[1] / log_scale.exp()) / 2 - count
        return self.order * (totals[2] - count * log_scale) - self.omega * spread - count * bessel


@dataclass(frozen=True)
class Expected:
    """For each row and the unseen claims behind it: their number, Y / Z, and Z's statistics."""

    count: Tensor
    amount: Tensor
    totals: Tensor

    def log_likelihood(self, log_mean: Tensor, mixing: Mixing) -> Tensor:
        """The Q-function (eq. 21)."""
        exponential = -self.amount * torch.exp(-log_mean) - self.count * log_mean
        return (exponential + mixing.log_density(self.count, self.totals)).sum()


def expect(law: Law, mean: Tensor, mixing: Mixing, seen: Observations) -> Expected:
    """The E-step, under a law with that mean and that mixing."""
    count, totals = torch.ones_like(seen.weight), _given(law, mean, mixing, seen.value)
    if seen.window.form != "everything":
        # For each claim seen, 1 / P(window) occurred; those in the window are the ones seen.
        count = torch.exp(-law.log_between(seen.window.lower, seen.window.upper))
        prior = torch.cat([(mean + 0 * count)[None], mixing.statistics(0, 0 * count)])
        totals = totals + count * prior - _given(law, mean, mixing, seen.window)
    totals = seen.weight * totals
    return Expected(seen.weight * count, totals[0], totals[1:])


def _given(law: Law, mean: Tensor, mixing: Mixing, interval: Interval) -> Tensor:
    """The means of Y / Z and of Z's statistics, given that Y lies in the interval."""
    lower, upper = interval.lower.clamp(min=0), interval.upper
    statistics = mixing.statistics(-1, lower / mean)
    exact = torch.cat([lower * statistics[:1], statistics])
    if interval.form == "points":
        return exact
    mass = law.log_between(lower, upper)

    def beyond(end: Tensor) -> Tensor:
        """The means on Y > end, times its probability, over the interval's."""
        y = end.masked_fill(end == math.inf, 0)
        statistics = mixing.statistics(0, y / mean)
        # Past y, the exponential starts afresh: E[Y / Z] = y E[1 / Z] + mean.
        return torch.cat([y * statistics[:1] + mean, statistics]) * (law.log_sf(end) - mass).exp()

    return torch.where(lower == upper, exact, beyond(lower) - beyond(upper))
