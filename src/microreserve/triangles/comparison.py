"""Dong and Chan's models, and any fitted methods side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from microreserve.triangles.base import TriangleModel, diagonal_ratio

# The arguments of BayesianGB2 for each model of the paper's table 2.
PAPER_MODELS: dict[str, dict[str, Any]] = {
    "generalised t, ANOVA": {"model": "anova", "errors": "generalized-t"},
    "gamma, ANOVA": {"model": "anova", "errors": "gamma"},
    "GB2, ANOVA": {"model": "anova"},
    "GB2, threshold": {"model": "threshold"},
    "GB2, threshold, separate shapes": {"model": "threshold", "shapes": "separate"},
    "GB2, state space": {"model": "state-space"},
    "GB2, state-space threshold": {"model": "state-space-threshold"},
    "GB2, state-space threshold, separate shapes": {
        "model": "state-space-threshold",
        "shapes": "separate",
    },
}


def ranking(models: Mapping[str, TriangleModel], level: float = 0.9) -> pd.DataFrame:
    """Each method's total reserve and criteria; those with a DIC come first, the lowest on top.

    The conditional model gets no DIC or WAIC here: its likelihood leaves out the first column.
    """
    rows = []
    for name, model in models.items():
        row = {"model": name, **model.total(level=level).iloc[2:], "r": diagonal_ratio(model)}
        if getattr(model, "model", None) != "conditional":
            row |= getattr(model, "criteria_", {})
        rows.append(row | getattr(model, "diagnostics_", {}))
    table = pd.DataFrame(rows)
    return table.sort_values("dic", kind="stable", ignore_index=True) if "dic" in table else table
