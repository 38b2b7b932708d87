"""The plots of a triangle's report."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from microreserve.report.style import BLUE, GREY, INK, LIGHT, ORANGE, new_figure
from microreserve.triangles.base import TriangleModel


def _label_origins(axis: Axis, origins: list[int | str], most: int) -> None:
    places = range(0, len(origins), math.ceil(len(origins) / most))
    axis.set_ticks(places, [str(origins[place])[:14] for place in places])


def _rows(model: TriangleModel, cells: pd.DataFrame) -> np.ndarray:
    return pd.Index(model.triangle_.origins).get_indexer(cells["origin"])


def heat_maps(models: Mapping[str, TriangleModel]) -> Figure:
    """Fitted over observed in each cell, on one scale for all models (Dong and Chan, fig. 6)."""
    columns = min(len(models), 3)
    rows = math.ceil(len(models) / columns)
    figure, axes = new_figure(rows, columns, height=3.2, squeeze=False, sharey=True)
    tables: list[np.ndarray] = []
    for model in models.values():
        cells = model.residuals().query("observed != 0")
        table = np.full(model.triangle_.cumulative.shape, np.nan)
        ratio = cells["fitted"] / cells["observed"]
        table[_rows(model, cells), cells["development"] - 1] = ratio - 1
        tables.append(table)
    sizes = np.abs(tables)[np.isfinite(tables)]
    reach = max(np.quantile(sizes, 0.9) if len(sizes) else 0, 0.01)
    for each, (name, model), table in zip(axes.flat, models.items(), tables, strict=False):
        edges = np.arange(len(table.T) + 1) + 0.5, np.arange(len(table) + 1) - 0.5
        mesh = each.pcolormesh(
            *edges, table, cmap="coolwarm", vmin=-reach, vmax=reach, rasterized=table.size > 900
        )
        each.set(xlabel="Development", ylim=(len(table) - 0.5, -0.5))
        each.set_title(name.replace(", separate", ",\nseparate"), size=10)
        each.grid(False)
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
        _label_origins(each.yaxis, model.triangle_.origins, 12)
    for spare in axes.flat[len(models) :]:
        spare.set_visible(False)
    bar = figure.colorbar(mesh, ax=axes, extend="both", format=PercentFormatter(1), aspect=30)
    bar.set_label("Fitted above observed", color=GREY)
    return figure


def projection(model: TriangleModel, level: float) -> Figure:
    """Each origin's path so far and to come (Dong and Chan, fig. 5), and its reserve."""
    triangle, future = model.triangle_, model.project(level)
    figure, (paths, reserves) = new_figure(1, 2, height=4, width_ratios=(3, 2))
    count, ahead = len(triangle.origins), _rows(model, future)
    banded = set(np.linspace(0, count - 1, 4).round()) if count > 6 else set(range(count))
    for row, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.85, count))):
        seen = np.flatnonzero(~np.isnan(triangle.cumulative[row]))
        ages = np.append(seen[:-1] + 1, seen[-1] + triangle.elapsed[row])
        label = str(triangle.origins[row]) if row in banded else None
        paths.plot(ages, triangle.cumulative[row, seen], color=colour, lw=1.3, label=label)
        cells = future[ahead == row]
        steps = np.append(ages[-1], cells["development"])
        middle, low, high = (
            np.append(triangle.latest[row], cells[f"cumulative{end}"])
            for end in ("", "_low", "_high")
        )
        paths.plot(steps, middle, color=colour, lw=1.1, ls=":")
        if row in banded:
            paths.fill_between(steps, low, high, fc=(*colour[:3], 0.08), ec=colour, lw=0.5)
    paths.set(xlabel="Development", ylabel="Cumulative", title="Projection")
    paths.xaxis.set_major_locator(MaxNLocator(integer=True))
    paths.legend(loc="upper left")
    table = model.predict(level=level)
    reserves.barh(range(count), table["reserve"], color=LIGHT)
    reserves.hlines(range(count), table["reserve_low"], table["reserve_high"], color=INK, lw=1)
    reserves.set(title="Reserve", ylim=(count - 0.5, -0.5))
    reserves.xaxis.set_major_locator(MaxNLocator(4))
    _label_origins(reserves.yaxis, triangle.origins, 16)
    return figure


def residual_plots(model: TriangleModel) -> Figure:
    """Residuals and their means by origin, development and calendar period."""
    cells = model.residuals().dropna()
    figure, axes = new_figure(1, 3, height=3, sharey=True)
    places = {
        "Origin": _rows(model, cells),
        "Development": cells["development"],
        "Calendar period": cells["calendar"],
    }
    for each, (name, place) in zip(axes, places.items(), strict=True):
        each.axhline(0, color=GREY, lw=0.8)
        each.plot(place, cells["residual"], "o", color=BLUE, ms=3, alpha=0.5)
        each.plot(cells["residual"].groupby(place).mean(), color=ORANGE)
        each.set_xlabel(name)
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label_origins(axes[0].xaxis, model.triangle_.origins, 3)
    axes[0].set_ylabel("Standardised residual")
    return figure


def distribution(totals: np.ndarray, marks: Mapping[str, float]) -> Figure:
    """The predictive distribution of the total reserve."""
    figure, axes = new_figure(height=2.6)
    low, high = np.quantile(totals, [0.001, 0.997])
    axes.hist(totals, min(60, len(np.unique(totals))), range=(low, high), color=LIGHT)
    for colour, (name, value) in zip((BLUE, ORANGE), marks.items(), strict=True):
        axes.axvline(value, color=colour, label=name)
    axes.set(xlabel="Total reserve", yticks=[])
    axes.legend()
    return figure
