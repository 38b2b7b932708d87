"""Sums and differences of probabilities held as logs, with finite gradients at log 0."""

import math

import torch
from torch import Tensor

LOG_HALF = -math.log(2)


def safe_log(x: Tensor) -> Tensor:
    """log x for x >= 0; the gradient at 0 is 0."""
    zero = x == 0
    return x.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(x)) for x <= 0; what rounding has put above 0 counts as 0."""
    whole, near = x >= 0, x > LOG_HALF
    close = torch.log(-torch.expm1(x.masked_fill(whole, -1)))
    far = torch.log1p(-torch.exp(x.clamp(max=LOG_HALF)))
    return torch.where(near, close, far).masked_fill(whole, -math.inf)


def log_subtract(larger: Tensor, smaller: Tensor) -> Tensor:
    """log(exp(larger) - exp(smaller))."""
    return larger + log1mexp(smaller - larger.masked_fill(larger == -math.inf, 0))


def log_sum(terms: Tensor, dim: int = -1) -> Tensor:
    """log of the sum of exp(terms) along one dimension."""
    top = terms.detach().amax(dim, keepdim=True)
    top = top.masked_fill(top.isinf(), 0)
    return safe_log((terms - top).exp().sum(dim)) + top.squeeze(dim)


def log_add(first: Tensor, second: Tensor) -> Tensor:
    """log(exp(first) + exp(second))."""
    top = torch.maximum(first, second).detach()
    top = top.masked_fill(top.isinf(), 0)
    return safe_log((first - top).exp() + (second - top).exp()) + top


def log_span(lower: tuple[Tensor, Tensor], upper: tuple[Tensor, Tensor]) -> Tensor:
    """The log-probability between two points, from the (log cdf, log survival) of each."""
    left = upper[0] < lower[1]  # subtract in the smaller tail, where the digits are
    return log_subtract(
        torch.where(left, upper[0], lower[1]), torch.where(left, lower[0], upper[1])
    )


def sharpened(below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
    """Both log tails, the larger taken from the smaller, since a sum near 1 has lost its digits."""
    low = below < LOG_HALF
    rest = log1mexp(torch.where(low, below, above))
    return torch.where(low, below, rest), torch.where(low, rest, above)
