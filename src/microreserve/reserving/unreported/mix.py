"""Which reported claims the unreported ones are like, and so how they divide among segments."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from microreserve.reserving.unreported.accidents import Accidents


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
