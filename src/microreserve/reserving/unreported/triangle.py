"""The reported claims counted in a fine triangle, and the model of its cells.

A cell is a group g, a block b of accident dates and a band k of delay. Its expected count is

    exposure * exp(level[b] + share[g, b]) * P(k | g, b) * exp(reports[date of report]),

    P(k | g, b)  proportional to  law's chance * exp(correction[k] + group[g, k] + speed[b, k]),

for the part of the cell that the file can show. P adds up to 1 over the bands, so a change of speed
moves claims among delays and makes none. With a free level and correction and nothing else, this is
Chain Ladder. The correction is there so that a law that does not quite fit is mended where it is
wrong, by delay, and not by moving the level or the speed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from microreserve.reserving import priors

SHAPES_DELAY = ("correction", "group", "speed")  # the terms inside P
_REPORT_POINTS = np.array([1, 3, 5]) / 6  # where a cell's stretch of report dates is sampled
_RAREST_RANK = 1e-4  # beyond the outer knots, and keeps a normal score finite


@dataclass(frozen=True)
class Layout:
    """The edges of the `blocks` and `bands` in ticks, and the law's `usual` chance of each band."""

    groups: int
    blocks: np.ndarray
    bands: np.ndarray
    usual: np.ndarray

    @property
    def span(self) -> int:
        return int(self.blocks[-1])

    @property
    def ages(self) -> np.ndarray:
        """How long ago the middle of each block was, as a share of the history."""
        return 1 - (self.blocks[1:] + self.blocks[:-1]) / 2 / self.span

    @property
    def speed_ages(self) -> np.ndarray:
        """The ages at which the speed is set, the newest first."""
        places = np.linspace(0, len(self.ages) - 1, priors.SPEED_KNOTS).round().astype(int)
        return self.ages[::-1][np.unique(places)]

    @property
    def group_ages(self) -> np.ndarray:
        """The ages at which a group's share is set."""
        return np.linspace(0, self.ages[0], priors.GROUP_KNOTS)

    @property
    def ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's place among the `RANK_KNOTS`, by its normal score among all claims."""
        middle = (self.usual.cumsum() - self.usual / 2).clip(_RAREST_RANK, 1 - _RAREST_RANK)
        return _between(ndtri(middle), np.array(priors.RANK_KNOTS))

    @property
    def report_blocks(self) -> np.ndarray:
        """The blocks of a few of each cell's report dates so far, [blocks, bands, points]."""
        first = self.blocks[:-1, None] + self.bands[:-1]
        last = np.minimum(self.blocks[1:, None] + self.bands[1:] - 1, self.span)
        dates = first[..., None] + (last - first)[..., None] * _REPORT_POINTS
        return np.searchsorted(self.blocks[1:-1], dates, "right")

    def terms(self) -> dict[str, tuple[int, np.ndarray, np.ndarray]]:
        """For each term, how many coefficients it has, which a cell takes, and with what weights.

        The last two broadcast to [groups, blocks, bands, coefficients of a cell].
        """
        blocks, bands, ranks = len(self.ages), len(self.usual), len(priors.RANK_KNOTS)
        one, (rank, rank_weight) = np.ones(1), self.ranks
        time, time_weight = (x[:, None, :, None] for x in _between(self.ages, self.speed_ages))
        terms = {
            "level": (blocks, np.arange(blocks)[:, None, None], one),
            "correction": (bands, np.arange(bands)[:, None], one),
            "speed": (
                len(self.speed_ages) * ranks,
                (time * ranks + rank[:, None]).reshape(blocks, bands, -1),
                (time_weight * rank_weight[:, None]).reshape(blocks, bands, -1),
            ),
            "reports": (blocks, self.report_blocks, one / len(_REPORT_POINTS)),
        }
        if self.groups > 1:
            group, knots = np.arange(self.groups)[:, None, None, None], priors.GROUP_KNOTS
            time, time_weight = (x[:, None] for x in _between(self.ages, self.group_ages))
            terms["share"] = self.groups * knots, group * knots + time, time_weight
            terms["group"] = self.groups * ranks, group * ranks + rank, rank_weight
        return terms


