"""Tables of development factors that a user has edited."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from microreserve.data.files.columns import labels, matching
from microreserve.data.files.grid import Source, read_grid
from microreserve.errors import InputError


def read_factors(source: Source, by: Sequence[str] = ()) -> dict[tuple[str, ...], pd.DataFrame]:
    """Each group's `factor` and `age` (NaN if unknown), youngest first; ungrouped, under ()."""
    grid = read_grid(source, expect=("development", "age", "factor"))
    grid.require_whole_rows()
    keys = [name for name in ("development", "age") if matching(grid.frame, name)]
    keys = keys or ["development"]
    table = pd.DataFrame(grid.strict_numbers(*map(grid.column, ["factor", *keys])))
    table = table.set_axis(["factor", *keys], axis=1)
    for row in np.flatnonzero(~(table["factor"] > 0)):
        raise InputError(f'{grid.place(row)}: "factor" must be a positive number.')
    if not any(matching(grid.frame, name) for name in by):
        return {(): _in_order(table, grid.name)}
    groups = table.groupby([labels(grid.frame[grid.column(name)]) for name in by], dropna=False)
    return {key: _in_order(group, grid.name) for key, group in groups}


def _in_order(table: pd.DataFrame, name: str) -> pd.DataFrame:
    table = table.sort_values(table.columns[1])
    place = table.iloc[:, 1].to_numpy()
    steps = np.diff(place)
    if np.isnan(place).any() or len(set(steps)) > 1 or 0 in steps:
        raise InputError(f"{name} needs one row for each development, with none left out.")
    if "age" not in table or table["age"].isna().any():
        in_months = len(steps) and steps[0] > 1
        if not in_months and place[0] != 1:
            raise InputError(f'{name} needs developments numbered from 1, or their "age".')
        table["age"] = place if in_months else np.nan
    return table[["age", "factor"]]
