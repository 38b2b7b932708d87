"""What the unreported claims cost: each is priced like the reported claims of its stretch.

price[g, t, k] = price level(t) * mean over the stretch's claims of (mean cost after delay k),

times `Mix.dearer`, where the claims of such delays have other features than the stretch's.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.mix import Mix
from microreserve.reserving.unreported.ranges import Sample
from microreserve.reserving.unreported.severity import BalancedSeverity

_AT_ONCE = 200_000  # claims, to bound the memory
_EVENLY = (
    0.2  # of the priced claims are spread over all stretches; the rest go where claims are due
)


class Costs:
    """The prices of the `pending` claims [groups, ticks, bands], whose delays are in `bands`."""

    def __init__(
        self,
        severity: BalancedSeverity,
        snapshot: Snapshot,
        mix: Mix,
        pending: Tensor,
        bands: np.ndarray,
    ) -> None:
        self.severity, self.snapshot, self.mix = severity, snapshot, mix
        scales, balance = severity.scales, severity.balance
        self._time = scales.time(severity.period, snapshot, np.arange(snapshot.span))
        self._due = mix.total(pending)  # [stretches, bands]
        self._delays = np.sqrt((bands[:-1] + 1) * bands[1:]) - 1  # the middle of each band
        steps = np.linspace(0, 1, priors.PRICED_DELAYS)
        self._steps = np.expm1(steps * np.log1p(scales.longest))
        place = np.interp(scales.slowness(self._delays), steps, np.arange(len(steps)))
        self._to_bands = pending.new_tensor(
            (1 - np.abs(place - np.arange(len(steps))[:, None])).clip(0)
        )

        self._rows, weights = self._priced_claims()
        self._weights = pending.new_tensor(weights)
        self._frame, time = (
            snapshot.frame.iloc[self._rows],
            self._time[snapshot.accident[self._rows]],
        )
        self._stretch = torch.tensor(mix.member[self._rows], device=pending.device)
        self._columns = balance.feature_columns(self._frame, time)
        by_feature, by_delay, by_time = balance.split(balance.mean)
        self._level = (balance.price_columns(self._time) @ by_time).exp()
        self._factors = (
            (self._columns @ by_feature)[:, None] + balance.delay_columns(steps) @ by_delay
        ).exp()
        self._limits = pending.new_tensor(scales.limits(self._frame))
        by_features = self._typical / self._level.cpu().numpy()[snapshot.accident]
        self._dearer = pending.new_tensor(mix.dearer(snapshot, by_features, self._delays))

    def _priced_claims(self) -> tuple[np.ndarray, np.ndarray]:
        """A systematic sample of the reported claims, and each one's share of its stretch."""
        mix, most = self.mix, priors.PRICED_CLAIMS
        chance = np.ones(len(mix.share))
        if len(chance) > most:
            stands_for = (
                mix.share * self._due.sum(1).cpu().numpy()[mix.member] + np.finfo(float).tiny
            )
            wanted = (1 - _EVENLY) * stands_for / stands_for.sum() + _EVENLY / len(chance)
            chance = np.minimum(most * wanted, 1)
            chance[np.unique(mix.member, return_index=True)[1]] = 1
        # Like claims stand together, so that the sample has each kind in proportion.
        order = np.lexsort([self.snapshot.delay, self._typical, mix.member])
        rows = order[np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0) > 0]
        weights = mix.share[rows] / chance[rows]
        return rows, weights / np.bincount(mix.member[rows], weights)[mix.member[rows]]

    @cached_property
    @torch.no_grad()
    def _typical(self) -> np.ndarray:
        """Each reported claim's mean cost, were it reported after its stretch's usual delay.

        It divides a stretch's cost among segments.
        """
        snapshot, due = self.snapshot, self._due.cpu().numpy() + np.finfo(float).tiny
        delays = np.expm1(due @ np.log1p(self._delays) / due.sum(1))[self.mix.member]
        parts = (slice(start, start + _AT_ONCE) for start in range(0, len(snapshot), _AT_ONCE))
        time = self._time[snapshot.accident]
        means = [self.severity.mean(snapshot.frame.iloc[x], delays[x], time[x]) for x in parts]
        return torch.cat(means).cpu().numpy()

    @property
    def share(self) -> np.ndarray:
        """Each reported claim's share of its stretch's unreported cost."""
        weight = self.mix.share * self._typical
        return weight / np.bincount(self.mix.member, weight)[self.mix.member]

    def prices(self) -> Tensor:
        """The mean cost in each cell [groups, ticks, bands], from the law's current weights."""
        frame: pd.DataFrame = self._frame.iloc[np.arange(len(self._rows)).repeat(len(self._steps))]
        means = self.severity.unbalanced(frame, np.tile(self._steps, len(self._rows)))
        most = self._limits / self._level[self.snapshot.accident[self._rows]]
        means = torch.minimum(means.view_as(self._factors) * self._factors, most[:, None])
        prices = self._by_stretch(means) @ self._to_bands * self._dearer
        return (prices[self.mix.stretch] * self._level[:, None]).clamp(max=self._limits.max())

    def _by_stretch(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(self._due), values.shape[1])
        return total.index_add(0, self._stretch, self._weights[:, None] * values)

    def errors(self, by_band: Tensor, stretch: np.ndarray, tick: np.ndarray) -> Tensor:
        """Draws [pieces, draws] of the error in the log price of pieces of the cost.

        Each piece is within a `stretch` and about a `tick`, and costs so much `by_band`.
        """
        balance, shares = (
            self.severity.balance,
            torch.nn.functional.normalize(by_band, 1, eps=1e-300),
        )
        delays = balance.delay_columns(self.severity.scales.slowness(self._delays))
        columns = (
            self._by_stretch(self._columns)[stretch],
            shares @ delays,
            balance.price_columns(self._time[tick]),
        )
        noise = torch.randn(len(balance.root), priors.DRAWS).to(shares)
        return torch.cat(columns, 1) @ (priors.CHOICE_DOUBT * balance.root.T @ noise)

    def sample(self, price: float) -> Sample:
        """Amounts of unreported claims, whose mean is `price` after their limits."""
        member, due = self.mix.member, self._due.cpu() + np.finfo(float).tiny
        chance = (torch.tensor(self.mix.share) * due.sum(1)[member]).cumsum(0)
        like = torch.searchsorted(
            chance, torch.rand(priors.SAMPLED_AMOUNTS).double() * chance[-1]
        ).numpy()
        passed = (due.cumsum(1) / due.sum(1, True))[member[like], :-1]
        band = (passed < torch.rand(len(like), 1)).sum(1).numpy()
        frame, time = self.snapshot.frame.iloc[like], self._time[self.snapshot.accident[like]]
        drawn = self.severity.draw(frame, self._delays[band], time)
        limits = drawn.new_tensor(self.severity.scales.limits(frame))
        for _ in range(20):  # one round is exact without limits
            if (mean := torch.minimum(drawn, limits).mean()) > 0:
                drawn = drawn * price / mean
        return Sample(torch.minimum(drawn, limits), limits, like)
