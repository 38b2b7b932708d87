"""Newton's method, made safe away from the maximum."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.em import Ascent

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
        step = inverse_curvature(hessian) @ gradient
        promised = float(step @ gradient) / 2
        if promised < tolerance:
            return Ascent(point, True, tuple(history))
        if float(step.abs().max()) > longest_step:
            step = _damped(gradient, hessian, longest_step)
        found = backtrack(objective, point, step, history[-1])
        if found is None:  # nothing higher: fine if what was promised is lost in rounding
            return Ascent(point, promised < 1e-4 + 1e-11 * abs(history[-1]), tuple(history))
        point, reached = found
        if reached - history[-1] < tolerance and promised < 1e-3:  # creeping along a boundary
            return Ascent(point, True, (*history, reached))
    return Ascent(point, False, (*history, reached))


def _damped(gradient: Tensor, hessian: Tensor, longest: float) -> Tensor:
    """Levenberg's step that is short enough: flat directions give way, steep ones do not."""
    values, vectors = torch.linalg.eigh(-hessian)
    dampings = gradient.norm() / longest * 0.5 ** torch.arange(60, device=gradient.device)
    steps = ((gradient @ vectors) / (values.abs() + dampings[:, None])) @ vectors.T
    return steps[max(int((steps.abs().amax(1) <= longest).cumprod(0).sum()) - 1, 0)]


def backtrack(
    objective: Objective, point: Tensor, step: Tensor, floor: float
) -> tuple[Tensor, float] | None:
    """The first of a step and its halvings that rises above `floor`, with its value."""
    with torch.no_grad():
        for halvings in range(30):
            candidate = point + step * 0.5**halvings
            value = float(objective(candidate))
            if math.isfinite(value) and value > floor:
                return candidate, value
    return None
