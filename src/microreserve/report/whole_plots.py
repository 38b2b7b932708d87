"""The plots of the whole reserve, and of its movement."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from microreserve.report.style import BLUE, GREEN, GREY, INK, LIGHT, ORANGE, RED, new_figure
from microreserve.text import show

_NEWEST = 12  # periods whose reserves are drawn
_INDICES = {
    "settlement_pace": "Pace of settlement",
    "case_strength": "Strength of case reserves",
    "price_level": "Prices",
}


def _name_periods(axes: Axes, starts: pd.Series, summary: Mapping[str, Any]) -> None:
    style = "%Y" if summary["grain"] == "year" and summary["year_end"] == 12 else "%b %Y"
    ticks = np.arange(len(starts))[:: -(len(starts) // 6 + 1)]
    axes.set_xticks(ticks, starts.dt.strftime(style).to_numpy()[ticks])
    axes.grid(False, axis="x")


def _stack(axes: Axes, table: pd.DataFrame, parts: Mapping[str, tuple[str, str]]) -> None:
    bottom = np.zeros(len(table))
    for column, (label, colour) in parts.items():
        axes.bar(np.arange(len(table)), table[column], bottom=bottom, color=colour, label=label)
        bottom = bottom + table[column].to_numpy()
    axes.margins(y=0.2)
    axes.legend(ncols=len(parts), loc="upper left", columnspacing=1, handlelength=1)


def ultimates(table: pd.DataFrame, summary: Mapping[str, Any]) -> Figure:
    """What is paid and to pay by period; and the newest periods' reserves, by Chain Ladder."""
    figure, (left, right) = new_figure(1, 2)
    parts = {
        "paid": ("Paid", LIGHT),
        "rbns_amount": ("To pay, reported", BLUE),
        "ibnr_amount": ("Unreported", GREEN),
    }
    _stack(left, table, parts)
    left.set(title="Paid and to pay" if summary["horizon"] else "Ultimate cost by accident period")
    _name_periods(left, table["origin"], summary)
    table = table[-_NEWEST:]
    place, mean = np.arange(len(table)), table["reserve"].to_numpy()
    reach = np.abs(table[["reserve_low", "reserve_high"]].to_numpy().T - mean)
    right.bar(place, mean, color=LIGHT, yerr=reach, ecolor=INK, label="Reserve, with its range")
    for column, label, shift, marker, colour in (
        ("chain_ladder_paid", "Paid Chain Ladder", -0.22, "D", ORANGE),
        ("chain_ladder_incurred", "Incurred Chain Ladder", 0.22, "o", BLUE),
    ):
        if column in table:
            right.plot(place + shift, table[column], marker, color=colour, ms=5, label=label)
    right.set(title="Reserve by accident period")
    right.legend(loc="upper left")
    _name_periods(right, table["origin"], summary)
    return figure


def cash_flows(flows: pd.DataFrame, outcomes: pd.Series, summary: Mapping[str, Any]) -> Figure:
    """The expected payments of each period; and the distribution of their total."""
    figure, (left, right) = new_figure(1, 2, height=3.0)
    _stack(left, flows, {"rbns_amount": ("Reported", BLUE), "ibnr_amount": ("Unreported", GREEN)})
    left.set(title="Expected payments")
    _name_periods(left, flows["period"], summary)
    low, high = np.quantile(outcomes, [0.0005, 0.998])
    counts, edges = np.histogram(outcomes, np.linspace(low, max(high, low + 1), 51))
    inside = (edges[1:] > summary["reserve_low"]) & (edges[:-1] < summary["reserve_high"])
    colours = np.where(inside, BLUE, LIGHT).tolist()
    right.bar(edges[:-1], counts, np.diff(edges), align="edge", color=colours)
    right.axvline(summary["reserve"], color=ORANGE, label="Mean")
    right.set(title="Outcomes of the whole reserve", yticks=[])
    right.locator_params("x", nbins=5)
    right.legend()
    return figure


def calendar(indices: pd.DataFrame) -> Figure:
    """How the pace of settlement, the case reserves and prices have moved."""
    names = [name for name in _INDICES if name in indices]
    figure, row = new_figure(1, len(names), height=2.6, squeeze=False, sharey=True)
    for axes, name in zip(row[0], names, strict=True):
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.plot(indices["date"], indices[name], color=BLUE)
        axes.set(title=_INDICES[name])
        axes.tick_params("x", rotation=45)
    return figure


def waterfall(opening: float, steps: Mapping[str, float], closing: float) -> Figure:
    """From the opening reserve, step by step, to the closing one."""
    figure, axes = new_figure(height=3.6)
    changes = np.array(list(steps.values()))
    levels = opening + np.append(0, changes.cumsum())
    heights = np.array([opening, *changes, closing])
    bottoms = np.array([0, *levels[:-1], 0])
    place = np.arange(len(heights))
    colours = [BLUE, *np.where(changes > 0, RED, GREEN), BLUE]
    axes.bar(place, heights, 0.62, bottoms, color=colours)
    axes.hlines(levels, place[:-1] + 0.31, place[1:] - 0.31, color=GREY, linewidth=0.8)
    texts = [show(opening, 0), *(f"{x:+z,.0f}" for x in changes), show(closing, 0)]
    for x, top, text in zip(place, np.maximum(bottoms, bottoms + heights), texts, strict=True):
        axes.annotate(text, (x, top), (0, 3), textcoords="offset points", ha="center", size=9.5)
    axes.set_xticks(place, ["Opening reserve", *steps, "Closing reserve"])
    axes.set_ylim(min(0, levels.min()), 1.1 * max(levels.max(), 1))
    axes.grid(False, axis="x")
    return figure
