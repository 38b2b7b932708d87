"""Chain Ladder on the same claims (Buecher and Rosenstock, eq. 21 as corrected)."""

import numpy as np

from microreserve.data.calendar import YEAR
from microreserve.reserving.history import History
from microreserve.triangles.development import complete_square


def chain_ladder(
    history: History,
    months: int,
    horizon: int | None,
    segments: np.ndarray | None = None,
    values: np.ndarray | None = None,
) -> np.ndarray:
    """What is still to come for each reported claim, counting claims or else their `values`.

    Periods are counted back from the valuation, each segment has its own factors, and there is
    no tail. A horizon that is no whole number of periods is interpolated.
    """
    edges = history.edges(history.periods(months))
    origin, report = (
        np.searchsorted(edges, ticks, "right") - 1
        for ticks in (history.accident, np.minimum(history.accident + history.delay, edges[-1] - 1))
    )
    size, values = len(edges) - 1, np.ones(len(history)) if values is None else values
    steps = size if horizon is None else horizon / (YEAR / 12 * months)
    steps = round(steps) if abs(steps - round(steps)) * YEAR / 12 * months < 2 else steps
    rows = np.arange(size)
    latest, unseen = size - 1 - rows, rows[:, None] + rows >= size
    reach = np.minimum(latest + steps, size - 1)
    below, above = np.floor(reach).astype(int), np.ceil(reach).astype(int)
    segments = np.zeros(len(history), int) if segments is None else segments
    order, future = np.argsort(segments, kind="stable"), np.zeros(len(history))
    for claims in np.split(order, np.flatnonzero(np.diff(segments[order])) + 1):
        cell = origin[claims] * (size - 1) + report[claims]
        cumulative = np.bincount(cell, values[claims], size**2).reshape(size, size).cumsum(1)
        square = complete_square(np.where(unseen, np.nan, cumulative))
        then = square[rows, below] + (reach - below) * (square[rows, above] - square[rows, below])
        now = square[rows, latest]
        growth = np.divide(then - now, now, out=np.zeros(size), where=now != 0)
        future[claims] = values[claims] * growth[origin[claims]]
    return future
