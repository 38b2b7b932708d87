"""The search over Erlang shapes, and over whatever else of a BDEGP's structure is left open."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.bdegp.ecme import ECME
from microreserve.fitters.bdegp.intervals import Intervals
from microreserve.fitters.bdegp.parts import Structure

_MOST_ERLANGS = 6  # when their number is left open
_LARGEST_SHAPE = 150
_BEAM = 2
_SWEEPS, _TOLERANCE = 15, 0.02  # for each structure: at most, and the rise at which they end
_HOPE = 12  # a structure drops out if so many more rises like its last would not put it in the beam

Frame = tuple[int, float, float]  # n, kappa and epsilon


@dataclass
class Candidate:
    """A structure with its parameters, and its binned log-likelihood at each sweep so far."""

    structure: Structure
    atoms: list[float]  # log-weights
    erlangs: list[float]
    rest: list[float]  # log theta, the tail's log-weight, log sigma and logit xi
    history: list[float] = field(default_factory=list)
    score: float = -math.inf  # minus half the AIC

    @property
    def complexity(self) -> int:
        """The parameters that differ between structures; a shape counts as one."""
        return len(self.atoms) + 2 * len(self.erlangs)

    def point(self, atoms: int, erlangs: int) -> list[float]:
        """The parameters as the ECME takes them, in a batch with that many atoms and Erlangs."""
        no_atoms = [-math.inf] * (atoms - len(self.atoms))
        no_erlangs = [-math.inf] * (erlangs - len(self.erlangs))
        return [*self.atoms, *no_atoms, *self.erlangs, *no_erlangs, *self.rest]

    def move(self, point: list[float], atoms: int, value: float) -> float:
        """Take this point of a batch with that many atoms, if it is higher; give the rise."""
        if (rise := value - self.complexity - self.score) > 0:
            self.atoms, self.rest = point[: len(self.atoms)], point[-4:]
            self.erlangs = point[atoms : atoms + len(self.erlangs)]
            self.history.append(value)
            self.score = value - self.complexity
        return rise

    def ascent(self, like: Tensor) -> Ascent:
        """The sweeps so far."""
        point = like.new_tensor(self.point(0, 0))
        return Ascent(point, False, tuple(self.history), len(self.history) - 1, point)


class Search:
    """A beam search by AIC among `frames`, and among shapes unless they are given.

    `sample` holds evenly spaced quantiles of the values, from which the starts are made.
    """

    def __init__(
        self,
        bins: Intervals,
        sample: np.ndarray,
        frames: Sequence[Frame],
        components: int | None,
        shapes: tuple[int, ...] | None,
    ) -> None:
        self.bins, self.sample, self.frames = bins, sample, frames
        self.components, self.shapes = components, shapes
        self.found: dict[Structure, Candidate] = {}
        self.beam: list[Candidate] = []

    def run(self) -> list[Candidate]:
        """The best structure, and a close second: binning blurs the likelihood a little."""
        spreads = self._spreads()
        self._race([self._start(frame, shapes) for frame in self.frames for shapes in spreads])
        if not math.isfinite(self.beam[0].score):
            raise FitError("No BDEGP gives these values a finite likelihood.")
        explored: set[Structure] = set()
        before = -math.inf
        # Among near ties, which flat likelihoods give without end, only the best goes on.
        while self.beam[0].score > before + 0.05:
            before = self.beam[0].score
            fresh = [each for each in self.beam if each.structure not in explored]
            explored.update(each.structure for each in fresh)
            self._race([near for each in fresh for near in self._neighbours(each)])
        best = self.beam[0]
        return [
            x for x in self.beam if x.score > best.score - 0.2 and len(x.atoms) == len(best.atoms)
        ]

    def _race(self, candidates: Sequence[Candidate]) -> None:
        """Sweep the new structures together, each until it has converged or has no hope."""
        new = {each.structure: each for each in candidates if each.structure not in self.found}
        if not new:
            return
        self.found |= new
        running, rivals = list(new.values()), [*self.beam, *new.values()]
        ecme = ECME(self.bins, list(new))
        atoms, erlangs = ecme.parts.atom_count, ecme.parts.erlang_count
        points = self.bins.edges.new_tensor([each.point(atoms, erlangs) for each in running])
        for _ in range(_SWEEPS):
            values, following = ecme.step(points, _TOLERANCE / 5)
            rises = [
                each.move(point, atoms, value)
                for each, point, value in zip(
                    running, points.tolist(), values.tolist(), strict=True
                )
            ]
            self.beam = sorted(rivals, key=lambda each: -each.score)[:_BEAM]
            going = [
                k
                for k, rise in enumerate(rises)
                if rise > _TOLERANCE and running[k].score + _HOPE * rise >= self.beam[-1].score
            ]
            if not going:
                return
            running, points = [running[k] for k in going], following[going]
            ecme.parts.keep(going)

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
            [math.log(scales[0]), math.log(len(tail) + 1), math.log(scales[1]), -1.0],
        )

    def _neighbours(self, best: Candidate) -> Iterator[Candidate]:
        atoms, shapes, threshold, bandwidth = best.structure
        for frame in self.frames:
            near = frame[0] == atoms or frame[1] == threshold
            if near and (frame[0], shapes, *frame[1:]) not in self.found:
                yield self._start(frame, shapes)
        if self.shapes is not None or not shapes:
            return
        # A weight or a tail shape that has run to its boundary would never come back.
        weights = np.maximum(best.erlangs, max(best.erlangs) - 5).tolist()
        tail = [*best.rest[1:3], min(max(best.rest[3], -5), 5)]
        for moved, stretch in self._moves(list(zip(shapes, weights, strict=True))):
            parts = dict(sorted(moved))
            if len(parts) == len(moved) and min(parts) >= 1 and max(parts) <= _LARGEST_SHAPE:
                structure = Structure(atoms, tuple(parts), threshold, bandwidth)
                rest = [best.rest[0] - math.log(stretch), *tail]
                yield Candidate(structure, best.atoms, [*parts.values()], rest)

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
