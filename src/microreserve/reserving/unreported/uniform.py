"""Buecher and Rosenstock's eq. 19: accidents that are spread evenly within fixed periods.

Each reported claim i stands for accidents on every tick t of its period, as far as its policy
covers that, at the rate

    1 / sum over those t of P(an accident at t is reported by now | the claim's own law).
"""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma
from torch.nn.functional import pad

from microreserve.distributions.likelihood import distinct_rows
from microreserve.reserving import priors
from microreserve.reserving.calendar import Calendar
from microreserve.reserving.snapshot import POLICY, Snapshot
from microreserve.reserving.unreported.accidents import Accidents
from microreserve.reserving.unreported.delay import alike, log_survival
from microreserve.reserving.unreported.frequency import cover
from microreserve.reserving.unreported.groups import Groups
from microreserve.reserving.unreported.pattern import Pattern, band_chances


class UniformAccidents(Accidents):
    """Periods of so many `days`, counted back from the valuation, for reports before `until`."""

    def __init__(self, snapshot: Snapshot, groups: Groups, days: int, until: float) -> None:
        super().__init__(snapshot, groups, Calendar.steady(snapshot.span))
        span, length = snapshot.span, max(days / snapshot.clock.days, 1)
        back = np.arange(max(round(span / length), 1))[::-1]
        self.blocks = np.append(0, span - (back * length).round().astype(int))
        block, group = self.block(snapshot.accident), groups.of_claim
        start, end = self.blocks[block], np.minimum(self.blocks[block + 1], snapshot.covered.sum())
        if snapshot.policies is not None:
            first, last = (x[snapshot.frame[POLICY]] for x in cover(snapshot))
            start = np.maximum(start, np.minimum(np.floor(first), snapshot.accident)).astype(int)
            end = np.minimum(end, np.maximum(np.ceil(last), snapshot.accident + 1)).astype(int)

        # Claims with the same law and the same ticks are worked out once.
        law = alike(groups.inputs)[1]
        places = [torch.tensor(x, device=law.device) for x in (group, start, end)]
        self._rows, kind = distinct_rows(law, *places)
        self._group, self._start, self._end = (x[self._rows] for x in places)
        pattern, chances = self._pattern(), self._chances()
        seen = self._over_period(
            chances, pattern.due_after(snapshot.since) - pattern.due_after(span)
        )
        counts = chances.new_tensor(snapshot.counts)
        self._rate = torch.bincount(kind, counts) / seen
        pending = self._over_period(chances, pattern.between(span, until)) / seen
        self.weights = (counts * pending[kind]).cpu().numpy()

        self._claims = np.zeros((len(groups), len(back)))
        np.add.at(self._claims, (group, block), snapshot.counts)
        numbers = np.arange(self._claims.size).reshape(self._claims.shape)
        self.stretch = numbers.repeat(np.diff(self.blocks), 1)

    def _pattern(self) -> Pattern:
        """Only its timing within a band is used."""
        chances = band_chances(self.groups.log_survival(self.bands[1:-1]))
        return Pattern.of(chances, self.bands, self.calendar)

    def _chances(self) -> Tensor:
        inputs = self.groups.inputs[self._rows]
        return band_chances(log_survival(self.groups.law, inputs, self.bands[1:-1]))

    def _over_period(self, chances: Tensor, shares: Tensor) -> Tensor:
        """The sum over each claim's ticks of its chance of being in these shares of the cells."""
        running = pad(shares.cumsum(1), (0, 0, 1, 0))
        return (
            chances * (running[self._group, self._end] - running[self._group, self._start])
        ).sum(1)

    def expected(self) -> tuple[Tensor, Pattern]:
        each = self._rate[:, None] * self._chances()
        rises = each.new_zeros(len(self.groups), self.snapshot.span + 1, each.shape[1])
        rises = rises.index_put((self._group, self._start), each, accumulate=True)
        claims = rises.index_put((self._group, self._end), -each, accumulate=True).cumsum(1)[:, :-1]
        # Rounding in the running sum leaves a trace where no claim reaches.
        return torch.where(
            claims > 1e-12 * claims.amax(1, keepdim=True), claims, 0
        ), self._pattern()

    def errors(self, pending: Tensor, until: float) -> Tensor:
        """Only the doubt in each period's level, which rests on so many reported claims."""
        claims = torch.tensor(np.maximum(self._claims, 1))
        return Gamma(claims, claims).sample((priors.DRAWS,)).log().to(pending)
