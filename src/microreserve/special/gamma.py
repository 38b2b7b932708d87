"""The logarithm of the regularised incomplete gamma function.

With t = x e^v, either tail is x^a e^-x / Gamma(a) times the integral of exp(a v - x expm1(v))
over a half-line. The tail that leads away from the mode is integrated, and the other is its
complement. One rule serves every shape, so nothing iterates on the data.
"""

import math
from typing import Any

import torch
from torch import Tensor

from microreserve.special.logspace import log1mexp
from microreserve.special.quadrature import (
    DECAY_BLOCK,
    DEPTH,
    LOG2_E,
    LONG_BLOCK,
    by_blocks,
    decay_length,
    decay_rule,
    in_cache,
    in_float64,
)
from microreserve.special.series import log_series_rest, suits_series
from microreserve.special.transforms import differentiated


def log_gammainc(a: Tensor | float, x: Tensor | float) -> Tensor:
    """log P(a, x): the log-probability that a gamma variable of shape a and scale 1 is below x.

    >>> round(log_gammainc(1.0, math.log(2)).exp().item(), 12)
    0.5
    """
    return _checked_tail(0, a, x)


def log_gammaincc(a: Tensor | float, x: Tensor | float) -> Tensor:
    """log Q(a, x) = log(1 - P(a, x)), accurate however deep the tail.

    >>> round(log_gammaincc(1.0, 5000.0).item(), 9)
    -5000.0
    """
    return _checked_tail(1, a, x)


def log_gamma_tails(a: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """log P(a, x) and log Q(a, x) in one evaluation, for a > 0; any x <= 0 counts as 0."""
    (a, x), dtype = in_float64(a, x)
    empty, full = x <= 0, x == math.inf
    x = x.masked_fill(empty | full, 1.0)
    return _tails(a, x, x.log(), empty, full, dtype)


def log_gamma_tails_from_log(a: Tensor, log_x: Tensor) -> tuple[Tensor, Tensor]:
    """The same from log x, for an x that may underflow."""
    (a, log_x), dtype = in_float64(a, log_x)
    empty, full = log_x == -math.inf, log_x > 709  # beyond which log Q, about -x, overflows
    log_x = log_x.masked_fill(empty | full, 0.0)
    return _tails(a, log_x.exp(), log_x, empty, full, dtype)


def _checked_tail(side: int, a: Tensor | float, x: Tensor | float) -> Tensor:
    def tail(shape: Tensor, value: Tensor) -> Tensor:
        return log_gamma_tails(shape, value)[side].masked_fill(~(shape > 0) | (value < 0), math.nan)

    doubles, dtype = in_float64(a, x)
    return in_cache(tail, *doubles).to(dtype)


def _tails(
    a: Tensor, x: Tensor, log_x: Tensor, empty: Tensor, full: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    if differentiated(a):
        rest, lower = _log_rest(a, x)
    else:
        rest, lower = _FixedShape.apply(a, x)
    near = a * log_x - x - (a + 1).lgamma() + rest
    near = near.masked_fill(empty | full, -math.inf)
    far = log1mexp(near)
    lower = (lower | empty) & ~full
    return torch.where(lower, near, far).to(dtype), torch.where(lower, far, near).to(dtype)


def _log_rest(a: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The log of one tail over x^a e^-x / Gamma(a + 1), and whether that tail is the lower."""
    # The lower tail takes one step of P(a) = x^a e^-x / Gamma(a + 1) + P(a + 1) first, so that
    # its integrand falls at least as fast as e^v however small the shape.
    lower = x < a + 1
    shape = a + lower
    end = by_blocks(_end, shape.detach(), x.detach(), size=LONG_BLOCK)
    integral = by_blocks(_integral, shape, x, end, size=DECAY_BLOCK)
    return torch.log(torch.where(lower, x, a) * integral + lower), lower


class _FixedShape(torch.autograd.Function):
    """`_log_rest` for shapes that need no gradient: the one in x is in closed form."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        rest, lower = log_series_rest(a, x, _log_rest) if suits_series(a, x) else _log_rest(a, x)
        ctx.save_for_backward(a, x, rest, lower)
        return rest, lower

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[None, Tensor]:
        a, x, rest, lower = ctx.saved_tensors
        share = torch.exp(-rest)
        slope = 1 + a / x * (torch.where(lower, share, -share) - 1)
        return None, (gradient * slope).sum_to_size(x.shape)


def _integral(shape: Tensor, x: Tensor, end: Tensor) -> Tensor:
    """The integral of exp(shape v - x expm1(v)) from 0 to `end`, towards which it falls."""
    nodes, weights = decay_rule(x.device)
    reach, rate = end * LOG2_E, x * LOG2_E
    # Without expm1 this is rounded by x times eps, as the factor x^a e^-x before it is anyway.
    fall = torch.addcmul(rate, rate, (nodes * reach).exp2_(), value=-1)
    return weights @ torch.addcmul(fall, nodes, shape * reach).exp2_() * end.abs()


def _end(shape: Tensor, x: Tensor) -> Tensor:
    """Where that integrand has fallen by DEPTH; Newton's steps end on the safe side of it."""
    slope = x - shape
    end = decay_length(slope.abs(), x).copysign(slope)
    for _ in range(2):
        grown = x * end.expm1()
        end = end - (grown - shape * end - DEPTH) / (grown + slope)
    return end
