"""Draws from the posterior of any linear body, and the scores of a model that follow from them."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from microreserve.distributions import Observations, log_likelihood
from microreserve.errors import FitError
from microreserve.families import Fit
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters import nuts
from microreserve.fitters.newton import newton
from microreserve.regression.bayes.groups import grouped, log_membership

_INTERCEPT_SPREAD, _SHAPE_SPREAD = 10.0, 2.5
BATCH, _MOST_BATCHES = 500, 6  # draws of each chain
_SCORED_DRAWS = 1000


def normal_prior(likelihood: LinearLikelihood, slope_prior: float) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each coefficient, on standardised features.

    Intercepts are centred on the family's rough start, so that the currency does not matter.
    """
    family = likelihood.family
    start = family.start(likelihood.seen)
    base = getattr(family, "base", family)
    units = base.units(start)
    means, spreads = {}, {}
    for output, width in zip(family.outputs, likelihood.widths, strict=True):
        centre = start[output.name].mean().expand(1, output.size)
        shape = output.driver in ("dispersion", "shape") and output.size == 1
        spread = centre.new_full((width, output.size), slope_prior)
        spread[0] = _SHAPE_SPREAD if shape else _INTERCEPT_SPREAD
        means[output.name], spreads[output.name] = centre, spread * units.get(output.name, 1.0)
    return likelihood.flatten(means), likelihood.flatten(spreads)


class Sampled(NamedTuple):
    """Coefficients [chains, draws, size], their diagnostics, and sentences on any doubts."""

    draws: Tensor
    figures: dict[str, float]
    notes: list[str]


