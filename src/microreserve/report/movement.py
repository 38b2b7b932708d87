"""The part of a page that says why the reserve moved."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from microreserve.report.blocks import Block, Heading, Plot, Table, Text
from microreserve.report.whole_plots import waterfall
from microreserve.report.whole_tables import money, with_total

Tables = Mapping[str, pd.DataFrame]
MOST_NAMED = 10  # claims, on the page


def steps(summary: Mapping[str, Any]) -> dict[str, float]:
    moved = summary["movement"]
    return {
        "Paid": -moved["actual_paid"],
        "New accidents": moved["new_accidents"],
        "Experience": moved["experience"],
        "Assumptions": moved["assumptions"],
    }


def brief(summary: Mapping[str, Any]) -> Table:
    """The movement of the total."""
    rows = {
        f"Reserve at {summary['previous_valuation']:%Y-%m-%d}": summary["movement"][
            "opening_reserve"
        ],
        **steps(summary),
        f"Reserve at {summary['valuation']:%Y-%m-%d}": summary["reserve"],
    }
    return money(pd.DataFrame({"movement": list(rows), "amount": list(rows.values())}), total=True)


def blocks(tables: Tables, summary: Mapping[str, Any]) -> list[Block]:
    moved, restated = summary["movement"], tables.get("restated_claims")
    table = (
        tables["movement"] if restated is not None else tables["movement"].drop(columns="restated")
    )
    found: list[Block] = [
        Heading("Why it moved"),
        Text(
            f"Since {summary['previous_valuation']:%d %B %Y}, gross and undiscounted. New "
            "accidents are the whole cost of those since then. Experience is how the earlier "
            "accidents have turned out, valued by the previous model with its prices and pace. "
            "Assumptions are what today's model changes."
        ),
        Plot(waterfall(moved["opening_reserve"], steps(summary), moved["closing_reserve"])),
        with_total(table, moved, summary["by"]),
    ]
    if (compared := tables.get("actual_vs_expected")) is not None:
        inside = compared["actual"].between(compared["expected_low"], compared["expected_high"])
        compared = compared.assign(item=compared["item"].str.capitalize(), within_range=inside)
        caption = (
            f"On the earlier accidents, against the previous model and its {summary['level']:.0%} "
            "range. Closings are of the claims that were open then."
        )
        found.append(money(compared, caption))
    if (claims := tables.get("claim_movements")) is not None:
        caption = (
            "The claims whose cost changed most; one reported since starts from nothing. All are "
            "in claim_movements.csv."
        )
        found.append(money(claims.drop(columns="assumptions")[:MOST_NAMED], caption))
    if restated is not None:
        largest = restated.sort_values("opening_reserve", ascending=False, kind="stable")
        caption = (
            "Today's files tell the earlier history of these claims differently; all are in "
            f"restated_claims.csv. They account for {moved['restated']:z,.0f} of the experience."
        )
        found.append(money(largest[:MOST_NAMED].fillna({"was": "", "now": ""}), caption))
    return found
