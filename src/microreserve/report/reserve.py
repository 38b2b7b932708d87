"""The page of a reserve: the answer first, then what it rests on."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from microreserve.report import reserve_plots as plots
from microreserve.report.blocks import Block, Bullets, Heading, Headline, Plot, Stat, Table, Text
from microreserve.reserving import Forecast, ReserveModel, diagnostics
from microreserve.reserving.severity import CAP
from microreserve.text import show

Tables = Mapping[str, pd.DataFrame]
_HEADERS = {
    "origin": "From",
    "reported": "Reported",
    "ibnr_count": "Unreported",
    "ibnr_count_low": "Low",
    "ibnr_count_high": "High",
    "chain_ladder_count": "Chain Ladder",
    "ibnr_amount": "Cost",
    "ibnr_amount_low": "Cost, low",
    "ibnr_amount_high": "Cost, high",
    "chain_ladder_amount": "Chain Ladder cost",
    "ibnr_count_var": "Claims, VaR",
    "ibnr_count_cte": "Claims, CTE",
    "ibnr_amount_var": "Cost, VaR",
    "ibnr_amount_cte": "Cost, CTE",
}
_DETAILS = ("ibnr_amount_low", "ibnr_amount_high", "chain_ladder_amount")


def valued(forecast: Forecast) -> Text:
    """What was forecast."""
    within = f"in the next {forecast.horizon:,} days" if forecast.horizon else "later"
    return Text(f"Claims that happened by {forecast.valuation:%Y-%m-%d} and are reported {within}.")


def readable(table: pd.DataFrame, caption: str = "", keep: Any = (), total: bool = False) -> Table:
    """A table with words for headers, and rounding for a reader. The columns to `keep` stay."""
    names = {
        name: name if name in keep else _HEADERS.get(name, name.replace("_", " ").capitalize())
        for name in table
    }
    if len(set(names.values())) < len(names):
        names = {name: name for name in table}
    formats = {}
    for name, column in table.items():
        if name not in keep and column.dtype.kind == "f":
            places = 0 if column.abs().max() >= (100 if "amount" in name else 1e4) else 1
            if name.startswith("share") or name == "level":
                formats[names[name]] = "{:.1%}"
            elif "count" in name or column.abs().max() >= 100:
                formats[names[name]] = f"{{:z,.{places}f}}"
    return Table(table.rename(columns=names), caption, formats, total)


def headline(summary: Mapping[str, Any], tables: Tables) -> Headline:
    """The totals with their ranges, beside Chain Ladder."""

    def ranged(label: str, key: str) -> Stat:
        places = 0 if summary[key] >= 100 else 1
        mean, low, high = (show(float(summary[key + x]), places) for x in ("", "_low", "_high"))
        return Stat(label, mean, f"{summary['level'] * 100:g}% range {low} to {high}")

    stats = [ranged("Unreported claims", "ibnr_count")]
    if "ibnr_amount" in summary:
        stats.append(ranged("Their cost", "ibnr_amount"))
    ladder, others = summary["chain_ladder_count"], tables["chain_ladder"]
    others = others[others["grain"] != summary["grain"]].groupby("grain", sort=False).last()
    places, note = 0 if ladder >= 100 else 1, f"claims, {summary['grain']}ly"
    for grain, count in others["chain_ladder_count"].items():
        note += f"; {grain}ly {show(count, places)}"
    stats.append(Stat("Chain Ladder", show(ladder, places), note))
    return Headline([*stats, Stat("Reported claims", summary["reported"], accounting(summary))])


def accounting(summary: Mapping[str, Any]) -> str:
    """What became of the rows."""
    text = f"{summary['rows_read']:,} rows read, {summary['rows_set_aside']:,} set aside"
    later = summary["rows_after_valuation"]
    return text + f", {later:,} reported later" * bool(later)


def by_period(tables: Tables, summary: Mapping[str, Any], brief: bool = False) -> Table:
    """The reserve table with its total."""
    table, by = tables["reserve"], summary["by"]
    ordered = ["origin", *by, *(name for name in _HEADERS if name in table and name != "origin")]
    table = table[[name for name in ordered if not (brief and name in _DETAILS)]]
    total = {name: "" if name in by else summary.get(name, "Total") for name in table}
    table = table.assign(origin=table["origin"].dt.strftime("%Y-%m-%d"))
    return readable(pd.concat([table, pd.DataFrame([total])]), keep=by, total=True)


def page(
    model: ReserveModel,
    forecast: Forecast,
    tables: Tables,
    summary: Mapping[str, Any],
    rejected: pd.DataFrame,
) -> list[Block]:
    """All the blocks of the page."""
    beyond = summary["ibnr_count_beyond_history"]
    opening = (
        f"{valued(forecast).text} Of them, {show(beyond, 1)} rest on delays longer than the history"
    )
    if "ibnr_amount" in summary:
        opening += (
            f", at a cost of {show(summary['ibnr_amount_beyond_history'])}. Cost is at the level "
            "of the amounts given, and leaves out any further development of the reported claims"
        )
    return [
        headline(summary, tables),
        Text(f"{opening}."),
        Heading("By accident period"),
        Plot(plots.periods(tables["reserve"], forecast, summary)),
        by_period(tables, summary),
        Text(
            "The ranges of the rows do not add up to that of the total: their errors partly cancel."
        ),
        readable(tables["chain_ladder"], "Chain Ladder's total, with no tail factor."),
        Heading("The range"),
        Plot(plots.outcomes(forecast.paths, summary)),
        readable(
            tables["risk"],
            "The outcome stays within the value at risk (VaR) with the chance given. The "
            "conditional tail expectation (CTE) is the mean of the outcomes beyond it.",
        ),
        Heading("Run-off"),
        readable(tables["run_off"], "When they will be reported. The last row holds all the rest."),
        *_fit(model, forecast, tables),
        *_features(tables),
        Heading("Data"),
        _data(summary),
        *[Table(rejected.iloc[:5, :2], "The first rows set aside.")] * bool(len(rejected)),
        Heading("Assumptions"),
        Bullets(_assumptions(model, forecast)),
    ]


def _fit(model: ReserveModel, forecast: Forecast, tables: Tables) -> list[Block]:
    family = model.family_.name.upper()
    if model._delay.network is None:
        law = f"One {family} law serves all claims."
    else:
        law = f"A network sets the {family} law of each claim from its features and accident date."
    if model.gain_ is not None:
        law += (
            f" On held-out claims, the network's log-likelihood less that of one law was "
            f"{model.gain_:+.4f} a claim."
        )
    blocks: list[Block] = [
        Heading("Accidents and delays"),
        Text(law),
        Plot(
            plots.timing(diagnostics.accident_fit(forecast._outlook), tables["delay_fit"]),
            "Left: the gap between the two lines is what is unreported. Right: the whole model "
            "corrects the delay law where the claims disagree with it.",
        ),
    ]
    if len(calendar := diagnostics.calendar_fit(forecast._outlook)):
        caption = (
            "How fast reports are booked, against an average day. What is held back comes later."
        )
        blocks.append(Table(calendar.rename(columns=str.capitalize), caption, {"Pace": "{:.2f}"}))
    if forecast._pricing is not None and (fit := diagnostics.amount_fit(forecast._pricing)):
        blocks += [Heading("Amounts"), Plot(plots.amounts(fit), "Reported claims against the fit.")]
    return blocks


def _features(tables: Tables) -> list[Block]:
    blocks: list[Block] = []
    if "profile" in tables:
        caption = "Where the share of the unreported exceeds the share of all, claims are slow."
        blocks += [Plot(plots.features(tables["profile"]), caption)]
        blocks += [readable(tables["profile"], "Delays are in days.")]
    if "frequency" in tables:
        caption = "Claims for each policy: the factor of a level, or of one unit of a number."
        blocks.append(readable(tables["frequency"], caption))
    return [Heading("What the features do"), *blocks] if blocks else []


def _data(summary: Mapping[str, Any]) -> Table:
    rows = {
        "Read": summary["rows_read"],
        "Set aside, and listed in rejected.csv": summary["rows_set_aside"],
        "Reported after the valuation date, so not seen": summary["rows_after_valuation"],
        "Used": summary["reported"],
    }
    caption = f"Accidents from {summary['first_accident']:%Y-%m-%d}."
    if summary["rows_before_since"]:
        caption += (
            f" A further {summary['rows_before_since']:,} earlier ones were left out on request."
        )
    return Table(
        pd.DataFrame({"Rows": list(rows), "Claims": list(rows.values())}), caption, total=True
    )


def _assumptions(model: ReserveModel, forecast: Forecast) -> list[str]:
    policies = forecast._history.policies is not None
    items = [
        "Each row is one claim, and the file holds every claim reported by the valuation date.",
        "Claims still to come will be reported as like claims have been of late. A change that "
        "has left no trace in the data cannot be foreseen.",
        "Delays longer than the history cannot be seen. Their share continues the fitted tail.",
    ]
    if model.intensity == "uniform":
        items += [
            f"Accidents are spread evenly within periods of {model.period} days.",
            "The range holds chance and the doubt in each period's level, but none in the delays.",
        ]
    else:
        follows = "the policies in force, times " if policies else ""
        holidays = f", the public holidays of {model.country}" if model.country else ""
        items += [
            f"Accidents follow {follows}a smooth trend and season, with a jump where the data "
            "show one.",
            f"Weekdays{holidays} and slow weeks hold reports back, where the data show it.",
            "The range holds chance, the doubt in the fitted figures, and drift in the number and "
            "speed of claims of the size that the history allows.",
        ]
    if forecast._pricing is not None:
        limit = forecast._pricing.severity.limit
        items += [
            "Amounts depend on the features, the delay and the accident date. They are not "
            "discounted, and claims without an amount cost what like claims do.",
            f"The fitted distribution of amounts is cut off at {CAP} times the largest seen"
            + ("." if limit is None else f", and at the limit ({show(limit)})."),
        ]
    return items
