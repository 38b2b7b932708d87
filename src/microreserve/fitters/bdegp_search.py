"""The search over Erlang shapes, and over whatever else of a BDEGP's structure is left open."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import FitError
from microreserve.fitters.bdegp_table import Bins, Structure, Table
from microreserve.fitters.starts import weighted_quantiles

_MOST_ERLANGS = 6  # when their number is left open
_LARGEST_SHAPE = 150
_BEAM = 2

Frame = tuple[int, float, float]  # n, kappa and epsilon


@dataclass(frozen=True)
class Candidate:
    """A structure with its parameters: log-weights, and log theta, log sigma and logit xi."""

    structure: Structure
    atoms: list[float]
    erlangs: list[float]
    tail: float
    scales: list[float]
    log_likelihood: float = -math.inf

    @property
    def complexity(self) -> int:
        """The parameters that differ between structures; a shape counts as one."""
        return len(self.atoms) + 2 * len(self.erlangs)

    @property
    def score(self) -> float:
        """Minus half the AIC."""
        return self.log_likelihood - self.complexity

    def point(self, table: Table) -> list[float]:
        """The parameters in the table's layout."""
        atoms = self.atoms + [0.0] * (table.atoms - len(self.atoms))
        erlangs = self.erlangs + [0.0] * (table.erlangs - len(self.erlangs))
        return [*atoms, *erlangs, self.tail, *self.scales]


