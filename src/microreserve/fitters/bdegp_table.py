"""The BDEGP likelihood of binned data, for many candidate structures at once.

Given its scales, a BDEGP is a mixture of fixed components, and the truncated log-likelihood is a
sum of signed weights times the log of the mixture's mass on an interval: plus for a value, minus
for a window. A few hundred intervals stand for any number of rows, and the derivatives are short
enough to write out. This only searches; the one loss has the last word.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.distributions.blended import blending_maps
from microreserve.distributions.likelihood import distinct_rows
from microreserve.fitters.starts import weighted_quantiles

_RESOLUTION = 1e-14  # the least mass that a difference of plain cdfs can tell from 0


class Structure(NamedTuple):
    """What gradients cannot choose: n, the Erlang shapes, kappa and epsilon."""

    atoms: int
    shapes: tuple[int, ...]
    threshold: float
    bandwidth: float


class Bins:
    """Observations on a grid of edges: the distinct values, then the distinct windows.

    A value grows to the edges around it and a window shrinks to those within it. The few rows
    that then stick out are left out, which keeps the binned likelihood a true conditional one.
    """

    def __init__(self, seen: Observations, atoms: int) -> None:
        low, start = seen.value.lower.clamp(min=-0.5), seen.window.lower.clamp(min=-0.5)
        # Bins are open on the right, so a closed end that may hold an atom moves just past it.
        high, end = (
            torch.where(x == x.round(), x + 1e-9, x) for x in (seen.value.upper, seen.window.upper)
        )
        levels = [k / 90 for k in range(90)] + [1 - 0.01 * 0.6**k for k in range(14)] + [1]
        marks = [weighted_quantiles(low, seen.weight, levels)]
        marks += [
            weighted_quantiles(x, seen.weight, [k / 40 for k in range(41)]) for x in (start, end)
        ]
        marks += [low.new_tensor([*(k - 0.5 for k in range(atoms + 1)), math.inf])]
        self.edges = edges = torch.cat(marks).unique()
        first = torch.searchsorted(edges, low, right=True) - 1
        last = torch.maximum(torch.searchsorted(edges, high), first + 1)
        opens = torch.searchsorted(edges, start)
        closes = torch.searchsorted(edges, end, right=True) - 1
        kept = (opens <= first) & (last <= closes)
        if kept.double().mean() < 0.5:  # windows too narrow for the grid grow instead
            opens, closes = torch.minimum(opens, first), torch.maximum(closes, last)
            kept = torch.ones_like(kept)
        # One more row says only that some claim came within the longest window. Among structures
        # that fit alike, it favours one that leaves little mass where nothing can be seen.
        extra = 0, int(closes.max()), 0, len(edges) - 1, min(float(seen.weight.mean()), 1)
        first, last, opens, closes, weight = (
            torch.cat([column[kept], column.new_full((1,), value)])
            for column, value in zip((first, last, opens, closes, seen.weight), extra, strict=True)
        )
        values, value_rows = distinct_rows(first, last)
        windows, window_rows = distinct_rows(opens, closes)
        self.lower = torch.cat([first[values], opens[windows]])
        self.upper = torch.cat([last[values], closes[windows]])
        self.pairs = edges.new_zeros(len(values), len(windows))
        self.pairs.index_put_((value_rows, window_rows), weight, accumulate=True)

    def signed(self, shares: Tensor | None = None) -> Tensor:
        """The weight of each interval, in the sample that has these shares of each value."""
        shares = torch.ones_like(self.pairs[:, 0]) if shares is None else shares
        return torch.cat([shares * self.pairs.sum(1), -shares @ self.pairs], -1)


class Table:
    """Candidates in one batch. A point holds log-weights, then log theta, log sigma, logit xi.

    The log-weights, which need not sum to anything, are those of `atoms` atoms, `erlangs` Erlangs
    and the tail. A candidate with fewer components leaves the rest unused.
    """

    def __init__(self, bins: Bins, structures: Sequence[Structure]) -> None:
        self.bins, new = bins, bins.edges.new_tensor
        self.atoms = max(each.atoms for each in structures)
        self.erlangs = max(len(each.shapes) for each in structures)
        shapes = new([[*s.shapes, *[0] * (self.erlangs - len(s.shapes))] for s in structures])
        count, threshold, bandwidth = new([[s.atoms, *s[2:]] for s in structures]).T[..., None]
        spots = new(range(self.atoms))
        self.used = torch.cat([spots < count, shapes > 0, torch.ones_like(count) > 0], 1)
        self.shapes = shapes.clamp(min=1)[:, None]
        body, tail = blending_maps(bins.edges, threshold, bandwidth)
        self.body, self.tail = (body - count + 0.5).clamp(min=0)[..., None], tail - threshold
        self.atom_mass = self._spans((bins.edges[:, None] > spots).to(body.dtype)[None])

    def _spans(self, cdf: Tensor) -> Tensor:
        return cdf[..., self.bins.upper, :] - cdf[..., self.bins.lower, :]

    def _erlangs(self, log_scale: Tensor, which: Tensor) -> Tensor:
        """Each Erlang's mass on each interval, and its two derivatives in log theta."""
        shapes, z = self.shapes[which], self.body[which] / log_scale.exp()[:, None, None]
        cdf = torch.special.gammainc(shapes, z)
        slope = -torch.exp(shapes * z.log() - z - shapes.lgamma())
        bend = slope * (z - shapes)
        kept = cdf[:, -1:]  # the last edge is infinite, which the blend maps to the threshold
        value = cdf / kept
        first = (slope - value * slope[:, -1:]) / kept
        second = (bend - 2 * first * slope[:, -1:] - value * bend[:, -1:]) / kept
        return self._spans(torch.stack([value, first, second]))

    def _tail(self, parameters: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The tail's mass on each interval, with its gradient and Hessian by differences."""
        step = 1e-3
        moves = parameters.new_tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
        moved = parameters + step * moves[:, None]
        scale, shape = moved[..., :1].exp(), moved[..., 1:].sigmoid()
        survival = torch.exp(-torch.log1p(shape * self.tail[which] / scale) / shape)
        at, east, west, north, south, both, neither = -self._spans(survival[..., None])[..., 0]
        across, up = east + west - 2 * at, north + south - 2 * at
        mixed = (both + neither - 2 * at - across - up) / 2
        gradient = torch.stack([east - west, north - south], -1) / (2 * step)
        return at, gradient, torch.stack([across, mixed, mixed, up], -1) / step**2

    def masses(self, point: Tensor, which: Tensor, used: Tensor) -> tuple[Tensor, ...]:
        """Weighted mass [candidates, intervals, components], and its derivatives in the scales."""
        weights = point[:, :-3].masked_fill(~used, -math.inf).softmax(1)[:, None]
        body = self._erlangs(point[:, -3], which) * weights[..., self.atoms : -1]
        tail, tail_slope, tail_bend = self._tail(point[:, -2:], which)
        share = weights[..., -1:]
        atoms = self.atom_mass * weights[..., : self.atoms]
        mass = torch.cat([atoms, body[0], tail[..., None] * share], -1)
        return mass, body[1], body[2], tail_slope * share, tail_bend * share

    def derivatives(
        self, point: Tensor, which: Tensor, signed: Tensor, used: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood of the mixture of the `used` components, its gradient and Hessian."""
        mass, body_slope, body_bend, tail_slope, tail_bend = self.masses(point, which, used)
        total = mass.sum(-1).abs() + _RESOLUTION
        scores = torch.cat([mass, body_slope.sum(-1, keepdim=True), tail_slope], -1)
        scores = scores / total[..., None]
        gradient = (signed[:, None] @ scores)[:, 0]
        over = (signed / total)[:, None]
        half = point.new_zeros(*point.shape, point.shape[1])
        half[:, self.atoms : -4, -3] = (over @ body_slope)[:, 0]
        half[:, -4, -2:] = gradient[:, -2:]
        hessian = half + half.mT - (scores * signed[..., None]).mT @ scores
        hessian.diagonal(dim1=1, dim2=2)[:, :-3] += gradient[:, :-3]
        hessian[:, -3, -3] += (over @ body_bend).sum((1, 2))
        hessian[:, -2:, -2:] += (over @ tail_bend).view(-1, 2, 2)
        return (signed * total.log()).sum(1), gradient, hessian

    def ascend(
        self,
        point: Tensor,
        signed: Tensor | None = None,
        used: Tensor | None = None,
        directions: Tensor | None = None,
        iterations: int = 40,
        tolerance: float = 2e-3,
    ) -> tuple[Tensor, Tensor]:
        """Trust-region Newton for every candidate, along the columns of `directions` if given."""
        signed = (self.bins.signed() if signed is None else signed).expand(len(point), -1)
        used = self.used if used is None else self.used & used
        which, point = torch.arange(len(point), device=point.device), point.clone()
        value, gradient, hessian = self.derivatives(point, which, signed, used)
        value = value.masked_fill(~(value + hessian.sum((1, 2))).isfinite(), -math.inf)
        which, radius = which[value.isfinite()], torch.ones_like(value)
        basis = torch.diag(torch.ones_like(point[0])) if directions is None else directions
        for _ in range(iterations):
            curvature, axes = torch.linalg.eigh(-basis.T @ hessian[which] @ basis)
            slope = (gradient[which, None] @ basis @ axes)[:, 0]
            reach = radius[which, None]
            step = (slope / (curvature.abs() + 1e-6)).clamp(-reach, reach)
            going = (step * slope).sum(1) > tolerance
            which, step = which[going], (basis @ axes @ step[..., None])[going, :, 0]
            if not len(which):
                break
            trial = self.derivatives(point[which] + step, which, signed[which], used[which])
            higher = (trial[0] > value[which]) & trial[2].sum((1, 2)).isfinite()
            taken = which[higher]
            point[taken] += step[higher]
            value[taken], gradient[taken], hessian[taken] = (each[higher] for each in trial)
            shorter = torch.minimum(radius[which], step.norm(dim=1)) / 3
            radius[which] = torch.where(higher, (2 * radius[which]).clamp(max=2), shorter)
        return point, value

    def ecme(self, point: Tensor) -> Tensor:
        """One sweep of the paper's algorithms 1 and 2, kept only where it is not downhill.

        Atoms have no parameters and overlap nothing, so the nested algorithms flatten into one:
        fit the body and the tail to their shares of the sample, then the weights to all of it.
        """
        which = torch.arange(len(point), device=point.device)
        whole = self.bins.signed().expand(len(point), -1)
        before = self.derivatives(point, which, whole, self.used)[0]
        mass = self.masses(point, which, self.used)[0][:, : len(self.bins.pairs)]
        shares = mass / (mass.sum(-1, keepdim=True).abs() + _RESOLUTION)
        axes = torch.diag(torch.ones_like(point[0]))
        erlangs, moved = list(range(self.atoms, self.atoms + self.erlangs)), point
        for components, scales in ((erlangs, [-3]), ([-4], [-2, -1])):
            free = axes[components].sum(0)[:-3] > 0
            signed = self.bins.signed(shares[..., free].sum(-1))
            moved, _ = self.ascend(moved, signed, free, axes[:, components + scales], iterations=3)
        blocks = torch.cat([axes[:, : self.atoms], axes[:, erlangs].sum(1, True), axes[:, [-4]]], 1)
        moved, after = self.ascend(moved, directions=blocks, iterations=3)
        return torch.where((after > before)[:, None], moved, point)
