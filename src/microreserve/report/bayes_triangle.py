"""What a page shows of a Bayesian triangle model: why it left Chain Ladder, and its chains."""

import math

import pandas as pd
from matplotlib.figure import Figure

from microreserve.report.blocks import Block, Plot, Table
from microreserve.report.style import new_figure

_MEANINGS = {
    "Chain Ladder": "Volume-weighted factors on the paid values",
    "smoothed factors": "Noisy factors lean on a curve, and stray cells count less",
    "credibility": "A young origin leans on the level of its neighbours",
    "speed of settlement": "Recent origins pay sooner, or later, than old ones",
    "calendar": "The last diagonal's price level goes on",
    "case reserves": "They are higher, or lower, than usual at their strength",
    "simulation": "Uncertain future prices compound, and the paths are a sample",
}
_EFFECTS = r"^(?:factor|alpha|beta) "  # there is one for each origin or development
_ACROSS = 3


def attribution_table(attribution: pd.DataFrame, explained: bool = True) -> Table:
    """`BayesianGB2.attribution`, with each change as a share of Chain Ladder's reserve too."""
    ladder = attribution["reserve"].iloc[0]
    table = attribution.assign(share=attribution["change"] / (abs(ladder) or math.nan))
    table = table[["part", "change", "share", "reserve"]]
    if not explained:
        return Table(table, formats={"share": "{:+.1%}"})
    caption = "Each part is switched on in turn. The share is of Chain Ladder's reserve."
    return Table(table.assign(meaning=table["part"].map(_MEANINGS)), caption, {"share": "{:+.1%}"})


def trace_block(trace: pd.DataFrame) -> Block:
    """`BayesianGB2.trace`, for the parameters that all cells share, and the first other one."""
    effects = trace.columns.str.contains(_EFFECTS)
    shown = trace[[*trace.columns[~effects], *trace.columns[effects][:1]]]
    caption = "A colour for each chain. They should cover the same band, with no trend."
    return Plot(_trace_plot(shown), caption)


def _trace_plot(trace: pd.DataFrame) -> Figure:
    rows = math.ceil(trace.shape[1] / _ACROSS)
    figure, grid = new_figure(rows, _ACROSS, height=1.8, squeeze=False)
    for axes, (name, values) in zip(grid.flat, trace.items(), strict=False):
        axes.plot(values.unstack("chain"), linewidth=0.5, alpha=0.7, rasterized=True)
        skewed = 0 < 30 * values.min() < values.max()
        axes.set(title=name, xlabel="Draw", yscale="log" if skewed else "linear")
    for axes in grid.flat[trace.shape[1] :]:
        axes.remove()
    return figure
