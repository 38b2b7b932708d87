"""Plots of a fitted law beside the data: residuals, body, tail, and the effect of a feature."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from microreserve.regression.checks import Checks
from microreserve.report.style import BLUE, GREEN, GREY, LIGHT, ORANGE, new_figure

LEVELS = (0.5, 0.75, 0.95)
_DOTS = {"marker": "o", "linestyle": "", "markersize": 3}
_POINTS = 600


def _quantiles(values: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of one sample, or of replicas pooled."""
    weights = np.broadcast_to(weight, values.shape).ravel()
    return np.quantile(values.ravel(), levels.clip(0, 1), weights=weights, method="inverted_cdf")


def _ordered(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the values in order, all the extreme ones among them, and their plotting levels."""
    weights = np.broadcast_to(weight, values.shape).ravel()
    order = values.ravel().argsort()
    order = order[weights[order] > 0]
    levels = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    ends = np.geomspace(1, len(order), _POINTS // 2).astype(int) - 1
    even = np.linspace(0, len(order) - 1, _POINTS // 2).astype(int)
    shown = np.unique([*ends, *(len(order) - 1 - ends), *even])
    return values.ravel()[order[shown]], levels[shown]


def _is_skewed(checks: Checks) -> bool:
    """Whether the values are better seen on a log scale."""
    positive = checks.actual[checks.actual > 0]
    return checks.actual.min() >= 0 and len(positive) > 0 and positive.max() > 50 * positive.min()


def _scale(axes: Axes, checks: Checks, which: str) -> None:
    if _is_skewed(checks):
        setter = axes.set_xscale if which == "x" else axes.set_yscale
        if checks.actual.min() > 0:
            setter("log")
        else:
            least = np.quantile(checks.actual[checks.actual > 0], 0.05)
            setter("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.4)


def residual_plots(checks: Checks) -> Figure:
    """The QQ and PP plots of the quantile residuals."""
    figure, (left, right) = new_figure(1, 2)
    residuals, levels = _ordered(*checks.residuals)
    size = checks.residuals[1].sum() ** 2 / (checks.residuals[1] ** 2).sum()
    rank = levels * size + 0.5
    band = [special.ndtri(special.betaincinv(rank, size + 1 - rank, p)) for p in (0.025, 0.975)]
    left.fill_between(special.ndtri(levels), band[0], band[1], color=LIGHT, linewidth=0)
    left.plot(special.ndtri(levels), residuals, **_DOTS)
    left.set(title="QQ plot of the residuals", xlabel="Standard normal", ylabel="Residual")
    right.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    right.plot(levels, special.ndtr(residuals), color=BLUE)
    right.set(title="PP plot", xlabel="Share of the data", ylabel="Fitted probability")
    return figure


def body_plots(checks: Checks, target: str) -> Figure:
    """The histogram of the data and of the model, and the quantiles of one against the other."""
    figure, (left, right) = new_figure(1, 2)
    actual, weight, replicas = checks.actual, checks.weight, checks.replicas
    low, high = _quantiles(actual, weight, np.array([0.0005, 0.9995]))
    edges = np.linspace(low, high + (high == low), 61)
    whole = not (actual % 1).any()
    if whole and high - low <= 60:
        edges = np.arange(low - 0.5, high + 1)
    elif _is_skewed(checks):
        edges = np.geomspace(max(low, actual[actual > 0].min()), max(high, actual.max() / 9), 61)
        edges = np.unique(np.ceil(edges)) - 0.5 if whole else edges
        edges = np.append(0, edges) if low == 0 else edges
    share = weight / weight.sum()
    left.stairs(np.histogram(actual, edges, weights=share)[0], edges, fill=True, color=LIGHT)
    made = np.histogram(replicas, edges, weights=np.broadcast_to(share, replicas.shape))[0]
    left.stairs(made / len(replicas), edges, color=BLUE, linewidth=1.5)
    left.legend(["Data", "Model"])
    left.set(title="Distribution", xlabel=target, ylabel="Share of rows")
    values, levels = _ordered(actual, weight)
    right.plot(values[[0, -1]], values[[0, -1]], color=GREY, linewidth=1)
    right.plot(_quantiles(replicas, weight, levels), values, color=BLUE, **_DOTS)
    right.set(title="QQ plot of the values", xlabel="Model", ylabel="Data")
    if not (whole and high - low <= 60):
        _scale(left, checks, "x")
    _scale(right, checks, "x")
    _scale(right, checks, "y")
    return figure


def tail_plots(checks: Checks, target: str, unit: float, powers: Sequence[float]) -> Figure:
    """The survival function; and its top twentieth against each transform (Fung et al., 4.3)."""
    figure, (left, right) = new_figure(1, 2)
    values, levels = _ordered(checks.actual, checks.weight)
    made, made_levels = _ordered(checks.replicas, checks.weight)
    shown, kept = (levels > 0.5) & (values > 0), (made_levels > 0.5) & (made_levels <= levels[-1])
    left.plot(values[shown], 1 - levels[shown], color=GREY, label="Data", **_DOTS)
    left.plot(made[kept & (made > 0)], 1 - made_levels[kept & (made > 0)], label="Model")
    left.set(title="Survival function", xlabel=target, xscale="log", yscale="log")
    left.legend()
    top = levels >= min(0.95, levels[-min(10, len(levels))])
    for power in powers:
        t = special.boxcox1p(values[top] / unit, power)
        right.plot((t - t[0]) / (np.ptp(t) or 1), np.log1p(-levels[top]), label=f"{power:.2g}")
    right.legend(title="Power")
    right.set(title="Log-survival plot", xlabel="Transformed value, from 0 to 1", ylabel="log S")
    return figure


def feature_plots(checks: Checks, feature: str, target: str, table: pd.DataFrame) -> Figure:
    """Quantiles by level or band (Fung et al., figure 5), and the `table` of means beside them."""
    figure, (left, right) = new_figure(1, 2, height=3.7)
    groups, places, levels = checks.groups(feature), np.arange(len(table)), np.array(LEVELS)
    found = []
    for level in table["level"]:
        rows = np.asarray(groups == level)
        weight = checks.weight[rows]
        reach = 1.96 * np.sqrt(levels * (1 - levels) * (weight @ weight)) / weight.sum()
        wanted = np.stack([levels, levels - reach, levels + reach])
        made = _quantiles(checks.replicas[:, rows], weight, wanted)
        found.append([_quantiles(checks.actual[rows], weight, levels), *made])
    actual, fitted, low, high = np.transpose(found, (1, 2, 0))
    ordered = checks.is_ordered(feature)
    for j, colour in enumerate((BLUE, GREEN, ORANGE)):
        if ordered:
            left.fill_between(places, low[j], high[j], color=colour, alpha=0.2, linewidth=0)
            left.plot(places, fitted[j], color=colour)
        else:
            left.vlines(places, low[j], high[j], color=colour, alpha=0.25, linewidth=9)
            left.hlines(fitted[j], places - 0.3, places + 0.3, color=colour)
        left.plot(places, actual[j], color=colour, label=f"{levels[j]:.0%}", **_DOTS)
    left.margins(y=0.2)  # room for the legend
    left.legend(ncols=3, loc="upper right")
    left.set(title="Quantiles", ylabel=target)
    if actual.min() > 0 and actual.max() > 8 * actual.min():
        left.set_yscale("log")
    right.bar(places, table["actual"], color=LIGHT, label="Actual")
    expected = table["expected"].where(np.isfinite(table["expected"]))
    right.plot(places, expected, "o-" if ordered else "o", color=BLUE, label="Expected")
    right.margins(y=0.2)
    right.legend(ncols=2, loc="upper right")
    right.set(title="Means")
    names = [name if len(name) <= 24 else f"{name[:22]}..." for name in table["level"]]
    slanted = max(map(len, names)) * len(names) > 40
    for axes in (left, right):
        axes.set_xticks(places, names, rotation=40 * slanted, ha="right" if slanted else "center")
        axes.set(xlabel=feature)
        axes.xaxis.grid(False)
    return figure


def training_plot(history: pd.DataFrame) -> Figure:
    """The losses of each epoch."""
    figure, axes = new_figure(height=2.8)
    for _, losses in history.groupby("restart"):
        axes.plot(losses["epoch"], losses["train_loss"], color=GREY)
        axes.plot(losses["epoch"], losses["val_loss"], color=BLUE)
    axes.legend(["Training rows", "Held-out rows"])
    axes.set(xlabel="Epoch", ylabel="Loss")
    return figure
