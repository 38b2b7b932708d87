"""The claims' amounts and their limits."""

import numpy as np
import pandas as pd

from microreserve.data.files.columns import find_column
from microreserve.errors import InputError, setting
from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.text import show

Limit = float | str | None  # the most that any claim can cost, or the column that says so


def limit_of(snapshot: Snapshot, limit: Limit) -> Limit:
    """The limit as given or, by default, any `limit` column of the policies."""
    if limit is None and snapshot.policies is not None and "limit" in snapshot.policies.frame:
        return "limit"
    return snapshot.column(limit) if isinstance(limit, str) else limit


def limits(frame: pd.DataFrame, limit: Limit) -> np.ndarray:
    """Each claim's limit, which is infinite where there is none."""
    if not isinstance(limit, str):
        values = np.full(len(frame), np.inf if limit is None else float(limit))
    elif (column := frame[find_column(frame, limit)]).dtype.kind in "fiu":
        values = column.to_numpy(float, na_value=np.inf)
    else:
        raise InputError(f'The limit "{limit}" must be a column of numbers.')
    if not (values > 0).all():
        raise InputError("A limit must be above 0. Leave it blank where there is none.")
    return values


def each(frame: pd.DataFrame, counts: np.ndarray) -> np.ndarray:
    """The amount of one claim of each row; NaN where it is not known."""
    return frame["amount"].to_numpy(float, na_value=np.nan) / counts


def filled(snapshot: Snapshot, limit: Limit) -> np.ndarray:
    """Each row's cost within its limit, for Chain Ladder. Like the model, it takes a claim with a
    missing or negative amount to cost what the others do."""
    amounts = np.minimum(each(snapshot.frame, snapshot.counts), limits(snapshot.frame, limit))
    known = amounts >= 0
    mean = np.average(amounts[known], weights=snapshot.counts[known]) if known.any() else np.nan
    return np.where(known, amounts, mean) * snapshot.counts


def usable(snapshot: Snapshot) -> tuple[np.ndarray, list[str]]:
    """The rows whose amounts can be fitted, and notes on the others."""
    amounts, notes = each(snapshot.frame, snapshot.counts), []
    for bad, what in ((np.isnan(amounts), "no amount"), (amounts < 0, "a negative amount")):
        if bad.any():
            lines = ", ".join(map(str, np.sort(snapshot.lines[bad])[:5]))
            notes.append(
                f"Claims with {what} ({snapshot.counts[bad].sum():,} of {snapshot.reported:,}: "
                f"line {lines}{', ...' * int(bad.sum() > 5)}) count as claims, and are taken to "
                "cost what like claims do. If they cost nothing, write 0."
            )
    if snapshot.reported > len(snapshot):
        notes.append(
            "The claims of a row are each taken to cost the row's mean, so the range of the cost "
            "is too narrow if they differ much."
        )
    return np.flatnonzero(amounts >= 0), notes


def large_claim_threshold(amounts: np.ndarray, counts: np.ndarray) -> float:
    """The amount c at which one claim is a share 1 / sqrt(n) of the cost of n paid claims:

        c = sum of min(amount, c) / sqrt(n).

    That share is the chance error of the mean of claims of ordinary spread. A claim above c would
    by itself decide which delays, dates or features look dear.
    """
    root, threshold = np.sqrt(counts[amounts > 0].sum()), np.inf
    while (lower := counts @ np.minimum(amounts, threshold) / root) < threshold * (1 - 1e-6):
        threshold = lower
    return float(threshold)


def large_claim_note(snapshot: Snapshot, rows: np.ndarray, amounts: np.ndarray) -> list[str]:
    """A sentence that names the largest claim, if the large ones drive the cost."""
    counts, largest = snapshot.counts[rows], amounts.argmax()
    threshold = large_claim_threshold(amounts, counts)
    excess = counts @ np.maximum(amounts - threshold, 0) / (counts @ amounts)
    if excess < priors.LARGE_CLAIMS_NOTED:
        return []
    others = int((amounts > threshold).sum()) - 1
    return [
        f"The claim on line {snapshot.lines[rows[largest]]}, of {show(amounts[largest], 0)}, is "
        f"{amounts[largest] / (counts @ amounts):.0%} of all the amounts"
        + f"; with {others:,} more above {show(threshold, 0)}," * bool(others)
        + " and" * (not others)
        + f" it drives the cost. What lies above {show(threshold, 0)} is spread over all claims, "
        f"and is {excess:.0%} of the cost of the unreported ones. If that will not recur, or is "
        f"reserved apart, pass {setting('limit')}."
    ]
