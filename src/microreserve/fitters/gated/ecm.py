"""The ECM of Fung, Badescu and Lin (sections 4.1 and 4.2), for censored and truncated rows too.

The E-step fills in the label of each row that was seen, and nothing else, which serves any power.
The probability of each window stays in the Q-function as it is.
"""

import math

import torch
from torch import Tensor

from microreserve.fitters.ascent import Ascent
from microreserve.fitters.em import run_em
from microreserve.fitters.gated.likelihood import GatedLikelihood
from microreserve.fitters.newton import newton, newton_step

_LONGEST_STEP = 1.5  # in a logit, a location or a log shape


def ecm_step(likelihood: GatedLikelihood, point: Tensor) -> tuple[float, Tensor]:
    """The objective at `point`, and the point after an E-step and the CM-steps.

    Without truncation Q has no term in both the gating and the experts (eq. 4.7), so one Newton
    step on Q is eq. 4.11's step for the gating beside one for the experts and the power.
    """
    given, size = likelihood.unflatten(point), likelihood.sizes[0]
    reached = q = likelihood.prior.log_density(given)
    gradient, hessian = likelihood.prior_derivatives(point)
    # The labels enter Q through two sums: by the gating's columns, and by value.
    by_column, by_value = torch.zeros_like(point[:size]), []
    for term in likelihood.terms:
        found = term.masses(given, derivatives=True)
        value, z = term.memberships(given, found)
        reached = reached + value
        if term.latent:
            weighted = z * term.weight
            by_column += (weighted @ term.designs[0].T).flatten()
            by_value.append((term, weighted := term.by_value(weighted)))
            likelihood.add_experts(gradient, hessian, term, found, weighted)
            q = q + (weighted * found.log).sum()
        else:
            likelihood.add_term(gradient, hessian, term, found, z)
            q = q + value
    gradient[:size] += by_column

    def expected(trial: Tensor) -> Tensor:
        given = likelihood.unflatten(trial)
        windows = (term.total(given) for term in likelihood.terms if not term.latent)
        values = ((weighted * term.masses(given).log).sum() for term, weighted in by_value)
        return (
            likelihood.prior.log_density(given)
            + by_column @ trial[:size]
            + sum([*windows, *values])
        )

    if not math.isfinite(reached):
        return float(reached), point
    q = q + by_column @ point[:size]
    following, _ = newton_step(expected, point, q, gradient, hessian, longest_step=_LONGEST_STEP)
    return float(reached), following


def climb(likelihood: GatedLikelihood, start: Tensor, tolerance: float, iterations: int) -> Ascent:
    """The ECM, accelerated."""
    return run_em(
        lambda x: ecm_step(likelihood, x), start, tolerance=tolerance, iterations=iterations
    )


def polish(likelihood: GatedLikelihood, start: Tensor) -> Ascent:
    """Newton's method on the likelihood itself."""
    return newton(
        likelihood.objective,
        start,
        likelihood.derivatives,
        tolerance=1e-7,
        iterations=200,
        longest_step=_LONGEST_STEP,
    )
