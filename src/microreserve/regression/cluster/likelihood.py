"""The joint likelihood of features and response, its EM step, and what makes a cluster unsound."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from microreserve.distributions import Observations, log_likelihood
from microreserve.families import Family
from microreserve.families.base import Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.regression.cluster.covariates import Covariates
from microreserve.regression.cluster.response import Responses, ResponseStep
from microreserve.regression.mixed import LOGITS, Mixed
from microreserve.regression.replicas import RowLaws

# Every cluster holds this part of one average row's features. That keeps chances above 0 and
# covariances invertible, and moves a sound fit by far less than its last printed digit.
PRIOR_ROWS = 1e-6


@dataclass(frozen=True)
class Joint:
    """The cluster-weighted model on some rows (Pocuca, eq. 1.1.7).

    A point is [..., clusters, parameters]: for each cluster, the parameters of `covariates` and
    then the coefficients of `responses`. Leading dimensions hold several starts.
    """

    family: Family
    covariates: Covariates
    covariance: str
    statistics: Tensor
    designs: Tensors
    seen: Observations
    prior: Tensor

    @classmethod
    def of(
        cls,
        family: Family,
        covariates: Covariates,
        covariance: str,
        statistics: Tensor,
        designs: Tensors,
        seen: Observations,
    ) -> Self:
        """The model on the rows that have any weight."""
        prior = PRIOR_ROWS * seen.weight @ statistics / len(seen)
        whole = cls(family, covariates, covariance, statistics, designs, seen, prior)
        return whole if seen.weight.all() else whole[seen.weight > 0]

    def __getitem__(self, rows: Tensor) -> Self:
        designs = {driver: design[rows] for driver, design in self.designs.items()}
        return replace(
            self, statistics=self.statistics[rows], designs=designs, seen=self.seen[rows]
        )

    @cached_property
    def responses(self) -> Responses:
        """The regressions."""
        return Responses(self.family, self.designs, self.statistics)

    @cached_property
    def _improve(self) -> ResponseStep:
        return ResponseStep(self.responses, self.seen)

    @cached_property
    def _unweighted(self) -> Observations:
        return replace(self.seen, weight=torch.ones_like(self.seen.weight))

    @cached_property
    def _log_jacobian(self) -> Tensor:
        return self.seen.weight @ self.covariates.log_jacobian(self.statistics)

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters of the features' law, and the coefficients."""
        return point[..., : len(self.prior)], point[..., len(self.prior) :]

    def laws(self, point: Tensor) -> RowLaws:
        """The law of each row's response, given its features."""
        parameters, coefficients = self.split(point)
        logits = self.statistics @ self.covariates.natural(parameters).T
        outputs = {LOGITS: logits, **self.responses.mixed(coefficients)}
        return RowLaws(Mixed(self.family, len(point)), outputs, self.seen.exposure)

    def log_likelihood(self, point: Tensor) -> Tensor:
        """That of the features, plus the one loss of the response given the features."""
        laws = self.laws(point)
        features = self.seen.weight @ laws.outputs[LOGITS].logsumexp(-1) + self._log_jacobian
        return features + log_likelihood(laws.law, self.seen).sum()

    def objective(self, point: Tensor) -> Tensor:
        """The log-likelihood with the prior."""
        natural = self.covariates.natural(self.split(point)[0])
        return self.log_likelihood(point) + (natural @ self.prior).sum()

    def expect(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective, and the memberships [..., clusters, rows] (eq. 1.1.11).

        Here a window truncates each cluster apart, which gives EM its closed forms. Without
        windows this is `objective`; with them it is only a way to start maximising that.
        """
        parameters, coefficients = self.split(point)
        natural = self.covariates.natural(parameters)
        law = self.responses.law(coefficients, self.seen.exposure)
        terms = natural @ self.statistics.T + log_likelihood(law, self._unweighted)
        top = terms.amax(-2, keepdim=True)
        # Underflow is slow, and a membership of exactly 0 would leave a cluster with no slope.
        chances = (terms - top).clamp(min=-200).exp()
        total = chances.sum(-2, keepdim=True)
        rows = (total.log() + top)[..., 0, :] @ self.seen.weight
        return rows + self._log_jacobian + (natural @ self.prior).sum(-1), chances / total

    def maximise(self, membership: Tensor, coefficients: Tensor) -> Tensor:
        """The M-step: the best law of the features, and better coefficients than these."""
        weight = membership * self.seen.weight
        parameters = self.covariates.maximise(
            weight @ self.statistics + self.prior, self.covariance
        )
        return torch.cat([parameters, self._improve(coefficients, weight)], -1)

    def step(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective at a point, and the next point of the EM."""
        objective, membership = self.expect(point)
        return objective, self.maximise(membership, self.split(point)[1])

    def faults(self, point: Tensor) -> list[str | None]:
        """For each of the points [starts, clusters, parameters], why it cannot stand, if so.

        The likelihood of a mixture has no upper bound: it grows without end as a cluster closes
        in on a repeated value, and has high, narrow peaks where one fits a handful of rows.
        """
        objective, membership = self.expect(point)
        parameters, coefficients = self.split(point)
        weight = membership * self.seen.weight
        rows = torch.maximum(weight.sum(-1), membership.sum(-1))
        width = len(self.covariates.names)
        needed = sum(self.responses.widths) + width * (width + 3) // 2
        # At a collapse the whole variance comes from the prior, whose term is then half the mass.
        held = -self.covariates.natural(parameters) @ self.prior > 0.05 * weight.sum(-1)
        narrow = self._narrow(coefficients, weight)
        roots = self.covariates.unpack(parameters)[2].diagonal(0, -2, -1)
        found: list[str | None] = []
        for start, value in enumerate(objective.tolist()):
            if not math.isfinite(value):
                found.append("the likelihood is not finite")
            elif point.shape[-2] > 1 and rows[start].min() < needed:
                found.append(f"a cluster has fewer rows than its {needed} parameters")
            elif width and held[start].any():
                name = self.covariates.names[int(roots[start].amax(0).argmax())]
                found.append(f'a cluster collapses on to one value of "{name}"')
            elif narrow[start].any():
                found.append("a cluster collapses on to one value of the target")
            else:
                found.append(None)
        return found

    def _narrow(self, coefficients: Tensor, weight: Tensor) -> Tensor:
        """Whether a cluster's density gives one step of the data's rounding a chance above 1."""
        law, value = self.responses.law(coefficients, self.seen.exposure), self.seen.typical
        distinct = value[value.isfinite()].unique()
        if len(distinct) < 2:
            return torch.zeros_like(weight[..., 0], dtype=torch.bool)
        grain = (1e-4 * value.abs().clamp(max=distinct.std())).clamp(min=distinct.diff().min())
        smooth = (self.seen.value.lower == self.seen.value.upper) & (
            law.log_atom(value) == -math.inf
        )
        return torch.where(smooth, weight * (law.log_prob(value) + grain.log()), 0).sum(-1) > 0

    def free(self, point: Tensor) -> Tensor:
        """For each entry of a point, the number of its free parameter, or -1 if it has none.

        Chances sum to 1, so the likeliest of each set stays where it is.
        """
        index = torch.arange(point.numel(), device=point.device).view(point.shape)
        logit, _, root, levels = self.split(index)[0].split(self.covariates.sizes, -1)
        share, _, _, chances = self.covariates.unpack(self.split(point)[0])
        logit[share.argmax()] = -1
        root[:, ~self.covariates.linked(self.covariance, point).tril().flatten()] = -1
        if self.covariance == "shared":
            root[1:] = root[0]
        for part, chance in zip(levels.split(self.covariates.levels, -1), chances, strict=True):
            part.scatter_(-1, chance.argmax(-1, keepdim=True), -1)
        return index.unique(return_inverse=True)[1] - 1

    def hessian(self, point: Tensor) -> Tensor:
        """That of `objective`, in the free parameters.

        The model is linear in the natural parameters and the coefficients, so the rows are gone
        through once for each output; the chain rule then runs on a quadratic, without them.
        """
        count, free, outputs = len(point), self.free(point), self.family.outputs
        designs = {**self.designs, LOGITS: self.statistics[:, 1:]}
        linear = LinearLikelihood(Mixed(self.family, count), self.seen, designs)
        widths = [
            output.size * width for output, width in zip(outputs, linear.widths, strict=False)
        ]

        def flat(point: Tensor) -> Tensor:
            parameters, coefficients = self.split(point)
            parts = *coefficients.split(widths, -1), self.covariates.natural(parameters)
            return torch.cat([part.flatten(-2) for part in parts], -1)

        centre, last = flat(point), count * len(self.prior)
        _, slope, bend = linear.derivatives(centre)
        # The features' own term, whose derivatives are a multinomial logit's.
        chances = self.laws(point).outputs[LOGITS].softmax(-1).T
        weighted = chances * self.seen.weight
        slope[-last:] += (weighted @ self.statistics + self.prior).flatten()
        same = torch.diag(point.new_ones(count))
        blocks = [
            torch.cat([self.statistics.T * each @ self.statistics for each in row], 1)
            for row in weighted[:, None] * (same[..., None] - chances)
        ]
        bend[-last:, -last:] += torch.cat(blocks)

        def gradient(change: Tensor) -> Tensor:
            step = flat(moved(point, free, change)) - centre
            quadratic = (step * (slope + step @ bend / 2)).sum()
            return torch.autograd.grad(quadratic, change, create_graph=True)[0]

        size = self.size(point)
        return slopes(gradient, point.new_zeros(size, size))

    def size(self, point: Tensor) -> int:
        """The number of free parameters."""
        return int(self.free(point).max()) + 1


def moved(point: Tensor, free: Tensor, change: Tensor) -> Tensor:
    """The point after a change in its free parameters."""
    return point + torch.nn.functional.pad(change, (0, 1))[..., free]


def slopes(function: Callable[[Tensor], Tensor], copies: Tensor) -> Tensor:
    """The Jacobian, in one pass, given a copy of the argument for each of the function's values."""
    with torch.enable_grad():
        copies = copies.detach().requires_grad_()
        return torch.autograd.grad(function(copies).diagonal().sum(), copies)[0]
