"""Several methods on one triangle: their reserves, and how each forecast its last diagonals."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from copy import copy

import numpy as np
import pandas as pd

from microreserve.errors import FitError, InputError, MicroreserveWarning
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.expected import BornhuetterFerguson, CapeCod
from microreserve.triangles.ladder import ChainLadder
from microreserve.triangles.triangle import Triangle

RECENT = 3  # diagonals: of the factors shown beside the usual ones, and replayed by default
_INCURRED = ", incurred"


def everyday_methods(
    model: TriangleModel, loss_ratio: float | None = None
) -> dict[str, ChainLadder]:
    """The quick methods that the model's triangle has the input for, fitted with its tail."""
    triangle = model.triangle_
    tail = model.factors_["factor"].iloc[-1] if isinstance(model, ChainLadder) else model.tail
    tail = model.tail if isinstance(model.tail, str) else tail
    methods = {
        "Chain Ladder": ChainLadder(tail),
        f"Chain Ladder, last {RECENT}": ChainLadder(tail, last=RECENT),
        "Bornhuetter-Ferguson": BornhuetterFerguson(loss_ratio, tail=tail),
        "Cape Cod": CapeCod(tail),
    }
    if len(triangle.origins) <= RECENT + 1:
        del methods[f"Chain Ladder, last {RECENT}"]
    fits = {name: _quiet_fit(method, triangle) for name, method in methods.items()}
    return {name: fit for name, fit in fits.items() if isinstance(fit, ChainLadder)}


def side_by_side(models: Mapping[str, TriangleModel]) -> pd.DataFrame:
    """Each fitted method's reserve by origin, and from the incurred values where it gives one."""
    columns = {}
    for name, model in models.items():
        table = model.predict().set_index("origin")
        columns[name] = table["reserve"]
        if "reserve_incurred" in table:
            columns[name + _INCURRED] = table["reserve_incurred"]
    return pd.DataFrame(columns).reset_index()


def replay(models: Mapping[str, TriangleModel], diagonals: int = RECENT) -> pd.DataFrame:
    """Refit each method without the last diagonals, and forecast the next one each time.

    A row gives a method's `expected` and the `actual` payments of the diagonal so many `back` (0
    is the last whole one), and its `error`: the sum of the origins' absolute errors. A diagonal
    counts only if every method can be fitted before it.
    """
    triangle = next(iter(models.values())).triangle_
    partial = triangle.last_period < 1
    rows = []
    for back in range(min(diagonals, triangle.calendar[:, 0].max() - 1 - partial)):
        before = triangle.earlier(back + partial + 1)
        fits = {name: _quiet_fit(_at(model, before), before) for name, model in models.items()}
        origin = np.flatnonzero(before.ahead.any(axis=1))
        rows_now = pd.Index(triangle.origins).get_indexer(before.origins)[origin]
        actual = triangle.cumulative[rows_now, before.latest_column[origin] + 1]
        actual = actual - before.latest[origin]
        origin, actual = origin[~np.isnan(actual)], actual[~np.isnan(actual)]
        fitted = {name: fit for name, fit in fits.items() if fit is not None}
        if len(fitted) < len(fits) or not len(origin):
            continue
        for name, fit in fitted.items():
            for suffix, payments in _next_payments(fit).items():
                error = np.abs(payments[origin] - actual).sum()
                rows.append((name + suffix, back, payments[origin].sum(), actual.sum(), error))
    return pd.DataFrame(rows, columns=["method", "back", "expected", "actual", "error"])


def _at(model: TriangleModel, triangle: Triangle) -> TriangleModel:
    """The method, with those of its settings that apply to an earlier triangle."""
    method = copy(model)
    if isinstance(model, ChainLadder):
        kept = [link for link in model.exclude if _quiet_fit(ChainLadder(exclude=[link]), triangle)]
        method.set_params(exclude=kept)
        if isinstance(model.tail, str):  # a few factors may be too few for its curve
            method.set_params(tail=model.factors_["factor"].iloc[-1])
    return method


def _quiet_fit(method: TriangleModel, triangle: Triangle) -> TriangleModel | None:
    quiet = warnings.catch_warnings(action="ignore", category=MicroreserveWarning)
    with quiet, suppress(InputError, FitError):
        return method.fit(triangle)
    return None


def _next_payments(model: TriangleModel) -> dict[str, np.ndarray]:
    """Each origin's forecast for its next period. One from incurred follows the paid pattern."""
    triangle = model.triangle_
    column = np.minimum(triangle.latest_column + 1, triangle.cumulative.shape[1] - 1)
    found = {"": model._projection(0.9)[0][np.arange(len(column)), column] - triangle.latest}
    if isinstance(model, ChainLadder) and model.incurred_ is not None:
        pattern = np.cumprod(np.append(1.0, model.factors_["factor"]))
        due, left = (pattern[each] - pattern[triangle.latest_column] for each in (column, -1))
        share = np.divide(due, left, out=0 * left, where=left != 0).clip(0, 1)
        found[_INCURRED] = share * model.predict()["reserve_incurred"].to_numpy()
    return found
