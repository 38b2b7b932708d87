"""Reporting delays: atoms, an Erlang body and a Pareto tail (Buecher and Rosenstock)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from microreserve.distributions import Law, Observations, bdegp
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import InputError, unknown
from microreserve.families.base import EMFamily, Fit, Output, Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.ascent import Ascent, joined
from microreserve.fitters.bdegp.ecme import ECME
from microreserve.fitters.bdegp.intervals import Intervals
from microreserve.fitters.bdegp.parts import Structure
from microreserve.fitters.bdegp.search import Frame, Search
from microreserve.fitters.starts import weighted_quantiles
from microreserve.special import log_gammainc

_ATOMS = (0, 1, 2, 4, 8, 15)
_LEVELS = (0.05, 0.6, 0.85, 0.95, 0.99)  # quantiles: where a blend may start, then the thresholds
_SAMPLE = [(k + 0.5) / 1000 for k in range(1000)]  # the quantiles from which starts are made


@dataclass(frozen=True, kw_only=True)
class BDEGP(EMFamily):
    """`atoms`, `components`, `threshold` and `bandwidth` are the paper's n, m, kappa and epsilon.

    Whatever is None, the Erlang `shapes` included, the global fit chooses by AIC. `link` maps
    outputs to the two scales: by "log", which no unit of time affects, or the paper's "softplus".

    With `fitter="em"` the ECME runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> import numpy as np
    >>> days = np.array([0, 0, 1, 2, 2, 3, 5, 8, 13, 40])
    >>> seen = Observations.of(days - 0.5, days + 0.5, window_upper=365.5)
    >>> fit = BDEGP(atoms=1, shapes=(1,), threshold=10.0).fit_global(seen)
    >>> round(float(fit.family.distribution(fit.outputs).cdf(0.5)), 2)
    0.2
    """

    name = "bdegp"
    day_start = -0.5

    atoms: int | None = None
    components: int | None = None
    threshold: float | None = None
    bandwidth: float | None = None
    shapes: tuple[int, ...] | None = None
    link: Literal["log", "softplus"] = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.link not in ("log", "softplus"):
            raise unknown("link", self.link, ["log", "softplus"])
        for name in ("atoms", "components"):
            if not isinstance(count := getattr(self, name) or 0, int) or count < 0:
                raise InputError(f"family.{name} must be a whole number from 0, not {count}.")
        if self.shapes is not None:
            object.__setattr__(self, "shapes", tuple(self.shapes))
            if any(b <= a or b != int(b) for a, b in pairwise((0, *self.shapes))):
                raise InputError("family.shapes must be whole numbers from 1, in increasing order.")
            if self.components not in (None, len(self.shapes)):
                raise InputError("family.components must be the number of family.shapes.")
        if self.bandwidth is not None and not self.bandwidth > 0:
            raise InputError(f"family.bandwidth must be above 0, not {self.bandwidth}.")
        if self.threshold is not None and self._frame(self.atoms or 0, self.threshold) is None:
            raise InputError(
                "The blend must start after the atoms: raise family.threshold, or lower "
                "family.bandwidth or family.atoms."
            )

    @property
    def _bodiless(self) -> bool:
        return self.components == 0 or self.shapes == ()

    def _structure(self) -> Structure:
        if self.atoms is None or self.shapes is None or not (self.threshold and self.bandwidth):
            raise InputError("This BDEGP has open settings: use the family of its global fit.")
        return Structure(self.atoms, self.shapes, self.threshold, self.bandwidth)

    @property
    def outputs(self) -> tuple[Output, ...]:
        """Log-odds of each atom, of each later Erlang and of the tail; the scales; logit xi."""
        atoms, shapes, *_ = self._structure()
        body = min(len(shapes), 1)
        sizes = {"atoms": atoms, "erlangs": len(shapes) - 1, "tail": body, "scale": body}
        driven = [Output(name, size) for name, size in sizes.items() if size > 0]
        return *driven, Output("tail_scale"), Output("tail_shape", driver="global")

    @property
    def hidden_parameters(self) -> int:
        """The Erlang shapes."""
        return len(self.shapes or ())

    def units(self, outputs: Tensors) -> dict[str, Tensor | float]:
        """Features move the tail's log scale but little: truncation hides what a long one adds."""
        return {"tail_scale": 0.2} if self.link == "log" else {}

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> bdegp.BDEGP:
        _, shapes, threshold, bandwidth = self._structure()
        positive = torch.exp if self.link == "log" else softplus
        zero = outputs["tail_scale"].new_zeros(1)
        return bdegp.BDEGP(
            pad(outputs.get("atoms", zero[:0]), (0, 1)),
            pad(outputs.get("erlangs", zero[:0]), (1, 0)),
            pad(outputs.get("tail", zero), (1, 0)),
            torch.cat([zero[:0], *(zero + shape for shape in shapes)]),
            positive(outputs.get("scale", zero)[..., 0]),
            positive(outputs["tail_scale"][..., 0]),
            outputs["tail_shape"][..., 0].sigmoid(),
            threshold,
            bandwidth,
            logits=True,
            validate_args=False,
        )

    def inverse(self, law: bdegp.BDEGP) -> dict[str, Tensor]:
        scales = law.scale.log()[..., None], law.tail_scale.log()[..., None]
        shape = law.tail_shape.logit()[..., None]
        return self._named(law.atom_logits, law.erlang_logits, law.blend_logits, *scales, shape)

    def _named(
        self, atoms: Tensor, erlangs: Tensor, blend: Tensor, *rest: Tensor
    ) -> dict[str, Tensor]:
        """Outputs from three sets of logits, log theta, log sigma and logit xi."""
        *scales, shape = rest
        if self.link == "softplus":
            scales = [x.exp() + torch.log(-torch.expm1(-x.exp())) for x in scales]
        named = {
            "atoms": atoms[..., :-1] - atoms[..., -1:],
            "erlangs": erlangs[..., 1:] - erlangs[..., :1],
            "tail": blend[..., 1:] - blend[..., :1],
            "scale": scales[0],
            "tail_scale": scales[1],
            "tail_shape": shape,
        }
        return {output.name: named[output.name] for output in self.outputs}

    def _kept(self, log_scale: Tensor) -> Tensor:
        """The log of each Erlang's mass below the threshold."""
        atoms, shapes, threshold, _ = self._structure()
        return log_gammainc(
            log_scale.new_tensor(shapes), (threshold - atoms + 0.5) / log_scale.exp()
        )

    def _from_ecme(self, point: Tensor) -> dict[str, Tensor]:
        """Coefficients from a point of the ECME, which cuts each Erlang off before weighing it."""
        atoms, shapes, *_ = self._structure()
        spots, erlangs, scale, tail, *rest = point.split([atoms, len(shapes), 1, 1, 1, 1])
        blend = torch.cat([erlangs.logsumexp(0, True), tail])
        spots = torch.cat([spots, blend.logsumexp(0, True)])
        outputs = self._named(spots, erlangs - self._kept(scale), blend, scale, *rest)
        return {name: x[None] for name, x in outputs.items()}

    def _to_ecme(self, coefficients: Tensors) -> Tensor:
        """The inverse of `_from_ecme`."""
        law = self.distribution({name: x[0] for name, x in coefficients.items()})
        scale, tail_scale = law.scale.log()[None], law.tail_scale.log()[None]
        erlangs = (law.erlang_logits + self._kept(scale)).log_softmax(0)
        body, tail = (law.atom_logits[-1] + law.blend_logits.log_softmax(0)).split(1)
        shape = coefficients["tail_shape"][0]
        return torch.cat([law.atom_logits[:-1], body + erlangs, scale, tail, tail_scale, shape])

    def check(self, seen: Observations) -> None:
        refuse_rows(seen.value.upper < 0, "is negative, which the bdegp family does not allow")
        problem = f"lies between the atoms at the first {self.atoms} whole numbers (family.atoms)"
        refuse_rows(_between_atoms(seen, self.atoms or 0), problem)
        if self._bodiless and self.threshold and self.bandwidth:
            early = seen.value.upper <= self.threshold - self.bandwidth
            problem = "lies before the tail, and family.components is 0"
            refuse_rows(early & (seen.value.lower > (self.atoms or 1) - 1), problem)

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        if float(outputs["tail_shape"].sigmoid().max()) > 0.99:
            return ("The fitted tail shape is at its limit of 1, so the mean is not reliable.",)
        return ()

    def start(self, seen: Observations) -> dict[str, Tensor]:
        return self.fit_global(seen).outputs

    def fit_global(self, seen: Observations) -> Fit:
        """The ECME on binned values, for each structure of a search; then on to the rows."""
        self.check(seen)
        collapsed = seen.collapsed()
        values, rows = collapsed[0], Intervals.exact(collapsed)
        frames = self._frames(values)
        bins = rows.binned(seen, max(frame[0] for frame in frames))
        sample = weighted_quantiles(values.typical, values.weight, _SAMPLE).cpu().numpy()
        ends = [
            (each, self._climb(each.structure, each.ascent(bins.edges), bins, rows))
            for each in Search(bins, sample, frames, self.components, self.shapes).run()
        ]
        best, ascent = max(ends, key=lambda end: end[1].objective - end[0].complexity)
        family = replace(self, components=len(best.erlangs), **best.structure._asdict())
        fit = family._finish(LinearLikelihood(family, seen, {}, collapsed), ascent, rows)
        law = family.distribution(fit.outputs)
        return replace(fit, notes=(*fit.notes, *_doubts(law, seen, values)))

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        """The ECME has no step for slopes, which the paper leaves to its network."""
        likelihood, structure = LinearLikelihood(self, seen, designs), self._structure()
        if likelihood.designs:
            fit = super().fit_from(seen, designs, start)
            note = "The ECME makes the global bdegp fit only: Newton's method fitted the slopes."
            return replace(fit, notes=(*fit.notes, note)) if self.fitter == "em" else fit
        rows, begun = Intervals.exact(likelihood.parts), Ascent(self._to_ecme(start), False, (0.0,))
        ascent = self._climb(structure, begun, rows.binned(seen, structure.atoms), rows)
        return self._finish(likelihood, ascent, rows)

    def _climb(
        self, structure: Structure, begun: Ascent, bins: Intervals, rows: Intervals
    ) -> Ascent:
        """The ECME to the top on the bins; then it, or Newton's method, on the rows."""
        near = begun.then(ECME(bins, [structure]).climb(begun.point, tolerance=0.02, iterations=20))
        on_rows = ECME(rows, [structure])
        if self.fitter == "em":
            return near.then(on_rows.climb(near.point, tolerance=1e-4, iterations=500))
        return near.then(on_rows.polish(near.point))

    def _finish(self, likelihood: LinearLikelihood, ascent: Ascent, rows: Intervals) -> Fit:
        """The one loss gives the fit's figures, and has the last word where masses are tiny."""

        def flat(point: Tensor) -> Tensor:
            return likelihood.flatten(self._from_ecme(point))

        on_rows = ECME(rows, [self._structure()])
        if not (ascent.converged and on_rows.resolves(ascent.point)):
            ascent = replace(ascent, converged=False)
            if self.fitter != "em":
                last = on_rows.polish(ascent.point, lambda x: likelihood.objective(flat(x)))
                ascent = ascent.then(last)
        fit = self.finish(likelihood, ascent.mapped(flat))
        return replace(fit, history=joined(fit.history, (fit.log_likelihood,)))

    def _frame(self, atoms: int, threshold: float, spread: float = math.inf) -> Frame | None:
        room = threshold - (atoms - 0.5)
        # With no body, the tail must reach down to the atoms.
        bandwidth = self.bandwidth or (room if self._bodiless else min(room / 2, max(spread, 0.5)))
        return (atoms, float(threshold), float(bandwidth)) if 0 < bandwidth <= room else None

    def _frames(self, seen: Observations) -> list[Frame]:
        """The choices of n, kappa and epsilon that the settings and the data allow."""
        low, *levels = weighted_quantiles(seen.typical, seen.weight, _LEVELS).tolist()
        counts = [
            n
            for n in _ATOMS
            if n <= max(levels[2], 1)
            and not _between_atoms(seen, n).any()
            and (n == 0 or (seen.value.lower < n - 0.5).any())
        ]
        if (seen.value.lower <= 0).any() and 1 in counts:
            counts.remove(0)  # without an atom, a delay of 0 would put mass below 0
        frames = set()
        for atoms in counts if self.atoms is None else [self.atoms]:
            least = atoms - 0.5 + (self.bandwidth or 1.0)
            for level in levels:
                threshold = self.threshold or (least if self._bodiless else max(level, least))
                spread = math.inf if self.threshold else threshold - low
                frames.add(self._frame(atoms, threshold, spread))
        if frames == {None}:
            raise InputError("family.threshold leaves no room after the atom at 0: raise it.")
        return sorted(frame for frame in frames if frame)


def _doubts(law: Law, seen: Observations, distinct: Observations) -> Iterator[str]:
    """Sentences on where the fitted law and the data do not suit each other."""
    values, end = distinct.value.lower, seen.window.upper.max()
    if (beyond := float(law.log_sf(end).exp())) > 0.5:
        yield (
            f"The bdegp fit puts {beyond:.0%} of its mass beyond every window, where the data say"
            " nothing: rely on it only within the windows."
        )
    if distinct.value.form == "points" and (values == values.round()).all():
        excess = law.log_prob(values) - law.log_between(values - 0.5, values + 0.5)
        if distinct.weight @ excess > 0.01 * distinct.weight.sum():
            yield (
                "The bdegp fit gains likelihood from peaks on the whole numbers: give each value d"
                " as the interval from d - 1/2 to d + 1/2."
            )


def _between_atoms(seen: Observations, atoms: int) -> Tensor:
    """Which rows lie before the continuous part, and on none of the atoms."""
    lower, upper = seen.value.lower, seen.value.upper
    return (upper <= atoms - 0.5) & (lower.clamp(min=0).ceil() > upper)
