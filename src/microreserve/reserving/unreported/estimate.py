"""From the fitted laws to the number and the cost of the unreported claims.

1. `groups` sorts the reported claims by the speed that the delay law gives them.
2. `pattern` turns each group's law, and the calendar, into the chance of each band of delay.
3. `accidents` estimates how many claims happened on each day, from those that are reported.
4. The claims that the pattern leaves until after the valuation are `ibnr_count`.
5. `mix` gives them the features of the reported claims of the same group and time.
6. `costs` prices each at its features, delay and accident date: the mean of the `severity` law,
   times the `balance` that matches it to what claims have cost. The sum is `ibnr_amount`.
7. `ranges` simulates outcomes about those means.

The package's docstring explains tick, group, band, block and stretch. The calendar is the effect of
weekdays, holidays and seasons on reports: see `reserving.calendar`.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.seeds import seeded
from microreserve.reserving.unreported.accidents import Accidents
from microreserve.reserving.unreported.costs import Costs
from microreserve.reserving.unreported.mix import Mix
from microreserve.reserving.unreported.pattern import Pattern
from microreserve.reserving.unreported.ranges import Sample
from microreserve.reserving.unreported.severity import BalancedSeverity

Figures = dict[str, Tensor]  # "count" and, with a severity, "amount"
_PRICE_STREAM, _COUNT_STREAM, _AMOUNT_STREAM = 1, 2, 3  # seeds apart, so that draws are independent


@dataclass(frozen=True)
class Pieces:
    """Runs of accident ticks within one `period`, `stretch` and block, with their `means`."""

    period: np.ndarray
    stretch: np.ndarray
    means: Figures


class Unreported:
    """The claims that are reported from the valuation to before the tick `until`.

    `cells` holds the expected "count" and any "amount" [groups, accident ticks, bands of delay] of
    all claims, reported or not. `pending` is the part to come, whose sums are `ibnr_count` and
    `ibnr_amount`. Both are as the laws' weights were when the estimate was made.
    """

    def __init__(
        self, accidents: Accidents, severity: BalancedSeverity | None, until: float, seed: int
    ) -> None:
        self.accidents, self.snapshot, self.until, self.seed = (
            accidents,
            accidents.snapshot,
            until,
            seed,
        )
        self.mix, self.costs, self._slower = Mix.of(accidents), None, 1.0
        self._more: Tensor | float = 1.0  # accidents, where reports are taken to be slower
        with torch.no_grad():
            claims, self.pattern = accidents.expected()
            self.cells, share = {"count": claims}, self.pattern.between(self.snapshot.span, until)
            if severity is not None:
                self.costs = Costs(
                    severity, self.snapshot, self.mix, claims * share, accidents.bands
                )
                self.cells["amount"] = claims * self.costs.prices()
        self.pending = {name: cells * share for name, cells in self.cells.items()}
        if not all(cells.isfinite().all() for cells in self.pending.values()):
            raise FitError("The expected number or cost of the unreported claims is not finite.")

    def current(self) -> Self:
        """The same from the laws' weights as they are now, with gradients in them.

        The accidents, the calendar, the balance and the grouping of claims are held.
        """
        now = copy(self)
        claims, pattern = self.accidents.expected()
        now.cells = {"count": claims * self._more}
        if self.costs is not None:
            now.cells["amount"] = now.cells["count"] * self.costs.prices()
        return now._timed(replace(pattern, slower=self._slower))

    def slowed(self, factor: float) -> Self:
        """With every delay so many times as long, and so more accidents behind the claims seen."""
        slow, pattern = copy(self), replace(self.pattern, slower=factor)
        claims, ends = self.cells["count"], np.array([self.snapshot.since, self.snapshot.span])
        seen, then = (
            -replace(x, held=None).after(claims, ends).diff() for x in (self.pattern, pattern)
        )
        slow._slower, slow._more = factor, torch.where(then > 0, seen / then, 1)
        slow.cells = {name: cells * slow._more for name, cells in self.cells.items()}
        return slow._timed(pattern)

    def _timed(self, pattern: Pattern) -> Self:
        self.pattern, share = pattern, pattern.between(self.snapshot.span, self.until)
        self.pending = {name: cells * share for name, cells in self.cells.items()}
        return self

    def totals(self) -> Figures:
        """The sums of what is pending, and of the part whose delays are longer than the history."""
        beyond = self.pattern.band_from(self.snapshot.span)
        totals = {f"ibnr_{name}": cells.sum() for name, cells in self.pending.items()}
        parts = {f"ibnr_{k}_beyond_history": x[..., beyond:].sum() for k, x in self.pending.items()}
        return totals | parts

    def between(self, ticks: np.ndarray) -> Figures:
        """What is reported between each of these ticks and the next, [groups, ticks, periods].

        The ticks run from `snapshot.span`, and may end with infinity.
        """
        return {
            name: -self.pattern.after(cells, ticks).diff() for name, cells in self.cells.items()
        }

    def by_period(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """The pending claims of the accident periods with these edges."""
        period = np.searchsorted(edges[1:], np.arange(self.snapshot.span), "right")
        return {
            name: np.bincount(period, cells.sum((0, 2)).cpu().numpy(), len(edges))[: len(edges) - 1]
            for name, cells in self.pending.items()
        }

    def shares(self) -> dict[str, np.ndarray]:
        """Each reported claim's share of the pending count, and cost, of its stretch."""
        return {"count": self.mix.share} | ({"amount": self.costs.share} if self.costs else {})

    def pieces(self, edges: np.ndarray, draws: bool = False) -> Pieces:
        """The pending claims of the periods with these edges, in pieces [pieces, 1 or draws]."""
        ticks, stretch = np.arange(self.snapshot.span), self.mix.stretch
        period, block = np.searchsorted(edges[1:], ticks, "right"), self.accidents.block(ticks)
        begins = np.diff(stretch + period + block, prepend=-1) > 0
        (group, tick), piece = np.nonzero(begins), begins.cumsum() - 1
        index, means = torch.tensor(piece, device=self.pattern.chances.device), {}
        for name, cells in self.pending.items():
            bands = cells.new_zeros(len(tick), cells.shape[-1]).index_add(
                0, index, cells.flatten(0, 1)
            )
            means[name] = bands.sum(1, keepdim=True)
            if draws:
                errors = self._errors[:, group, block[tick]].T
                if name == "amount" and self.costs is not None:
                    with seeded(self.seed + _PRICE_STREAM):
                        errors = errors + self.costs.errors(bands, stretch[group, tick], tick)
                means[name] = means[name] * errors.softmax(1) * errors.shape[1]
        return Pieces(period[tick], stretch[group, tick], means)

    @cached_property
    def _errors(self) -> Tensor:
        with seeded(self.seed + _COUNT_STREAM), torch.no_grad():
            return self.accidents.errors(self.pending["count"], self.until)

    @cached_property
    def sample(self) -> Sample | None:
        """Amounts of the unreported claims."""
        if self.costs is None:
            return None
        count, amount = (float(self.pending[name].sum()) for name in ("count", "amount"))
        with seeded(self.seed + _AMOUNT_STREAM):
            return self.costs.sample(amount / count if count else 1.0)
