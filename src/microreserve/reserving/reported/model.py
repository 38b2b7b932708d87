"""The model of reported claims: which parts, fitted in what order.

Every claim that was open on a past review day is an example. It had a `state`, it waited so long
to close (`settlement`), and so much was paid meanwhile (`outstanding`). For a claim open today,

    still to pay = balance * sum over waits of P(wait | state) * E(amount | state, wait),

in today's money and working days (`calendar`). `timing` gives the dates, and what follows a
closing; `payments` applies all this to the claims of a valuation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from microreserve.data.ledger import Ledger
from microreserve.errors import InputError, setting
from microreserve.families import Family
from microreserve.nn import ConditionalLaw, Network
from microreserve.reserving.reported import priors, timing
from microreserve.reserving.reported.balance import Balance
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories, Reviews, quiet_spell
from microreserve.reserving.reported.outstanding import Outstanding, Scatter
from microreserve.reserving.reported.settlement import (
    closing_chances,
    fit_settlement,
    observed_waits,
    waits,
)
from microreserve.reserving.reported.state import LOG_AGE, State, money
from microreserve.reserving.reported.timing import AfterClosing

_RECORDS = {
    "calendar": Calendar,
    "state": State,
    "scatter": Scatter,
    "balance": Balance,
    "after_closing": AfterClosing,
}


@dataclass(frozen=True)
class ReportedModel:
    """The fitted parts.

    `edges` are those of the bands of time to come, and `within_wait` is as in `timing`. `oldest`
    is the greatest age seen, and `quiet` the spell that closes a claim where the data do not say;
    both are in days.
    """

    calendar: Calendar
    state: State
    settlement: ConditionalLaw
    outstanding: Outstanding
    scatter: Scatter
    balance: Balance
    edges: np.ndarray
    within_wait: np.ndarray
    after_closing: AfterClosing
    oldest: int
    quiet: int | None
    case_reserves: bool

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        ledger: Ledger,
        features: Sequence[str] = (),
        *,
        settlement: Family | str = "weibull",
        outstanding: Family | str = "gamma",
        network: Network | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> Self:
        """Fit the calendar, the two laws, their balance and the timing to a ledger."""
        quiet = None if ledger.knows_closings else quiet_spell(ledger)
        histories = Histories.of(ledger, quiet)
        past, today = histories.past(), histories.today()
        _require_enough(histories, past, ledger.valuation)
        calendar = Calendar.fit(histories, past, features)
        state = State.fit(histories, calendar, past, features)

        # A review's weight may depend on its state, but never on what came after. One over the
        # number of its claim's reviews would favour claims that close soon, which are small.
        past = past.sample(_importance(histories, calendar, past), priors.MOST_REVIEWS)
        weight = past.weight * _importance(histories, calendar, past)
        weight *= len(np.unique(past.claim)) / weight.sum()
        then, now = (state.of(histories, calendar, each) for each in (past, today))
        paid, wait = histories.running(calendar.real(histories)), waits(histories, calendar, past)
        since, done = paid[past.end] - paid[past.row], past.closed
        amount = since[done].round(6).clip(0)  # the balance takes off net recoveries
        fewest = round(priors.RAREST_LEVEL * done.sum())
        settings: dict[str, Any] = {"network": network, "min_count": fewest, "seed": seed}
        with torch.enable_grad():
            seen = observed_waits(histories, calendar, past, weight).to(device)
            waiting = fit_settlement(settlement, then, seen, groups=past.claim, **settings)
            rows = then[done], wait[done], amount, past.weight[done], state.short
            paying = Outstanding.fit(
                outstanding, *rows, groups=past.claim[done], device=device, **settings
            )

        edges = timing.band_edges(histories)
        by_wait, by_wait_now = (
            _numpy(closing_chances(waiting, x, edges) * paying.means(x, timing.middles(edges)))
            for x in (then, now)
        )
        before, after = by_wait.sum(1), by_wait_now.sum(1)
        ages = then[LOG_AGE].to_numpy(), now[LOG_AGE].to_numpy()
        balance = Balance.fit(histories, (past, today), (before, after), ages, since)
        by_wait *= balance.at(ages[0])[:, None]
        shares = timing.within_wait(histories, calendar, past[done], wait[done], edges)
        estimates = np.bincount(today.claim, after * balance.at(ages[1]), len(ledger.claims))
        means = _numpy(paying.mean(then[done], wait[done]))
        return cls(
            calendar,
            state,
            waiting,
            paying,
            Scatter.fit(amount, means, wait[done], past.weight[done]),
            balance,
            edges,
            timing.balanced(shares, histories, calendar, past, by_wait, edges),
            AfterClosing.fit(histories, calendar, estimates, edges),
            int(histories.valuation - histories.reported.min()),
            quiet,
            ledger.has_case_reserves,
        )

    def histories(self, ledger: Ledger) -> Histories:
        """A ledger, seen as that of the fit was."""
        if self.case_reserves and not ledger.has_case_reserves:
            raise InputError(
                "The model was fitted with case reserves, and these transactions have none. Pass "
                f"{setting('case_reserve')} or {setting('incurred')}, or fit it again without."
            )
        if self.quiet is None and not ledger.knows_closings:
            raise InputError(
                "The model was fitted with closing dates, and these claims have none. Pass "
                f"{setting('close')}, or fit it again without."
            )
        histories = Histories.of(ledger, self.quiet)
        return histories if self.case_reserves else replace(histories, case_reserve=None)

    @property
    def parts(self) -> dict[str, ConditionalLaw]:
        """The two laws, by name."""
        return {"settlement": self.settlement, "outstanding": self.outstanding.law}

    def notes(self) -> list[str]:
        """Sentences on what is doubtful in the fit."""
        notes = [
            f"The fit of the {name} law did not converge."
            for name, law in self.parts.items()
            if not law.converged
        ]
        if self.quiet is not None:
            notes.append(
                "There are neither closing dates nor case reserves, so a claim counts as closed "
                f"after {self.quiet:,} days without a payment, and as reopened by the next."
            )
        return notes

    def saved(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        return _saved(self)

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any], bodies: Mapping[str, nn.Module]) -> Self:
        """The inverse of `saved`; `bodies` are fresh ones like the user's own, by part."""

        def law(state: Mapping[str, Any], name: str) -> ConditionalLaw:
            return ConditionalLaw.from_state(state, bodies.get(name), name)

        amounts = _arrays(saved["outstanding"])
        parts = {name: kind(**_arrays(saved[name])) for name, kind in _RECORDS.items()}
        parts["settlement"] = law(saved["settlement"], "settlement")
        parts["outstanding"] = Outstanding(**amounts | {"law": law(amounts["law"], "outstanding")})
        return cls(**_arrays(saved) | parts)


