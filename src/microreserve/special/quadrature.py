"""Fixed-rule quadrature that autograd can pass through.

Nodes are placed over a range outside which the integrand is negligible. The integral does not
depend on that range, so derivatives of every order are those of the sum. The range is found from
detached arguments, since `no_grad` would not stop forward mode.
Nodes run along the first dimension.
"""

import math
from collections.abc import Callable
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from microreserve.special.transforms import readable, transformed

DEPTH = 32.0  # an integrand is cut where its logarithm has fallen this far below its peak
BLOCK = 2048  # points at a time on a CPU, so that all their nodes stay in the cache
DECAY_BLOCK = 4096  # the same, for the few nodes of `decay_rule`
LONG_BLOCK = 32_768  # the same, for work that has no nodes
DEVICE_NODES = 192  # where the nodes needed cannot be counted: off the CPU, or under `vmap`
LOG2_E = 1 / math.log(2)  # integrands are written in powers of 2, which torch takes twice as fast
_LEGENDRE = np.polynomial.legendre.leggauss(24)


def in_float64(*values: Tensor | float) -> tuple[list[Tensor], torch.dtype]:
    """The values as float64 tensors on one device, and the dtype that a result should have."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    device = max(tensors, key=Tensor.dim).device if tensors else None
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    return [torch.as_tensor(value, dtype=torch.float64, device=device) for value in values], dtype


def by_blocks(function: Callable[..., Tensor], *arguments: Tensor, size: int = BLOCK) -> Tensor:
    """Apply a pointwise function of flat tensors, which may stack several results."""
    arguments = torch.broadcast_tensors(*arguments)
    flat = [argument.reshape(-1) for argument in arguments]
    if len(flat[0]) <= size or not flat[0].is_cpu:
        result = function(*flat)
    else:
        blocks = zip(*(argument.split(size) for argument in flat), strict=True)
        result = torch.cat([function(*block) for block in blocks], -1)
    return result.reshape((*result.shape[:-1], *arguments[0].shape))


def in_cache(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """The same by long blocks, unless some argument is shared, and so best worked on once."""
    if len({argument.shape for argument in arguments}) > 1:
        return function(*arguments)
    return by_blocks(function, *arguments, size=LONG_BLOCK)


def decay_rule(device: torch.device) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes on (0, 1), drawn towards 0 for an integrand that decays; and weights."""
    # A tensor made within a transform belongs to it, and must not be kept.
    return (_decay_rule.__wrapped__ if transformed() else _decay_rule)(device)


@cache
def _decay_rule(device: torch.device) -> tuple[Tensor, Tensor]:
    stretch = 1.7  # with 24 nodes, the incomplete gamma and beta integrals are good to 1e-12
    roots, weights = _LEGENDRE
    grown = np.expm1(stretch * (roots + 1) / 2)
    nodes = grown / math.expm1(stretch)
    weights = weights * stretch / 2 * (grown + 1) / math.expm1(stretch)
    with torch.inference_mode(False):  # the cached tensors must serve training too
        return torch.tensor(nodes[:, None], device=device), torch.tensor(weights, device=device)


def decay_length(slope: Tensor, curvature: Tensor) -> Tensor:
    """A first guess, on the short side, at where a log-concave integrand has fallen by DEPTH."""
    return torch.log1p(2 * DEPTH / (slope + torch.hypot(slope, (2 * DEPTH * curvature).sqrt())))


def midpoints(lower: Tensor, upper: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Even nodes, and their spacing, for an integrand like exp(-curvature * cosh(t)).

    The midpoint rule converges geometrically on a smooth integrand that vanishes at both ends.
    """
    span = upper - lower
    count = DEVICE_NODES
    if readable(span):
        needed = span * (curvature + 7).sqrt() / 0.75
        needed = needed[needed.isfinite()]
        count = min(math.ceil(needed.max()), 4096) if len(needed) else 1
    spacing = span / count
    steps = torch.arange(0.5, count, dtype=span.dtype, device=span.device)
    return torch.addcmul(lower, steps[:, None], spacing), spacing