def _between(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two knots around each value and their weights, for a curve that is level outside them."""
    place = np.interp(values, knots, np.arange(len(knots)))
    before = np.minimum(place.astype(int), len(knots) - 2)
    return np.stack([before, before + 1], -1), np.stack([before + 1 - place, place - before], -1)


class Cells:
    """The log factor of each `seen` cell on its offset: a `Predictor` for `smooth`.

    `chances` [groups, blocks, bands] are the law's. A row is one group and block.
    """

    def __init__(self, layout: Layout, chances: Tensor, seen: Tensor) -> None:
        self.shape, self.log_chances, self.places, self.size = chances.shape, chances.log(), {}, 0
        indices, weights, names = [], [], []
        for name, (size, index, weight) in layout.terms().items():
            full = (*self.shape, index.shape[-1])
            indices.append(torch.tensor(index + self.size, device=chances.device).expand(full))
            weights.append(chances.new_tensor(weight).expand(full))
            self.places[name], self.size = slice(self.size, self.size + size), self.size + size
            names += [name] * index.shape[-1]
        self.index, self.weight = torch.cat(indices, -1), torch.cat(weights, -1)
        self.names, self.rows = np.array(names), self.shape[0] * self.shape[1]
        row = torch.arange(self.rows, device=chances.device).view(*self.shape[:2], 1, 1)
        self._by_row = row * self.size + self.index
        inside = np.flatnonzero(np.isin(names, SHAPES_DELAY))
        self._inside = [x[..., inside] for x in (self.index, self.weight, self._by_row)]
        self._row = row[..., 0].expand(self.shape)[seen]
        self._seen = [x[seen] for x in (self.index, self.weight, self._by_row)]

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """The place in the curvature, and the product, of each pair of a cell's coefficients.

        They take most of a fit's memory, so it deletes them when it ends.
        """
        (taken, shares, _), count = self._seen, len(self.names)
        halved = shares.new_tensor([0.5] + [1.0] * (count - 1))  # a coefficient with itself
        places = [self.size * taken[:, [n]] + taken[:, n:] for n in range(count)]
        products = [shares[:, [n]] * shares[:, n:] * halved[: count - n] for n in range(count)]
        return torch.cat(places, 1).ravel(), torch.cat(products, 1)

    def term(self, coefficients: Tensor, *names: str) -> Tensor:
        """The sum of these terms in every cell, [groups, blocks, bands]."""
        chosen = np.flatnonzero(np.isin(self.names, names))
        return (coefficients[self.index[..., chosen]] * self.weight[..., chosen]).sum(-1)

    def _summed(self, places: Tensor, values: Tensor) -> Tensor:
        total = values.new_zeros(self.rows * self.size)
        return total.index_add_(0, places.ravel(), values.ravel()).view(self.rows, -1)

    def __call__(self, coefficients: Tensor) -> Tensor:
        index, weight, by_row = self._inside
        logs = self.log_chances + (coefficients[index] * weight).sum(-1)
        self.log_total = logs.logsumexp(-1, keepdim=True)
        self._total_slope = self._summed(by_row, weight * (logs - self.log_total).exp()[..., None])
        index, weight, _ = self._seen
        return (coefficients[index] * weight).sum(-1) - self.log_total.ravel()[self._row]

    def forward(self, step: Tensor) -> Tensor:
        index, weight, _ = self._seen
        return (step[index] * weight).sum(-1) - (self._total_slope @ step)[self._row]

    def backward(self, residuals: Tensor) -> Tensor:
        _, weight, by_row = self._seen
        own = self._summed(by_row, weight * residuals[:, None]).sum(0)
        return own - torch.bincount(self._row, residuals, self.rows) @ self._total_slope

    def curvature(self, weights: Tensor) -> Tensor:
        (_, weight, by_row), (places, products) = self._seen, self.pairs
        own = torch.bincount(places, (products * weights[:, None]).ravel(), self.size**2)
        of_row, slope = torch.bincount(self._row, weights, self.rows)[:, None], self._total_slope
        crossed = (self._summed(by_row, weight * weights[:, None]) - of_row * slope / 2).T @ slope
        half = own.view(self.size, -1) - crossed
        return half + half.T

    def slopes(self, shares: Tensor) -> Tensor:
        """d log (a row's claims to come) / d coefficients, if they lie in these `shares` of it."""
        lasting = self.weight * self.weight.new_tensor(self.names != "reports")
        return self._summed(self._by_row, lasting * shares[..., None]) - self._total_slope
