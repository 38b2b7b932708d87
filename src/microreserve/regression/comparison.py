"""Several families, or several regressions, ranked on the same rows."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.table import announce
from microreserve.distributions import log_likelihood
from microreserve.errors import FitError, InputError, MicroreserveWarning, setting, unknown
from microreserve.families import Family, get_family
from microreserve.families.point_masses import with_point_masses
from microreserve.fitters.seeds import own_stream
from microreserve.nn.inference import CRITERIA
from microreserve.parallel import map_jobs
from microreserve.progress import progress
from microreserve.regression.model import Regression
from microreserve.regression.observed import Observed, Rows

Candidate = str | Family | Regression
_FIGURES = ["body", "n_parameters", "log_likelihood", "deviance", "aic", "bic", "converged"]
_OF_POSTERIORS = ["waic", "dic", "complete_dic", "rmse"]


def compare(
    models: Sequence[Candidate] | Mapping[str, Candidate],
    table: Any,
    target: str,
    *,
    criterion: str = "aic",
    held_out: Any = None,
    jobs: int = 1,
    scheduler: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each of the `models` to the `target` column of `table`, and rank them, the best first.

    A model is a family, its name, or a `Regression`. `options` are those of `Regression.fit`, and
    settings of `Regression` for the families. `held_out` is a table, or a share of the rows; with
    it, the ranking is by log-likelihood there. A fit that fails comes last, with the reason.
    The `criterion` is "aic" or "bic"; for Bayesian models also "waic", "dic" or "complete_dic".
    `jobs` processes, or the Dask cluster at `scheduler`, share the fits.

    >>> frame = pd.DataFrame({"paid": np.random.default_rng(0).lognormal(size=200)})
    >>> compare(["exponential", "lognormal"], frame, "paid")["model"].tolist()
    ['lognormal', 'exponential']
    """
    settings = {key: options.pop(key) for key in Regression().get_params() if key in options}
    named, observed = _named(models, settings), Observed.of(target, **options)
    sampled = _OF_POSTERIORS * all(x.kind == "bayesian-regression" for x in named.values())
    if criterion not in (known := [*CRITERIA, *sampled[:3]]):
        raise unknown("criterion", criterion, known)
    rows = _common(Rows.of(table, observed.columns), observed, list(named.values()))
    if isinstance(held_out, int | float):
        rows, held_out = _split(rows, held_out, settings.get("seed", 0))
    elif held_out is not None:
        held_out = _common(Rows.of(held_out, observed.columns), observed, list(named.values()))
    _share_zero(rows, observed, list(named.values()))
    job = partial(_try, rows, held_out, observed)
    with progress("Comparing", len(named)) as advance:
        found = map_jobs(job, named.values(), jobs=jobs, scheduler=scheduler, progress=advance)
    fitted = [each for each in found if "atoms" in each]
    if not fitted:
        raise InputError(f"No model could be fitted. {found[0]['notes']}")
    if len({each.pop("atoms") for each in fitted}) > 1:
        raise InputError(
            "These likelihoods cannot be compared: some models give a value a probability where "
            "others give it a density. Give all the same point masses, and keep counts apart "
            f"(or pass {setting('whole_days', True)})."
        )
    if held_out is not None:
        best = max(fitted, key=lambda each: each["held_out"])["rows"]
        for each in fitted:
            gaps = each.pop("rows") - best
            finite = np.isfinite(gaps).all()
            each["gap_error"] = gaps.std() / math.sqrt(len(gaps)) if finite else math.nan
    ranking = pd.DataFrame(found).assign(model=list(named))
    key = criterion if held_out is None else "held_out"
    ranking = ranking.sort_values(key, ascending=held_out is None, kind="stable", ignore_index=True)
    ranking["gap"] = (ranking[key] - ranking[key].iloc[0]).abs()
    if noted := ranking.loc[ranking["notes"] != "", "model"].tolist():
        announce([f'Read the "notes" of the comparison on {", ".join(noted)}.'])
    scores = ["gap"] if held_out is None else ["held_out", "gap", "gap_error"]
    return ranking[["model", *_FIGURES, *sampled, *scores, "notes"]]


def _named(
    models: Sequence[Candidate] | Mapping[str, Candidate], settings: dict[str, Any]
) -> dict[str, Regression]:
    """A fresh regression for each model, under a name of its own."""
    models = [models] if isinstance(models, str) else models
    pairs = models.items() if isinstance(models, Mapping) else [("", each) for each in models]
    named: dict[str, Regression] = {}
    for name, each in pairs:
        if not isinstance(each, Regression):
            each = Regression(**{**settings, "family": each})
        if each.kind == "cluster":
            raise InputError("A cluster model's likelihood includes its features: rank it apart.")
        model = type(each)(**each.get_params())
        model.family = get_family(model.family)  # so that no worker has to know the name
        name = name or model.family.name
        named[f"{name} ({len(named) + 1})" if name in named else name] = model
    if not named:
        raise InputError("Name at least one model to compare.")
    return named


def _common(rows: Rows, observed: Observed, models: list[Regression]) -> Rows:
    """The rows that no model sets aside."""
    for model in models:
        sample = observed.read(rows, model._plan().family)
        announce(sample.notes)
        rows = sample.rows
    return rows


def _share_zero(rows: Rows, observed: Observed, models: list[Regression]) -> None:
    """If one family needs a point mass at 0, every model gets one."""
    families = [model._plan().family for model in models]
    seen = observed.read(rows, families[0]).seen
    if any(with_point_masses(each, seen) is not each for each in families):
        for model in models:
            model.point_masses = [0.0, *model._plan().masses]


def _split(rows: Rows, share: float, seed: int) -> tuple[Rows, Rows]:
    count = len(rows.frame)
    held = own_stream(seed).permutation(count) < share * count
    if not 0 < share < 1 or held.all():
        raise InputError(f"held_out must be a table, or a share between 0 and 1, not {share}.")
    return rows[~held], rows[held]


def _try(
    rows: Rows, held_out: Rows | None, observed: Observed, model: Regression
) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=MicroreserveWarning):
        try:
            model.fit(rows, **vars(replace(observed, strict=True)))
        except (FitError, InputError) as error:
            return {"converged": False, "notes": str(error)}
        checks = model._checked(rows)
        value = checks.sample.seen.value
        atoms = checks.laws.law.log_atom(value.lower).isfinite() & (value.lower == value.upper)
        found = {key: model.summary().get(key, math.nan) for key in _FIGURES + _OF_POSTERIORS}
        found |= {"atoms": atoms.cpu().numpy().tobytes(), "notes": " ".join(model.warnings_)}
        if held_out is not None:
            checks = model._checked(held_out)
            each = log_likelihood(checks.laws.law, checks.sample.seen).cpu().numpy()
            found["rows"] = each / checks.weight.mean()
            found["held_out"] = float(found["rows"].mean())
    return found