def _importance(histories: Histories, calendar: Calendar, reviews: Reviews) -> np.ndarray:
    """How much each review matters to a reserve. One with no money on it yet may still be large."""
    held = money(histories, calendar, reviews)
    floor = np.average(held, weights=reviews.weight) + 1e-9
    floor *= 1 if histories.case_reserve is None else priors.SMALL_PAYMENT
    return (held + floor) ** (2 - priors.TWEEDIE_POWER)


def _require_enough(histories: Histories, past: Reviews, valuation: pd.Timestamp) -> None:
    """Refuse a ledger from which the run-off of open claims cannot be learnt."""
    instead = f"Give a longer history, or leave out {setting('transactions')} for the unreported "
    instead += "claims alone."
    if len(histories.review_days) < priors.FEWEST_REVIEWS:
        raise InputError(
            f"Too short a history of payments: by {valuation:%Y-%m-%d} it shows the claims on "
            f"{len(histories.review_days)} dates {histories.step:.0f} days apart, and the reserve "
            f"for reported claims needs {priors.FEWEST_REVIEWS}. {instead}"
        )
    paid = histories.running(histories.paid)
    closed = len(np.unique(past.claim[past.closed & (paid[past.end] > paid[past.row])]))
    if closed < priors.FEWEST_CLOSED:
        raise InputError(
            f"Too few closed claims: by {valuation:%Y-%m-%d}, {closed} were seen open and then "
            f"closed with a payment, and the reserve for reported claims needs "
            f"{priors.FEWEST_CLOSED}. {instead}"
        )


def _numpy(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _saved(value: Any) -> Any:
    if isinstance(value, ConditionalLaw):
        return value.state()
    if isinstance(value, (ReportedModel, Outstanding, *_RECORDS.values())):
        return {name: _saved(each) for name, each in vars(value).items()}
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _arrays(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _numpy(x) if isinstance(x, Tensor) else x for name, x in saved.items()}
