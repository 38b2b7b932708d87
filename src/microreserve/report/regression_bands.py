"""Fitted quantiles against each feature, with bootstrap bands (Fung et al., figure 5)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from microreserve.families import Fit
from microreserve.nn import ConditionalLaw
from microreserve.report.blocks import Block, Heading, Plot
from microreserve.report.regression_plots import LEVELS
from microreserve.report.style import BLUE, GREEN, ORANGE, new_figure

_POINTS = 9  # of a number, from its 1st to its 99th percentile; or the commonest levels
_MOST_FEATURES = 12


def quantile_bands(
    law: ConditionalLaw, refits: Sequence[Fit], frame: pd.DataFrame, level: float
) -> pd.DataFrame:
    """The quantiles of a typical row as one feature varies, and their intervals over the refits.

    The typical row has the median of each number and the commonest level of each category.
    """
    labelled = {each.name for encoder in law.encoders for each in encoder.categorical}
    grids = {name: _grid(frame[name].dropna(), name in labelled) for name in law.features}
    typical = {name: x[0 if name in labelled else len(x) // 2] for name, x in grids.items()}
    shown = [(name, value) for name in law.features[:_MOST_FEATURES] for value in grids[name]]
    rows = pd.DataFrame([typical | {name: value} for name, value in shown])
    with torch.no_grad():
        each = [ConditionalLaw.of(fit, law.design).outputs(rows) for fit in (law.estimate, *refits)]
        stacked = {
            key: torch.stack([x[key].expand(len(rows), -1) for x in each]) for key in each[0]
        }
        laws = law.family.distribution(stacked)
        found = laws.icdf(laws.tensor(LEVELS)[:, None, None]).cpu().numpy()
    low, high = np.quantile(found[:, 1:], [(1 - level) / 2, (1 + level) / 2], axis=1)
    table = pd.DataFrame(shown, columns=["feature", "value"], dtype=object)
    table = table.merge(pd.Series(LEVELS, name="quantile"), how="cross")
    table = table.assign(fitted=found[:, 0].T.ravel(), low=low.T.ravel(), high=high.T.ravel())
    return table.drop_duplicates(ignore_index=True)


def _grid(column: pd.Series, labelled: bool) -> list[Any]:
    """The commonest levels; or a number's quantiles, with the median in the middle."""
    if labelled:
        return column.value_counts().index[:_POINTS].tolist()
    return column.quantile(np.linspace(0.01, 0.99, _POINTS), interpolation="nearest").tolist()


def band_blocks(bands: pd.DataFrame, target: str, level: float) -> list[Block]:
    """A panel for each feature."""
    features = bands.groupby("feature", sort=False)
    columns = min(len(features), 3)
    figure, panels = new_figure(-(-len(features) // columns), columns, height=3, squeeze=False)
    for axes, (name, table) in zip(panels.flat, features, strict=False):
        curves = table.groupby("quantile")
        for colour, (quantile, curve) in zip((BLUE, GREEN, ORANGE), curves, strict=True):
            values, label = curve["value"].tolist(), f"{quantile:.0%}"
            if pd.Series(values).dtype.kind in "fiM" and len(values) > 2:
                axes.fill_between(
                    values, curve["low"], curve["high"], color=colour, alpha=0.2, lw=0
                )
                axes.plot(values, curve["fitted"], color=colour, label=label)
            else:
                places = range(len(values))
                axes.vlines(places, curve["low"], curve["high"], color=colour, alpha=0.25, lw=9)
                axes.plot(places, curve["fitted"], "_", color=colour, label=label, ms=12, mew=2)
                axes.set_xticks(places, [str(x)[:16] for x in values], rotation=30, ha="right")
                axes.margins(x=0.25)
        axes.set(xlabel=name)
    for axes in panels.flat[len(features) :]:
        axes.set_visible(False)
    panels[0, 0].set(ylabel=target)
    panels[0, 0].legend(title="Quantile")
    caption = (
        "The quantiles of a typical row, from the ground up, as one feature varies and the others "
        f"stay at their median or commonest level. The shade is a {level:.0%} bootstrap interval."
    )
    return [Heading("Effects"), Plot(figure, caption)]
