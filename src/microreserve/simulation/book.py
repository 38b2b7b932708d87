"""A motor book: who is insured, and what their features do to claims, delays and amounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from microreserve.simulation.laws import AMOUNTS, DELAYS, LONGEST_DELAY, Pace, office_clock
from microreserve.simulation.scenarios import Scenario

LAST_YEAR = 2024
COVER = 365  # days
CLAIMS_PER_POLICY = 0.25

# Claims in one cell (one level of each of these) with one accident date share a law of delay.
LEVELS = {
    "channel": ("agent", "broker", "online"),
    "region": ("rural", "urban"),
    "car": ("new", "old"),
    "driver": ("older", "young"),
    "claim_type": ("injury", "material"),
}
SHAPE = tuple(len(levels) for levels in LEVELS.values())
CELLS = int(np.prod(SHAPE))


def labels(cell: np.ndarray, names: list[str]) -> dict[str, pd.Categorical]:
    """The named features of each cell."""
    codes = dict(zip(LEVELS, np.unravel_index(np.arange(CELLS), SHAPE), strict=True))
    return {name: pd.Categorical.from_codes(codes[name][cell], LEVELS[name]) for name in names}


def age_frequency(age: np.ndarray) -> np.ndarray:
    return 1 + 1.2 * np.exp(-(age - 18) / 7) + 0.4 * expit((age - 72) / 3)


def age_amount(age: np.ndarray) -> np.ndarray:
    return np.exp(0.006 * (age - 45))


@dataclass(frozen=True)
class Book:
    """The truth as functions of a cell and a day, counted from 0; arguments broadcast."""

    scenario: Scenario
    years: int
    delays: str
    amounts: str

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        """The days on which accidents happen."""
        return pd.date_range(f"{LAST_YEAR - self.years + 1}-01-01", f"{LAST_YEAR}-12-31", unit="s")

    @cached_property
    def clock(self) -> np.ndarray:
        """Up to which day's post is booked on each day, until the last report is in."""
        days = len(self.dates) + LONGEST_DELAY + 365
        if self.scenario.office:
            return office_clock(pd.date_range(self.dates[0], periods=days, unit="s"))
        return np.arange(days, dtype=float)

    def dated(self, day: np.ndarray) -> np.ndarray:
        return self.dates[0].to_datetime64() + day.astype("timedelta64[D]")

    def change(self, day: np.ndarray) -> np.ndarray:
        return self.scenario.course(day, len(self.dates))

    def write_policies(
        self, rng: np.random.Generator, claims: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each policy's first day (before day 0 for the opening stock), cell and driver's age."""
        days = np.arange(1 - COVER, len(self.dates))
        rate = self.scenario.growth ** self.change(days)
        size = int(np.ceil(claims / CLAIMS_PER_POLICY * len(days) / len(self.dates)))
        start = np.repeat(days, rng.multinomial(size, rate / rate.sum()))
        change = self.change(start)
        online = rng.random(size) < 0.15 + (self.scenario.online - 0.15) * change
        channel = np.where(online, 2, rng.random(size) < 0.4)
        urban = rng.random(size) < 0.55
        old = rng.random(size) > 0.5115 + (self.scenario.new_cars - 0.5115) * change
        age = (18 + 68 * rng.beta(1.6, 2.4, size)).astype(int)
        return start, np.ravel_multi_index((channel, urban, old, age < 30, 0), SHAPE), age

    def day_frequency(self) -> np.ndarray:
        """The relative frequency of claims on each day."""
        winter = np.cos(2 * np.pi * (self.dates.day_of_year.to_numpy() - 15) / 365.25)
        trend = 1 + (self.scenario.frequency - 1) * self.change(np.arange(len(self.dates)))
        return trend * np.exp(self.scenario.season * winter)

    def cell_frequency(self, cell: np.ndarray) -> np.ndarray:
        channel, urban, old, _, _ = np.unravel_index(cell, SHAPE)
        return np.exp(0.1 * (channel == 2) + 0.3 * urban - 0.25 * old)

    def material_share(self, cell: np.ndarray, day: np.ndarray) -> np.ndarray:
        _, urban, old, _, _ = np.unravel_index(cell, SHAPE)
        shift = (0.9 * self.scenario.occurrence + self.scenario.material) * self.change(day)
        return expit(0.4 + 0.5 * urban - 0.8 * old + shift)

    def size(self, cell: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean amount for a driver of 45, and the sigma of its lognormal law."""
        _, urban, old, _, material = np.unravel_index(cell, SHAPE)
        shift = self.scenario.occurrence * self.change(day)
        mu = np.where(material, 7.2 - 0.3 * old + shift, 8.0 + 0.3 * old - 0.5 * shift)
        sigma = np.where(material, 0.9, 0.9 + 0.5 * shift)
        prices = (1 + self.scenario.inflation) ** (day / 365.25)
        return prices * np.exp(mu + 0.1 * urban + sigma**2 / 2), sigma

    def pace(self, cell: np.ndarray, day: np.ndarray) -> Pace:
        channel, urban, old, young, material = np.unravel_index(cell, SHAPE)
        scale = np.where(material, 30 + 12 * old, 75) * np.array([1, 1.4, 0.4])[channel]
        scale = scale * (1 - 0.3 * young * urban) * self.scenario.stretch
        quick = np.where(material, 1.0 - 0.4 * old, -0.2) + 0.6 * (channel == 2)
        change = self.change(day)
        return Pace(
            scale * self.scenario.slowdown**change,
            quick + self.scenario.reporting * change,
            self.scenario.stretch,
        )

    def unreported(self, pace: Pace, day: np.ndarray, by: np.ndarray | int) -> np.ndarray:
        """The chance that an accident of this `day` is not reported by the end of day `by`."""
        # Delays are rounded to whole days, hence the half.
        waited = self.clock[np.minimum(by, len(self.clock) - 1)] - day + 0.5
        chance = DELAYS[self.delays](waited, pace)
        return np.select([waited < 0, waited > LONGEST_DELAY], [1, 0], chance)

    def report(
        self, rng: np.random.Generator, cell: np.ndarray, day: np.ndarray, rank: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each claim's report day, when `unreported` falls below its rank, and its amount at 45."""
        pace = self.pace(cell, day)
        early, late = day - 1, day + LONGEST_DELAY + 365
        while (late - early > 1).any():
            middle = (early + late + 1) // 2
            waiting = self.unreported(pace, day, middle) >= rank
            early, late = np.where(waiting, middle, early), np.where(waiting, late, middle)
        mean, sigma = self.size(cell, day)
        return late, mean * AMOUNTS[self.amounts].draw(rng, sigma, rank)