class Search:
    """A beam search by AIC among `frames`, and among shapes unless they are given."""

    def __init__(
        self,
        seen: Observations,
        frames: Sequence[Frame],
        components: int | None,
        shapes: tuple[int, ...] | None,
    ) -> None:
        self.frames, self.components, self.shapes = frames, components, shapes
        self.bins = Bins(seen, max(frame[0] for frame in frames))
        levels = ((np.arange(1000) + 0.5) / 1000).tolist()
        self.sample = weighted_quantiles(seen.typical, seen.weight, levels).cpu().numpy()
        self.found: dict[Structure, Candidate] = {}

    def run(self) -> list[Candidate]:
        """Every structure tried, the best first."""
        starts = [self._start(frame, shapes) for frame in self.frames for shapes in self._spreads()]
        self._fit(starts, sweeps=2)
        explored: set[Structure] = set()
        while True:
            ranked = sorted(self.found.values(), key=lambda each: -each.score)
            if not math.isfinite(ranked[0].score):
                raise FitError("No BDEGP gives these values a finite likelihood.")
            # Among near ties, which flat likelihoods give without end, only the best goes on.
            fresh = [each for each in ranked[:_BEAM] if each.structure not in explored]
            if not fresh or (explored and ranked[0].score < max(self._scores(explored)) + 0.01):
                return ranked
            explored.update(each.structure for each in fresh)
            self._fit([near for each in fresh for near in self._neighbours(each)], sweeps=0)

    def _scores(self, structures: set[Structure]) -> list[float]:
        return [self.found[each].score for each in structures]

    def hessian(self, candidate: Candidate) -> tuple[Tensor, Tensor]:
        """A candidate's point, and the binned likelihood's curvature there."""
        table = Table(self.bins, [candidate.structure])
        point = self.bins.edges.new_tensor([candidate.point(table)])
        which = torch.zeros(1, dtype=torch.long, device=point.device)
        hessian = table.derivatives(point, which, self.bins.signed()[None], table.used)[2][0]
        hessian[:-3, :-3] -= 1  # the log-weights are free up to a constant
        return point[0], hessian - 1e-3 * torch.diag(torch.ones_like(point[0]))

    def _fit(self, candidates: Sequence[Candidate], sweeps: int) -> None:
        new = {each.structure: each for each in candidates if each.structure not in self.found}
        if not new:
            return
        table = Table(self.bins, list(new))
        point = self.bins.edges.new_tensor([each.point(table) for each in new.values()])
        for _ in range(sweeps):
            point = table.ecme(point)
        point, values = table.ascend(point)
        for structure, row, value in zip(new, point.tolist(), values.tolist(), strict=True):
            erlangs = row[table.atoms : table.atoms + len(structure.shapes)]
            atoms = row[: structure.atoms]
            self.found[structure] = Candidate(structure, atoms, erlangs, row[-4], row[-3:], value)

    def _spreads(self) -> list[tuple[int, ...]]:
        """Starting shapes, from crowded to far apart. Many frames get fewer each."""
        if self.shapes is not None:
            return [self.shapes]
        if self.components == 0:
            return [()]
        count = 3 if self.components is None else self.components
        spans = [(1, 2 * count), (2, 6 * count), (1, count), (1, 4 * count), (1, 10 * count)]
        spreads = [np.geomspace(*span, count) for span in spans[: max(2, 15 // len(self.frames))]]
        # From low shapes a narrow peak is never reached: the scale runs off to infinity instead.
        low, middle, high = np.quantile(self.sample, [0.16, 0.5, 0.84]) + 0.5
        peak = min((2 * middle / max(high - low, 1)) ** 2, _LARGEST_SHAPE)
        if peak > 6:
            spreads.append(np.geomspace(peak, peak / 2, self.components or 1)[::-1])
        if (ratio := high / max(low, 1)) > 30:  # perhaps a second peak, far from the first
            spreads.append(np.geomspace(1, min(ratio, _LARGEST_SHAPE), count))
        return [_increasing(spread) for spread in spreads]

    def _start(self, frame: Frame, shapes: tuple[int, ...]) -> Candidate:
        """Weights and scales from the observed quantiles."""
        atoms, threshold, bandwidth = frame
        body = self.sample[(self.sample > atoms - 0.5) & (self.sample <= threshold)] - atoms + 0.5
        tail = self.sample[self.sample > threshold] - threshold
        reach = np.quantile(body, 0.9) if len(body) else threshold - atoms + 0.5
        reach = max(reach, (threshold - atoms + 0.5) / 8)  # or far values would have no mass
        scales = [reach / max(shapes, default=1), tail.mean() if len(tail) else bandwidth]
        return Candidate(
            Structure(atoms, shapes, threshold, bandwidth),
            [math.log(np.sum(np.round(self.sample) == k) + 1) for k in range(atoms)],
            [math.log((len(body) + 1) / len(shapes)) for _ in shapes],
            math.log(len(tail) + 1),
            [*np.log(scales).tolist(), -1.0],
        )

    def _neighbours(self, best: Candidate) -> Iterator[Candidate]:
        atoms, shapes, threshold, bandwidth = best.structure
        for frame in self.frames:
            if frame[0] == atoms or frame[1] == threshold:
                yield self._start(frame, shapes)
        if self.shapes is not None or not shapes:
            return
        # A weight or a tail shape that has run to its boundary would never come back.
        weights = np.maximum(best.erlangs, max(best.erlangs) - 5).tolist()
        tail = [best.scales[1], min(max(best.scales[2], -5), 5)]
        for moved, stretch in self._moves(list(zip(shapes, weights, strict=True))):
            parts = dict(sorted(moved))
            if len(parts) == len(moved) and min(parts) >= 1 and max(parts) <= _LARGEST_SHAPE:
                structure = Structure(atoms, tuple(parts), threshold, bandwidth)
                scales = [best.scales[0] - math.log(stretch), *tail]
                yield Candidate(structure, best.atoms, [*parts.values()], best.tail, scales)

    def _moves(
        self, parts: list[tuple[int, float]]
    ) -> Iterator[tuple[list[tuple[int, float]], float]]:
        """Other shapes with their log-weights, and the factor by which theta should shrink."""
        shapes = [shape for shape, _ in parts]
        light = max(weight for _, weight in parts) - 2.5
        gaps = {round(math.sqrt(a * b)) for a, b in pairwise(shapes)} | {1, 2 * shapes[-1]}
        for j, (shape, weight) in enumerate(parts):
            others = parts[:j] + parts[j + 1 :]
            for moved in {shape + 1, shape - 1, round(shape * 1.3), round(shape / 1.3)}:
                yield [*others, (moved, weight)], 1
            if others and self.components is None:
                yield others, 1
        for stretch in (1.25, 0.8, 1.6):
            yield [(round(shape * stretch), weight) for shape, weight in parts], stretch
            yield [parts[0], *((round(s * stretch), w) for s, w in parts[1:])], stretch
        grow = self.components is None and len(parts) < _MOST_ERLANGS
        for shape in sorted(gaps):
            kept = parts if grow else sorted(parts, key=lambda part: part[1])[1:]
            yield [*kept, (shape, light)], 1


def _increasing(spread: np.ndarray) -> tuple[int, ...]:
    shapes: list[int] = []
    for value in spread.tolist():
        shapes.append(max(round(value), shapes[-1] + 1 if shapes else 1))
    return tuple(shapes)
