"""The part of a page that sets any fitted law beside its data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from microreserve.regression.checks import Checks
from microreserve.report import regression_plots as plots
from microreserve.report.blocks import Block, Heading, Plot, Table, Text

MOST_PLOTS = 12  # of features; the table has them all
_POWERS = (0.0, 0.2, 0.5, 1.0)


def check_blocks(
    checks: Checks, features: Sequence[str], target: str, draws: int = 0, level: float = 0.95
) -> tuple[list[Block], dict[str, pd.DataFrame]]:
    """The sections on fit, tail and features; and their tables, by the name of their file.

    With `draws`, the tail index gets a parametric bootstrap. `level` is its intervals' chance.
    """
    tables = {"goodness_of_fit": checks.tests()}
    blocks: list[Block] = [
        Heading("Fit"),
        Plot(
            plots.body_plots(checks, target),
            "The model's values are simulated for the same rows, within their windows and limits.",
        ),
        Plot(
            plots.residual_plots(checks),
            "Quantile residuals are standard normal if the model is right, whatever the censoring "
            "and truncation. Each point should then be in the shaded band 95 times in 100.",
        ),
        Table(
            tables["goodness_of_fit"],
            "A small p-value tells against the model. On the rows of the fit, they are too high.",
            {"p_value": "{:.3g}"},
        ),
    ]
    if checks.actual.min() >= 0 and len(np.unique(checks.actual)) > 20:
        blocks += _tail(checks, target, tables, draws, level)
    by = {name: checks.actual_expected(name) for name in features}
    if by:
        joined = pd.concat(by, names=["feature"]).reset_index(0).reset_index(drop=True)
        tables["actual_expected"] = joined
        blocks += [
            Heading("Features"),
            Text(
                "Dots are the data's quantiles and lines the model's; the shade is where a dot "
                "should fall 95 times in 100. The other features vary as they do in the data."
            ),
            *(
                Plot(plots.feature_plots(checks, name, target, by[name]))
                for name in list(by)[:MOST_PLOTS]
            ),
            Table(joined, "Actual against expected means.", {"ratio": "{:.3f}"}),
        ]
    return blocks, tables


def _tail(
    checks: Checks, target: str, tables: dict[str, pd.DataFrame], draws: int, level: float
) -> list[Block]:
    family = getattr(checks.laws.family, "base", checks.laws.family)
    unit = getattr(family, "unit", None) or float(np.median(checks.actual[checks.actual > 0])) / 10
    blocks: list[Block] = [
        Heading("Tail"),
        Plot(
            plots.tail_plots(checks, target, unit, _POWERS),
            f"On the right, the largest values y as ((1 + y / {unit:.4g})^power - 1) / power. The "
            "straightest line gives the power: 1 for an exponential tail, 0 for a Pareto one.",
        ),
    ]
    if len(index := checks.right_tail(draws, level)):
        tables["right_tail_index"] = index
        caption = (
            f"Wang's right-tail index, with a {level:.0%} bootstrap interval: 1 for the "
            "exponential law, more for a heavier tail. A sample understates a "
            "heavy tail's index."
        )
        if draws:
            caption += (
                " If the data's index is outside the samples' interval, the tail is misfitted."
            )
        blocks.append(Table(index, caption))
    return blocks
