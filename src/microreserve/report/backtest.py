"""The page of a backtest."""

import numpy as np
from matplotlib.figure import Figure

from microreserve.report.blocks import Block, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.style import BLUE, INK, LIGHT, ORANGE, new_figure
from microreserve.reserving import Backtest
from microreserve.reserving.scoring import OURS


def best_ladder(result: Backtest) -> str:
    """The Chain Ladder with the lowest mean RMSE, which only hindsight can pick."""
    errors = result.summary.set_index("method")["rmse"]
    return str(errors[errors.index.str.contains("chain ladder")].idxmin())


def overview(result: Backtest) -> list[Block]:
    """The headline, and the table of methods."""
    summary, best = result.summary.set_index("method"), best_ladder(result)
    dates = result.scores["valuation"].nunique()
    held = f"{round(summary['coverage'][OURS] * dates)} of {dates}"
    stats = [
        Stat("Mean RMSE", summary["rmse"][OURS], "claims, by accident period"),
        Stat("Best Chain Ladder", summary["rmse"][best], best),
        Stat("Outcomes in range", held, f"the {result.level * 100:g}% range of the total count"),
    ]
    formats = {name: "{:+.1%}" for name in summary if name.endswith("bias")}
    formats |= {name: "{:.0%}" for name in summary if name.endswith("coverage")}
    return [
        Headline(stats),
        Table(summary, "Bias is the total forecast over the outcome, less 1.", formats),
    ]


def payments(result: Backtest) -> list[Block]:
    """The headline of a backtest with transactions, whose amounts are payments."""
    summary, dates = result.summary.set_index("method"), result.scores["valuation"].nunique()
    errors = summary["amount_rmse"]
    best = errors[errors.index.str.contains("chain ladder")].idxmin()
    held = f"{round(summary['amount_coverage'][OURS] * dates)} of {dates}"
    stats = [
        Stat("Mean RMSE of payments", errors[OURS], f"bias {summary['amount_bias'][OURS]:+.1%}"),
        Stat("Best paid Chain Ladder", errors[best], str(best)),
        Stat("Payments in range", held, f"the {result.level * 100:g}% range of their total"),
    ]
    text = "Amounts and cost are all that was paid in the horizon, on reported claims too."
    return [Headline(stats), Text(text)]


def errors(result: Backtest) -> Table:
    """The RMSE of each method at each valuation."""
    table = result.scores.pivot(index="valuation", columns="method", values="rmse")
    table = table[result.summary["method"]].rename_axis(columns=None)
    table.columns = table.columns.str.replace("chain ladder", "CL")
    table.insert(0, "realised", result.scores.groupby("valuation")["realised"].first())
    return Table(table, "RMSE at each valuation date; CL is Chain Ladder.")


def page(result: Backtest) -> list[Block]:
    """All the blocks of the page."""
    headline, methods = overview(result)
    ours = result.scores[result.scores["method"] == OURS].drop(columns="method")
    counts = ours[[name for name in ours if not name.startswith("amount_")]]
    blocks = [
        headline,
        Text(
            "Each method was fitted at each valuation date, on the claims reported by then, and "
            f"forecast the reports of the next {result.horizon} days. The RMSE runs over accident "
            "periods counted back from the valuation date."
        ),
        Heading("Methods"),
        methods,
        errors(result),
        Heading("Forecasts and outcomes"),
        Plot(_outcomes(result)),
        Table(counts, "Claims. The percentile is the forecast's chance of a lower outcome."),
    ]
    if "amount_forecast" in ours:
        costs = ours.set_index("valuation").filter(like="amount_")
        caption = (
            "Cost. Only the later claims with an amount are scored: the forecast is for their "
            "share, which is shown as known."
        )
        caption = caption if "amount_known" in costs else "Payments."
        blocks.append(Table(costs.rename(columns=lambda x: x.removeprefix("amount_")), caption))
    if len(result.segments):
        blocks += [Heading("By segment"), _segments(result)]
    return blocks


def _segments(result: Backtest) -> Table:
    table = result.segments
    keys = list(table.columns[2 : list(table).index("forecast")])
    errors = table.pivot_table("rmse", keys, "method", sort=False).rename_axis(columns=None)
    errors.columns = errors.columns.str.replace("chain ladder", "CL")
    return Table(errors, "Mean RMSE of the count in each segment.")


def _outcomes(result: Backtest) -> Figure:
    ours, ladder = (
        result.scores[result.scores["method"] == x] for x in (OURS, best_ladder(result))
    )
    kinds = {"": "Claims"} | ({"amount_": "Cost"} if "amount_forecast" in ours else {})
    figure, row = new_figure(1, len(kinds), squeeze=False)
    place = np.arange(len(ours))
    for axes, (kind, title) in zip(row[0], kinds.items(), strict=True):
        low, high = ours[f"{kind}low"], ours[f"{kind}high"]
        axes.bar(place, high - low, 0.35, low, color=LIGHT, label="Range")
        axes.plot(place, ours[f"{kind}forecast"], "_", color=BLUE, ms=16, mew=2.5, label="Forecast")
        axes.plot(
            place + 0.1, ladder[f"{kind}forecast"], "D", color=ORANGE, ms=5, label="Chain Ladder"
        )
        axes.plot(place, ours[f"{kind}realised"], "o", color=INK, ms=5, label="Outcome")
        step = len(place) // 8 + 1
        axes.set_xticks(
            place[::step], ours["valuation"].dt.strftime("%Y-%m-%d")[::step], rotation=30
        )
        axes.set(title=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
    row[0][0].legend(ncols=2, loc="lower left")
    return figure
