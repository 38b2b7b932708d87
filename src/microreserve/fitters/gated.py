"""The penalised ECM of a logit-gated mixture of experts (Fung, Badescu and Lin, section 4).

A row's log-likelihood is a log-sum over the experts for its value, less another for its window;
with no window, the second is the softmax's normaliser. So one formula gives every derivative.
The E-step fills in the labels only, which serves censoring and truncation at any power.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from microreserve.distributions.likelihood import Interval
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.em import run_em
from microreserve.fitters.experts import Masses, masses
from microreserve.fitters.newton import newton, newton_step

# Matrices [1 + columns, experts] for these, with a logit for every expert, and "power" [1, 1].
Coefficients = dict[str, Tensor]
SLOTS = ("gating", "location", "shape")
# On bounded or repeated values the likelihood rises with the power until the transform overflows.
_POWER_BOUND = 12.0


@dataclass(frozen=True)
class Prior:
    """Normal on the gating and on any slopes, exponential on shapes and scales (eq. 4.3)."""

    intercept: float
    slope: float
    expert: float

    def log_density(self, coefficients: Mapping[str, Tensor]) -> Tensor:
        """Up to a constant. The deviations are those of the difference between two experts."""
        gating, location, shape = (coefficients[slot] for slot in SLOTS)
        slopes = sum(matrix[1:].square().sum() for matrix in (gating, location, shape))
        tails = shape[0].exp().sum() + (location[0] - shape[0]).exp().sum()
        squares = gating[0].square().sum() / self.intercept**2 + slopes / self.slope**2
        barrier = torch.log1p(-((coefficients["power"] ** 2 / _POWER_BOUND) ** 4)).sum()
        return barrier - squares - tails / self.expert


@dataclass(frozen=True)
class Term:
    """The sum over some rows of weight * log sum_j exp(logit_j) P_j(interval).

    `rows` gives each row's place in `interval`, if that holds distinct values. A design is
    [1 + columns, rows], for each slot. `latent` terms are those whose labels the E-step fills in.
    """

    interval: Interval | None
    rows: Tensor | None
    weight: Tensor
    designs: list[Tensor]
    latent: bool


class GatedLikelihood:
    """The objective in one flat vector: by slot, then expert, then column; last, the power."""

    def __init__(
        self, terms: Sequence[Term], components: int, power: float | None, prior: Prior
    ) -> None:
        self.terms, self.components, self.power, self.prior = terms, components, power, prior
        self.widths = [len(design) for design in terms[0].designs]
        sizes = [components * width for width in self.widths]
        self.sizes = [*sizes, int(power is None)]
        # The place in the vector of each expert's coefficients, the one power being in all.
        places = torch.arange(sum(self.sizes), device=terms[0].weight.device).split(self.sizes)
        blocks = [block.view(components, -1) for block in places[:3]]
        self.places = torch.cat([*blocks, places[3].expand(components, -1)], 1)
        self.intercepts = [block[:, 0] for block in blocks]

    def flatten(self, coefficients: Mapping[str, Tensor]) -> Tensor:
        """The flat vector; missing slopes are 0."""
        blocks = [
            torch.nn.functional.pad(coefficients[slot].T, (0, width - len(coefficients[slot])))
            for slot, width in zip(SLOTS, self.widths, strict=True)
        ]
        blocks += [coefficients["power"]] if self.power is None else []
        return torch.cat([block.flatten() for block in blocks])

    def unflatten(self, point: Tensor) -> Coefficients:
        """The inverse of `flatten`."""
        *blocks, root = point.split(self.sizes)
        root = root if self.power is None else point.new_full((1,), math.sqrt(self.power))
        matrices = (block.view(self.components, -1).T for block in blocks)
        return {**dict(zip(SLOTS, matrices, strict=True)), "power": root[None]}

    def _joint(self, term: Term, given: Coefficients, derivatives: bool) -> tuple[Tensor, Masses]:
        """logit + log-mass [experts, rows], and the masses."""
        logits, *experts = (
            given[slot].T if len(design) == 1 else given[slot].T @ design
            for slot, design in zip(SLOTS, term.designs, strict=True)
        )
        if term.interval is None:
            return logits.expand(-1, len(term.weight)), Masses(logits)
        found = masses(term.interval, [*experts, given["power"][0, 0]], derivatives)
        found = found if term.rows is None else found.take(term.rows)
        return logits + found.log, found

    def memberships(self, point: Tensor) -> list[Tensor | None]:
        """The E-step: for each latent term, the chance of each expert for each row (eq. 4.6)."""
        given = self.unflatten(point)
        return [
            self._joint(t, given, False)[0].softmax(0) if t.latent else None for t in self.terms
        ]

    def objective(self, point: Tensor, labels: Sequence[Tensor | None] = ()) -> Tensor:
        """The penalised log-likelihood; with `labels`, the E-step's expectation of it."""
        given = self.unflatten(point)
        total = self.prior.log_density(given)
        for term, z in zip(self.terms, labels or [None] * len(self.terms), strict=True):
            joint = self._joint(term, given, False)[0]
            total = total + _total(joint, z) @ term.weight
        return total

    def derivatives(
        self, point: Tensor, labels: Sequence[Tensor | None] = ()
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`objective`, its gradient and its Hessian, which without `labels` is Louis's."""
        given = self.unflatten(point)
        total, (gradient, hessian) = self.prior.log_density(given), self._prior_derivatives(point)
        for term, z in zip(self.terms, labels or [None] * len(self.terms), strict=True):
            joint, found = self._joint(term, given, True)
            rows = _total(joint, z)
            total = total + rows @ term.weight
            share = (joint - rows).exp() if z is None else z
            self._accumulate(gradient, hessian, term, found, share, fixed=z is not None)
        return total, gradient, hessian

    def _prior_derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
        gating, location, shape = self.intercepts
        precision = torch.full_like(point, 2 / self.prior.slope**2)
        precision[gating] = 2 / self.prior.intercept**2
        precision[torch.cat([location, shape])] = precision[sum(self.sizes[:3]) :] = 0
        gradient, hessian = -precision * point, torch.diag(-precision)
        m = point[shape].exp() / self.prior.expert
        scale = (point[location] - point[shape]).exp() / self.prior.expert
        gradient[location], gradient[shape] = -scale, scale - m
        hessian[location, location], hessian[shape, shape] = -scale, -scale - m
        hessian[location, shape] = hessian[shape, location] = scale
        if self.power is None:
            root, room = point[-1], _POWER_BOUND**4 - point[-1] ** 8
            gradient[-1] = -8 * root**7 / room
            hessian[-1, -1] = -56 * root**6 / room - gradient[-1] ** 2
        return gradient, hessian

    def _accumulate(
        self, gradient: Tensor, hessian: Tensor, term: Term, found: Masses, z: Tensor, fixed: bool
    ) -> None:
        """Add a term's derivatives; unless the labels are `fixed`, with their variance."""
        width, size, weighted = self.widths[0], self.sizes[0], z * term.weight
        gradient[:size] += (weighted @ term.designs[0].T).flatten()
        gated = None if fixed else z[:, None] * term.designs[0]
        if gated is not None:
            hessian[:size, :size] += _gating_curvature(gated, term.designs[0] * term.weight, z)
        slopes = found.slopes[: 3 if self.power is None else 2]
        if not slopes:
            return
        designs = [*term.designs[1:], term.designs[0][:1]][: len(slopes)]
        ends = [0, *accumulate(map(len, designs))]
        spans = [slice(start, end) for start, end in pairwise(ends)]
        places = self.places[:, width : width + ends[-1]]
        scores = z.new_empty(*places.shape, z.shape[1])
        own = z.new_zeros(*places.shape, ends[-1])  # each expert's block
        for k, slope in enumerate(slopes):
            torch.mul((z * slope)[:, None], designs[k], out=scores[:, spans[k]])
            for j in range(k + 1):
                bend = found.bends[k][j]
                bend = weighted * (bend if fixed else torch.addcmul(bend, slope, slopes[j]))
                left = bend[:, None] * designs[k] if len(designs[k]) > 1 else bend[:, None]
                own[:, spans[k], spans[j]] = block = left @ designs[j].T
                own[:, spans[j], spans[k]] = block.mT
        flat, scaled = places.flatten(), scores * term.weight
        gradient.index_add_(0, flat, scaled.sum(-1).flatten())
        hessian.index_put_((places[:, :, None], places[:, None, :]), own, accumulate=True)
        if gated is not None:
            spread = scaled.flatten(0, 1) @ scores.flatten(0, 1).T
            hessian.index_put_((flat[:, None], flat), -spread, accumulate=True)
            across = torch.block_diag(*(scaled @ term.designs[0].T))
            across -= scaled.flatten(0, 1) @ gated.flatten(0, 1).T
            hessian[:, :size].index_add_(0, flat, across)
            hessian[:size].index_add_(1, flat, across.T)

    def ecm_step(self, point: Tensor) -> tuple[float, Tensor]:
        """The E-step, a Newton step in the gating (eq. 4.11), and one in the experts and power."""
        labels, reached = self.memberships(point), float(self.objective(point))
        for block in slice(self.sizes[0]), slice(self.sizes[0], None):
            value, gradient, hessian = self.derivatives(point, labels)

            def placed(part: Tensor, point: Tensor = point, block: slice = block) -> Tensor:
                return point.slice_scatter(part, 0, block.start, block.stop)

            moved, _ = newton_step(
                lambda part: self.objective(placed(part), labels),
                point[block],
                value,
                gradient[block],
                hessian[block, block],
                longest_step=2,
            )
            point = placed(moved)
        return reached, point

    def maximise(
        self, start: Tensor, *, ecm_steps: int = 0, tolerance: float = 1e-8, iterations: int = 200
    ) -> Ascent:
        """Some steps of the ECM, which is sure but slow near the top; then Newton's method."""
        history: tuple[float, ...] = ()
        if ecm_steps:
            climb = run_em(self.ecm_step, start, iterations=ecm_steps, accelerate=False)
            start, history = climb.point, climb.history[:-1]
        top = newton(
            self.objective,
            start,
            self.derivatives,
            tolerance=tolerance,
            iterations=iterations,
            longest_step=1.5,
        )
        return Ascent(top.point, top.converged, history + top.history)


def _total(joint: Tensor, labels: Tensor | None) -> Tensor:
    if labels is None:
        return joint.logsumexp(0)
    return (labels * joint.masked_fill(labels == 0, 0)).sum(0)


def _gating_curvature(gated: Tensor, weighted: Tensor, z: Tensor) -> Tensor:
    """The sum over rows of weight (diag z - z z') times x x', from `gated` z x and `weighted` x.

    It is the dearest part of a fit. Its blocks are symmetric and sum to 0 over the experts, so
    only those above the diagonal are worked out.
    """
    count, width, _ = gated.shape
    blocks = gated.new_zeros(count, count, width, width)
    for j in range(count - 1):
        pairs = gated[j + 1 :].flatten(0, 1) @ (weighted * z[j]).T
        blocks[j, j + 1 :] = blocks[j + 1 :, j] = -pairs.view(-1, width, width)
    return blocks.transpose(1, 2).reshape(count * width, -1) - torch.block_diag(*blocks.sum(1))
