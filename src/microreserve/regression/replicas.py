"""Data as a fitted model would have made them, for plots, tables and the bootstrap."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.distributions.likelihood import Interval
from microreserve.distributions.mixture import draw
from microreserve.distributions.truncated import Truncated
from microreserve.families import Family

_ROUNDS = 12  # of rejection, before inversion takes over


@dataclass(frozen=True)
class RowLaws:
    """The laws of some rows, in a form from which any of the rows can be taken."""

    family: Family
    outputs: Mapping[str, Tensor]
    exposure: Tensor | None

    @property
    def law(self) -> Law:
        """One law for all rows, or one for each."""
        return self.family.distribution(self.outputs, self.exposure)

    def __getitem__(self, rows: Any) -> Self:
        outputs = {name: x[rows] if x.dim() > 1 else x for name, x in self.outputs.items()}
        exposure = None if self.exposure is None else self.exposure[rows]
        return replace(self, outputs=outputs, exposure=exposure)

    @torch.no_grad()
    def draw(self, within: Interval) -> Tensor:
        """One value for each row, given that it lies in the row's interval."""
        values = within.lower.clone()
        waiting = (within.lower < within.upper).nonzero()[:, 0]
        for turn in range(_ROUNDS):
            if not len(waiting):
                return values
            tries = min(2**turn, max(400_000 // len(waiting), 1))
            drawn, ends = draw(self[waiting].law, (tries, len(waiting))), within[waiting]
            inside = (ends.lower <= drawn) & (drawn <= ends.upper)
            values[waiting] = drawn.gather(0, inside.byte().argmax(0, keepdim=True))[0]
            waiting = waiting[~inside.any(0)]
        if len(waiting):
            ends = within[waiting]
            values[waiting] = Truncated(self[waiting].law, ends.lower, ends.upper, False).sample()
        return values


def recorded(values: Tensor, limit: Tensor, day_start: float | None) -> tuple[Tensor, Tensor]:
    """The ends of the intervals to which values are known: capped, and perhaps in whole days."""
    if day_start is None:
        return values.minimum(limit), values.masked_fill(values >= limit, math.inf)
    days = (values - day_start).floor().minimum(limit)
    return days + day_start, (days + day_start + 1).masked_fill(days >= limit, math.inf)
