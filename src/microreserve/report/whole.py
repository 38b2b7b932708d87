"""The page of the whole reserve: the answer first, then what it rests on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from microreserve.report import movement, reserve
from microreserve.report import whole_plots as plots
from microreserve.report.blocks import Block, Bullets, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.reserve_fit import assumptions, fit_blocks
from microreserve.report.whole_tables import money, with_total
from microreserve.reserving.whole.forecast import WholeForecast
from microreserve.text import show

Tables = Mapping[str, pd.DataFrame]
Summary = Mapping[str, Any]
LOOKBACK = 3  # years, over which the changes in the calendar are put in words
HARDLY = 0.03  # a smaller change in the calendar explains no difference from Chain Ladder
REST = 0.005  # the share of the cash flows that is shown as one last period
_RESERVES = (
    *("case_reserve", "reserve", "reserve_low", "reserve_high"),
    *("chain_ladder_paid", "chain_ladder_incurred"),
)
_ULTIMATES = ("open", "paid", "rbns_amount", "ibnr_amount", "ultimate")
_EFFECTS = {
    "settlement_pace": (
        "the pace of settlement",
        "The paid Chain Ladder takes faster payment for higher cost, and slower for lower.",
    ),
    "case_strength": (
        "the strength of case reserves",
        "The incurred Chain Ladder takes stronger reserves for higher cost, and weaker for lower.",
    ),
    "price_level": ("prices", "Chain Ladder carries forward the inflation of the whole history."),
}
_BASES = {
    "reserve": "Gross",
    "reserve_ceded": "Ceded",
    "reserve_net": "Net",
    "reserve_discounted": "Gross, discounted",
}


def _amount(value: float) -> str:
    return show(float(value), 0 if abs(value) >= 1000 else 2)


def headline(summary: Summary) -> Headline:
    """The reserve with its range, beside Chain Ladder and the case reserves."""

    def ranged(label: str, key: str) -> Stat:
        low, high = (_amount(summary[key + end]) for end in ("_low", "_high"))
        return Stat(
            label, _amount(summary[key]), f"{summary['level'] * 100:g}% range {low} to {high}"
        )

    split = f" by {', '.join(summary['by'])}" if summary["by"] else ""
    ladder = f"{summary['grain']}ly{split}, with no tail"
    days = summary["horizon"]
    stats = [ranged(f"To pay in {days:,} days" if days else "Reserve", "reserve")]
    for key, label, note in (
        ("chain_ladder_paid", "Paid Chain Ladder", ladder),
        ("chain_ladder_incurred", "Incurred Chain Ladder", ladder),
        ("case_reserve", "Case reserves", f"{summary['open']:,} claims are open"),
    ):
        stats += [Stat(label, _amount(summary[key]), note)] if key in summary else []
    others = {"reserve_discounted": "Discounted", "reserve_net": "Net of reinsurance"}
    return Headline(stats + [ranged(name, key) for key, name in others.items() if key in summary])


def parts(summary: Summary) -> Text:
    """What the reserve is made of."""
    within = f" in the next {summary['horizon']:,} days" if summary["horizon"] else ""
    opened = summary["rbns_amount"] - summary["closed_amount"]
    return Text(
        f"Still to pay{within} on accidents up to {summary['valuation']:%Y-%m-%d}: "
        f"{_amount(opened)} on open claims, {_amount(summary['closed_amount'])} on closed ones, "
        f"and {_amount(summary['ibnr_amount'])} on claims not yet reported. Of the total, "
        f"{_amount(summary['reserve_beyond_history'])} falls at ages beyond the history."
    )


def by_period(tables: Tables, summary: Summary, names: Sequence[str]) -> Table:
    """Some columns of the reserve table, with their totals."""
    table = tables["reserve"].filter(["origin", *summary["by"], *names])
    return with_total(table, summary, summary["by"])


def terminal(tables: Tables, summary: Summary) -> list[Block]:
    """The few lines that the command prints."""
    blocks: list[Block] = [headline(summary), parts(summary), by_period(tables, summary, _RESERVES)]
    return blocks + ([movement.brief(summary)] if "movement" in summary else [])


def page(
    forecast: WholeForecast, tables: Tables, summary: Summary, rejected: pd.DataFrame
) -> list[Block]:
    """All the blocks of the page."""
    whole = tables["reserve"]
    if summary["by"]:
        periods = forecast.table((), summary["grain"], summary["year_end"], summary["level"])
        ladders = whole.groupby("origin").sum(numeric_only=True).filter(like="chain_ladder")
        whole = periods.assign(**ladders.reset_index(drop=True))
    counts = tables["reserve"].drop(columns=tables["reserve"].filter(regex="^ibnr_amount_").columns)
    return [
        headline(summary),
        parts(summary),
        *(movement.blocks(tables, summary) if "movement" in summary else []),
        Heading("By accident period"),
        Plot(plots.ultimates(whole, summary)),
        by_period(tables, summary, _ULTIMATES),
        by_period(tables, summary, _RESERVES),
        Text(
            "The ranges of the rows do not add up to that of the total: their errors partly cancel."
        ),
        *_cash_flows(forecast, tables, summary),
        *_open_claims(tables["open_claims"], summary),
        *_calendar(forecast, tables, summary),
        Heading("Sensitivities"),
        money(
            tables["sensitivities"].assign(assumption=lambda x: x["assumption"].str.capitalize()),
            f"Of the {'discounted' if forecast.discount else 'undiscounted'} gross reserve. Slower "
            "reporting also puts more accidents behind the claims seen. Slower settlement pays the "
            "same claims later, so it acts through prices and discount.",
        ),
        Heading("Unreported claims"),
        reserve.by_period({"reserve": counts}, summary),
        *fit_blocks(forecast, tables),
        *reserve.feature_blocks(tables),
        *reserve.data_blocks(summary, rejected),
        _transactions(summary),
        Heading("Assumptions"),
        Bullets([*_assumptions(forecast, summary), *assumptions(forecast)]),
    ]


def _cash_flows(forecast: WholeForecast, tables: Tables, summary: Summary) -> list[Block]:
    flows, level = tables["cash_flows"], f"{summary['level'] * 100:g}%"
    measure = "reserve_discounted" if forecast.discount else "reserve"
    risk = tables["risk"][["level", f"{measure}_var", f"{measure}_cte", "risk_adjustment"]]
    rest = "The last period holds all that is later; cash_flows.csv has each."
    blocks: list[Block] = [
        Heading("Cash flows and range"),
        Plot(plots.cash_flows(_with_rest(flows), forecast.paths["reserve"], summary)),
        with_total(_with_rest(flows), flows.sum(numeric_only=True), (), rest),
    ]
    bases = [(name, key) for key, name in _BASES.items() if key in summary]
    if len(bases) > 1:
        rows = [(name, *(summary[key + x] for x in ("", "_low", "_high"))) for name, key in bases]
        caption = f"With {level} ranges."
        if forecast.retention:
            caption += (
                f" The insurer keeps the first {_amount(forecast.retention)} of each claim, with "
                "what is already paid counted towards it."
            )
        if forecast.discount:
            caption += (
                f" Discounted at {forecast.discount}; the duration is "
                f"{summary['duration']:.2f} years."
            )
        columns = ["basis", "reserve", "reserve_low", "reserve_high"]
        blocks.append(money(pd.DataFrame(rows, columns=columns), caption))
    caption = (
        f"The {'discounted ' * bool(forecast.discount)}gross outcome stays within the value at "
        "risk (VaR) with the chance given, and the CTE is the mean beyond it. The risk adjustment "
        f"is the VaR less the mean: {_amount(summary['risk_adjustment'])} at {level} confidence."
    )
    names = ["level", "reserve_var", "reserve_cte", "risk_adjustment"]
    return [*blocks, money(risk.set_axis(names, axis=1), caption)]


def _with_rest(flows: pd.DataFrame) -> pd.DataFrame:
    size = flows["amount"].abs()
    last = (size.cumsum() < (1 - REST) * size.sum()).sum()
    sums = dict.fromkeys(flows, "sum") | {"period": "first"}
    return flows.groupby(np.minimum(flows.index, last)).agg(sums)


def _open_claims(claims: pd.DataFrame, summary: Summary) -> list[Block]:
    names = ["claim_id", "accident_date", "paid", "case_reserve", "rbns_amount"]
    claims = claims.filter([*names, "rbns_amount_low", "rbns_amount_high", "expected_close"])
    caption = "The open claims with most to pay."
    if summary.get("case_reserve", 0) > 0:
        usual = claims["rbns_amount"].sum() / summary["case_reserve"]
        gap = claims["rbns_amount"] - usual * claims["case_reserve"]
        claims = claims.assign(out_of_line=gap).iloc[np.argsort(-gap.abs(), kind="stable")]
        caption = (
            f"The case reserves that look most out of line. On the whole, open claims need "
            f"{usual:.2f} times their case reserve; these need so much more than that, or less."
        )
    shown = money(claims[: movement.MOST_NAMED], f"{caption} All are in open_claims.csv.")
    return [Heading("Open claims"), shown]


def _calendar(forecast: WholeForecast, tables: Tables, summary: Summary) -> list[Block]:
    indices = tables["trends"]
    earlier = indices[indices["date"] <= forecast.valuation - pd.DateOffset(years=LOOKBACK)]
    then, now = (earlier if len(earlier) else indices[:1]).iloc[-1], indices.iloc[-1]
    items = []
    for name, (subject, effect) in _EFFECTS.items():
        if name in indices:
            change = now[name] / then[name] - 1
            moved = f"{'rose' if change > 0 else 'fell'} by {abs(change):.0%}. {effect}"
            moved = moved if abs(change) >= HARDLY else "hardly moved."
            items.append(f"Since {then['date']:%B %Y}, {subject} {moved}")
    ladders = tables["chain_ladder"].filter(regex="^(grain|factors|chain_ladder_(paid|incurred))$")
    return [
        Heading("Beside Chain Ladder"),
        Plot(plots.calendar(indices), "As the model finds them; each is 1 on the date of the fit."),
        Bullets(items),
        money(ladders, "Its reserves at each grain, with no tail factor."),
    ]


def _transactions(summary: Summary) -> Table:
    counts = summary["transactions"]
    rows = {
        "Read": counts["rows_read"],
        "Set aside, and listed in rejected_transactions.csv": counts["rows_set_aside"],
        "After the valuation date, so not seen": counts["rows_after_valuation"],
    }
    frame = pd.DataFrame({"Transactions": list(rows), "Number": list(rows.values())})
    return Table(frame, f"Paid to date: {summary['paid']:,.2f}.")


def _assumptions(forecast: WholeForecast, summary: Summary) -> list[str]:
    prices = f"Prices rise by {summary['inflation']:.1%} a year from the valuation date"
    found = summary["inflation_found"]
    return [
        prices
        + (
            ", as the model found."
            if forecast.inflation is None
            else f", as asked; the model found {found:.1%}."
        ),
        "Open claims settle at the latest pace, and cost what like claims in a like state have "
        "cost. The cost of an unreported claim is learnt from the reported ones at their ultimate.",
        "The range holds the chance in each claim, the doubt in the fitted figures, and shocks "
        "that all claims share.",
    ]
