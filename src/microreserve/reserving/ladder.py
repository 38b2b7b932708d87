"""Chain Ladder on the same claims (Buecher and Rosenstock, eq. 21 as corrected)."""

import numpy as np

from microreserve.data.calendar import DAY, MONTHS, YEAR
from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.triangles.development import complete_square

Grain = str | int  # "year", "quarter", "month" or "week"; or a number of days


def grain_days(grain: Grain) -> float:
    """The mean length of a grain."""
    return grain if isinstance(grain, int) else YEAR / 12 * MONTHS[grain] if grain in MONTHS else 7


def edges_back(snapshot: Snapshot, grain: Grain) -> np.ndarray:
    """The first tick of each period, counted back from the valuation, and then `span`."""
    if isinstance(grain, str) and grain in MONTHS:
        return snapshot.edges(snapshot.periods(snapshot.clock.months(grain)))
    length = max(round(grain_days(grain) / snapshot.clock.days), 1)
    return np.append(0, np.arange(snapshot.span, 0, -length)[::-1])


def chain_ladder(
    snapshot: Snapshot,
    grain: Grain,
    horizon: int | None,
    segments: np.ndarray | None = None,
    values: np.ndarray | None = None,
) -> np.ndarray:
    """What is still to come for each row of claims, counting claims or else their `values`.

    Periods are counted back from the valuation, each segment has its own factors, and there is
    no tail. A horizon that is no whole number of periods is interpolated.
    """
    edges, days = edges_back(snapshot, grain), grain_days(grain)
    if grain not in MONTHS:
        days = max(round(days / snapshot.clock.days), 1) * snapshot.clock.days
    reports = np.minimum(snapshot.accident + snapshot.delay, edges[-1] - 1)
    origin, report = (np.searchsorted(edges, x, "right") - 1 for x in (snapshot.accident, reports))
    size, values = len(edges) - 1, snapshot.counts if values is None else values
    steps = size if horizon is None else horizon / days
    if grain in MONTHS and abs(steps - round(steps)) * days < 2:  # 365 days are a year
        steps = round(steps)
    rows = np.arange(size)
    latest, unseen = size - 1 - rows, rows[:, None] + rows >= size
    reach = np.minimum(latest + steps, size - 1)
    below, above = np.floor(reach).astype(int), np.ceil(reach).astype(int)
    segments = np.zeros(len(snapshot), int) if segments is None else segments
    order, future = np.argsort(segments, kind="stable"), np.zeros(len(snapshot))
    for claims in np.split(order, np.flatnonzero(np.diff(segments[order])) + 1):
        cell = origin[claims] * (size - 1) + report[claims]
        cumulative = np.bincount(cell, values[claims], size**2).reshape(size, size).cumsum(1)
        square = complete_square(np.where(unseen, np.nan, cumulative))
        then = square[rows, below] + (reach - below) * (square[rows, above] - square[rows, below])
        now = square[rows, latest]
        growth = np.divide(then - now, now, out=np.zeros(size), where=now != 0)
        future[claims] = values[claims] * growth[origin[claims]]
    return future


def grains(snapshot: Snapshot) -> list[str]:
    """The grains that the dates can fill, the longest first."""
    return [*snapshot.clock.grains, *["week"] * (snapshot.clock.days <= 7)]


def history_in(snapshot: Snapshot, grain: str) -> float:
    """The length of the history, in periods of this grain."""
    return snapshot.span * snapshot.clock.days / grain_days(grain)


def suited_grain(snapshot: Snapshot) -> str:
    """The shortest grain whose first development holds enough claims to be developed.

    If none does, it is the longest of which the history has enough periods.
    """
    share, number = priors.LADDER_FIRST
    possible = [x for x in grains(snapshot) if history_in(snapshot, x) >= priors.LADDER_PERIODS]
    for grain in reversed(possible):
        edges = edges_back(snapshot, grain)
        ends = edges[np.searchsorted(edges, snapshot.accident, "right")]
        first = snapshot.counts[snapshot.accident + snapshot.delay < ends].sum()
        if first >= max(share * snapshot.reported, number * (len(edges) - 1)):
            return grain
    return possible[0] if possible else grains(snapshot)[-1]


def developable(snapshot: Snapshot, grain: str) -> bool:
    """Whether the history is long enough for one factor at this grain: a period and a half."""
    return history_in(snapshot, grain) >= 1.5


def table_grain(snapshot: Snapshot, grain: str, year_end: int) -> str:
    """The grain of the Chain Ladder beside a table: its own, if the valuation ends such a period.

    Otherwise it is the longest one that does end there, whose periods add up to the table's.
    """
    after = snapshot.valuation + DAY
    shorter = [x for x in grains(snapshot) if grain_days(x) <= grain_days(grain)]
    for each in (x for x in shorter if developable(snapshot, x)):
        if each in ("month", "week") or (
            after.day == 1 and (after.month - 1 - year_end) % MONTHS[each] == 0
        ):
            return each
    return shorter[-1]
