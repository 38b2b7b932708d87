"""The choice by BIC of the number of clusters, and of the features to transform (section 1.1.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import pandas as pd
from torch import Tensor

from microreserve.errors import FitError, setting, worded
from microreserve.fitters.ascent import Ascent
from microreserve.nn.inference import criteria
from microreserve.progress import progress
from microreserve.regression.cluster.em import fit_clusters
from microreserve.regression.cluster.likelihood import Joint

_COLUMNS = ["components", "lognormal", "n_parameters", "log_likelihood", "aic", "bic", "converged"]


@dataclass(frozen=True)
class Choice:
    """The best model, a table of all that were tried, and what is to be told of them."""

    joint: Joint
    ascent: Ascent
    table: pd.DataFrame
    notes: list[str]


def transforms(named: Sequence[str]) -> list[tuple[str, ...]]:
    """The sets of features to try as lognormal: all that are named, all but one, and none."""
    fewer = (tuple(name for name in named if name != left) for left in named)
    return list(dict.fromkeys([tuple(named), *fewer, ()]))


def choose(
    joints: Sequence[Joint], pooled: Tensor, counts: Sequence[int], starts: int, seed: int
) -> Choice:
    """Fit each model with each number of clusters, and keep the one with the lowest BIC."""
    rows: list[dict[str, Any]] = []
    fits = []
    with progress("Clusters", len(joints) * len(counts)) as advance:
        for joint, count in product(joints, counts):
            row = {"components": count, "lognormal": ", ".join(joint.covariates.lognormal)}
            try:
                ascent = fit_clusters(joint, pooled, count, starts, seed)
            except FitError as error:
                row |= {"converged": False, "notes": str(error)}
            else:
                total, size = float(joint.log_likelihood(ascent.point)), joint.size(ascent.point)
                scores = criteria(total, size, float(joint.seen.weight.sum()))
                row |= {"n_parameters": size, "log_likelihood": total, **scores}
                row |= {"converged": ascent.converged, "notes": ""}
                fits.append((scores["bic"], joint, ascent))
            rows.append(row)
            advance()
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "notes"])
    if not fits:
        raise FitError(_refusal(rows[0]))
    _, joint, ascent = min(fits, key=lambda each: each[0])
    count, logged = len(ascent.point), joint.covariates.lognormal
    notes = [
        _refusal(row)
        for row in rows
        if row["notes"] and (row["components"], row["lognormal"]) == (count + 1, ", ".join(logged))
    ]
    if len(counts) > 1 and count == max(counts):
        most = setting("max_components")
        notes.append(f"BIC is lowest at {count} clusters, the most tried: raise {most}.")
    if plain := [f'"{name}"' for name in joints[0].covariates.lognormal if name not in logged]:
        keep = worded("choose_transform=False", "--set choose_transform=false")
        notes.append(
            f"BIC prefers a Gaussian law to a lognormal one for {', '.join(plain)}, so that is "
            f"used. To keep the lognormal, pass {keep}."
        )
    table["gap"] = table["bic"] - table["bic"].min()
    table = table.sort_values("bic", kind="stable", ignore_index=True)
    return Choice(joint, ascent, table[[*_COLUMNS, "gap", "notes"]], notes)


def _refusal(row: dict[str, Any]) -> str:
    fault, mend = row["notes"].rstrip("."), "Try fewer clusters or features, or more starts."
    if "one value of the target" in fault:
        masses = setting("point_masses", flag="--set family.point_masses")
        mend = f"If that is a fixed settlement, name it in {masses}."
    elif "one value of" in fault:
        mend = f"Make that feature categorical, or pass {setting('covariance', 'shared')}."
    return f"No start gave a sound fit with {row['components']} clusters: {fault}. {mend}"
