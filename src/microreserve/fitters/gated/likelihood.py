"""The penalised likelihood of a logit-gated mixture of experts (Fung, Badescu and Lin, section 4).

A row's log-likelihood is a log-sum over the experts for its value, less another for its window;
with no window, the second is the softmax's normaliser. So one formula gives every derivative.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from microreserve.fitters.gated.experts import Masses
from microreserve.fitters.gated.terms import SLOTS, Coefficients, Term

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

    def objective(self, point: Tensor) -> Tensor:
        """The penalised log-likelihood."""
        given = self.unflatten(point)
        return sum((term.total(given) for term in self.terms), self.prior.log_density(given))

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`objective`, its gradient and its Hessian, by Louis's formula."""
        given = self.unflatten(point)
        total, (gradient, hessian) = self.prior.log_density(given), self.prior_derivatives(point)
        for term in self.terms:
            found = term.masses(given, derivatives=True)
            value, z = term.memberships(given, found)
            total = total + value
            self.add_term(gradient, hessian, term, found, z)
        return total, gradient, hessian

    def prior_derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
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

    def add_experts(
        self, gradient: Tensor, hessian: Tensor, term: Term, found: Masses, weighted: Tensor
    ) -> None:
        """Add the derivatives of the sum of `weighted` [experts, values] times the log-masses."""
        designs, places = self._expert_designs(term, weighted.shape[1])
        slopes, blocks = [], [[hessian] * len(designs) for _ in designs]
        for k, design in enumerate(designs):
            slopes.append((weighted * found.slopes[k]) @ design.T)
            for j in range(k + 1):
                blocks[k][j] = (weighted * found.bends[k][j])[:, None] * design @ designs[j].T
                blocks[j][k] = blocks[k][j].mT
        own = torch.cat([torch.cat(row, 2) for row in blocks], 1)
        gradient.index_add_(0, places.flatten(), torch.cat(slopes, 1).flatten())
        hessian.index_put_((places[:, :, None], places[:, None, :]), own, accumulate=True)

    def add_term(
        self, gradient: Tensor, hessian: Tensor, term: Term, found: Masses, z: Tensor
    ) -> None:
        """Add a term's derivatives: their mean over the experts, with chances z, and variance."""
        size, weighted, gating = self.sizes[0], z * term.weight, term.designs[0]
        gated = z[:, None] * gating
        gradient[:size] += (weighted @ gating.T).flatten()
        hessian[:size, :size] += _gating_curvature(gated, gating * term.weight, z)
        if term.interval is None:
            return
        squared = [
            [torch.addcmul(bend, found.slopes[k], found.slopes[j]) for j, bend in enumerate(row)]
            for k, row in enumerate(found.bends)
        ]
        self.add_experts(
            gradient, hessian, term, replace(found, bends=squared), term.by_value(weighted)
        )
        designs, places = self._expert_designs(term, len(term.weight))
        slopes = (z * term.by_row(slope) for slope in found.slopes)
        scores = torch.cat(
            [slope[:, None] * x for x, slope in zip(designs, slopes, strict=False)], 1
        )
        flat, scaled = places.flatten(), scores * term.weight
        spread = scaled.flatten(0, 1) @ scores.flatten(0, 1).T
        hessian.index_put_((flat[:, None], flat), -spread, accumulate=True)
        across = torch.block_diag(*(scaled @ gating.T))
        across -= scaled.flatten(0, 1) @ gated.flatten(0, 1).T
        hessian[:, :size].index_add_(0, flat, across)
        hessian[:size].index_add_(1, flat, across.T)

    def _expert_designs(self, term: Term, length: int) -> tuple[list[Tensor], Tensor]:
        """Those of the location, the shape and any free power; and their places in the vector."""
        designs = [*term.designs[1:], term.designs[0][:1]][: 3 if self.power is None else 2]
        return [design[:, :length] for design in designs], self.places[:, self.widths[0] :]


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
