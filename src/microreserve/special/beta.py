"""The logarithm of the regularised incomplete beta function.

On the logit scale the beta density is log-concave. As for the incomplete gamma function, the tail
that leads away from the mode is integrated by one fixed rule, and the other is its complement.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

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


def log_betainc(a: Tensor | float, b: Tensor | float, x: Tensor | float) -> Tensor:
    """log I_x(a, b): the log-probability that a beta variable of shapes a and b is below x.

    >>> round(log_betainc(2.0, 1.0, 0.5).exp().item(), 12)
    0.25
    """
    return _checked_tail(0, a, b, x)


def log_betaincc(a: Tensor | float, b: Tensor | float, x: Tensor | float) -> Tensor:
    """log(1 - I_x(a, b)) for x from 0 to 1, accurate however deep the tail.

    >>> round(log_betaincc(1.0, 2000.0, 0.5).item() / math.log(2), 6)
    -2000.0
    """
    return _checked_tail(1, a, b, x)


def log_beta(a: Tensor, b: Tensor) -> Tensor:
    """The logarithm of the complete beta function."""
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def log_beta_tails(a: Tensor, b: Tensor, logit: Tensor) -> tuple[Tensor, Tensor]:
    """Both log tails at x = sigmoid(logit), which keeps its digits near 0 and near 1 alike."""
    (a, b, logit), dtype = in_float64(a, b, logit)
    edge = logit.isinf()
    lower = logit < torch.log((a + 1) / (b + 1))
    # Mirror the upper tail on to a lower one: 1 - I_x(a, b) = I_(1-x)(b, a).
    logit = torch.where(lower, logit, -logit).masked_fill(edge, -1.0)
    normaliser = log_beta(a, b)
    a, b = torch.where(lower, a, b), torch.where(lower, b, a)
    log_x = logsigmoid(logit)
    # Masked points only need a harmless value, on the right side of the mode.
    x = log_x.exp().masked_fill(edge, 0.0)
    # One step of I(a, b) = x^a (1 - x)^b / (a B(a, b)) + I(a + 1, b) shortens the integrand's tail.
    total = a + b
    raised = a + 1, total + 1, x
    end = by_blocks(_end, *(each.detach() for each in raised), size=LONG_BLOCK)
    rest = torch.log1p(total * x * by_blocks(_integral, *raised, end, size=DECAY_BLOCK))
    near = a * log_x + b * logsigmoid(-logit) - a.log() - normaliser + rest
    near = near.masked_fill(edge, -math.inf)
    far = log1mexp(near)
    return torch.where(lower, near, far).to(dtype), torch.where(lower, far, near).to(dtype)


def _checked_tail(side: int, a: Tensor | float, b: Tensor | float, x: Tensor | float) -> Tensor:
    def tail(first: Tensor, second: Tensor, value: Tensor) -> Tensor:
        edge = (value == 0) | (value == 1)
        logit = value.masked_fill(edge, 0.5).logit()
        logit = torch.where(edge, (value.detach() - 0.5) * math.inf, logit)
        invalid = ~((first > 0) & (second > 0))
        return log_beta_tails(first, second, logit)[side].masked_fill(invalid, math.nan)

    doubles, dtype = in_float64(a, b, x)
    return in_cache(tail, *doubles).to(dtype)


def _integral(a: Tensor, total: Tensor, x: Tensor, end: Tensor) -> Tensor:
    """The integral of exp(a v - total log1p(x expm1(v))) from `end` to 0."""
    nodes, weights = decay_rule(x.device)
    reach = end * LOG2_E
    # Without log1p this is rounded by `total` times eps, as the beta function before it is anyway.
    fall = torch.addcmul(1 - x, x, (nodes * reach).exp2_()).log2_()
    return weights @ torch.addcmul(nodes * (a * reach), total, fall, value=-1).exp2_() * -end


def _end(a: Tensor, total: Tensor, x: Tensor) -> Tensor:
    """Where that integrand has fallen by DEPTH; Newton's steps end on the safe side of it."""
    pull = total * x
    end = -decay_length(a - pull, pull * (1 - x))
    for _ in range(3):
        shrunk = x * end.expm1()
        fall = total * shrunk.log1p() - a * end
        end = end - (fall - DEPTH) / (total * (x + shrunk) / (1 + shrunk) - a)
    return end
