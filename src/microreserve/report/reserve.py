"""The page of a reserve: the answer first, then what it rests on."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from microreserve.report import reserve_plots as plots
from microreserve.report.blocks import Block, Bullets, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.reserve_fit import assumptions, fit_blocks
from microreserve.reserving import Forecast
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
    "ibnr_count_change": "Change",
    "ibnr_amount_change": "Change in cost",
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
    ladders = tables["chain_ladder"].groupby("grain", sort=False).last()
    grain, counts = ladders["suits"].idxmax(), ladders["chain_ladder_count"]
    places, note = 0 if counts[grain] >= 100 else 1, f"claims, {grain}ly"
    for other, count in counts.drop(grain).items():
        if ladders["periods"][other] >= 2:  # it takes two periods to see one whole factor
            note += f"; {other}ly {show(count, places)}"
    stats.append(Stat("Chain Ladder", show(counts[grain], places), note))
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
        Heading("Beside Chain Ladder"),
        readable(tables["chain_ladder"].drop(columns="suits"), "Its total, with no tail factor."),
        Table(
            tables["difference"].rename(columns=str.capitalize),
            "From Chain Ladder's count to ours. Speed: today's reporting against the average of "
            "the past. Mix: the shares of quick and slow claims. Level: the newest accidents, read "
            "from their neighbours as well as their first reports. Tail: delays longer than "
            "the history.",
            {"Claims": "{:z,.1f}", "Total": "{:z,.1f}"},
        ),
        Heading("The range"),
        Plot(plots.outcomes(forecast.paths, summary)),
        readable(
            tables["risk"],
            "The outcome stays within the value at risk (VaR) with the chance given. The "
            "conditional tail expectation (CTE) is the mean of the outcomes beyond it.",
        ),
        readable(tables["sensitivities"], "Slower reports mean more accidents behind those seen."),
        Heading("Run-off"),
        readable(tables["run_off"], "When they will be reported. The last row holds all the rest."),
        *fit_blocks(forecast, tables),
        *feature_blocks(tables),
        *data_blocks(summary, rejected),
        Heading("Assumptions"),
        Bullets(assumptions(forecast)),
    ]


def feature_blocks(tables: Tables) -> list[Block]:
    """What the features do to the unreported claims."""
    blocks: list[Block] = []
    if "profile" in tables:
        caption = "Where the share of the unreported exceeds the share of all, claims are slow."
        blocks += [Plot(plots.features(tables["profile"]), caption)]
        blocks += [readable(tables["profile"], "Delays are in days.")]
    if "frequency" in tables:
        caption = "Claims for each policy: the factor of a level, or of one unit of a number."
        blocks.append(readable(tables["frequency"], caption))
    return [Heading("What the features do"), *blocks] if blocks else []


def data_blocks(summary: Mapping[str, Any], rejected: pd.DataFrame) -> list[Block]:
    """What became of the rows of the claims."""
    first = [Table(rejected.iloc[:5, :2], "The first rows set aside.")] * bool(len(rejected))
    return [Heading("Data"), _data(summary), *first]


def _data(summary: Mapping[str, Any]) -> Table:
    rows = {
        "Read": summary["rows_read"],
        "Set aside, and listed in rejected.csv": summary["rows_set_aside"],
        "Merged into an earlier row of the same claim": summary["rows_merged"],
        "Reported after the valuation date, so not seen": summary["rows_after_valuation"],
        "Used": summary["rows_used"] - summary["rows_after_valuation"],
    }
    caption = f"Accidents from {summary['first_accident']:%Y-%m-%d}."
    if summary["rows_before_since"]:
        caption += (
            f" A further {summary['rows_before_since']:,} earlier ones were left out on request."
        )
    return Table(
        pd.DataFrame({"Rows": list(rows), "Number": list(rows.values())}), caption, total=True
    )
