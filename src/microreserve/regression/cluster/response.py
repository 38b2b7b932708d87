"""The regression within each cluster, and a step that improves many of them at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from microreserve.distributions import Law, Observations, log_likelihood
from microreserve.families import Family, baselines
from microreserve.families.base import Tensors
from microreserve.fitters.newton import newton_step

# From the linear predictor, the values and the exposures: the part of a row's log-likelihood that
# the predictor moves, without the dispersion, and its first two derivatives.
Kernel = Callable[[Tensor, Tensor, Tensor | float], tuple[Tensor, Tensor, Tensor | float]]

# Keeps still a coefficient of which a cluster knows nothing, as of a level that it lacks.
_DAMPING = 1e-9


class Responses:
    """A family's linear outputs, for coefficients [..., clusters, size] in one batch.

    A cluster's coefficients run over outputs, then their numbers, then intercept and slopes.
    """

    def __init__(self, family: Family, designs: Tensors, like: Tensor) -> None:
        self.family, self.designs = family, designs
        full = {driver: pad(design, (1, 0), value=1).T for driver, design in designs.items()}
        one = like.new_ones(1, 1)
        self.columns = [full.get(o.driver, one) for o in family.outputs for _ in range(o.size)]
        self.widths = [len(columns) for columns in self.columns]

    def predictors(self, coefficients: Tensor) -> list[Tensor]:
        """Each number of each output: [..., clusters, rows], or 1 for rows if they share it."""
        parts = coefficients.split(self.widths, -1)
        return [part @ columns for part, columns in zip(parts, self.columns, strict=True)]

    def outputs(self, predictors: list[Tensor]) -> dict[str, Tensor]:
        """The predictors, gathered into the family's outputs."""
        each = iter(predictors)
        return {
            output.name: torch.stack([next(each) for _ in range(output.size)], -1)
            for output in self.family.outputs
        }

    def law(self, coefficients: Tensor, exposure: Tensor | None) -> Law:
        """The laws [..., clusters, rows]."""
        return self.family.distribution(self.outputs(self.predictors(coefficients)), exposure)

    def mixed(self, coefficients: Tensor) -> dict[str, Tensor]:
        """The outputs of one model's clusters, as `Mixed` takes them."""
        outputs = self.outputs([predictor.T for predictor in self.predictors(coefficients)])
        return {name: value.flatten(1).squeeze(0) for name, value in outputs.items()}


