"""What a reader of a forecast should be told: a hard book, or a difference from Chain Ladder."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from microreserve.errors import setting
from microreserve.reserving import ladder, priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.ranges import quantile
from microreserve.reserving.unreported.rows import total_paths
from microreserve.reserving.unreported.triangle_fit import by_block
from microreserve.text import show

_PATHS = 20_000
_CAUSES = {
    "speed": "the speed of reporting, which is not what the average past factors say",
    "mix": "the mix of quick and slow claims, which has shifted",
    "level": "the level of the newest accidents, which Chain Ladder reads from a few reports",
    "tail": "the tail of delays longer than the history, which Chain Ladder leaves out",
}


def with_run_off(snapshot: Snapshot) -> Snapshot:
    """The snapshot with its cover ended, and a note, if the accidents have plainly stopped."""
    days = np.unique(snapshot.accident)
    last, silent = int(days[-1]), snapshot.span - 1 - int(days[-1])
    least = max(priors.STOPPED_DAYS / snapshot.clock.days, 2 * np.diff(days).max(initial=0))
    if snapshot.cover_ends is not None or snapshot.policies is not None or silent < least:
        return snapshot
    # Had the last stretch of that length gone on, these of its claims would be in by now.
    before = snapshot.accident > last - silent
    missed = snapshot.counts[before & (snapshot.accident + snapshot.delay <= last)].sum()
    if missed < priors.MISSED_CLAIMS:
        return snapshot
    ended = snapshot.clock.last_day(snapshot.first + last)
    note = (
        f"The accidents stop on {ended:%Y-%m-%d}, though about {missed:,} later ones would have "
        "been reported by now. The book is taken to be in run-off from that date. Pass "
        f"{setting('cover_ends', ended)} to confirm it; if cover went on, the file lacks claims."
    )
    return replace(snapshot, cover_ends=ended, notes=[*snapshot.notes, note])


def doubts(unreported: Unreported) -> list[str]:
    """Sentences on a history too short for its delays, and on a backlog."""
    snapshot, pattern, notes = unreported.snapshot, unreported.pattern, []
    totals, claims = unreported.totals(), unreported.cells["count"]
    history = f"{snapshot.span:,} {snapshot.clock.unit}s"
    late = float(claims[..., pattern.band_from(snapshot.span / 2) :].sum() / claims.sum())
    if (beyond := totals["ibnr_count_beyond_history"]) > priors.BEYOND_NOTED * totals["ibnr_count"]:
        notes.append(
            f"{beyond / totals['ibnr_count']:.0%} of the unreported claims rest on delays longer "
            f"than the history of {history}. The data say nothing of those: they continue the "
            "fitted tail."
        )
    if late > priors.LATE_NOTED:
        notes.append(
            f"The history of {history} is too short for the delays: {late:.0%} of the claims take "
            "over half as long to be reported, and still more may be slower than the file can "
            "show. The reserve may be far too low. Give a longer history, or add a tail by "
            "judgement."
        )
    if pattern.held is not None:
        since = unreported.accidents.shocks().query("kind == 'backlog'")["date"].min()
        notes.append(
            f"Reports have run low since about {since:%Y-%m-%d}, for old accidents as for new "
            f"ones. That is taken to be a backlog of {float((claims * pattern.held).sum()):,.0f} "
            "claims, which are in the forecast. If they will never come, take them out; if the "
            "file lacks them, draw it again."
        )
    return notes


def difference(unreported: Unreported, horizon: int | None) -> pd.DataFrame:
    """Our count with one part after another switched off, until it is Chain Ladder's.

    With R and U the fitted reported and unreported claims of a period and group, and n the actual:

        no tail:   the sum of U, within the history
        no level:  the sum of n U / R, each period developed from its own reports
        no mix:    the same with every period given the groups' overall shares

    What still parts that from Chain Ladder is the speed: our pattern of today against its average.
    """
    snapshot, pattern = unreported.snapshot, unreported.pattern
    grain = ladder.suited_grain(snapshot)
    edges, claims, pending = (
        ladder.edges_back(snapshot, grain),
        unreported.cells["count"],
        unreported.pending["count"],
    )
    cells = claims, claims * in_file(unreported), pending[..., : pattern.band_from(snapshot.span)]
    every, reported, due = (by_block(x.sum(-1), edges).cpu().numpy() for x in cells)
    actual = np.zeros_like(every)
    period = np.searchsorted(edges[1:], snapshot.accident, "right")
    np.add.at(actual, (unreported.accidents.groups.of_claim, period), snapshot.counts)
    as_usual = _ratio(every.sum(1, keepdims=True), every)
    counts = [
        ladder.chain_ladder(snapshot, grain, horizon).sum(),
        actual.sum(0) @ _ratio((as_usual * due).sum(0), (as_usual * reported).sum(0)),
        actual.sum(0) @ _ratio(due.sum(0), reported.sum(0)),
        due.sum(),
        float(pending.sum()),
    ]
    steps = [f"{grain}ly Chain Ladder", *_CAUSES]
    return pd.DataFrame({"step": steps, "claims": np.diff(counts, prepend=0), "total": counts})


def in_file(unreported: Unreported) -> Tensor:
    """The share of each cell that was reported by the valuation, and is in the file."""
    snapshot, pattern = unreported.snapshot, unreported.pattern
    due = pattern.due_after(snapshot.since) - pattern.due_after(snapshot.span)
    return due if pattern.held is None else due - pattern.held


def surprise(unreported: Unreported, horizon: int | None) -> list[str]:
    """A sentence if Chain Ladder's count is outside our 90% range."""
    snapshot = unreported.snapshot
    steps = difference(unreported, horizon)
    theirs, ours = steps["total"].iloc[[0, -1]]
    if abs(theirs - ours) < np.sqrt(ours):  # within chance alone, so the range is not needed
        return []
    counts = total_paths(unreported, _PATHS, cost=False)
    low, high = (float(quantile(counts["count"][None], end)[0]) for end in (0.05, 0.95))
    if low - 0.5 <= theirs <= high + 0.5:  # outcomes are whole claims
        return []
    parts = steps.set_index("step")["claims"][1:]
    cause = (parts * np.sign(ours - theirs)).idxmax()
    return [
        f"The {steps['step'][0]} gives {show(theirs, 0)} unreported claims, outside our 90% range "
        f"of about {show(low, 0)} to {show(high, 0)}. The difference lies mostly in "
        f"{_CAUSES[cause]} ("
        + ", ".join(f"{name} {claims:+z,.0f}" for name, claims in parts.items())
        + ")."
        + " Chain Ladder takes the cut by report date for slow reporting." * (snapshot.since > 0)
    ]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(below), where=below > 0)
