"""The ECME of Buecher and Rosenstock (algorithms 1 and 2), for a batch of structures at once.

The E-step shares each value among the atoms, the body and the tail. As printed, each part is then
fitted as if it alone were truncated, which can lower the likelihood. Here each is fitted with the
whole law's probability of the window, so that no step can, and the fixed point is the maximum.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from microreserve.fitters.ascent import Ascent
from microreserve.fitters.bdegp.intervals import Intervals
from microreserve.fitters.bdegp.parts import Masses, Parts, Structure
from microreserve.fitters.em import run_em
from microreserve.fitters.newton import Objective, newton, newton_step, secant_derivatives

# Added to each mass. A value's is the least that a difference of plain cdfs can tell from 0. A
# window's is larger, so that nothing is gained by moving the law out of every window's sight.
_VALUE_FLOOR, _WINDOW_FLOOR = 1e-14, 1e-8
_FEWEST_CLAIMS = 2e-3  # expected of a component, below which its weight is not lowered further
_LONGEST_STEP = 1.5  # in a log-weight or a log scale


class ECME:
    """A point [laws, parameters] has, for each part in turn, its log-weights and then its scales.

    That is: the atoms; the Erlangs and log theta; the tail, log sigma and logit xi. The weights
    need not sum to 1. A component that a law lacks has the log-weight -inf.
    """

    def __init__(self, intervals: Intervals, structures: Sequence[Structure]) -> None:
        self.weight, self.parts = intervals.weight, Parts(intervals, structures)
        self.values, self.windows = self.weight.clamp(min=0), self.weight.clamp(max=0)
        self.floor = torch.full_like(self.weight, _VALUE_FLOOR).masked_fill(
            self.weight < 0, _WINDOW_FLOOR
        )
        self.sizes = [self.parts.atom_count, 0, self.parts.erlang_count, 1, 1, 2]
        self.functions = self.parts.atoms, self.parts.body, self.parts.tail

    def _evaluate(
        self, point: Tensor, derivatives: bool = True
    ) -> tuple[list[Tensor], list[Tensor], list[Masses]]:
        """Each part's log-weights, now summing to 1 over the parts; its scales; its masses."""
        pieces = point.split(self.sizes, 1)
        total, scales = torch.cat(pieces[::2], 1).logsumexp(1, keepdim=True), list(pieces[1::2])
        masses = [
            part(each, derivatives) for part, each in zip(self.functions, scales, strict=True)
        ]
        return [each - total for each in pieces[::2]], scales, masses

    def step(self, point: Tensor, tolerance: float = 0.0) -> tuple[Tensor, Tensor]:
        """Each law's log-likelihood at `point`, and the point after one sweep.

        A CM-step that promises less than `tolerance` is passed over.
        """
        logs, scales, masses = self._evaluate(point)
        total = sum(map(_mixed, logs, masses)) + self.floor
        reached = total.log() @ self.weight
        logs = [self._reweighted(*each, total) for each in zip(logs, masses, strict=True)]
        mixed = list(map(_mixed, logs, masses))
        shares = [each / (sum(mixed) + self.floor) for each in mixed]  # the E-step
        blocks = [torch.cat(each, 1) for each in zip(logs, scales, strict=True)]
        for part in (2, 1):  # the tail, then the body
            weight = self.values * shares[part] + self.windows
            others = (mixed[0] + mixed[3 - part]) * (self.windows < 0) + self.floor
            mass = self._mass_of(part)
            blocks[part], _ = newton_step(
                _expected(mass, others, weight),
                blocks[part],
                *_derivatives([logs[part]], [masses[part]], mixed[part] + others, weight),
                longest_step=_LONGEST_STEP,
                tolerance=tolerance,
            )
            if part == 2:
                mixed[part] = mass(blocks[part])
        return reached, torch.cat(blocks, 1)

    def _reweighted(self, logs: Tensor, masses: Masses, total: Tensor) -> Tensor:
        """Line 13's step on the likelihood itself: each weight times its actual over expected.

        It maximises a bound that touches the likelihood from below, so it cannot go downhill.
        """
        per_mass = torch.stack([self.values, -self.windows]) / total[:, None]
        actual, expected = (per_mass @ masses.mass.abs() * logs.exp()[:, None]).unbind(1)
        actual = torch.maximum(actual, expected.clamp(max=_FEWEST_CLAIMS))
        return logs + (actual / expected).log().masked_fill(expected == 0, 0)

    def _mass_of(self, part: int) -> Callable[[Tensor], Tensor]:
        """A part's weighted mass, as a function of its block of the point."""

        def mass(block: Tensor) -> Tensor:
            logs, scales = block.split(self.sizes[2 * part : 2 * part + 2], 1)
            return _mixed(logs, self.functions[part](scales, derivatives=False))

        return mass

    def _total(self, point: Tensor) -> Tensor:
        logs, _, masses = self._evaluate(point[None], derivatives=False)
        return (sum(map(_mixed, logs, masses)) + self.floor)[0]

    def log_likelihood(self, point: Tensor) -> Tensor:
        """That of a batch of one law, at a flat point; so too the methods below."""
        return self._total(point).log() @ self.weight

    def resolves(self, point: Tensor) -> bool:
        """Whether every mass that counts is well above its floor, so the likelihood is true."""
        return bool((self._total(point) > 1e3 * self.floor)[self.weight != 0].all())

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, with its gradient and Hessian."""
        logs, _, masses = self._evaluate(point[None])
        total = sum(map(_mixed, logs, masses)) + self.floor
        value, gradient, hessian = _derivatives(logs, masses, total, self.weight[None])
        # The log-weights are free up to a constant, so that direction is given some curvature.
        sizes = zip(self.sizes, [1.0, 0.0] * 3, strict=True)
        weights = point.new_tensor([flag for size, flag in sizes for _ in range(size)])
        return value[0], gradient[0], hessian[0] - weights.outer(weights)

    def climb(self, start: Tensor, *, tolerance: float, iterations: int) -> Ascent:
        """The ECME, accelerated."""

        def step(point: Tensor) -> tuple[float, Tensor]:
            reached, following = self.step(point[None], tolerance / 100)
            return float(reached), following[0]

        return run_em(step, start, tolerance=tolerance, iterations=iterations)

    def polish(self, start: Tensor, loss: Objective | None = None) -> Ascent:
        """Newton's method; with `loss`, on that form of the likelihood, which has no floors."""
        settings: dict[str, Any] = {"tolerance": 1e-4, "longest_step": 3}
        if loss is None:
            return newton(self.log_likelihood, start, self.derivatives, **settings)
        derivatives = secant_derivatives(loss, self.derivatives(start)[2])
        return newton(loss, start, derivatives, iterations=300, **settings)


