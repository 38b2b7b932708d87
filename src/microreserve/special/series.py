"""The incomplete gamma function at many points for a few shapes, by polynomials."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_BLOCK = 32768


def suits_series(a: Tensor, x: Tensor) -> bool:
    """Whether the shapes are moderate, run along the last dimension, and each serve many points."""
    along = math.prod(a.shape[:-1]) == 1
    if not (x.is_cpu and along and math.prod(x.shape[: x.dim() - a.dim()]) >= 1000):
        return False
    return a.numel() > 0 and bool(((a >= 0.1) & (a <= 150)).all())


def log_series_rest(
    a: Tensor, x: Tensor, integrate: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The log of one tail over x^a e^-x / a!, and whether that tail is the lower.

    `integrate` gives the same for the points that no polynomial serves.
    """
    shapes, x = a.reshape(-1).tolist(), torch.broadcast_tensors(a, x)[1]
    columns = x.reshape(-1, len(shapes)).T.contiguous()
    rest, lower = torch.empty_like(columns), torch.empty_like(columns, dtype=torch.bool)
    for row, shape in enumerate(shapes):
        # A whole shape's upper tail is a finite sum, used down to about the first percentile, below
        # which its complement would lose digits. Otherwise the series runs up to about the last.
        if whole := shape.is_integer():
            cut = max(0.02, shape * (1 - 1 / (9 * shape) - 0.75 / math.sqrt(shape)) ** 3)
        else:
            cut = shape + 1 + 2.3 * math.sqrt(shape)
        falling, rising = [1.0], [1.0]
        for k in range(int(shape)):
            falling.append(falling[-1] * (shape - k) / cut)
        while rising[-1] > 1e-16:
            rising.append(rising[-1] * cut / (shape + len(rising)))
        for start in range(0, columns.shape[1], _BLOCK):
            block = row, slice(start, start + _BLOCK)
            ratio = columns[block] / cut
            lower[block] = ratio < 1
            total = _polynomial(rising, ratio.clamp(max=1))
            if whole:
                above = _polynomial([0.0, *falling[1:]], ratio.clamp(min=1).reciprocal())
                total = torch.where(lower[block], total, above)
            rest[block] = total.log()
        if not whole:
            far = ~lower[row]
            rest[row, far] = integrate(x.new_tensor(shape), columns[row, far])[0]
    return rest.T.contiguous().view(x.shape), lower.T.contiguous().view(x.shape)


def _polynomial(coefficients: list[float], x: Tensor) -> Tensor:
    total = torch.full_like(x, coefficients[-1])
    for coefficient in x.new_tensor(coefficients[-2::-1]):
        torch.addcmul(coefficient, total, x, out=total)
    return total
