"""BFGS on autograd's gradients, for objectives whose Hessian is dear."""

import math

import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.em import Ascent
from microreserve.fitters.newton import Objective, inverse_curvature


def quasi_newton(
    objective: Objective,
    start: Tensor,
    hessian: Tensor | None = None,
    *,
    tolerance: float = 1e-6,
    iterations: int = 500,
    longest_step: float = 3.0,
) -> Ascent:
    """Maximise until the next step promises less than `tolerance`. No step goes downhill.

    A rough `hessian` at the start saves most of the iterations. Unlike SciPy's and torch's
    routines, this one takes it, stays on the device, and backs away from a NaN.
    """

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = objective(point)
            (gradient,) = torch.autograd.grad(value, point)
        usable = bool((value + gradient.sum()).isfinite())
        return float(value.detach()) if usable else -math.inf, gradient

    point, (value, gradient) = start.detach(), evaluate(start)
    if not math.isfinite(value):
        raise FitError("The likelihood is not finite at the starting values.")
    identity = torch.diag(torch.ones_like(point))
    inverse = identity if hessian is None else inverse_curvature(hessian)
    history = [value]
    for _ in range(iterations):
        step = inverse @ gradient
        promised = float(step @ gradient) / 2
        if promised < tolerance:
            return Ascent(point, True, tuple(history))
        step = step * min(1.0, longest_step / float(step.abs().max()))
        for _ in range(25):
            value, slope = evaluate(point + step)
            if value > history[-1] + 1e-4 * float(step @ gradient):
                break
            step = step / 3
        else:
            return Ascent(point, promised < 1e-3 + 1e-11 * abs(history[-1]), tuple(history))
        change = gradient - slope
        if (curvature := float(step @ change)) > 0:
            if hessian is None and len(history) == 1:
                inverse = identity * curvature / float(change @ change)
            turn = identity - torch.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + torch.outer(step, step) / curvature
        else:  # the slope is steepening, so the step was too short
            inverse = 3 * inverse
        point, gradient = point + step, slope
        history.append(value)
        if len(history) > 5 and value - history[-6] < 5 * tolerance and promised < 1e-2:
            return Ascent(point, True, tuple(history))  # creeping along a boundary
    return Ascent(point, False, tuple(history))
