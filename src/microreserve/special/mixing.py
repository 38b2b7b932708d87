"""Integrals of Z^power exp(-rate / Z) over a lognormal or generalised inverse Gaussian Z.

Each `*_nodes` function gives log Z at its nodes and the log-weights of Z's own law there, along
the first dimension, for flat float64 arguments. The nodes cover the integrand for each of the
`tilts`, which are pairs of a power and a rate.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from microreserve.special.bessel import bessel_range, log_scaled_bessel_k
from microreserve.special.quadrature import DEPTH, midpoints

Tilts = Sequence[tuple[float, Tensor]]


def lognormal_nodes(sigma: Tensor, tilts: Tilts) -> tuple[Tensor, Tensor]:
    """For log Z normal with standard deviation sigma, and E Z = 1."""
    held = sigma.detach()
    ranges = [_lognormal_range(held, power, rate.detach()) for power, rate in tilts]
    centred, spacing = midpoints(*_cover(ranges))
    standard, spacing = centred / held, spacing / held
    log_weights = spacing.log() - math.log(math.tau) / 2 - standard**2 / 2
    return torch.addcmul(-(sigma**2) / 2, sigma, standard), log_weights


def gig_nodes(order: Tensor, omega: Tensor, tilts: Tilts) -> tuple[Tensor, Tensor]:
    """For Z with a density like z^(order - 1) exp(-omega (z + 1 / z) / 2)."""
    ranges = []
    for power, rate in tilts:
        shift = torch.log1p(2 * rate / omega).detach() / 2
        raised, tilted = order.detach() + power, omega.detach() * shift.exp()
        lower, upper = bessel_range(raised, tilted)
        ranges.append((lower + shift, upper + shift, torch.hypot(raised, tilted)))
    log_z, spacing = midpoints(*_cover(ranges))
    rise = 2 * torch.sinh(log_z / 2) ** 2
    normaliser = log_scaled_bessel_k(order, omega) - (spacing / 2).log()
    return log_z, order * log_z - omega * rise - normaliser


def _cover(ranges: Sequence[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    lower, upper, curvature = zip(*ranges, strict=True)
    return (
        reduce(torch.minimum, lower),
        reduce(torch.maximum, upper),
        reduce(torch.maximum, curvature),
    )


def _lognormal_range(sigma: Tensor, power: float, rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ends of the range that matters, in log Z + sigma^2 / 2, and the curvature at the peak."""
    variance = sigma**2
    # The peak lies Lambert's W of rate variance exp((1/2 - power) variance) above the prior's.
    level = ((rate * variance).log() + (0.5 - power) * variance).clamp(min=-500)
    w = torch.nn.functional.softplus(level)
    for _ in range(4):
        w = w * (1 + level - w.log()) / (1 + w)
    peak, fall = w + power * variance, DEPTH * variance
    bound = fall / w + torch.sqrt(2 * fall / w)
    left = torch.minimum(torch.sqrt(2 * fall / (1 + w)), bound.log1p())
    right = torch.minimum(torch.sqrt(2 * fall), bound)
    return peak - left, peak + right, (1 + w) / variance
