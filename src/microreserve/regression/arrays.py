"""scikit-learn's `X` and `y` as one table."""

from typing import Any

import numpy as np
import pandas as pd

from microreserve.errors import InputError


class Unnamed(tuple):
    """The default `features`: none if the target is a column, and all of `X` in `fit(X, y)`."""


def is_array(table: Any) -> bool:
    """Whether it holds bare values, with no names for its columns."""
    return isinstance(table, np.ndarray | list) or hasattr(table, "toarray")


def as_frame(table: Any) -> pd.DataFrame:
    """A DataFrame whose columns are named in text; an array's are x0, x1 and so on."""
    if isinstance(table, pd.DataFrame):
        named = all(isinstance(name, str) for name in table.columns.tolist())
        return table if named else table.rename(columns=str)
    values = table.toarray() if hasattr(table, "toarray") else table
    if not is_array(table) or np.ndim(values) != 2:
        raise InputError(
            "Unless the target names a column, the table must be a DataFrame or an array with a "
            "row for each value."
        )
    return pd.DataFrame(values).infer_objects().add_prefix("x")


def joined(table: Any, values: Any, name: str | None = None) -> tuple[pd.DataFrame, str]:
    """The table with the values as its column `name`, matched by position; and that name.

    By default it is the column that holds those very values, which so can be no feature; or else
    their own name, or "y".
    """
    frame, column = as_frame(table), np.asarray(values)
    if column.shape not in ((len(frame),), (len(frame), 1)):
        raise InputError(
            "The target must be the name of a column, or one value for each of the table's "
            f"{len(frame):,} rows."
        )
    target = pd.Series(column.ravel(), frame.index)
    if name is None:
        numbers = frame.select_dtypes("number").astype(float) if target.dtype.kind in "fiu" else {}
        same = (x for x in numbers if numbers[x].equals(target.astype(float)))
        name = own if isinstance(own := getattr(values, "name", None), str) else "y"
        while name in frame:
            name += "'"
        name = next(same, name)
    return frame.assign(**{name: target}), name
