"""The bootstrap of a linear regression's coefficients (Fung et al., section 5.3.1)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.limits import check
from microreserve.data.table import announce
from microreserve.distributions import Observations
from microreserve.errors import FitError, InputError
from microreserve.families import Fit
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.seeds import seeded
from microreserve.nn.inference import natural_units
from microreserve.nn.law import ConditionalLaw
from microreserve.parallel import map_jobs
from microreserve.progress import progress
from microreserve.regression.checks import Checks
from microreserve.regression.diagnostics import repeats
from microreserve.regression.observed import Observed
from microreserve.regression.replicas import RowLaws, recorded


def bootstrap_refits(
    law: ConditionalLaw,
    checks: Checks,
    observed: Observed,
    draws: int,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> list[Fit]:
    """Fits of the same linear law to new data.

    Targets are simulated from the fit, within each row's window and limit. Where the data do not
    say how another value would have been censored, rows are resampled instead.
    """
    if law.body_name == "network":
        raise InputError("A network has no coefficients to bootstrap: fit without hidden layers.")
    check_size(draws)
    seen, fit = checks.sample.seen, law.estimate
    designs = law.design.matrices(checks.sample.rows.frame, seen.weight.device)
    rows, weight = repeats(seen)
    parametric = seen.value.form == "points" or (observed.upper, observed.censored) == (None, None)
    remake = partial(simulated_like, checks.laws[rows], checks.sample.limit[rows], checks.day_start)
    if not parametric:
        announce(["The bootstrap resamples rows, as the data do not give each row's limit."])
    refit = partial(
        _refit,
        fit,
        replace(seen[rows], weight=weight),
        {driver: x[rows] for driver, x in designs.items()},
        remake if parametric else _resampled,
    )
    return run_refits(refit, checks.seed, draws, jobs, scheduler)


def check_size(draws: int, level: float = 0.95) -> None:
    """Refuse, before any refit, a bootstrap that could give no interval."""
    if draws < 2 or not 0 < level < 1:
        raise InputError("A bootstrap needs 2 draws or more, and a level between 0 and 1.")
    check("paths", draws, "The bootstrap")


def bootstrap_table(
    law: ConditionalLaw, checks: Checks, refits: list[Fit], level: float
) -> pd.DataFrame:
    """Each coefficient's standard error and percentile interval over the refits."""
    seen, fit = checks.sample.seen, law.estimate
    designs = law.design.matrices(checks.sample.rows.frame, seen.weight.device)
    flatten = LinearLikelihood(fit.family, seen, designs).flatten
    points = torch.stack([flatten(each.coefficients) for each in (fit, *refits)])
    table, unscale = natural_units(fit.family, law.design, points)
    estimate, *others = (points @ unscale.T).cpu().numpy()
    low, high = np.quantile(others, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return table.assign(estimate=estimate, std_error=np.std(others, 0, ddof=1), low=low, high=high)


def simulated_like(
    laws: RowLaws, limit: Tensor, day_start: float | None, seen: Observations
) -> Observations:
    return Observations.of(
        *recorded(laws.draw(seen.window), limit, day_start),
        window_lower=seen.window.lower,
        window_upper=seen.window.upper,
        weight=seen.weight,
        exposure=seen.exposure,
    )


def _resampled(seen: Observations) -> Observations:
    picks = torch.randint(len(seen), (len(seen),), device=seen.weight.device)
    return replace(seen, weight=seen.weight * picks.bincount(minlength=len(seen)))


def run_refits(
    refit: Callable[[int], Any], seed: int, draws: int, jobs: int, scheduler: str | None
) -> list[Any]:
    """What `refit` gives for so many seeds, less its failures, which are None and must be few."""
    seeds = np.random.SeedSequence(seed).generate_state(draws).tolist()
    with progress("Bootstrap", draws) as advance:
        found = map_jobs(refit, seeds, jobs=jobs, scheduler=scheduler, progress=advance)
    refits = [each for each in found if each is not None]
    if len(refits) < max(2, 0.8 * draws):
        raise FitError(f"Only {len(refits)} of {draws} bootstrap refits converged.")
    if len(refits) < draws:
        announce([f"{draws - len(refits)} of {draws} bootstrap refits failed, and are left out."])
    return refits


def _refit(
    fit: Fit,
    seen: Observations,
    designs: Mapping[str, Tensor],
    remake: Callable[[Observations], Observations],
    seed: int,
) -> Fit | None:
    """From the fitted coefficients, as in the paper; None if that fails."""
    with seeded(seed):
        try:
            again = fit.family.fit_from(remake(seen), designs, fit.coefficients)
        except (FitError, InputError):
            return None
    return again if again.converged else None
