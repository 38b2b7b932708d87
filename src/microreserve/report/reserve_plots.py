"""The plots of a reserve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from microreserve.report.style import BLUE, GREY, INK, LIGHT, ORANGE, new_figure
from microreserve.reserving import Forecast

_MOST_FEATURES, _MOST_POINTS = 9, 80


def periods(table: pd.DataFrame, forecast: Forecast, summary: Mapping[str, Any]) -> Figure:
    """Reported and unreported claims by period; and the newest periods' range, by Chain Ladder."""
    ladder = table.groupby("origin")["chain_ladder_count"].sum().to_numpy()
    if summary["by"]:
        table = forecast.table((), summary["grain"], summary["year_end"], summary["level"])
    figure, (left, right) = new_figure(1, 2)
    style = "%Y" if summary["grain"] == "year" and summary["year_end"] == 12 else "%b %Y"
    names, place = table["origin"].dt.strftime(style).to_numpy(), np.arange(len(table))
    left.bar(place, table["reported"], color=LIGHT, label="Reported")
    left.bar(place, table["ibnr_count"], bottom=table["reported"], color=BLUE, label="Unreported")
    left.set(title="Claims by accident period")
    left.margins(y=0.2)
    left.legend(ncols=2, loc="upper left")
    new, mean = place[-12:], table["ibnr_count"].to_numpy()[-12:]
    reach = np.abs(table[["ibnr_count_low", "ibnr_count_high"]].to_numpy()[-12:].T - mean)
    right.bar(new, mean, color=BLUE, yerr=reach, ecolor=INK, label="Unreported, with its range")
    right.plot(new + 0.2, ladder[-12:], "D", color=ORANGE, markersize=5, label="Chain Ladder")
    right.set(title="Unreported claims")
    right.legend(loc="upper left")
    for axes, shown in ((left, place), (right, new)):
        ticks = shown[:: -(len(shown) // 6 + 1)]
        axes.set_xticks(ticks, names[ticks])
        axes.grid(False, axis="x")
    return figure


def outcomes(paths: pd.DataFrame, summary: Mapping[str, Any]) -> Figure:
    """The distribution of each total, with its mean and range."""
    figure, row = new_figure(1, paths.shape[1], height=2.8, squeeze=False)
    for axes, (key, values) in zip(row[0], paths.items(), strict=True):
        low, high = np.quantile(values, [0.0005, 0.998])
        if key == "ibnr_count":
            step = (high - low) // 50 + 1
            edges = np.arange(low - 0.5, high + step, step)
        else:
            edges = np.linspace(low, high if high > low else low + 1, 51)
        shares, middles = np.histogram(values, edges)[0] / len(values), (edges[1:] + edges[:-1]) / 2
        inside = (edges[1:] > summary[f"{key}_low"]) & (edges[:-1] < summary[f"{key}_high"])
        axes.bar(middles, shares, np.diff(edges), color=np.where(inside, BLUE, LIGHT).tolist())
        axes.axvline(summary[key], color=ORANGE, label="Mean")
        axes.set(title="Unreported claims" if key == "ibnr_count" else "Their cost", yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.legend()
    return figure


def timing(accidents: pd.DataFrame, delays: pd.DataFrame) -> Figure:
    """The fit by accident date, and by delay."""
    days = accidents["date"].diff().mean() / pd.Timedelta(days=1)
    age = np.arange(len(accidents))[::-1]
    accidents = accidents.groupby(age // (len(accidents) // _MOST_POINTS + 1)).mean()
    accidents[["reported", "fitted", "ultimate"]] /= days
    figure, (left, right) = new_figure(1, 2)
    left.plot(accidents["date"], accidents["reported"], ".", color=GREY, label="Reported")
    left.plot(accidents["date"], accidents["fitted"], color=ORANGE, label="Fitted, reported")
    left.plot(accidents["date"], accidents["ultimate"], color=BLUE, label="Fitted, all")
    left.set(title="Claims a day, by accident date", ylim=(0, None))
    left.xaxis.set_major_formatter(ConciseDateFormatter(left.xaxis.get_major_locator()))
    left.legend()
    place = np.arange(len(delays))
    right.bar(place, delays["reported"], color=LIGHT, label="Reported")
    right.plot(place, delays["delay_law"], "_", color=ORANGE, mew=2, ms=11, label="Delay law")
    right.plot(place, delays["whole_model"], ".", color=BLUE, label="Whole model")
    step = len(place) // 8 + 1
    right.set_xticks(place[::step], [f"{day:,}" for day in delays["from_day"][::step]])
    right.set(title="Claims by band of delay", xlabel="First day of the band")
    right.legend()
    return figure


def amounts(fit: Mapping[str, pd.DataFrame]) -> Figure:
    """Quantiles, and the mean by delay and over time."""
    figure, (first, second, third) = new_figure(1, 3, height=3.0)
    positive = fit["amounts_by_quantile"].query("reported > 0 and fitted > 0")
    first.plot(positive["reported"], positive["reported"], color=LIGHT)
    first.plot(positive["reported"], positive["fitted"], "o", color=BLUE, markersize=4)
    first.set(title="Quantiles to 99.5%", xlabel="Reported", ylabel="Fitted")
    if len(positive):
        first.set(xscale="log", yscale="log")
    for axes, table, x in (
        (second, fit["amounts_by_delay"], "days"),
        (third, fit["amounts_by_date"], "date"),
    ):
        along = table[x] + 1 if x == "days" else table[x]
        axes.plot(along, table["reported"], "o", color=GREY, markersize=4, label="Reported")
        axes.plot(along, table["fitted"], color=BLUE, label="Fitted")
        axes.set_ylim(0, 1.15 * table[["reported", "fitted"]].max(axis=None))
    second.set(title="Mean by delay", xscale="log", xlabel="Days")
    third.set(title="Mean by accident date")
    third.tick_params("x", rotation=45)
    second.legend()
    return figure


def features(profile: pd.DataFrame) -> Figure:
    """Each level's share of all claims and of the unreported ones."""
    tables = list(profile.groupby("feature", sort=False))[:_MOST_FEATURES]
    columns = 2 if len(tables) in (2, 4) else min(len(tables), 3)
    figure, grid = new_figure(-(-len(tables) // columns), columns, height=2.5, squeeze=False)
    for axes, (name, table) in zip(grid.flat, tables, strict=False):
        place = -np.arange(len(table))
        axes.barh(place + 0.2, table["share_of_all"], 0.4, color=LIGHT, label="All claims")
        axes.barh(place - 0.2, table["share_of_unreported"], 0.4, color=BLUE, label="Unreported")
        axes.set_yticks(place, [x if len(x) < 21 else f"{x[:19]}…" for x in table["level"]])
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.set_title(str(name))
        axes.grid(False, axis="y")
    for axes in grid.flat[len(tables) :]:
        axes.set_axis_off()
    handles = grid.flat[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure
