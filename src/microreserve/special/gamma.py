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
from microreserve.special.quadrature import DEPTH, by_blocks, decay_length, decay_rule, in_float64
from microreserve.special.series import log_series_rest, suits_series


def log_gammainc(a: Tensor | float, x: Tensor | float) -> Tensor:
    """log P(a, x): the log-probability that a gamma variable of shape a and scale 1 is below x."""
    return _checked_tails(a, x)[0]


def log_gammaincc(a: Tensor | float, x: Tensor | float) -> Tensor:
    """log Q(a, x) = log(1 - P(a, x)), accurate however deep the tail."""
    return _checked_tails(a, x)[1]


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


def _checked_tails(a: Tensor | float, x: Tensor | float) -> list[Tensor]:
    (shape, value), dtype = in_float64(a, x)
    invalid = ~(shape > 0) | (value < 0)
    return [tail.masked_fill(invalid, math.nan).to(dtype) for tail in log_gamma_tails(shape, value)]


def _tails(
    a: Tensor, x: Tensor, log_x: Tensor, empty: Tensor, full: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    if a.requires_grad:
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
    raised = a + 1
    lower = x < raised
    integral = by_blocks(_integral, torch.where(lower, raised, a), x)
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


def _integral(shape: Tensor, x: Tensor) -> Tensor:
    """The integral of exp(shape v - x expm1(v)) from 0, in the direction in which it falls."""
    with torch.no_grad():
        slope = x - shape
        end = decay_length(slope.abs(), x).copysign(slope)
        for _ in range(2):  # Newton's steps towards a fall of DEPTH, which end on the safe side
            grown = x * end.expm1()
            end = end - (grown - shape * end - DEPTH) / (grown + slope)
    nodes, weights = decay_rule(x.device)
    v = nodes * end
    return weights @ torch.addcmul(shape * v, x, v.expm1(), value=-1).exp_() * end.abs()
