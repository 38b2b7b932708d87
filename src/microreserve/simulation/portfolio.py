"""Draw policies and claims from a book, and keep what was to be expected of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from microreserve.errors import InputError, unknown
from microreserve.simulation.book import CELLS, COVER, Book, age_amount, age_frequency, labels
from microreserve.simulation.case_reserves import transactions
from microreserve.simulation.laws import AMOUNTS, DELAYS
from microreserve.simulation.scenarios import SCENARIOS, scenario_name
from microreserve.simulation.settlement import Calendar, Settlement, mean_prices

POLICY_SEGMENTS = ["channel", "region", "car"]
SEGMENTS = [*POLICY_SEGMENTS, "claim_type"]
MOST_CLAIMS = 10_000_000
MOST_YEARS = 100


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio:
    """Simulated `policies` with their `claims` and `transactions`, also past the `valuation`."""

    claims: pd.DataFrame
    policies: pd.DataFrame
    _book: Book
    _counts: np.ndarray  # (days, cells): expected claims, given the policies
    _aged: np.ndarray  # the same, each claim weighted by what the driver's age does to its amount
    _settlement: Settlement

    @cached_property
    def transactions(self) -> pd.DataFrame:
        """Every `paid` amount and the `case_reserve` after it, by `claim_id` and `date`."""
        rows = transactions(self._settlement)
        rows.insert(0, "claim_id", self.claims["claim_id"].to_numpy()[rows.pop("claim")])
        rows.insert(1, "date", self._book.dated(rows.pop("day").to_numpy()))
        return rows.sort_values(["date", "claim_id"], kind="stable", ignore_index=True)

    @property
    def valuation(self) -> pd.Timestamp:
        """The last day on which accidents happen."""
        return self._book.dates[-1]

    @property
    def features(self) -> list[str]:
        """The columns of `claims` that a model may use."""
        return [*POLICY_SEGMENTS, "driver_age", "claim_type"]

    def expected(
        self,
        valuation: str | date | None = None,
        horizon: int | None = None,
        by: Sequence[str] = (),
    ) -> pd.DataFrame:
        """The true means of `ibnr_count` and `ibnr_amount`, for each `accident_date` and segment.

        These are the claims that happen by the valuation date and are reported after it, within
        `horizon` days if that is given. Given the policies, each count is Poisson.
        """
        book = self._book
        by = [by] if isinstance(by, str) else list(by)
        for name in by:
            if name not in SEGMENTS:
                raise unknown("segment", name, SEGMENTS)
        now = (pd.Timestamp(valuation or self.valuation) - book.dates[0]).days
        if now < 0:
            raise InputError(f"The valuation is before the first day, {book.dates[0]:%Y-%m-%d}.")
        if horizon is not None and horizon < 1:
            raise InputError(f"The horizon must be at least one day, not {horizon}.")

        day, cell = np.arange(min(now + 1, len(book.dates)))[:, None], np.arange(CELLS)
        pace = book.pace(cell, day)
        waiting = book.unreported(pace, day, now)
        beyond = np.zeros(1) if horizon is None else book.unreported(pace, day, now + horizon)
        cost_below = AMOUNTS[book.amounts].share_below
        count = self._counts[: len(day)] * (waiting - beyond)
        cost = self._aged[: len(day)] * book.size(cell, day)[0]
        cost = cost * (cost_below(waiting) - cost_below(beyond))
        if book.scenario.costs:
            cost *= mean_prices(self._settlement.calendar, count, waiting, beyond)
        table = pd.DataFrame(
            {
                "accident_date": book.dates[: len(day)].repeat(CELLS),
                **labels(np.tile(cell, len(day)), by),
                "ibnr_count": count.ravel(),
                "ibnr_amount": cost.ravel(),
            }
        )
        return table.groupby(["accident_date", *by], observed=True, as_index=False).sum()

    def __repr__(self) -> str:
        late = (self.claims["report_date"] > self.valuation).sum()
        return (
            f"<Portfolio of {len(self.policies):,} policies and {len(self.claims):,} claims, "
            f"{late:,} of them reported after {self.valuation:%Y-%m-%d}>"
        )


def simulate(
    scenario: str = "baseline",
    *,
    claims: int = 20_000,
    years: int = 10,
    seed: int = 0,
    delays: str = "bdegp",
    amounts: str = "lognormal",
) -> Portfolio:
    """A motor portfolio with so many `claims` expected, in the `years` to the end of 2024.

    Args:
        scenario: What changes over those years; one of `simulation.SCENARIOS`.
        seed: The same seed gives the same portfolio.
        delays, amounts: With "mixed", they come from none of the library's families.

    >>> portfolio = simulate("reporting-drift", claims=5000)
    >>> truth = portfolio.expected(horizon=365, by=["claim_type"])
    >>> list(portfolio.transactions)
    ['claim_id', 'date', 'paid', 'case_reserve']
    """
    for name, value, most in (("claims", claims, MOST_CLAIMS), ("years", years, MOST_YEARS)):
        if not isinstance(value, Integral) or not 1 <= int(value) <= most:
            raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value}.")
    if delays not in DELAYS:
        raise unknown("law of delays", delays, DELAYS)
    if amounts not in AMOUNTS:
        raise unknown("law of amounts", amounts, AMOUNTS)
    scenario = scenario_name(scenario)
    book = Book(SCENARIOS[scenario], years, delays, amounts)
    # Scenarios that share a seed are independent all the same, so that studies can pool them.
    rng = np.random.default_rng([seed, *f"{scenario} {delays} {amounts}".encode()])
    days = len(book.dates)

    written, risk, age = book.write_policies(rng, claims)
    start, stop = np.maximum(written, 0), np.minimum(written + COVER, days)
    elapsed = np.concatenate([[0], book.day_frequency().cumsum()])
    exposure = elapsed[stop] - elapsed[start]
    frequency = book.cell_frequency(np.arange(CELLS))[risk] * age_frequency(age)
    frequency *= claims / (frequency * exposure).sum()

    policy = np.repeat(np.arange(len(start)), rng.poisson(frequency * exposure))
    moment = elapsed[start[policy]] + rng.random(len(policy)) * exposure[policy]
    day = np.searchsorted(elapsed, moment, side="right") - 1
    order = np.argsort(day, kind="stable")
    policy, day = policy[order], day[order]
    cell = risk[policy] + (rng.random(len(day)) < book.material_share(risk[policy], day))
    reported, amount = book.report(rng, cell, day, 1 - rng.random(len(day)))
    amount = (amount * age_amount(age[policy])).round(2)
    calendar = Calendar.draw(book, rng)
    settlement = Settlement(calendar, cell, reported, amount, int(rng.integers(2**63)))
    # Claims are numbered as they come in, so that no gap gives away those still to come.
    number = reported.argsort(kind="stable").argsort() + 1

    policies = pd.DataFrame(
        {
            "policy_id": np.arange(len(start)) + 1,
            "start_date": book.dated(start),
            "end_date": book.dated(written + COVER - 1),
            **labels(risk, POLICY_SEGMENTS),
            "driver_age": age,
        }
    )
    listing = pd.DataFrame(
        {
            "accident_date": book.dated(day),
            "report_date": book.dated(reported),
            "amount": settlement.cost,
            "policy_id": policy + 1,
            **labels(cell, POLICY_SEGMENTS),
            "driver_age": age[policy],
            **labels(cell, ["claim_type"]),
            "claim_id": number,
            "close_date": book.dated(settlement.day(np.arange(len(day)), settlement.duration)),
        }
    )
    counts = _daily(book, start, stop, risk, frequency)
    aged = _daily(book, start, stop, risk, frequency * age_amount(age))
    return Portfolio(listing, policies, book, counts, aged, settlement)


def _daily(
    book: Book, start: np.ndarray, stop: np.ndarray, risk: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """The expected claims of each day and cell, from the policies then in force."""
    days = len(book.dates)
    opened, closed = (
        np.bincount(day * CELLS + risk, frequency, (days + 1) * CELLS).reshape(-1, CELLS)
        for day in (start, stop)
    )
    # Rounding in the running sum can leave -1e-19 where no policy is in force.
    in_force = np.maximum((opened - closed).cumsum(axis=0), 0)[:days, ::2]
    claims = in_force * book.day_frequency()[:, None]
    material = book.material_share(np.arange(0, CELLS, 2), np.arange(days)[:, None])
    return np.stack([claims * (1 - material), claims * material], axis=-1).reshape(days, CELLS)