def _mixed(logs: Tensor, masses: Masses) -> Tensor:
    """A part's weighted mass [laws, intervals]. Rounding can leave a tiny one negative."""
    return (masses.mass @ logs.exp()[..., None])[..., 0].abs()


def _expected(
    mass: Callable[[Tensor], Tensor], others: Tensor, weight: Tensor
) -> Callable[[Tensor], Tensor]:
    """What one part adds to the expected log-likelihood; `others` is the rest of each window."""
    return lambda block: (weight * (mass(block) + others).log()).sum(1)


def _derivatives(
    logs: Sequence[Tensor], masses: Sequence[Masses], total: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sum of weight log total, with its derivatives in the blocks of these parts."""
    over, slopes, bends = weight / total, [], []
    for log, (mass, slope, bend) in zip(logs, masses, strict=True):
        share = log.exp()
        slopes += [mass * share[:, None], torch.einsum("lics,lc->lis", slope, share)]
        across = torch.einsum("li,lics->lcs", over, slope) * share[..., None]
        own = torch.einsum("lcst,lc->lst", torch.einsum("li,licst->lcst", over, bend), share)
        weights = torch.diag_embed((over[:, None] @ mass)[:, 0] * share)
        bends.append(
            torch.cat([torch.cat([weights, across], 2), torch.cat([across.mT, own], 2)], 1)
        )
    scores = torch.cat(slopes, -1) / total[..., None]
    hessian = -(scores * weight[..., None]).mT @ scores
    ends = pairwise(accumulate((bend.shape[1] for bend in bends), initial=0))
    for (start, end), bend in zip(ends, bends, strict=True):
        hessian[:, start:end, start:end] += bend
    hessian.diagonal(dim1=1, dim2=2).sub_(1e-6)  # so that what has no effect stays where it is
    return (weight * total.log()).sum(1), (weight[:, None] @ scores)[:, 0], hessian