class ResponseStep:
    """Raises each cluster's weighted log-likelihood (Pocuca, eq. 1.1.12) by one Newton step.

    For exact values from one of the paper's five families that is least squares or a step of
    IRLS, followed by the best dispersion. Anything else goes through autograd.
    """

    def __init__(self, responses: Responses, seen: Observations) -> None:
        self.responses, self.seen = responses, seen

    def __call__(self, coefficients: Tensor, weight: Tensor) -> Tensor:
        """Coefficients no worse than these, for weights [..., clusters, rows]."""
        exact = (self.seen.value.form, self.seen.window.form) == ("points", "everything")
        if exact and type(self.responses.family) in _KERNELS and sum(self.responses.widths[1:]) < 2:
            return self._reweighted(coefficients, weight)
        return self._general(coefficients, weight)

    @cached_property
    def _values(self) -> Tensor:
        logged = isinstance(self.responses.family, baselines.LogNormal)
        return self.seen.value.lower.log() if logged else self.seen.value.lower

    def _reweighted(self, coefficients: Tensor, weight: Tensor) -> Tensor:
        kernel, dispersion = _KERNELS[type(self.responses.family)]
        columns = self.responses.columns[0].expand(-1, len(self.seen))
        given = self._values, 1.0 if self.seen.exposure is None else self.seen.exposure
        point = coefficients[..., : len(columns)]
        value, slope, curvature = kernel(point @ columns, *given)
        point, total = newton_step(
            lambda trial: (weight * kernel(trial @ columns, *given)[0]).sum(-1),
            point,
            (weight * value).sum(-1),
            (weight * slope) @ columns.T,
            _curvature(columns, weight * curvature, columns, damped=True),
        )
        if dispersion is None:
            return point
        # A cluster that has shrunk on to one value stops short of zero, and is refused later.
        least = 1e-14 * self._values.var() if kernel is _normal else 1e-14
        deviance = (-2 * total / weight.sum(-1)).clamp(min=least)
        return torch.cat([point, dispersion(deviance)[..., None]], -1)

    def _general(self, coefficients: Tensor, weight: Tensor) -> Tensor:
        responses, seen = self.responses, replace(self.seen, weight=weight)
        with torch.enable_grad():
            rows = [
                each.expand_as(weight).clone().requires_grad_()
                for each in responses.predictors(coefficients)
            ]
            law = responses.family.distribution(responses.outputs(rows), seen.exposure)
            total = log_likelihood(law, seen).sum(-1)
            slopes = torch.autograd.grad(total.sum(), rows, create_graph=True)
            bends = [
                torch.autograd.grad(slope.sum(), rows, retain_graph=True, materialize_grads=True)
                for slope in slopes
            ]
        columns = [each.expand(-1, len(self.seen)) for each in responses.columns]
        gradient = [slope.detach() @ x.T for slope, x in zip(slopes, columns, strict=True)]
        blocks = [
            [_curvature(left, bends[i][j], right, damped=i == j) for j, right in enumerate(columns)]
            for i, left in enumerate(columns)
        ]
        return newton_step(
            lambda trial: log_likelihood(responses.law(trial, seen.exposure), seen).sum(-1),
            coefficients,
            total.detach(),
            torch.cat(gradient, -1),
            torch.cat([torch.cat(row, -1) for row in blocks], -2),
        )[0]


def _curvature(left: Tensor, bend: Tensor, right: Tensor, damped: bool) -> Tensor:
    """A block of the Hessian, from each row's second derivative in two predictors."""
    block = (left * bend[..., None, :]) @ right.T
    if damped:
        block.diagonal(0, -2, -1).sub_(_DAMPING * block[..., 0, :1].abs())
    return block


def _normal(mean: Tensor, value: Tensor, _: Tensor | float) -> tuple[Tensor, Tensor, float]:
    residual = value - mean
    return residual * residual / -2, residual, -1.0


def _gamma(log_mean: Tensor, value: Tensor, _: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    log_ratio = value.log() - log_mean
    ratio = log_ratio.exp()
    return log_ratio - (ratio - 1), ratio - 1, -ratio


def _poisson(
    log_rate: Tensor, count: Tensor, exposure: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    mean = exposure * log_rate.clamp(max=300).exp()  # finite, so that a weight of 0 removes it
    return count * log_rate - mean, count - mean, -mean


def _binomial(
    logit: Tensor, count: Tensor, trials: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    mean = trials * logit.sigmoid()
    value = count * logit - trials * softplus(logit, threshold=40)
    return value, count - mean, -mean * (-logit).sigmoid()


def _log_deviation(deviance: Tensor) -> Tensor:
    return deviance.log() / 2


def _log_variation(deviance: Tensor) -> Tensor:
    """The log coefficient of variation of the gamma shape that solves log a - digamma(a) = d/2."""
    half = deviance / 2
    shape = (3 - half + ((half - 3) ** 2 + 24 * half).sqrt()) / (12 * half)
    exact = shape
    for _ in range(3):  # Minka's Newton steps in 1 / a
        gap = exact.log() - exact.digamma() - half
        exact = 1 / (1 / exact + gap / (exact - exact**2 * exact.polygamma(1)))
    # For a large shape the first formula is already exact, and the steps are rounding.
    return torch.where(shape > 1e5, shape, exact).log() / -2


_KERNELS: dict[type[Family], tuple[Kernel, Callable[[Tensor], Tensor] | None]] = {
    baselines.Gaussian: (_normal, _log_deviation),
    baselines.LogNormal: (_normal, _log_deviation),
    baselines.Gamma: (_gamma, _log_variation),
    baselines.Poisson: (_poisson, None),
    baselines.Binomial: (_binomial, None),
}
