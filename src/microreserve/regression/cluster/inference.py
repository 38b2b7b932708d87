"""The tables of a fitted cluster-weighted model, with standard errors; and its bootstrap."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.errors import FitError, InputError
from microreserve.families.regular import _LOOSE
from microreserve.fitters.seeds import seeded
from microreserve.nn.design import Design
from microreserve.nn.inference import natural_units, standard_errors
from microreserve.regression.bootstrap import check_size, run_refits, simulated_like
from microreserve.regression.checks import Checks
from microreserve.regression.cluster.covariates import Covariates
from microreserve.regression.cluster.em import climb
from microreserve.regression.cluster.likelihood import Joint, moved, slopes
from microreserve.regression.diagnostics import repeats
from microreserve.regression.observed import Observed


def estimate_tables(joint: Joint, design: Design, point: Tensor) -> tuple[pd.DataFrame, ...]:
    """The coefficients; and the shares with the law of the features.

    Standard errors come from the observed information of the whole mixture, so they allow for
    the doubt about which cluster each row is in.
    """
    free, hessian = joint.free(point), joint.hessian(point)

    def estimates(figures: Callable[[Tensor], Tensor]) -> tuple[np.ndarray, np.ndarray]:
        estimate = figures(point).flatten().cpu().numpy()
        still = point.new_zeros(len(estimate), len(hessian))
        moves = slopes(lambda change: figures(moved(point, free, change)).flatten(1), still)
        return estimate, standard_errors(hessian, moves).cpu().numpy()

    names, unscale = natural_units(joint.family, design, point)
    estimate, error = estimates(lambda x: joint.split(x)[1] @ unscale.T)
    # As for a plain regression, a boundary shows as an error beyond all use on the link's scale.
    loose = _LOOSE * (_units(joint, point) @ unscale.abs().T).flatten().cpu().numpy()
    error = np.where(error > loose, math.inf, error)
    z = np.where(np.isinf(error), math.nan, estimate / error)
    tests = {"z": z, "p_value": [math.erfc(abs(each) / math.sqrt(2)) for each in z]}
    coefficients = _each_cluster(names, len(point), estimate=estimate, std_error=error, **tests)
    names = pd.DataFrame(_feature_names(joint.covariates), columns=["feature", "quantity"])
    estimate, error = estimates(lambda x: _feature_figures(joint.covariates, joint.split(x)[0]))
    return coefficients, _each_cluster(names, len(point), estimate=estimate, std_error=error)


def _units(joint: Joint, point: Tensor) -> Tensor:
    """The size of a large change in each coefficient of each cluster."""
    family: Any = getattr(joint.family, "base", joint.family)
    responses = joint.responses
    units = family.units(responses.outputs(responses.predictors(joint.split(point)[1])))
    ones = point.new_ones(len(point), 1, 1)
    each = [units.get(o.name, ones).mean(1) for o in joint.family.outputs for _ in range(o.size)]
    return torch.cat([x.expand(-1, n) for x, n in zip(each, responses.widths, strict=True)], 1)


def _each_cluster(names: pd.DataFrame, count: int, **figures: Any) -> pd.DataFrame:
    columns = {key: column.tolist() * count for key, column in names.items()} | figures
    return pd.DataFrame({"cluster": np.repeat(range(1, count + 1), len(names)), **columns})


def _feature_names(covariates: Covariates) -> list[tuple[str, str]]:
    names = [f"log {x}" if x in covariates.lognormal else x for x in covariates.names]
    return [
        ("(cluster)", "share"),
        *((name, quantity) for quantity in ("mean", "deviation") for name in names),
        *((first, f"correlation with {second}") for first, second in combinations(names, 2)),
        *((x.name, f"share of {level}") for x in covariates.categorical for level in x.levels),
    ]


def _feature_figures(covariates: Covariates, parameters: Tensor) -> Tensor:
    """[..., clusters, figures], in the features' own units and the order of `_feature_names`."""
    share, mean, root, chances = covariates.unpack(parameters)
    centre, scale = mean.new_tensor(covariates.centre), mean.new_tensor(covariates.scale)
    factor = torch.linalg.solve_triangular(root, torch.diag(torch.ones_like(scale)), upper=False)
    deviation = factor.norm(dim=-1)
    correlation = factor @ factor.mT / deviation[..., None] / deviation[..., None, :]
    first, second = torch.triu_indices(len(scale), len(scale), 1, device=mean.device)
    numbers = centre + mean * scale, deviation * scale, correlation[..., first, second]
    return torch.cat([share.exp(), *numbers, *(each.exp() for each in chances)], -1)


def bootstrap_table(
    joint: Joint,
    design: Design,
    point: Tensor,
    checks: Checks,
    observed: Observed,
    draws: int,
    level: float,
    jobs: int,
    scheduler: str | None,
) -> pd.DataFrame:
    """Refits to resampled rows, with targets simulated from the fit where their limits allow."""
    check_size(draws, level)
    simulated = joint.seen.value.form == "points" or observed.upper is observed.censored is None
    rows, weight = repeats(joint.seen)
    joint = replace(joint[rows], seen=replace(joint.seen[rows], weight=weight))
    limit = checks.sample.limit[checks.sample.seen.weight > 0][rows]
    refit = partial(_refit, joint, point, limit if simulated else None, checks.day_start)
    refits = run_refits(refit, checks.seed, draws, jobs, scheduler)
    names, unscale = natural_units(joint.family, design, point)
    coefficients = joint.split(torch.stack([point, *refits]))[1] @ unscale.T
    estimate, *others = coefficients.flatten(1).cpu().numpy()
    low, high = np.quantile(others, [(1 - level) / 2, (1 + level) / 2], axis=0)
    error = np.std(others, 0, ddof=1)
    return _each_cluster(names, len(point), estimate=estimate, std_error=error, low=low, high=high)


def _refit(
    joint: Joint, point: Tensor, limit: Tensor | None, day_start: float | None, seed: int
) -> Tensor | None:
    """From the fit itself, so that each cluster keeps its number; None if that fails."""
    with seeded(seed):
        picks = torch.randint(len(joint.seen), (len(joint.seen),), device=point.device)
        again = joint[picks]
        try:
            if limit is not None:
                seen = simulated_like(again.laws(point), limit[picks], day_start, again.seen)
                again = replace(again, seen=seen)
            ascent = climb(again, point)
        except (FitError, InputError):
            return None
    return ascent.point if ascent.converged and not again.faults(ascent.point[None])[0] else None
