"""The expected payments on the reported claims of one valuation, by claim and band of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.ledger import Ledger
from microreserve.errors import FitError
from microreserve.reserving.reported import timing
from microreserve.reserving.reported.histories import Histories, Reviews
from microreserve.reserving.reported.model import ReportedModel
from microreserve.reserving.reported.settlement import closing_chances
from microreserve.reserving.reported.state import LOG_AGE


@dataclass(frozen=True, eq=False)
class Payments:
    """What a model expects of these claims, in the money of its fit.

    `chances` and `amounts` are [open claims, bands]: the chance of closing in each band, and the
    mean of what is then paid up to the closing. They are differentiable in the two laws.
    """

    model: ReportedModel
    histories: Histories

    @classmethod
    @torch.no_grad()
    def of(cls, model: ReportedModel, ledger: Ledger) -> Self:
        """From the laws' weights as they are now, with no gradient: `current` has that."""
        payments = cls(model, model.histories(ledger))
        if not payments.by_band.isfinite().all():
            raise FitError("The expected payments on the reported claims are not finite.")
        return payments

    @cached_property
    def open(self) -> Reviews:
        return self.histories.today()

    @cached_property
    def states(self) -> pd.DataFrame:
        return self.model.state.of(self.histories, self.model.calendar, self.open)

    @cached_property
    def chances(self) -> Tensor:
        return closing_chances(self.model.settlement, self.states, self.model.edges)

    @cached_property
    def amounts(self) -> Tensor:
        means = self.model.outstanding.means(self.states, timing.middles(self.model.edges))
        factors = self.model.balance.at(self.states[LOG_AGE].to_numpy())
        return means * means.new_tensor(factors)[:, None]

    @cached_property
    def classes(self) -> np.ndarray:
        """[open claims, bands]: the class of each amount in the model's `scatter`."""
        amounts = self.amounts.detach().cpu().numpy()
        return self.model.scatter.classes(amounts, timing.middles(self.model.edges))

    @cached_property
    def paid(self) -> np.ndarray:
        """What each claim has paid so far, at the fit's prices."""
        return np.bincount(self.histories.claim, self.model.calendar.real(self.histories))

    @cached_property
    def base(self) -> np.ndarray:
        """What each claim's cost after closing is in proportion to, but for payments to come."""
        return self.paid.clip(0) + self.model.after_closing.usual

    @cached_property
    def patterns(self) -> tuple[Tensor, Tensor]:
        """[closing bands, bands]: when 1 of an amount is paid, and what follows on 1 of base."""
        model = self.model
        edges = model.edges
        later = timing.shifted(model.after_closing.net, edges, timing.middles(edges), edges)
        return self.tensor(model.within_wait + later), self.tensor(later)

    def on_closed(self, rates: np.ndarray) -> Tensor:
        """[claims, bands]: what comes after closing at these `rates`; 0 on the open claims."""
        histories, edges = self.histories, self.model.edges
        closing = histories.when[histories.latest(histories.closes)[histories.last]]
        ahead = timing.shifted(rates, edges, -self._working_days_since(closing), edges)
        return self.tensor(ahead * (self.base * ~histories.open[histories.last])[:, None])

    @cached_property
    def by_band(self) -> Tensor:
        """[claims, bands]: all that is expected on each reported claim, open or closed."""
        of_amount, of_base = self.patterns
        base = self.tensor(self.base[self.open.claim, None])
        on_open = (self.chances * self.amounts) @ of_amount + (self.chances * base) @ of_base
        on_closed = self.on_closed(self.model.after_closing.net)
        return on_closed.index_add(0, self.tensor(self.open.claim).long(), on_open)

    @cached_property
    def beyond_history(self) -> Tensor:
        """[claims, bands]: the part of each band in which the claim is older than any yet seen."""
        edges, age = self.model.edges, self.histories.valuation - self.histories.reported
        return self.tensor(
            ((age[:, None] + edges[1:] - self.model.oldest) / np.diff(edges)).clip(0, 1)
        )

    @cached_property
    def from_report(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of an unreported claim's cost that are paid between ages, and those ages."""
        to_come, model = self.by_band.detach().cpu().numpy(), self.model
        return timing.from_report(self.histories, model.calendar, to_come, model.edges)

    def current(self) -> "Payments":
        """The same from the laws' weights as they are now, with the timing and classes held."""
        fresh = Payments(self.model, self.histories)
        vars(fresh).update(states=self.states, classes=self.classes, from_report=self.from_report)
        return fresh

    def ultimates(self) -> np.ndarray:
        """Each claim's whole cost at the fit's prices: what it has paid, and what is expected."""
        return self.paid + self.by_band.detach().sum(1).cpu().numpy()

    def tensor(self, values: np.ndarray) -> Tensor:
        """Held values, on the device of the laws."""
        device = next(self.model.settlement.parameters()).device
        return torch.tensor(values, dtype=torch.float64, device=device)

    def _working_days_since(self, days: np.ndarray) -> np.ndarray:
        worked = self.model.calendar.working(np.append(days, self.histories.valuation))
        return worked[-1] - worked[:-1]
