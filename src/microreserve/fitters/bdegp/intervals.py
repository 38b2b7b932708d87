"""Observations as weighted intervals, on which a BDEGP's likelihood needs only its cdf."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.distributions.likelihood import Interval
from microreserve.fitters.starts import weighted_quantiles

# The quantiles that are the bins' edges: for values, closer together in the tail; and for windows.
_VALUE_LEVELS = [k / 90 for k in range(90)] + [1 - 0.01 * 0.6**k for k in range(14)] + [1]
_WINDOW_LEVELS = [k / 40 for k in range(41)]
_SLIVER = 2e-4  # an exact value stands for the interval within this share of it


@dataclass(frozen=True)
class Intervals:
    """Intervals between `edges`, open on the right: the distinct values, then the distinct windows.

    The log-likelihood is the sum of `weight` times the log of each interval's mass, a window's
    weight being negative. The last edge is infinite.
    """

    edges: Tensor
    lower: Tensor  # places in `edges`
    upper: Tensor
    weight: Tensor

    @classmethod
    def exact(cls, collapsed: list[Observations]) -> Self:
        """The rows of `Observations.collapsed`; the likelihood is theirs, but for a constant."""
        values, *truncated = collapsed
        low, high = _ends(values.value)
        sliver = _SLIVER * low.clamp(min=1).masked_fill(values.value.lower < values.value.upper, 0)
        start, end = _ends(truncated[0].value if truncated else values.window[:1])
        windows = truncated[0].weight if truncated else -values.weight.sum()[None]
        ends = torch.cat([low - sliver, start, high + sliver, end, low.new_full((1,), math.inf)])
        edges, places = ends.unique(return_inverse=True)
        lower, upper = places[:-1].chunk(2)
        return cls(edges, lower, upper, torch.cat([values.weight, windows]))

    def binned(self, seen: Observations, atoms: int) -> Self:
        """A few hundred intervals in place of these exact ones, which were made from `seen`.

        A value grows to the edges around it and a window shrinks to those within it. The few rows
        that then stick out are left out, which keeps the binned likelihood a true conditional one.
        """
        marks = [self.edges.new_tensor([*(k - 0.5 for k in range(atoms + 1)), math.inf])]
        for places, sign, levels in (
            (self.lower, 1, _VALUE_LEVELS),
            (self.lower, -1, _WINDOW_LEVELS),
            (self.upper, -1, _WINDOW_LEVELS),
        ):
            rows = sign * self.weight > 0
            marks.append(
                weighted_quantiles(self.edges[places[rows]], sign * self.weight[rows], levels)
            )
        edges = torch.cat(marks).unique()
        (low, high), (start, end) = _ends(seen.value), _ends(seen.window)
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
        codes, weights = [], []
        for lower, upper, sign in ((first, last, 1), (opens, closes, -1)):
            totals = torch.bincount(lower * len(edges) + upper, weight)
            codes.append(totals.nonzero()[:, 0])
            weights.append(sign * totals[codes[-1]])
        code = torch.cat(codes)
        return type(self)(edges, code // len(edges), code % len(edges), torch.cat(weights))

    def spans(self, cdf: Tensor) -> Tensor:
        """The rise over each interval of something that is known at the edges, the first axis."""
        return cdf.index_select(0, self.upper) - cdf.index_select(0, self.lower)


def _ends(interval: Interval) -> tuple[Tensor, Tensor]:
    """Its ends, the upper now open: one that may hold an atom moves just past it."""
    upper = interval.upper
    return interval.lower.clamp(min=-0.5), torch.where(upper == upper.round(), upper + 1e-9, upper)
