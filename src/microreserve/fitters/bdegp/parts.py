"""The atoms, the body and the tail of a batch of BDEGP laws: their masses, with two derivatives.

The derivatives are written out, since autograd would take several times as long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from microreserve.distributions.blended import blending_maps
from microreserve.fitters.bdegp.intervals import Intervals


class Structure(NamedTuple):
    """What gradients cannot choose: n, the Erlang shapes, kappa and epsilon."""

    atoms: int
    shapes: tuple[int, ...]
    threshold: float
    bandwidth: float


class Masses(NamedTuple):
    """The mass of each component of a part [laws, intervals, components], before it is weighted.

    `slope` has one more axis, for the part's scales, and `bend` has two.
    """

    mass: Tensor
    slope: Tensor
    bend: Tensor


class Parts:
    """The parts of laws with these structures, on these intervals.

    A law with fewer atoms or Erlangs than another has the rest too, and must give them no weight.
    """

    def __init__(self, intervals: Intervals, structures: Sequence[Structure]) -> None:
        edges, self.spans = intervals.edges[:, None], intervals.spans
        self.atom_count = max(each.atoms for each in structures)
        self.erlang_count = most = max(len(each.shapes) for each in structures)
        self.shapes = edges.new_tensor([[*s.shapes, *[1] * most][:most] for s in structures])
        count, threshold, bandwidth = edges.new_tensor([[s.atoms, *s[2:]] for s in structures]).T
        body, tail = blending_maps(edges, threshold, bandwidth)  # [edges, laws]
        self.in_body = (body - count + 0.5).clamp(min=0)[..., None]
        self.finite = edges.isfinite()
        self.in_tail = (tail - threshold).masked_fill(~self.finite, 0)
        self.atom_mass = self.spans((edges > edges.new_tensor(range(self.atom_count))).to(edges))

    def keep(self, laws: list[int]) -> None:
        """Drop the other laws from the batch."""
        self.shapes = self.shapes[laws]
        self.in_body, self.in_tail = self.in_body[:, laws], self.in_tail[:, laws]

    def atoms(self, scales: Tensor, derivatives: bool = True) -> Masses:
        """They have no scales."""
        mass = self.atom_mass.expand(len(scales), -1, -1)
        return Masses(mass, mass.new_zeros(*mass.shape, 0), mass.new_zeros(*mass.shape, 0, 0))

    def body(self, scales: Tensor, derivatives: bool = True) -> Masses:
        """Each Erlang, cut off at the threshold; the one scale is log theta."""
        z = self.in_body / scales.exp()
        cdf = torch.special.gammainc(self.shapes, z)
        kept = cdf[-1]  # the last edge is infinite, which the blend maps to the threshold
        value = cdf / kept
        if not derivatives:
            return self._masses(value)
        slope = -torch.exp(self.shapes * z.log() - z - self.shapes.lgamma())
        bend = slope * (z - self.shapes)
        first = (slope - value * slope[-1]) / kept
        second = (bend - 2 * first * slope[-1] - value * bend[-1]) / kept
        return self._masses(value, [first], [second])

    def tail(self, scales: Tensor, derivatives: bool = True) -> Masses:
        """The generalised Pareto law; the scales are log sigma and logit xi."""
        z, shape = (self.in_tail / scales[:, 0].exp())[..., None], scales[:, 1:].sigmoid()
        log_survival = -torch.log1p(shape * z) / shape
        value = -log_survival.exp() * self.finite[..., None]  # the cdf, less 1
        if not derivatives:
            return self._masses(value)
        by_scale = z / (1 + shape * z)
        by_shape = (shape - 1) * (log_survival + by_scale)
        across = shape * (shape - 1) * by_scale**2
        mixed = across + by_scale * by_shape
        second = [
            by_scale * ((1 + shape) * by_scale - 1),
            mixed,
            mixed,
            by_shape * (by_shape - 1) + (shape - 1) * across,
        ]
        return self._masses(
            value, [value * by_scale, value * by_shape], [value * x for x in second]
        )

    def _masses(
        self, cdf: Tensor, slopes: Sequence[Tensor] = (), bends: Sequence[Tensor] = ()
    ) -> Masses:
        spans, count = self.spans(torch.stack([cdf, *slopes, *bends], -1)), len(slopes)
        mass, slope, bend = spans.transpose(0, 1).split([1, count, count**2], -1)
        return Masses(mass[..., 0], slope, bend.reshape(*slope.shape, count))
