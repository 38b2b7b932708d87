"""What a page shows of a posterior: its convergence, its scores and the groups of a GB2 mixture."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from microreserve.regression.bayes import BayesianRegression
from microreserve.regression.bayes.groups import grouped
from microreserve.regression.checks import Checks
from microreserve.report.blocks import Block, Heading, Plot, Table
from microreserve.report.style import INK, LIGHT, new_figure

_SCORES = ("draws", "r_hat", "effective_sample_size", "divergences", "waic", "dic", "complete_dic")
_FORMATS = dict.fromkeys(["estimate", "std_error", "low", "high"], "{:.4g}") | {"r_hat": "{:.3f}"}
_FORMATS |= dict.fromkeys(["effective_sample_size", "waic", "dic", "complete_dic"], "{:,.0f}")
_ROWS, _BANDS = 300, 25


def posterior_blocks(
    model: BayesianRegression, table: Any
) -> tuple[list[Block], dict[str, pd.DataFrame]]:
    """The sections on the sampler and on any groups; and their tables, by the name of a file."""
    summary = model.summary()
    figures = pd.DataFrame([{key: summary[key] for key in _SCORES}])
    caption = "R-hat and the effective sample size are the worst of any coefficient."
    blocks: list[Block] = [Heading("Posterior"), Table(figures, caption, _FORMATS)]
    if not len(model.groups_):
        return blocks, {}
    checks, membership = model._checked(table), model.membership(table)
    blocks += [
        Heading("Groups"),
        Plot(group_plot(checks, membership, summary["target"])),
        Table(model.groups_, f"Posterior means, with {model.level:.0%} intervals.", _FORMATS),
        Table(model.differences_, "A quantity differs if its interval leaves out 0.", _FORMATS),
    ]
    lines = pd.Series(checks.sample.rows.places, membership.index, name="line")
    tables = {"groups": model.groups_, "differences": model.differences_}
    return blocks, tables | {"membership": pd.concat([lines, membership], axis=1)}


def group_plot(checks: Checks, membership: pd.DataFrame, target: str) -> Figure:
    """The groups' densities over the data's; and who is in which (Dong and Chan, figs 8 and 9).

    Each density is averaged over the rows, given their windows; point masses are left out.
    """
    figure, (left, right) = new_figure(1, 2, height=3.6)
    seen, laws, values = checks.sample.seen, checks.laws, checks.actual
    kept = (checks.weight > 0) & (values > 0)
    kept &= laws.law.log_atom(seen.weight.new_tensor(values)).isneginf().cpu().numpy()
    values, weight, chances = values[kept], checks.weight[kept], membership.to_numpy()[kept, 1:]
    edges = np.geomspace(values.min(), values.max(), 61)
    shares = np.histogram(values, edges, weights=weight / weight.sum())[0]
    left.stairs(shares, edges, fill=True, color=LIGHT, label="Data")
    picked = np.random.default_rng(0).choice(np.flatnonzero(kept), _ROWS, p=weight / weight.sum())
    some = torch.from_numpy(picked).to(seen.weight.device)
    family: Any = grouped(laws.family)
    law, window = family.distribution(laws[some].outputs), seen.window[some]
    ends = seen.weight.new_tensor(edges)[:, None].clamp(window.lower, window.upper)
    below = law.probs * law.components[0].cdf(ends[..., None])
    inside = law.log_between(window.lower, window.upper).exp()
    curves = (below.diff(dim=0) / inside[:, None]).mean(1).cpu().numpy()
    middles = np.sqrt(edges[:-1] * edges[1:])
    bands = np.unique(np.quantile(values, np.linspace(0, 1, _BANDS + 1)))
    mass, total = (np.histogram(values, bands, weights=weight * x)[0] for x in (1, values))
    filled = mass > 0
    for group, (curve, chance) in enumerate(zip(curves.T, chances.T, strict=True), start=1):
        left.plot(middles, curve, label=f"Group {group}")
        held = np.histogram(values, bands, weights=weight * chance)[0]
        right.plot(total[filled] / mass[filled], held[filled] / mass[filled], "o-", markersize=3)
    left.plot(middles, curves.sum(1), color=INK, label="Mixture")
    left.legend()
    left.set(title="The groups", xlabel=target, ylabel="Share of claims", xscale="log")
    right.set(title="Membership by size", xlabel=target, ylabel="Average chance", xscale="log")
    right.set_ylim(0, 1)
    return figure
