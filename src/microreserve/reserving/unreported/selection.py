"""Choosing among restarts of the network by how they forecast (Buecher and Rosenstock)."""

from collections.abc import Callable

import numpy as np
import torch

from microreserve.data.calendar import DAY
from microreserve.nn import ConditionalLaw
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.delay import FittedPeriod
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.groups import Groups
from microreserve.reserving.unreported.uniform import UniformAccidents


def scorer(
    selection: str, snapshot: Snapshot, days: int
) -> Callable[[ConditionalLaw], float] | None:
    """The error of eq. 19 made a year earlier, or a quarter of a short history earlier.

    "stability" holds its ultimates against today's (section 5.2), by year. "backtest" holds it
    against the claims reported since (section 6.2), by quarter. Both use only what is known now.
    """
    if selection == "validation":
        return None
    back = min(365, max(snapshot.span // 4, 1) * round(snapshot.clock.days))
    earlier = snapshot.before(snapshot.valuation - back * DAY)
    months = 12 if selection == "stability" or "quarter" not in snapshot.clock.grains else 3
    edges, shift = earlier.edges(earlier.periods(months)), earlier.first - snapshot.first
    since = np.histogram(snapshot.accident - shift + 0.5, edges, weights=snapshot.counts)[0]
    since -= np.histogram(earlier.accident, edges, weights=earlier.counts)[0]
    period = FittedPeriod(snapshot.first, snapshot.span)

    @torch.no_grad()
    def score(law: ConditionalLaw) -> float:
        def unreported(known: Snapshot, until: float, edges: np.ndarray) -> np.ndarray:
            accidents = UniformAccidents(known, Groups.of(law, period, known), days, until)
            return Unreported(accidents, None, until, 0).by_period(edges)["count"]

        if selection == "backtest":
            error = unreported(earlier, snapshot.span - shift, edges) - since
        else:
            now = since + unreported(snapshot, np.inf, edges + shift)
            error = unreported(earlier, np.inf, edges) - now
        return float(np.sqrt(np.mean(error**2)))

    return score
