"""The unreported claims by accident period and segment, with their ranges."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from microreserve.fitters.seeds import seeded
from microreserve.reserving import priors
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.ranges import Means, batches, quantile, simulate

_OUTCOMES = 4_000_000  # simulated for a table; with many rows, each gets fewer paths
_FEWEST_PATHS = 1_000  # which leave 50 beyond each end of a 90% range


def total_paths(unreported: Unreported, paths: int, cost: bool = True) -> dict[str, Tensor]:
    """Simulated totals [paths] of the count and, with `cost`, of any amount."""
    pieces = unreported.pieces(np.array([0, unreported.snapshot.span]), draws=True)
    count, *amount = (x.sum(0, keepdim=True) for x in pieces.means.values())
    means = Means(
        count, amount[0] if amount else None, 0 * count[:, 0], unreported.accidents.dispersion
    )
    sample = unreported.sample if cost else None
    with seeded(unreported.seed):
        return {
            name: x[0]
            for name, x in zip(pieces.means, simulate(means, sample, paths), strict=False)
        }


class Rows:
    """The periods between `edges`, each split by the claims' `segment`; segments run fastest."""

    def __init__(self, unreported: Unreported, edges: np.ndarray, segment: np.ndarray) -> None:
        self.unreported, self.edges, self.segment = unreported, edges, segment
        self.segments = int(segment.max()) + 1
        self.size, self.pieces = (len(edges) - 1) * self.segments, unreported.pieces(edges)
        places = self.pieces.period, self.pieces.stretch
        self._spreads = {k: self._spread(x, *places) for k, x in unreported.shares().items()}
        self.means = {
            name: self._spreads[name] @ x[:, 0].cpu().numpy()
            for name, x in self.pieces.means.items()
        }

    def _spread(self, share: np.ndarray, period: np.ndarray, stretch: np.ndarray) -> csr_array:
        """The share of each piece that falls to each row, [rows, pieces]."""
        mix = self.unreported.mix
        shares = csr_array((share, (mix.member, self.segment)), (mix.stretches, self.segments))
        found = shares[stretch].tocoo()
        place = period[found.row] * self.segments + found.col, found.row
        return csr_array((found.data, place), (self.size, len(stretch)))

    def _doubt_in_shares(self) -> np.ndarray:
        """Each row's relative variance from knowing its share only by the reported claims."""
        pieces, share = self.pieces, self.unreported.mix.share
        pairs, pair = np.unique(
            np.stack([pieces.period, pieces.stretch]), axis=1, return_inverse=True
        )
        own, square = (self._spread(share**power, *pairs) for power in (1, 2))
        own.data = np.where(own.data < 1 - 1e-9, 1 - own.data, 0)  # now the other segments' share
        claims = np.bincount(pair.ravel(), pieces.means["count"][:, 0].cpu().numpy())
        squares = self.means["count"] ** 2
        return np.divide((square * own) @ claims**2, squares, out=0 * squares, where=squares > 0)

    def paths(self, rows: np.ndarray, paths: int) -> Iterator[tuple[np.ndarray, list[Tensor]]]:
        """These rows a few at a time, each few with its counts and any costs [rows, paths]."""
        unreported, doubt = self.unreported, self._doubt_in_shares()
        like, sample = self.pieces.means["count"], unreported.sample
        draws = {
            k: x.cpu().numpy() for k, x in unreported.pieces(self.edges, draws=True).means.items()
        }
        samples, owner = [sample], np.zeros(self.segments, int)
        if sample is not None and self.segments > 1:
            among = self.segment[sample.like]
            large = np.flatnonzero(np.bincount(among) >= priors.OWN_SAMPLE)
            samples += [sample[among == each] for each in large]
            owner[large] = 1 + np.arange(len(large))
        for number, amounts in enumerate(samples):
            for few in batches(rows[owner[rows % self.segments] == number], paths):
                count, *cost = (
                    like.new_tensor(self._spreads[k][few] @ x) for k, x in draws.items()
                )
                spread, dispersion = like.new_tensor(doubt[few]), unreported.accidents.dispersion
                yield (
                    few,
                    simulate(
                        Means(count, cost[0] if cost else None, spread, dispersion), amounts, paths
                    ),
                )

    def figures(self, ends: tuple[float, float], paths: int) -> dict[str, np.ndarray]:
        """Each row's means, and the quantiles at these `ends`. A range always holds its mean."""
        paths = min(paths, max(_OUTCOMES // self.size, _FEWEST_PATHS))
        bounds = np.zeros((len(self.means), 2, self.size))
        possible = self.means["count"] > 0.1 * ends[0]  # a smaller mean has no claim in its range
        with seeded(self.unreported.seed), torch.no_grad():
            for few, outcomes in self.paths(np.flatnonzero(possible), paths):
                bounds[..., few] = [[quantile(x, end) for end in ends] for x in outcomes]
        figures = {}
        for (name, mean), (low, high) in zip(self.means.items(), bounds, strict=True):
            figures[f"ibnr_{name}"] = mean
            figures[f"ibnr_{name}_low"] = np.minimum(low, mean)
            figures[f"ibnr_{name}_high"] = np.maximum(high, mean)
        return figures
