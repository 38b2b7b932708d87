"""Tables of money, with words for headers and a total."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from microreserve.report.blocks import Table

_HEADERS = {
    "origin": "From",
    "period": "From",
    "claim_id": "Claim",
    "rbns_amount": "To pay, reported",
    "rbns_amount_low": "Low",
    "rbns_amount_high": "High",
    "ibnr_amount": "To pay, unreported",
    "reserve_low": "Low",
    "reserve_high": "High",
    "expected_low": "Low",
    "expected_high": "High",
    "chain_ladder_paid": "Paid Chain Ladder",
    "chain_ladder_incurred": "Incurred Chain Ladder",
    "reserve_var": "VaR",
    "reserve_cte": "CTE",
}


def money(
    table: pd.DataFrame, caption: str = "", keep: Sequence[str] = (), total: bool = False
) -> Table:
    """The table for a reader, in whole units unless all is small. The columns to `keep` stay."""
    names = {
        name: name if name in keep else _HEADERS.get(name, name.replace("_", " ").capitalize())
        for name in table
    }
    if len(set(names.values())) < len(names):
        names = {name: name for name in table}
    amounts = table.drop(columns=list(keep)).select_dtypes(float)
    places = 0 if amounts.abs().max(axis=None) >= 1000 else 2
    formats = {
        names[name]: "{:z.1%}" if name in ("level", "share") else f"{{:z,.{places}f}}"
        for name in amounts
    }
    return Table(table.rename(columns=names), caption, formats, total)


def with_total(
    table: pd.DataFrame,
    totals: Mapping[Any, Any] | pd.Series,
    by: Sequence[str] = (),
    caption: str = "",
) -> Table:
    """A table whose first column is a date, with the `totals` as its last row."""
    first = table.columns[0]
    last = {name: "" if name in by else totals.get(name, "Total") for name in table}
    table = table.assign(**{first: table[first].dt.strftime("%Y-%m-%d")})
    return money(pd.concat([table, pd.DataFrame([last])]), caption, by, total=True)
