"""What the unreported claims are like, feature by feature."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.features import MISSING, labels
from microreserve.reserving.snapshot import Snapshot
from microreserve.text import show

_LEVELS = 8  # of a feature, shown apart
_COLUMNS = ["feature", "level", "reported", "ibnr_count", "share_of_all", "share_of_unreported"]


def feature_profile(
    snapshot: Snapshot,
    features: Sequence[str],
    stands_for: Mapping[str, np.ndarray],
    days: np.ndarray,
) -> pd.DataFrame:
    """`stands_for` has each reported claim's part of the unreported count and of any amount.

    `days` is its part of the sum of the unreported claims' delays.
    """
    claims = pd.DataFrame({f"ibnr_{name}": x for name, x in stands_for.items()}).assign(
        reported=snapshot.counts, days=days
    )
    delays = snapshot.delay * snapshot.clock.days
    tables = []
    for name in features:
        levels = _levels(snapshot.frame[name])
        table = claims.groupby(levels, observed=True).sum()
        every = table["reported"] + table["ibnr_count"]
        table["share_of_all"] = every / every.sum()
        table["share_of_unreported"] = table["ibnr_count"] / table["ibnr_count"].sum()
        members = claims.groupby(levels, observed=True).indices
        table["median_delay_reported"] = [
            np.quantile(delays[rows], 0.5, method="inverted_cdf", weights=snapshot.counts[rows])
            for rows in (members[level] for level in table.index)
        ]
        table["mean_delay_unreported"] = table.pop("days") / table["ibnr_count"]
        if "amount" in stands_for:
            if "amount" in snapshot.frame:
                known = snapshot.frame[["amount"]].assign(claims=snapshot.counts)
                sums = known.where(known["amount"] >= 0).groupby(levels, observed=True).sum()
                table["mean_amount_reported"] = sums["amount"] / sums["claims"]
            table["mean_amount_unreported"] = table.pop("ibnr_amount") / table["ibnr_count"]
        tables.append(table.assign(feature=name, level=table.index.astype(str)))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)
    return table[list(dict.fromkeys([*_COLUMNS, *table]))]


def _levels(column: pd.Series) -> pd.Categorical:
    """Quarters of a number; the commonest levels of a category, and the rest."""
    if column.dtype.kind in "fiuM" and column.nunique() > _LEVELS:
        quarters = pd.qcut(column, 4, labels=False, duplicates="drop")
        ends = column.groupby(quarters).agg(["min", "max"])
        names = {key: f"{_end(low)} to {_end(high)}" for key, (low, high) in ends.iterrows()}
        named = quarters.map(names).fillna(MISSING)
        return pd.Categorical(named, list(dict.fromkeys([*names.values(), MISSING])))
    named = labels(column)
    common = named.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    shown = list(dict.fromkeys([*common.index[:_LEVELS], "(other)"]))
    return pd.Categorical(named.astype(str).where(named.isin(shown), "(other)"), shown)


def _end(value: Any) -> str:
    return show(int(value) if isinstance(value, float) and value.is_integer() else value)
