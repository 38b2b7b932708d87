"""Which reported claims the unreported ones are like, and so how they divide among segments."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.accidents import Accidents

_ROUNDS = 20  # of fitting the stretches and the classes in turn; they are all but orthogonal


@dataclass(frozen=True)
class Mix:
    """The unreported claims of a stretch have the features of its reported claims.

    A `stretch` [groups, ticks] is a run of accident dates in one group. Each reported claim is a
    `member` of one, and stands for a `share` of its unreported claims: a slower claim, for more.
    """

    stretch: np.ndarray
    member: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, accidents: Accidents) -> Self:
        member = accidents.stretch[accidents.groups.of_claim, accidents.snapshot.accident]
        weights = accidents.weights + 1e-100 * accidents.snapshot.counts  # for where nothing is due
        return cls(accidents.stretch, member, weights / np.bincount(member, weights)[member])

    @property
    def stretches(self) -> int:
        return int(self.stretch.max()) + 1

    def total(self, cells: Tensor) -> Tensor:
        """The sums of cells [groups, ticks, ...] over each stretch."""
        index = torch.tensor(self.stretch.ravel(), device=cells.device)
        return cells.new_zeros(self.stretches, *cells.shape[2:]).index_add(
            0, index, cells.flatten(0, 1)
        )

    def dearer(self, snapshot: Snapshot, costs: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """[stretches, delays]: how much dearer the features of claims with these delays are.

        A stretch's reported claims are its quick ones. If slow claims have dearer features, and the
        groups do not show it, they stand for the unreported claims too cheaply. So in each group

            cost by its features alone = level(stretch) * factor(class of delay)

        is fitted to the reported claims' `costs`, and the factors are taken against the stretch's.
        """
        found = np.ones((self.stretches, len(delays)))
        for own_stretches in self.stretch:
            rows = np.flatnonzero(np.isin(self.member, own_stretches))
            stretches, member = np.unique(self.member[rows], return_inverse=True)
            delay, levels = snapshot.delay[rows], np.array(priors.MIX_CLASSES)
            levels = levels[(1 - levels) * len(rows) >= priors.MIX_CLAIMS]
            edges = np.unique(np.quantile(delay, levels, method="lower"))
            edges = edges[edges < delay.max()]
            kind = np.searchsorted(edges, delay)
            factor = _class_factors(costs[rows], snapshot.counts[rows], member, kind)
            own = np.bincount(member, self.share[rows] * factor[kind])
            found[stretches] = factor[np.searchsorted(edges, delays)] / own[:, None]
        return found


def _class_factors(
    values: np.ndarray, counts: np.ndarray, member: np.ndarray, kind: np.ndarray
) -> np.ndarray:
    """The factors in: value = level[member] * factor[kind], drawn to 1 (James and Stein)."""
    factor, sizes = np.ones(kind.max() + 1), np.bincount(kind, counts)
    for _ in range(_ROUNDS):
        level = np.bincount(member, counts * values) / np.bincount(member, counts * factor[kind])
        factor = np.bincount(kind, counts * values / level[member]) / sizes
        factor /= sizes @ factor / sizes.sum()
    signal = sizes @ (factor - 1) ** 2
    noise = (len(factor) - 1) * np.average(
        (values / level[member] - factor[kind]) ** 2, weights=counts
    )
    return 1 + (factor - 1) * (1 - noise / signal if signal > noise else 0)
