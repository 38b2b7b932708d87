"""Reporting delays: atoms, an Erlang body and a Pareto tail (Buecher and Rosenstock)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from microreserve.distributions import Law, Observations, bdegp, log_likelihood
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import InputError, unknown
from microreserve.families.base import EMFamily, Fit, Output, Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.bdegp_search import Candidate, Frame, Search
from microreserve.fitters.newton import newton, secant_derivatives
from microreserve.fitters.starts import weighted_quantiles
from microreserve.special import log_gammainc

_ATOMS = (0, 1, 2, 4, 8, 15)
_LEVELS = (0.05, 0.6, 0.85, 0.95, 0.99)  # quantiles: where a blend may start, then the thresholds


@dataclass(frozen=True, kw_only=True)
class BDEGP(EMFamily):
    """`atoms`, `components`, `threshold` and `bandwidth` are the paper's n, m, kappa and epsilon.

    Whatever is None, the Erlang `shapes` included, the global fit chooses by AIC. `link` maps
    outputs to the two scales: by "log", which no unit of time affects, or the paper's "softplus".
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

    def _structure(self) -> tuple[int, tuple[int, ...], float, float]:
        if self.atoms is None or self.shapes is None or not (self.threshold and self.bandwidth):
            raise InputError("This BDEGP has open settings: use the family of its global fit.")
        return self.atoms, self.shapes, self.threshold, self.bandwidth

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

    def _from_table(self, point: Tensor) -> dict[str, Tensor]:
        """Outputs from a point of the search, where each Erlang is cut off before it is weighed."""
        atoms, shapes, threshold, _ = self._structure()
        spots, erlangs, tail, *rest = point.split([atoms, len(shapes), 1, 1, 1, 1])
        kept = log_gammainc(point.new_tensor(shapes), (threshold - atoms + 0.5) / rest[0].exp())
        blend = torch.cat([erlangs.logsumexp(0, True), tail])
        return self._named(
            torch.cat([spots, blend.logsumexp(0, True)]), erlangs - kept, blend, *rest
        )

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
        """ECME and a shape search on binned values; then the truncated likelihood itself."""
        self.check(seen)
        search = Search(seen, self._frames(seen), self.components, self.shapes)
        best, *others = search.run()
        # Binning blurs the likelihood a little, so a close second gets its turn on the rows.
        close = [
            other
            for other in others[:1]
            if other.score > best.score - 0.2 and other.structure.atoms == best.structure.atoms
        ]
        parts = seen.collapsed()
        fits = [(self._finish(search, each, seen, parts), each) for each in (best, *close)]
        fit = max(fits, key=lambda pair: pair[0].log_likelihood - pair[1].complexity)[0]
        law = fit.family.distribution(fit.outputs)
        return replace(fit, notes=(*fit.notes, *_doubts(law, seen, parts[0])))

    def _finish(
        self, search: Search, candidate: Candidate, seen: Observations, parts: list[Observations]
    ) -> Fit:
        structure = candidate.structure
        family = replace(self, components=len(structure.shapes), **structure._asdict())

        def objective(point: Tensor) -> Tensor:
            law = family.distribution(family._from_table(point))
            return torch.stack([log_likelihood(law, part).sum() for part in parts]).sum()

        point, hessian = search.hessian(candidate)
        ascent = newton(
            objective,
            point,
            secant_derivatives(objective, hessian),
            tolerance=1e-4,
            iterations=500,
            longest_step=3,
        )
        likelihood = LinearLikelihood(family, seen, {})
        outputs = {name: x[None] for name, x in family._from_table(ascent.point).items()}
        return family.finish(likelihood, replace(ascent, point=likelihood.flatten(outputs)))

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
