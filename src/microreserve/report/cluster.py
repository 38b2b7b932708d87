"""What `cluster` shows of a cluster-weighted model."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microreserve.regression.checks import Checks
from microreserve.regression.cluster import ClusterWeighted
from microreserve.report.blocks import Block, Heading, Plot, Table, Text
from microreserve.report.regression import _FORMATS, _SCORES
from microreserve.report.regression_plots import _scale
from microreserve.report.style import PALETTE, new_figure

_MOST_DOTS, _MOST_PANELS = 4000, 6


def cluster_blocks(
    model: ClusterWeighted,
    coefficients: pd.DataFrame,
    checks: Checks,
    membership: pd.DataFrame,
    level: float,
) -> tuple[list[Block], list[Block]]:
    """The sections on the clusters and on their choice, for the page and for the terminal."""
    caption = "On the scale of each output's link, for one unit of each feature."
    if "low" in coefficients:
        caption += f" Low and high bound a {level:.0%} bootstrap interval."
    features = model.covariates_[model.covariates_["feature"] != "(cluster)"]
    wide = features.pivot_table("estimate", ["feature", "quantity"], "cluster", sort=False)
    page: list[Block] = [
        Heading("Clusters"),
        Text("The scores above are of the features and the target together."),
        Table(
            model.components_,
            "Certainty is the average chance that the model gives a cluster's own rows of being "
            "in it: 1 if the cluster stands apart.",
        ),
        Plot(
            _scatter(model, checks, membership), "Each row in the colour of its likeliest cluster."
        ),
    ]
    if len(wide):
        law = "The features in each cluster; covariates.csv has the standard errors."
        wide = wide.add_prefix("cluster ")
        page.append(Table(wide, law, dict.fromkeys(wide, "{:,.5g}")))
    page += [Heading("Regressions"), Table(coefficients, caption, _FORMATS)]
    terminal: list[Block] = [Table(model.components_), Table(coefficients, formats=_FORMATS)]
    if len(tried := model.selection_) > 1:
        tried = tried.assign(lognormal=tried["lognormal"].replace("", "(none)"))
        formats = _SCORES | {"n_parameters": "{:,.0f}", "gap": "{:,.1f}"}
        page += [
            Heading("Choice"),
            Plot(_criteria(tried)),
            Table(tried, "The best first. The gap is to the best, in BIC.", formats),
        ]
        brief = tried[["components", "lognormal", "log_likelihood", "bic", "gap"]].head(5)
        terminal.append(Table(brief, "The best models by BIC.", formats))
    return page, terminal


def _scatter(model: ClusterWeighted, checks: Checks, membership: pd.DataFrame) -> Figure:
    """The target against each number; without any, against the order of the rows."""
    covariates, frame = model._body.covariates, checks.sample.rows.frame
    columns = {name: frame[name].to_numpy() for name in covariates.names[:_MOST_PANELS]}
    columns = columns or {"Row": np.arange(len(frame))}
    across = min(len(columns), 2)
    figure, panels = new_figure(math.ceil(len(columns) / across), across, squeeze=False)
    shown = np.random.default_rng(0).permutation(len(frame))[:_MOST_DOTS]
    clusters = membership["cluster"].to_numpy()[shown]
    for axes, (name, values) in zip(panels.flat, columns.items(), strict=False):
        for number in np.unique(clusters):
            rows, colour = shown[clusters == number], PALETTE[(number - 1) % len(PALETTE)]
            dots = values[rows], checks.actual[rows]
            axes.scatter(*dots, s=9, color=colour, alpha=0.6, linewidths=0, label=str(number))
        axes.set(xlabel=name, ylabel=model.summary()["target"])
        if name in covariates.lognormal:
            axes.set_xscale("log")
        _scale(axes, checks, "y")
    panels[0, 0].legend(title="Cluster", markerscale=2)
    for axes in panels.flat[len(columns) :]:
        axes.set_visible(False)
    return figure


def _criteria(tried: pd.DataFrame) -> Figure:
    figure, axes = new_figure(height=2.8)
    groups = tried.sort_values("components").groupby("lognormal")
    lines = [axes.plot(rows["components"], rows["gap"], "o-")[0] for _, rows in groups]
    if len(lines) > 1:
        axes.legend(lines, list(groups.groups), title="Lognormal")
    axes.set(xlabel="Clusters", ylabel="BIC above the best", xticks=tried["components"].unique())
    return figure
