"""What every distribution here offers on top of torch's protocol."""

import math
from collections.abc import Sequence
from copy import copy
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from microreserve.special.logspace import log_add, log_span
from microreserve.special.roots import first_true
from microreserve.special.transforms import anywhere, differentiated

Number = Tensor | float

_TAIL_LEVELS = [10.0**-power for power in range(14, 1, -1)]
_PANEL_LEVELS = [*_TAIL_LEVELS, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95]
_PANEL_LEVELS += [1 - level for level in reversed(_TAIL_LEVELS)]


def as_tensors(*values: Any) -> list[Tensor]:
    """Numbers as tensors of the dtype and device of the tensors among them, or float64."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, floats) if floats else torch.float64
    device = tensors[0].device if tensors else None
    return [_as_tensor(value, dtype, device) for value in values]


def _as_tensor(value: Any, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(value, int | float):  # filled on the device, with no copy from the host
        return torch.full((), value, dtype=dtype, device=device)
    if isinstance(value, Tensor):
        return value.to(dtype)
    return torch.tensor(np.asarray(value), dtype=dtype, device=device)


class Law(Distribution):
    """A distribution on the real line that knows both of its tails in log space.

    A subclass gives `log_prob` and `log_tails`, for any value, infinite ones and those outside
    the support included. Parameters broadcast but are not expanded, so one that all rows share
    is worked on once. Where there are atoms, `log_prob` is the mass on one and the density
    elsewhere. `like` are tensors that together give the batch shape, the dtype and the device.

    >>> from microreserve.distributions import Gamma
    >>> round(Gamma(1.0, 100.0).log_between(200.0, math.inf).item(), 9)
    -2.0
    """

    arg_constraints: dict[str, Any] = {}
    has_atoms = False

    def __init__(self, like: Sequence[Tensor], validate_args: bool | None = None) -> None:
        self._like = like[0]
        shapes = {tensor.shape for tensor in like}
        shape = shapes.pop() if len(shapes) == 1 else torch.Size(np.broadcast_shapes(*shapes))
        super().__init__(shape, validate_args=validate_args)

    def tensor(self, value: Any) -> Tensor:
        """A value as a tensor that goes with the parameters."""
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.to(torch.promote_types(value.dtype, self._like.dtype))
        return _as_tensor(value, self._like.dtype, self._like.device)

    def blank(self) -> Tensor:
        """Zeros of the batch shape."""
        return self._like.new_zeros(()).expand(self.batch_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same law with a larger batch shape."""
        law = copy(self)
        vars(law).pop("mean", None)  # a cached moment; a parameter of that name is put back
        vars(law).update(self._expanded(torch.Size(batch_shape)))
        law._batch_shape = torch.Size(batch_shape)
        return law

    def _expanded(self, shape: torch.Size) -> dict[str, Any]:
        """The attributes that carry the batch shape, at a larger one."""
        return {name: getattr(self, name).expand(shape) for name in self.arg_constraints}

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        """log P(X <= value) and log P(X > value)."""
        raise NotImplementedError

    def log_atom(self, value: Number) -> Tensor:
        """log P(X = value). A law that overrides it sets `has_atoms`."""
        return torch.full_like(self.blank() + self.tensor(value), -math.inf)

    def log_cdf(self, value: Number) -> Tensor:
        """log P(X <= value)."""
        return self.log_tails(value)[0]

    def log_sf(self, value: Number) -> Tensor:
        """log P(X > value)."""
        return self.log_tails(value)[1]

    def cdf(self, value: Number) -> Tensor:
        """P(X <= value)."""
        return self.log_cdf(value).exp()

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        """log P(lower <= X <= upper)."""
        *ends, _ = torch.broadcast_tensors(self.tensor(lower), self.tensor(upper), self.blank())
        below, above = self.log_tails(torch.stack(ends))
        mass = log_span((below[0], above[0]), (below[1], above[1]))
        return log_add(mass, self.log_atom(lower)) if self.has_atoms else mass

    def icdf(self, value: Number) -> Tensor:
        """The smallest x with P(X <= x) >= value."""
        level = self.tensor(value) + self.blank()
        with torch.no_grad():
            low, log_level, log_rest = level <= 0.5, level.log(), torch.log1p(-level)

            def reached(x: Tensor) -> Tensor:
                below, above = self.log_tails(x)
                return torch.where(
                    low, (below >= log_level) & (below > -math.inf), above <= log_rest
                )

            root = first_true(reached, level.detach())
        gap = level - self.cdf(root)
        if differentiated(gap):  # the implicit function theorem; a quantile on an atom stays put
            slope = torch.exp(-self.log_prob(root).detach())
            stuck = ~slope.isfinite() | (self.log_atom(root) > -math.inf)
            root = root + (gap - gap.detach()) * slope.masked_fill(stuck, 0)
        # Beyond this the search ran out of floats.
        root = torch.where(
            root.abs() > torch.finfo(root.dtype).max * 1e-9, root.detach() * math.inf, root
        )
        return root.masked_fill(~((level >= 0) & (level <= 1)), math.nan)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, by inversion unless a subclass knows a quicker way."""
        with torch.no_grad():
            return self.icdf(self.uniform(sample_shape))

    def uniform(self, sample_shape: Sequence[int]) -> Tensor:
        """Uniform draws, one for each value of a sample of that shape."""
        return self._like.new_empty((*sample_shape, *self.batch_shape)).uniform_()

    def limited_mean(self, limit: Number) -> Tensor:
        """The limited expected value, E min(X, limit)."""
        limit = self.tensor(limit)
        endless = limit == math.inf
        bounded = self.limited_moment(limit.masked_fill(endless, 0), 1)
        if limit.is_cpu and not anywhere(endless):
            return bounded
        return torch.where(endless, self.mean, bounded)

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        """E min(X, limit)^order for a finite limit, by quadrature between quantiles."""
        limit = self.tensor(limit) + self.blank()
        spread = (-1, *[1] * limit.dim())
        with torch.no_grad():
            edges = self.icdf(self.tensor(_PANEL_LEVELS).view(spread)).detach()
        edges = torch.cat([torch.minimum(edges, limit), limit[None]])
        return edges[0] ** order + self._area(edges[:-1], edges.diff(dim=0) / 2, order, 24).sum(0)

    def _area(self, start: Tensor, half: Tensor, order: int, nodes: int) -> Tensor:
        """The integral of P(X > x) against x^order, from `start` to `start + 2 half`."""
        total = torch.zeros_like(half)
        for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
            x = start + half * (1 + node)
            total = total + weight * half * order * x ** (order - 1) * self.log_sf(x).exp()
        return total

    @property
    def tail_index(self) -> Tensor:
        """The order from which moments are infinite; `inf` for a tail lighter than any power."""
        return self.blank() + math.inf


def variance_from(mean: Tensor, square: Tensor) -> Tensor:
    """The variance from the first two moments; infinite where the second is."""
    return square - mean.masked_fill(square.isinf(), 0) ** 2


def second_moment(law: Law) -> Tensor:
    """E X^2."""
    return law.variance + law.mean**2