def _scaled(
    likelihood: LinearLikelihood, fit: Fit, mean: Tensor, spread: Tensor
) -> tuple[nuts.Slope, nuts.Laplace]:
    """The posterior in units of the prior, and its normal approximation at the mode near `fit`."""
    identity = torch.diag(torch.ones_like(mean))

    def density(scaled: Tensor) -> Tensor:
        return likelihood.objective(mean + spread * scaled) - scaled @ scaled / 2

    def derivatives(scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, hessian = likelihood.derivatives(mean + spread * scaled)
        bend = hessian * spread * spread[:, None] - identity
        return value - scaled @ scaled / 2, gradient * spread - scaled, bend

    start = (likelihood.flatten(fit.coefficients) - mean) / spread
    mode = newton(density, start, derivatives, tolerance=1e-4, longest_step=1.0).point
    if not (hessian := derivatives(mode)[2]).isfinite().all():
        raise FitError("The posterior has no finite curvature at its mode.")
    curvature, axes = torch.linalg.eigh(-hessian)
    guess = nuts.Laplace(mode, axes / curvature.clamp(min=1).sqrt())
    return nuts.slope_of(lambda scaled: -density(scaled)), guess


def draw_coefficients(
    likelihood: LinearLikelihood,
    fit: Fit,
    slope_prior: float,
    draws: int | None,
    warmup: int,
    chains: int,
) -> Sampled:
    """NUTS, with torch's global random state. Without `draws`, until the chains can be trusted."""
    mean, spread = normal_prior(likelihood, slope_prior)
    slope, guess = _scaled(likelihood, fit, mean, spread)
    if (draws or BATCH) >= BATCH:
        # A likelihood that branches on its values cannot be recorded, and runs as it is.
        with suppress(RuntimeError):
            slope = nuts.traced(slope, guess.centre)
    runs = nuts.growing_posterior(slope, guess, draws=draws or BATCH, warmup=warmup, chains=chains)
    for run in islice(runs, 1 if draws else _MOST_BATCHES):
        found, crossings = _in_order(likelihood, mean + spread * run.draws)
        r_hat, size = nuts.convergence(found.cpu())
        figures = {"r_hat": float(r_hat.max()), "effective_sample_size": float(size.min())}
        if figures["r_hat"] < 1.01 and figures["effective_sample_size"] >= 400:
            break
    count = chains * found.shape[1]
    figures |= {"draws": count, "divergences": run.divergences}
    notes = nuts.doubts(figures | {"worst_r_hat": figures["r_hat"]}, "the worst coefficient", count)
    if crossings > 0.01:
        notes.append(
            f"The groups' intercepts change places in {crossings:.0%} of the draws, so they do not "
            "tell the groups apart. Predictions and WAIC stand; the figures of single groups, the "
            "residuals and DIC do not. Try fewer groups."
        )
    return Sampled(found, figures, notes)


def _in_order(likelihood: LinearLikelihood, draws: Tensor) -> tuple[Tensor, float]:
    """The draws with any groups sorted, and the share that was not in the commonest order.

    The posterior is the same under any order, so this is to sample with ordered intercepts.
    """
    if not (groups := grouped(likelihood.family)):
        return draws, 0.0
    each = [likelihood.unflatten(point) for point in draws.flatten(0, 1)]
    ordered = torch.stack([likelihood.flatten({**x, **groups.ordered(x)}) for x in each])
    orders = Counter(tuple(x["mean"][0].argsort().tolist()) for x in each)
    return ordered.view_as(draws), 1 - max(orders.values()) / len(each)


def thinned(draws: Tensor, count: int) -> Tensor:
    """At most `count` of [chains, draws, size], spread evenly over all chains."""
    flat = draws.flatten(0, 1)
    return flat[:: math.ceil(len(flat) / count)]


def each_draw(likelihood: LinearLikelihood, draws: Tensor) -> Iterator[dict[str, Tensor]]:
    """The outputs of the rows at each of the draws that scores are taken from."""
    for point in thinned(draws, _SCORED_DRAWS):
        yield likelihood.outputs(likelihood.unflatten(point))


def scores(likelihood: LinearLikelihood, draws: Tensor) -> dict[str, float]:
    """WAIC, DIC, the complete-data DIC (Dong and Chan, eq. 23) and, on exact values, the RMSE.

    Eq. 23 has a draw of each row's group, where this takes the chance of each: the same figure
    with less noise. Sums are kept as the draws pass, so memory does not grow with them.
    """
    family, weight = likelihood.family, likelihood.seen.weight
    seen = replace(likelihood.seen, weight=(weight > 0).to(weight))
    centre = likelihood.outputs(likelihood.unflatten(draws.mean((0, 1))))
    at_mean = log_likelihood(family.distribution(centre, seen.exposure), seen)
    sums: dict[str, Tensor] = {}
    fitted, count = torch.full_like(weight, -math.inf), 0
    for outputs in each_draw(likelihood, draws):
        law = family.distribution(outputs, seen.exposure)
        gap = log_likelihood(law, seen) - at_mean
        terms = {"gap": gap, "square": gap**2, "mean": law.mean}
        if groups := grouped(family):
            chances = log_membership(family, outputs, seen).exp()
            terms |= {"chances": chances, "entropy": torch.special.entr(chances).sum(-1)}
            terms["given_group"] = (chances * groups.distribution(outputs).components[0].mean).sum(
                -1
            )
        sums = {name: sums.get(name, 0) + term for name, term in terms.items()}
        fitted, count = torch.logaddexp(fitted, gap), count + 1
    mean = {name: total / count for name, total in sums.items()}
    variance = (mean["square"] - mean["gap"] ** 2) * count / (count - 1)
    rows = {
        "waic": -2 * (at_mean + fitted - math.log(count) - variance),
        "dic": -2 * at_mean - 4 * mean["gap"],
        "effective_parameters": -2 * mean["gap"],
    }
    rows["complete_dic"] = rows["dic"]
    if "chances" in mean:
        logs = torch.where(mean["chances"] > 0, log_membership(family, centre, seen), 0)
        rows["complete_dic"] = (
            rows["dic"] + 4 * mean["entropy"] + 2 * (mean["chances"] * logs).sum(-1)
        )
    found = {name: float(weight @ values) for name, values in rows.items()}
    if (seen.value.form, seen.window.form) == ("points", "everything"):
        found["rmse"] = _rmse(mean["mean"], likelihood.seen)
        if family is grouped(family):
            found["rmse_given_group"] = _rmse(mean["given_group"], likelihood.seen)
    return found


def _rmse(means: Tensor, seen: Observations) -> float:
    squares = torch.where(seen.weight > 0, (seen.value.lower - means) ** 2, 0)
    return math.sqrt(seen.weight @ squares / seen.weight.sum())
