"""The means of the whole reserve, as tensors that have a gradient in every law.

    reserve = sum over claims and bands of time of (payments in the fit's money) * (their worth)

Reported claims have theirs from `reported.payments`. An unreported claim costs what the severity
says, and is paid from its report as the reported claims are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from microreserve.reserving.reported import priors, timing
from microreserve.reserving.reported.payments import Payments
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.whole.basis import Basis


@dataclass(frozen=True, eq=False)
class Reserve:
    """The `payments` on reported claims and all the `unreported` ones, on a `basis`.

    Each reported claim has `paid` so much, and costs no more than its entry in `limits`. Of its
    whole cost, what exceeds the `retention` is ceded.
    """

    payments: Payments
    unreported: Unreported
    basis: Basis
    paid: np.ndarray
    limits: np.ndarray
    retention: float | None = None

    def worth(self, daily: np.ndarray | float = 1.0) -> Tensor:
        """[bands]: what is paid for 1 of each band, with each day's payment times `daily`."""
        return self.payments.tensor(self.basis.by_band(self.basis.cost * daily))

    @cached_property
    def to_ultimate(self) -> "Reserve":
        """The same without a horizon."""
        return self if self.basis.horizon is None else self.on(horizon=None)

    def on(self, **changes: object) -> "Reserve":
        """The same claims, with these fields of the basis changed."""
        return replace(self, basis=replace(self.basis, **changes))  # type: ignore[arg-type]

    @cached_property
    def reported(self) -> Tensor:
        """[claims, bands]: the payments on reported claims, each within its limit."""
        payments, whole = self.payments.by_band, self.to_ultimate
        if np.isinf(self.limits).all():
            return payments
        cost = payments @ whole.worth()
        return (
            payments
            * (1 - whole._above(self.limits) / torch.where(cost > 0, cost, np.inf))[:, None]
        )

    @cached_property
    def _reports(self) -> tuple[Tensor, np.ndarray]:
        """The unreported cost [accident ticks, periods of report], and each period's middle day."""
        snapshot = self.unreported.snapshot
        ticks = np.unique(np.round(self.payments.model.edges / snapshot.clock.days))
        reports = self.unreported.between(snapshot.span + np.append(ticks[:-1], np.inf))
        return reports["amount"].sum(0), timing.middles(ticks) * snapshot.clock.days

    @cached_property
    def unreported_by_tick(self) -> Tensor:
        """[accident ticks, bands]: the payments on unreported claims."""
        (shares, ages), (cost, days) = self.payments.from_report, self._reports
        slower = self.basis.edges[-1] / self.payments.model.edges[-1]
        return cost @ cost.new_tensor(timing.shifted(shares, ages * slower, days, self.basis.edges))

    def by_claim(self) -> dict[str, Tensor]:
        """The figures of each reported claim."""
        figures = {"rbns_amount": self.reported @ self.worth()}
        closed = ~self.payments.histories.open[self.payments.histories.last]
        figures["closed_amount"] = figures["rbns_amount"] * self.payments.tensor(closed)
        if self.basis.discount:
            figures["discounted"] = self.reported @ self.worth(self.basis.present)
        if self.retention is not None:
            above = self._above(np.minimum(self.retention, self.limits))
            figures["ceded"] = above - self._above(self.limits)
        return figures

    def by_tick(self) -> dict[str, Tensor]:
        """The figures of the unreported claims of each accident tick."""
        figures = {"ibnr_amount": self.unreported_by_tick @ self.worth()}
        if self.basis.discount:
            figures["discounted"] = self.unreported_by_tick @ self.worth(self.basis.present)
        if self.retention is not None:
            gross, ceded = self.sampled()
            figures["ceded"] = figures["ibnr_amount"] * ceded.sum() / gross.sum().clamp(min=1e-300)
        return figures

    def totals(self) -> dict[str, Tensor]:
        """The sums over all claims."""
        claims, ticks = (
            {k: x.sum() for k, x in f().items()} for f in (self.by_claim, self.by_tick)
        )
        totals = joined(claims, ticks)
        worth, beyond = self.worth(), self.payments.beyond_history
        unreported = self.unreported_by_tick.sum(0) * self.unreported_beyond_history
        totals["reserve_beyond_history"] = ((self.reported * beyond).sum(0) + unreported) @ worth
        if self.basis.horizon is not None:
            totals["closings"] = self.payments.chances.sum(0) @ worth.new_tensor(
                self.basis.within()
            )
        return totals

    @property
    def unreported_beyond_history(self) -> Tensor:
        """[bands]: 1 where even an accident of today is older than any claim yet seen."""
        model = self.payments.model
        return self.payments.tensor(timing.middles(model.edges) > model.oldest)

    def unreported_worth(self, daily: np.ndarray | float = 1.0) -> Tensor:
        """What is paid on the unreported claims, for each 1 of their cost in the fit's money."""
        bands = self.unreported_by_tick.sum(0)
        return bands @ self.worth(daily) / bands.sum().clamp(min=1e-300)

    def sampled(self) -> tuple[Tensor, Tensor]:
        """The mean payments on each claim of the unreported sample, and the part that is ceded."""
        assert self.unreported.sample is not None and self.retention is not None
        amounts, whole = self.unreported.sample.amounts, self.to_ultimate.unreported_worth()
        soon = self.unreported_worth()
        ceded = [
            chance * (amounts * part - self.retention).clamp(min=0)
            for chance, part in _lumped(soon, whole)
        ]
        return amounts * soon, ceded[0] + ceded[1]

    def _above(self, ceilings: np.ndarray) -> Tensor:
        """The mean of each reported claim's payments that take its whole cost above a ceiling.

        above = E max(paid + to come - ceiling, 0) - max(paid - ceiling, 0)

        For an open claim the mean is over its closing band and over the `scatter` of its amount.
        """
        payments, worth, whole = self.payments, self.worth(), self.to_ultimate.worth()
        room = payments.tensor(np.minimum(ceilings - self.paid, np.finfo(float).max ** 0.5))
        excess = (payments.by_band @ worth - room).clamp(min=0)
        claim = torch.tensor(payments.open.claim, device=room.device)
        of_amount, of_base = payments.patterns
        left = room[claim, None] - payments.tensor(payments.base)[claim, None] * (of_base @ worth)
        by_band = [
            chance * payments.model.scatter.excess(payments.amounts * part, left, payments.classes)
            for chance, part in _lumped(of_amount @ worth, of_amount @ whole)
        ]
        on_open = (payments.chances * (by_band[0] + by_band[1])).sum(1)
        return excess.index_copy(0, claim, on_open) - (-room).clamp(min=0)


def _lumped(soon: Tensor, whole: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The two outcomes, with their chances, of a payment of `whole` whose mean part is `soon`.

    Claims pay in lumps: LUMP of the whole is taken to fall within the horizon, or to miss it.
    """
    chance, even = (soon / whole.clamp(min=1e-300)).clamp(0, 1), (1 - priors.LUMP) * soon
    lump = priors.LUMP * torch.maximum(whole, soon)
    return [(chance, even + lump), (1 - chance, even + priors.LUMP * soon.clamp(max=0))]


def joined(reported: dict, unreported: dict) -> dict:
    """The public figures, from like sums of `by_claim` and `by_tick`."""
    figures = {"ibnr_amount": unreported["ibnr_amount"]}
    figures |= {k: reported[k] for k in ("rbns_amount", "closed_amount") if k in reported}
    figures["reserve"] = reported["rbns_amount"] + unreported["ibnr_amount"]
    for name in ("discounted", "ceded"):
        if name in reported:
            figures[f"reserve_{name}"] = reported[name] + unreported[name]
    if "ceded" in reported:
        figures["reserve_net"] = figures["reserve"] - figures["reserve_ceded"]
    return figures
