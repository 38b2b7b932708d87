"""The record of a maximisation, whichever method made it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Ascent:
    """Where a maximisation ended, and the objective at its start and after each iteration.

    The first `em_steps` iterations were those of an EM, and ended at `em_point`.
    """

    point: Tensor
    converged: bool
    history: tuple[float, ...]
    em_steps: int = 0
    em_point: Tensor | None = None

    @property
    def objective(self) -> float:
        """The objective at `point`."""
        return self.history[-1]

    def then(self, later: "Ascent") -> "Ascent":
        """This ascent, followed by one that started where it ended."""
        return replace(
            later,
            history=joined(self.history, later.history),
            em_steps=self.em_steps + later.em_steps,
            em_point=self.em_point if later.em_point is None else later.em_point,
        )

    def mapped(self, convert: Callable[[Tensor], Tensor]) -> "Ascent":
        """The same ascent, with its points in other coordinates."""
        em_point = None if self.em_point is None else convert(self.em_point)
        return replace(self, point=convert(self.point), em_point=em_point)


def joined(earlier: tuple[float, ...], later: tuple[float, ...]) -> tuple[float, ...]:
    """Two histories as one, on the scale of the later.

    The earlier may be of binned or sampled rows, so only its rises are kept, not its level.
    """
    return (*(value - earlier[-1] + later[0] for value in earlier[:-1]), *later)
