"""The logarithm of the modified Bessel function of the second kind, of any real order.

K_order(x) is the integral of cosh(order t) exp(-x cosh t) over t > 0.
"""

import math

import torch
from torch import Tensor

from microreserve.special.quadrature import DEPTH, by_blocks, in_float64, midpoints


def log_bessel_k(order: Tensor | float, x: Tensor | float) -> Tensor:
    """log K_order(x): the modified Bessel function of any real `order`, for x >= 0.

    >>> round(log_bessel_k(0.5, math.pi / 2).item(), 9) == round(-math.pi / 2, 9)
    True
    """
    (nu, value), dtype = in_float64(order, x)
    zero, infinite = value == 0, value == math.inf
    value = value.masked_fill(zero | infinite, 1.0).masked_fill(value < 0, math.nan)
    result = log_scaled_bessel_k(nu, value) - value
    return result.masked_fill(zero, math.inf).masked_fill(infinite, -math.inf).to(dtype)


def log_scaled_bessel_k(order: Tensor, x: Tensor) -> Tensor:
    """log(e^x K_order(x)), for float64 arguments and a finite x > 0."""
    return by_blocks(_log_integral, order, x)


def bessel_range(order: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of the range of t outside which exp(order t - x cosh t) is negligible."""
    size = order.abs()
    curvature = torch.hypot(size, x)
    peak = torch.asinh(size / x)
    steep = 2 * torch.asinh(torch.sqrt(DEPTH / 2 / curvature))
    gentle = torch.minimum(
        2 * torch.asinh(torch.sqrt(DEPTH / 2 * (curvature + size)) / x),
        DEPTH / size + torch.sqrt(2 * DEPTH / size),
    )
    inner, outer = peak - gentle, peak + steep
    return torch.where(order < 0, -outer, inner), torch.where(order < 0, -inner, outer)


def _log_integral(order: Tensor, x: Tensor) -> Tensor:
    size, at = order.detach().abs(), x.detach()
    lower, upper = bessel_range(size, at)
    curvature = torch.hypot(size, at)
    t, spacing = midpoints(lower.clamp(min=0), upper, curvature)
    height = size * (torch.asinh(size / at) - size / (curvature + at))
    grown = t.expm1()
    rise = grown * (grown / (2 * grown + 2))  # cosh(t) - 1, without cancellation
    even, odd = torch.addcmul(-height, x, rise, value=-1), order * t
    return height + torch.log(((even + odd).exp_() + (even - odd).exp_()).sum(0) * spacing / 2)
