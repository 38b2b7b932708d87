"""Choosing among restarts of the network by how they forecast (Buecher and Rosenstock)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from microreserve.data.calendar import DAY
from microreserve.nn.head import LawNetwork
from microreserve.reserving.delay import Delay
from microreserve.reserving.history import History
from microreserve.reserving.outlook import Outlook


def scorer(
    selection: str, history: History, delay: Delay, period: int, device: str
) -> Callable[[LawNetwork], float] | None:
    """The error of eq. 19 made a year earlier, or a quarter of a short history earlier.

    "stability" holds its ultimates against today's (section 5.2), by year. "backtest" holds it
    against the claims reported since (section 6.2), by quarter. Both use only what is known now.
    """
    if selection == "validation":
        return None
    back = min(365, max(history.span // 4, 1) * round(history.clock.days))
    earlier = history.before(history.valuation - back * DAY)
    months = 12 if selection == "stability" or "quarter" not in history.clock.grains else 3
    edges, shift = earlier.edges(earlier.periods(months)), earlier.first - history.first
    since = np.histogram(history.accident - shift + 0.5, edges)[0]
    since -= np.histogram(earlier.accident, edges)[0]

    def score(network: LawNetwork) -> float:
        def unreported(known: History, until: float, edges: np.ndarray) -> np.ndarray:
            outlook = Outlook.uniform(known, replace(delay, network=network), period, 0, device)
            return np.diff(
                np.append(0, outlook.expected(known.span, until).sum((0, 2)).cumsum())[edges]
            )

        if selection == "backtest":
            error = unreported(earlier, history.span - shift, edges) - since
        else:
            now = since + unreported(history, np.inf, edges + shift)
            error = unreported(earlier, np.inf, edges) - now
        return float(np.sqrt(np.mean(error**2)))

    return score
