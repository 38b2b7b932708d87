"""What changes in a portfolio, and when."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from microreserve.errors import unknown

# How far a change has got, from 0 to 1, on each day of a history of so many days.
Course = Callable[[np.ndarray, int], np.ndarray]


def never(day: np.ndarray, days: int) -> np.ndarray:
    return np.zeros(np.shape(day))


def drift(day: np.ndarray, days: int) -> np.ndarray:
    return np.clip(day / days, 0, 1)


def halfway(day: np.ndarray, days: int) -> np.ndarray:
    return 1.0 * (day >= days / 2)


def lately(day: np.ndarray, days: int) -> np.ndarray:
    return 1.0 * (day >= days - 120)


def last_years(day: np.ndarray, days: int) -> np.ndarray:
    """Evenly, from three and a half years before the end to half a year before it."""
    return np.clip((day - days) / 365.25 + 3.5, 0, 3) / 3


@dataclass(frozen=True)
class Costs:
    """What sets a claim's cost apart from its amount at the accident: see `Settlement`."""

    inflation: float = 0.0  # yearly, by payment date
    later_inflation: float = 0.0  # the same, from two and a half years before the valuation


@dataclass(frozen=True)
class Scenario:
    """The baseline, but for the fields given. Those down to `slowdown` follow the `course`."""

    course: Course = never
    growth: float = 1.0  # factor on the policies written
    new_cars: float = 0.5115  # final share of policies on new cars
    online: float = 0.15  # final share of policies sold online
    frequency: float = 1.0  # factor on claims per policy
    occurrence: float = 0.0  # 1 is the paper's change of claim types and amounts
    reporting: float = 0.0  # added to the logits of the quick components of the delay
    material: float = 0.0  # added to the logit of a material claim
    settlement: float = 1.0  # factor on the pace at which open claims move
    strength: float = 1.0  # factor on the case reserves that are set
    slowdown: float = 1.0  # factor on the scale of the delay
    stretch: float = 1.0  # factor on all delays, at all times
    season: float = 0.0  # amplitude of the log frequency over the year
    inflation: float = 0.0  # yearly, by accident date
    office: bool = False  # whether reports wait for working days
    costs: Costs | None = None  # without them, a claim's payments add up to its first amount


_PAPER = {
    "baseline": Scenario(),
    "exposure-drift": Scenario(drift, new_cars=0.0948),
    "exposure-shock": Scenario(halfway, new_cars=0.0948),
    "intensity-drift": Scenario(drift, frequency=0.8),
    "intensity-shock": Scenario(halfway, frequency=0.8),
    "occurrence-drift": Scenario(drift, occurrence=1.0),
    "occurrence-shock": Scenario(halfway, occurrence=1.0),
    "reporting-drift": Scenario(drift, reporting=2.0),
    "reporting-shock": Scenario(halfway, reporting=2.0),
}
_NUMBERS = dict(zip(("1", "2a", "2b", "3a", "3b", "4a", "4b", "5a", "5b"), _PAPER, strict=True))
SCENARIOS = {
    **_PAPER,
    "growth": Scenario(drift, growth=6.0, online=0.8),
    "faster-reporting": Scenario(drift, slowdown=0.25),
    "slower-reporting": Scenario(drift, slowdown=2.5),
    "recent-shock": Scenario(lately, frequency=1.6),
    "seasonal": Scenario(season=0.4),
    "calendar": Scenario(stretch=0.25, office=True),
    "inflation": Scenario(inflation=0.08),
    "short-tail": Scenario(stretch=0.05),
    "long-tail": Scenario(stretch=8.0),
    "steady": Scenario(costs=Costs()),
    "faster-settlement": Scenario(last_years, settlement=1.6, costs=Costs()),
    "slower-settlement": Scenario(last_years, settlement=0.7, costs=Costs()),
    "changing-mix": Scenario(last_years, material=1.5, costs=Costs()),
    "stronger-reserves": Scenario(last_years, strength=1.5, costs=Costs()),
    "steady-inflation": Scenario(costs=Costs(0.06, 0.06)),
    "inflation-jump": Scenario(costs=Costs(0.02, 0.10)),
}


def scenario_name(name: str) -> str:
    """The name of a scenario, given that or its number in Buecher and Rosenstock."""
    name = _NUMBERS.get(str(name), name)
    if name not in SCENARIOS:
        raise unknown("scenario", name, SCENARIOS)
    return name
