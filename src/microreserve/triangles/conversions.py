"""Triangles from a listing of claims, and to and from chainladder-python.

Each function that makes a triangle gives the arguments of `Triangle`.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from microreserve.data import Claims
from microreserve.data.files.columns import labels
from microreserve.data.files.dates import parse_date
from microreserve.data.limits import check
from microreserve.data.triangle.labels import origin_periods
from microreserve.errors import InputError, MicroreserveWarning, setting, worded
from microreserve.triangles.increments import accumulate, before_records

if TYPE_CHECKING:
    from microreserve.triangles.triangle import Triangle

_SHORT = 0.1  # of the first origin period, which may pass before its first accident unremarked
_CHANCE = 0.001  # below which so long a wait for the first accident is no accident


def to_chainladder(triangle: "Triangle") -> Any:
    import chainladder

    periods, months = origin_periods(triangle.origins), triangle.development_months
    if periods is None or months is None or triangle.last_period < 1:
        raise InputError(
            "chainladder-python needs origins that are years, quarters or dates, and a last "
            "diagonal that covers a whole period."
        )
    values = {"cumulative": triangle.cumulative, "incurred": triangle.incurred}
    origin, column = np.nonzero(~np.isnan(triangle.cumulative))
    start = periods.starts[origin]
    end = start + (triangle.ages[0] if triangle.ages else months) + months * column
    cells = {name: table[origin, column] for name, table in values.items() if table is not None}
    frame = pd.DataFrame(cells).assign(
        origin=pd.to_datetime(start), valuation=pd.to_datetime(end) - pd.Timedelta(days=1)
    )
    make: Any = chainladder.Triangle
    return make(frame, "origin", "valuation", list(cells), cumulative=True)


def from_chainladder(triangle: Any) -> dict[str, Any]:
    if triangle.shape[:2] != (1, 1):
        raise InputError(
            f"This holds {triangle.shape[0]} rows and {triangle.shape[1]} columns of "
            "triangles. Choose one, as in triangle.iloc[0, 0], or add them with .sum()."
        )
    triangle = triangle.val_to_dev().set_backend("numpy")
    cells = np.array(triangle.values[0, 0], dtype=float)
    dates = np.reshape(triangle.valuation.to_numpy(), cells.shape, order="F")
    past = dates <= triangle.valuation_date.to_datetime64()
    cells[~past] = np.nan
    early = before_records(cells, dates.astype("M8[D]").astype(float), past)
    empty = past & np.isnan(cells) & ~early
    if triangle.is_cumulative is False:
        cells = accumulate(np.where(empty, 0.0, cells), early)
    else:  # a gap is a zero only before the origin's first value
        unbegun = np.nancumsum(np.abs(cells), axis=1) == 0
        cells[empty & unbegun & ~early.any(axis=1, keepdims=True)] = 0.0
    starts = triangle.origin.to_timestamp(how="start")
    years = triangle.origin_grain == "Y" and (starts.month == 1).all()
    origins = list(starts.year if years else starts.strftime("%Y-%m-%d"))
    return {"cumulative": cells, "origins": origins, "ages": list(triangle.development)}


def from_claims(
    claims: Claims, valuation: object, months: int, step: int, amounts: bool, by: Sequence[str]
) -> tuple[dict[tuple[str, ...], dict[str, Any]], pd.Timestamp]:
    """A triangle for each group, with origins of `months` and developments of `step`; its date."""
    if step > months:
        raise InputError(
            f"{setting('development_grain')} must not be longer than {setting('grain')}."
        )
    if not isinstance(claims, Claims):
        raise InputError("Expected claims: read them with read_claims.")
    frame = claims.frame
    if amounts and "amount" not in frame:
        raise InputError("The claims have no amounts. Name their column, or count the claims.")
    last = frame["report_date"].max()
    day = last if valuation is None else parse_date(valuation, "The valuation")
    cells = frame[["accident_date", "report_date"]].assign(
        value=frame["amount"] if amounts else claims.counts
    )[frame["report_date"] <= day]
    if cells.empty or day > last + pd.DateOffset(months=step):
        raise InputError(
            f"The valuation {day:%Y-%m-%d} lies outside the reports, which run from "
            f"{frame['report_date'].min():%Y-%m-%d} to {last:%Y-%m-%d}."
        )
    if missing := cells["value"].isna().sum():
        _warn(f"{missing:,} claims have no amount, and add nothing to the triangle.")
    keys = [labels(frame[claims.column(name)]).fillna("(blank)") for name in by]
    groups = cells.groupby(keys) if keys else [((), cells)]
    since = claims.reported_since
    return {key: _counted(key, part, day, step, months // step, since) for key, part in groups}, day


def _counted(
    key: tuple[str, ...],
    frame: pd.DataFrame,
    day: pd.Timestamp,
    step: int,
    stagger: int,
    reported_since: pd.Timestamp | None,
) -> dict[str, Any]:
    """Developments are `step` months long, and `stagger` of them make an origin period."""
    end = day + pd.Timedelta(days=1)
    most = (day.year - frame["accident_date"].min().year + 2) * 12 // step
    edges = pd.DatetimeIndex([end - pd.DateOffset(months=step * k) for k in range(most, -1, -1)])
    accident, report = (  # in whole steps before the valuation
        most - edges.searchsorted(frame[name], side="right")
        for name in ("accident_date", "report_date")
    )
    count = accident.max() // stagger + 1
    check("rows", count**2 * stagger, "The triangle")
    row, seen = count - 1 - accident // stagger, stagger * np.arange(count, 0, -1)
    cells = np.zeros((count, count * stagger))
    np.add.at(cells, (row, (seen[row] - 1 - report).clip(0)), frame["value"].fillna(0.0))
    cells = np.where(np.arange(cells.shape[1]) < seen[:, None], cells.cumsum(axis=1), np.nan)
    starts = edges[most - seen]
    name = f"{', '.join(key)}: " if key else ""
    if reported_since is not None and reported_since > starts[0]:
        _warn(
            f"{name}The claims reported before {reported_since:%Y-%m-%d} are missing, so the "
            "older origins overstate the factors. Leave them out with "
            f"{setting('since', reported_since)}."
        )
    elif count > 1:
        first = frame["accident_date"].min()
        lacking = (first - starts[0]) / (starts[1] - starts[0])
        if lacking > _SHORT and (1 - lacking) ** (row == 0).sum() < _CHANCE:
            origin = f"{starts[0]:%Y-%m-%d}"
            option = worded(f'exclude=[("{origin}", 1)]', f"--exclude {':'.join([*key, origin])}:1")
            _warn(
                f"{name}The accidents start on {first:%Y-%m-%d}, so the first origin is short, by "
                f"{lacking:.0%}. Its claims are younger than their ages say, which distorts the "
                f"first factor. Leave that link ratio out with {option}."
            )
    ages = step * np.arange(1, cells.shape[1] + 1)
    return {"cumulative": cells, "origins": list(starts.strftime("%Y-%m-%d")), "ages": ages}


def _warn(message: str) -> None:
    warnings.warn(message, MicroreserveWarning, stacklevel=4)
