"""What happens to a claim once it is reported: when it closes, and what is paid when.

A claim lives in working time, which is days at the usual pace of the claims department. The
calendar turns that into dates, and prices each payment on its date.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from microreserve.simulation.book import CELLS, SHAPE, Book
from microreserve.simulation.laws import LONGEST_DELAY

YEAR = 365.25
QUARTER = 91
PRICES_RISE_FOR = 30 * YEAR  # after the valuation; for ever, the slowest claims would cost all
TRUTH_DRAWS = 100_000  # claims behind `mean_prices`: its total is good to about 0.3%

# The standard deviation of each log in the long run, and its correlation from quarter to quarter.
PACE_NOISE = 0.06, 0.7
STRENGTH_NOISE = 0.04, 0.85
PRICE_NOISE = 0.03, 0.9


@dataclass(frozen=True)
class Handling:
    """How claims of one type are settled."""

    duration: float  # scale of the days to closing, for a claim of the usual amount
    usual: float  # that amount
    spread: float  # sigma of a further factor on the cost, in scenarios with `Costs`
    nil: float  # the chance of closing without payment, in those scenarios
    instalments: float  # the mean number of part payments on a claim that is open for a year
    final: float  # the mean share of the settlement itself, where there are part payments
    recovery: float  # the chance of a recovery
    reopening: float  # the chance of a reopening


INJURY = Handling(650, 4000, 0.9, 0.15, 2.0, 0.6, 0.02, 0.05)
MATERIAL = Handling(130, 1200, 0.4, 0.08, 2.5, 0.5, 0.12, 0.02)
LATE_FEE = 0.08  # the chance of a small bill after closing


@dataclass(frozen=True)
class Calendar:
    """What all claims share on each day: the work done so far, case strength and prices."""

    book: Book
    worked: np.ndarray
    strength: np.ndarray
    prices: np.ndarray

    @classmethod
    def draw(cls, book: Book, rng: np.random.Generator) -> "Calendar":
        scenario, end = book.scenario, len(book.dates)
        day = np.arange(end + 2 * LONGEST_DELAY)

        def noise(deviation: float, memory: float) -> np.ndarray:
            shocks = rng.normal(0, deviation, len(day) // QUARTER + 2)
            shocks[1:] *= np.sqrt(1 - memory**2)
            path = lfilter([1], [1, -memory], shocks)
            return np.exp(np.interp(day / QUARTER, np.arange(len(path)), path))

        pace = scenario.settlement ** book.change(day) * noise(*PACE_NOISE)
        strength = scenario.strength ** book.change(day) * noise(*STRENGTH_NOISE)
        prices = np.ones(len(day))
        if costs := scenario.costs:
            rate = np.where(day < end - 2.5 * YEAR, costs.inflation, costs.later_inflation)
            trend = np.cumsum(np.log1p(rate) * (day < end + PRICES_RISE_FOR)) / YEAR
            prices = np.exp(trend) * noise(*PRICE_NOISE)
        return cls(book, pace.cumsum(), strength, prices)


@dataclass(frozen=True)
class Settlement:
    """The lives of claims of these cells, report days and amounts, drawn when first asked for."""

    calendar: Calendar
    cell: np.ndarray
    reported: np.ndarray
    amount: np.ndarray
    seed: int

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each step, so that the order of asking changes nothing."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def handling(self, name: str) -> np.ndarray:
        """This field of `Handling`, for each claim."""
        material = np.unravel_index(self.cell, SHAPE)[-1]
        return np.where(material, getattr(MATERIAL, name), getattr(INJURY, name))

    def day(self, claim: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The day on which each claim has had so much working time since its report."""
        worked = self.calendar.worked
        return np.searchsorted(worked[:-1], worked[self.reported[claim]] + time)

    @cached_property
    def size(self) -> np.ndarray:
        """Each claim's cost at constant prices, whose mean is its `amount`."""
        if not self.calendar.book.scenario.costs:
            return self.amount
        rng, spread, nil = self.random("size"), self.handling("spread"), self.handling("nil")
        factor = rng.lognormal(-(spread**2) / 2, spread) * (rng.random(len(nil)) > nil) / (1 - nil)
        return (self.amount * factor).round(2)

    @cached_property
    def duration(self) -> np.ndarray:
        """The working time to the first closing. Large claims take longer, and nil ones less."""
        rng, stretch = self.random("duration"), self.calendar.book.scenario.stretch
        relative = np.where(self.size > 0, self.size / self.handling("usual"), 0.2)
        scale = self.handling("duration") * relative**0.25 * np.sqrt(stretch)
        return scale * rng.gamma(2.5, 1 / 2.5, len(scale)) * rng.lognormal(0, 0.25, len(scale))

    @cached_property
    def payments(self) -> pd.DataFrame:
        """Each payment's `claim`, `kind`, working `time`, `day`, `real` and `paid` amounts."""
        rng, duration = self.random("payments"), self.duration
        claims = np.flatnonzero(self.size > 0)

        def some(chance: np.ndarray | float) -> np.ndarray:
            return claims[(rng.random(len(duration)) < chance)[claims]]

        def rows(kind: str, claim: np.ndarray, time: np.ndarray, share: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame({"claim": claim, "kind": kind, "time": time, "share": share})

        count = rng.poisson(self.handling("instalments") * (duration / YEAR) ** 0.7)
        final = self.handling("final")
        final = np.where(count > 0, rng.beta(4 * final, 4 * (1 - final)), 1)
        part = np.repeat(claims, count[claims])
        weight = rng.lognormal(0, 0.9, len(part))
        weight *= (1 - final[part]) / np.bincount(part, weight)[part]
        settled = duration[claims] * (1 - 0.1 * rng.random(len(claims)) ** 3)
        kinds = [
            rows("settlement", claims, settled, final[claims]),
            rows("part", part, duration[part] * 0.9 * rng.beta(1.2, 1.2, len(part)), weight),
        ]
        for kind, claim, wait, shares in (
            ("recovery", some(self.handling("recovery")), 120, (-0.7, -0.1)),
            ("fee", some(LATE_FEE), 60, (0.01, 0.1)),
            ("reopening", some(self.handling("reopening")), 400, (0.1, 0.6)),
        ):
            time = duration[claim] + rng.gamma(2, wait / 2, len(claim))
            kinds.append(rows(kind, claim, time, rng.uniform(*shares, len(claim))))

        table = pd.concat(kinds, ignore_index=True)
        claim, share = table["claim"].to_numpy(), table.pop("share").to_numpy()
        real = (self.size[claim] * share / np.bincount(claim, share)[claim]).round(2)
        # The settlements come first, and take the cents that rounding has left over.
        real[: len(claims)] += (self.size - np.bincount(claim, real, len(duration)))[claims]
        day = self.day(claim, table["time"].to_numpy())
        return table.assign(day=day, real=real, paid=(real * self.calendar.prices[day]).round(2))

    @property
    def cost(self) -> np.ndarray:
        """All that is paid on each claim, less its recoveries."""
        if not self.calendar.book.scenario.costs:
            return self.amount
        return np.bincount(self.payments["claim"], self.payments["paid"], len(self.cell)).round(2)


def mean_prices(
    calendar: Calendar, count: np.ndarray, waiting: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """The mean price level at which unreported claims are paid, simulated by quarter and cell.

    All arrays are (accident days, cells): the expected unreported claims, and the chances of being
    unreported at the valuation and at the horizon.
    """
    rng = np.random.default_rng(0)
    group = np.arange(len(count))[:, None] // QUARTER * CELLS + np.arange(CELLS)
    live = np.flatnonzero(count > 0)
    if not len(live):
        return np.ones(count.shape)
    share = count.flat[live] / np.bincount(group.ravel(), count.ravel())[group.flat[live]]
    day, cell = np.divmod(rng.choice(live, TRUTH_DRAWS, p=share / share.sum()), CELLS)
    rank = rng.uniform(np.broadcast_to(beyond, count.shape)[day, cell], waiting[day, cell])
    paid = Settlement(calendar, cell, *calendar.book.report(rng, cell, day, rank), seed=0).payments
    member = group[day, cell][paid["claim"]]
    nominal, real = (np.bincount(member, paid[x], group.max() + 1) for x in ("paid", "real"))
    return np.divide(nominal, real, out=np.ones(len(real)), where=real > 0)[group]
