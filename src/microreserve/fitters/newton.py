"""The one Newton solver, made safe away from the maximum, and the sources of its derivatives."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.ascent import Ascent

Objective = Callable[[Tensor], Tensor]
Derivatives = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def inverse_curvature(hessian: Tensor) -> Tensor:
    """The inverse of minus the Hessian, with every curvature made positive. Takes batches."""
    scale = hessian.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.maximum(scale, 1e-8 * scale.amax(-1, keepdim=True)).clamp(min=1e-100)
    values, vectors = torch.linalg.eigh(-hessian / scale[..., None] / scale[..., None, :])
    vectors = vectors / scale[..., None]
    return (vectors / values.abs().clamp(min=1e-10)[..., None, :]) @ vectors.mT


def autograd_derivatives(objective: Objective) -> Derivatives:
    """The value, gradient and Hessian of a function of a few parameters."""

    def derivatives(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = objective(point)
            (gradient,) = torch.autograd.grad(value, point, create_graph=True)
            rows = [torch.autograd.grad(part, point, retain_graph=True)[0] for part in gradient]
        return value.detach(), gradient.detach(), torch.stack(rows)

    return derivatives


def secant_derivatives(objective: Objective, hessian: Tensor) -> Derivatives:
    """Autograd's gradient, with a rough `hessian` that BFGS's update mends from call to call.

    It serves an objective whose own Hessian is dear.
    """
    curvature = torch.linalg.inv(inverse_curvature(hessian))
    last: tuple[Tensor, Tensor] | None = None

    def derivatives(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nonlocal curvature, last
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            value = objective(leaf)
            (gradient,) = torch.autograd.grad(value, leaf)
        if last is not None:
            step, change = point - last[0], last[1] - gradient
            if step @ change > 0:
                expected = curvature @ step
                curvature = curvature + change.outer(change) / (step @ change)
                curvature = curvature - expected.outer(expected) / (step @ expected)
            else:  # the slope is steepening, so the step was too short
                curvature = curvature / 3
        last = point, gradient
        return value.detach(), gradient, -curvature

    return derivatives


def newton(
    objective: Objective,
    start: Tensor,
    derivatives: Derivatives | None = None,
    *,
    tolerance: float = 1e-7,
    iterations: int = 100,
    longest_step: float = 5.0,
) -> Ascent:
    """Maximise until the next step promises less than `tolerance`. No step goes downhill."""
    derivatives = derivatives or autograd_derivatives(objective)
    point, history = start.detach(), []
    for _ in range(iterations):
        value, gradient, hessian = derivatives(point)
        history.append(float(value))
        if not (math.isfinite(history[-1]) and (gradient.sum() + hessian.sum()).isfinite()):
            if len(history) == 1:
                raise FitError("The likelihood is not finite at the starting values.")
            return Ascent(point, False, tuple(history))
        step, promised = _propose(gradient, hessian, longest_step)
        if promised < tolerance:
            return Ascent(point, True, tuple(history))
        point, reached = _cut_back(objective, point, value, gradient, step)
        if reached == value:  # nothing higher: fine if what was promised is lost in rounding
            return Ascent(point, bool(promised < 1e-4 + 1e-11 * value.abs()), tuple(history))
        if reached - value < tolerance and promised < 1e-3:  # creeping along a boundary
            return Ascent(point, True, (*history, float(reached)))
    return Ascent(point, False, (*history, float(reached)))


def newton_step(
    objective: Objective,
    point: Tensor,
    value: Tensor,
    gradient: Tensor,
    hessian: Tensor,
    *,
    longest_step: float = math.inf,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """One step of `newton` for each of a batch of points [..., parameters], and its objective.

    It is the M-step of the EMs. A point stays where it is if its derivatives are not finite, or
    if the step promises less than `tolerance`.
    """
    broken = ~(hessian.sum((-2, -1)) + gradient.sum(-1)).isfinite()
    if broken.any():
        gradient = gradient.masked_fill(broken[..., None], 0)
        hessian = hessian.masked_fill(broken[..., None, None], 0)
    step, _ = _propose(gradient, hessian, longest_step)
    return _cut_back(objective, point, value, gradient, step, tolerance)


def _propose(gradient: Tensor, hessian: Tensor, longest: float) -> tuple[Tensor, Tensor]:
    """Newton's step, or Levenberg's where that is too long; and the rise that Newton's promises."""
    step = (inverse_curvature(hessian) @ gradient[..., None])[..., 0]
    promised = (step * gradient).sum(-1) / 2
    if (long := step.abs().amax(-1) > longest).any():
        step[long] = _damped(gradient[long], hessian[long], longest)
    return step, promised


def _damped(gradient: Tensor, hessian: Tensor, longest: float) -> Tensor:
    """Levenberg's steps that are short enough: flat directions give way, steep ones do not."""
    values, vectors = torch.linalg.eigh(-hessian)
    halvings = 0.5 ** torch.arange(60, device=gradient.device)[:, None]
    dampings = gradient.norm(dim=1)[:, None, None] / longest * halvings
    steps = (gradient[:, None] @ vectors / (values.abs()[:, None] + dampings)) @ vectors.mT
    last = ((steps.abs().amax(2) <= longest).cumprod(1).sum(1) - 1).clamp(min=0)
    return steps.take_along_dim(last[:, None, None], 1)[:, 0]


def _cut_back(
    objective: Objective,
    point: Tensor,
    value: Tensor,
    gradient: Tensor,
    step: Tensor,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The first of each step and its halvings that rises above `value`, and the objective there."""
    promised, least = (step * gradient).sum(-1) / 2, tolerance + 1e-15 * value.abs()
    with torch.no_grad():
        for _ in range(30):
            if not (waiting := promised > least).any():
                break
            reached = objective(point + step)
            risen = waiting & (reached > value) & (reached < math.inf)
            point = torch.where(risen[..., None], point + step, point)
            value = torch.where(risen, reached, value)
            step, promised = step / 2, promised.masked_fill(risen, 0) / 2
    return point, value
