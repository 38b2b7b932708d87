"""The claims' amounts and their limits."""

import numpy as np
import pandas as pd

from microreserve.data.files.columns import find_column
from microreserve.errors import InputError
from microreserve.reserving.history import History

Limit = float | str | None  # the most that any claim can cost, or the column that says so


def limit_of(history: History, limit: Limit) -> Limit:
    """The limit as given or, by default, any `limit` column of the policies."""
    if limit is None and history.policies is not None and "limit" in history.policies.frame:
        return "limit"
    return history.column(limit) if isinstance(limit, str) else limit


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


def paid(frame: pd.DataFrame, limit: Limit) -> np.ndarray:
    """The amounts up to their limits, with the others' mean for a missing or negative one."""
    amounts = np.minimum(frame["amount"].to_numpy(float, na_value=np.nan), limits(frame, limit))
    known = amounts >= 0
    return np.where(known, amounts, amounts[known].mean() if known.any() else np.nan)


def usable(history: History) -> tuple[np.ndarray, list[str]]:
    """The claims whose amounts can be fitted, and notes on the others."""
    amounts, notes = history.frame["amount"].to_numpy(float, na_value=np.nan), []
    for bad, what in ((np.isnan(amounts), "no amount"), (amounts < 0, "a negative amount")):
        if bad.any():
            lines = ", ".join(map(str, np.sort(history.lines[bad])[:5])) + ", ..." * int(
                bad.sum() > 5
            )
            notes.append(
                f"Claims with {what} ({bad.sum():,} of {len(history):,}: line {lines}) count as "
                "claims, and are taken to cost what like claims do. If they cost nothing, write 0."
            )
    return np.flatnonzero(amounts >= 0), notes
