"""The one EM driver: iterate a family's own step, accelerated, and never go downhill."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.ascent import Ascent

Step = Callable[[Tensor], tuple[float, Tensor]]


def run_em(
    step: Step,
    start: Tensor,
    *,
    tolerance: float = 1e-6,
    iterations: int = 500,
    accelerate: bool = True,
) -> Ascent:
    """Iterate `step` until the objective rises by less than `tolerance`.

    `step` takes a flat vector of unconstrained parameters, and returns the objective there (its
    E-step has it at hand) and the next vector. With `accelerate`, two steps are extrapolated
    (Varadhan and Roland's SQUAREM), and the jump is kept only if it is higher; so `step` must
    answer a wild point with a low or NaN objective, not an exception. A step that lowers the
    objective is undone, and is not taken for convergence.
    """
    point, (objective, following) = start, step(start)
    if not math.isfinite(objective):
        raise FitError("The likelihood is not finite at the starting values.")
    history, reach, converged = [objective], 4.0, False
    for _ in range(iterations):
        candidate, (value, after) = following, step(following)
        if not value >= history[-1]:
            converged = history[-1] - value < tolerance + 1e-12 * abs(history[-1])  # by rounding
            break
        if accelerate:
            first, bend = candidate - point, after - 2 * candidate + point
            ratio = float(torch.linalg.vector_norm(first) / torch.linalg.vector_norm(bend))
            if ratio > 1:
                length = min(ratio, reach)
                jump = point + 2 * length * first + length**2 * bend
                landed, onward = step(jump)
                if math.isfinite(landed) and bool(onward.isfinite().all()):
                    jump, (landed, onward) = onward, step(onward)
                higher = math.isfinite(landed) and landed > value
                reach = max(reach, 4 * length) if higher else max(2.0, length / 4)
                if higher:
                    candidate, value, after = jump, landed, onward
        point, following = candidate, after
        history.append(value)
        if converged := value - history[-2] < tolerance:
            break
    return Ascent(point, converged, tuple(history), len(history) - 1, point)
