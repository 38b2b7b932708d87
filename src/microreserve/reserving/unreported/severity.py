"""The cost of a claim, given its features, its delay and its accident date.

    mean cost = min(limit, balance * E min(X, limit, cap)),

where X follows the severity law. `cap` is the threshold of a large claim: what lay above it is in
the level of the balance, as the factor `load`, and so is spread over all claims. In a simulation
the large claims recur singly; if there are none, X is cut off at `TIMES_LARGEST` the largest seen.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder
from microreserve.distributions import Observations
from microreserve.errors import FitError, setting
from microreserve.families import Family, TGLRMoE
from microreserve.families.point_masses import find_pile_ups, with_point_masses
from microreserve.nn import ConditionalLaw, Network
from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import amounts
from microreserve.reserving.unreported.balance import Balance
from microreserve.reserving.unreported.delay import FittedPeriod
from microreserve.text import show

DELAY = "(delay)"  # the feature that the model adds to the user's
_LIMIT_STEPS = 24  # limits at which a mean is worked out; those between are interpolated
_AT_ONCE = 50_000  # rows, to bound the memory


@dataclass(frozen=True)
class Scales:
    """How claims are put to the law. Amounts are in multiples of `unit`, their median.

    `largest` is the largest amount seen and `longest` the longest delay, beyond which its effect
    stays level. `large` are the amounts above `cap`, each with the chance `large_chance`;
    `load` is the whole cost over the cost up to the cap.
    """

    limit: amounts.Limit
    unit: float
    largest: float
    longest: int
    cap: float
    large: list[float]
    large_chance: float
    load: float

    def time(self, period: FittedPeriod, snapshot: Snapshot, ticks: np.ndarray) -> np.ndarray:
        """How far through the period each accident is; 0 if the cost is pooled."""
        return period.time(snapshot, ticks) * (self.longest > 0)

    def slowness(self, delays: np.ndarray) -> np.ndarray:
        """The log delay, from 0 to 1; 0 if the cost is pooled, for which `longest` is 0."""
        return np.log1p(np.minimum(delays, self.longest)) / np.log1p(max(self.longest, 1))

    def delayed(self, frame: pd.DataFrame, delays: np.ndarray) -> pd.DataFrame:
        """The rows that the law takes, for claims reported after these delays."""
        return frame.assign(**{DELAY: 4 * self.slowness(delays) - 2})

    def limits(self, frame: pd.DataFrame) -> np.ndarray:
        """Each claim's limit in money."""
        return amounts.limits(frame, self.limit)


@dataclass(frozen=True)
class Amounts:
    """The `rows` of a snapshot that have an amount.

    `paid` is the amount given for one claim of each, within its limit. It may be an estimate.
    """

    snapshot: Snapshot
    rows: np.ndarray
    paid: np.ndarray
    scales: Scales

    @classmethod
    def of(cls, snapshot: Snapshot, rows: np.ndarray, limit: amounts.Limit, pooled: bool) -> Self:
        given, counts = amounts.each(snapshot.frame, snapshot.counts)[rows], snapshot.counts[rows]
        paid = np.minimum(given, amounts.limits(snapshot.frame, limit)[rows])
        unit = float(np.median(given[given > 0]))
        longest = 0 if pooled else max(int(snapshot.delay[rows].max()), 1)
        cap = min(amounts.large_claim_threshold(paid, counts), priors.TIMES_LARGEST * given.max())
        large = (paid[paid > cap] / unit).tolist()
        load = counts @ paid / (counts @ paid.clip(max=cap))
        sizes = unit, given.max() / unit, longest, cap / unit
        return cls(snapshot, rows, paid, Scales(limit, *sizes, large, 1 / counts.sum(), load))

    def thinned(self, most: int, seed: int) -> np.ndarray:
        """At most so many of the rows, with the slowest, and without regard to amount."""
        if len(self.rows) <= most:
            return np.arange(len(self.rows))
        order = np.argsort(self.snapshot.delay[self.rows], kind="stable")
        quick, slow = np.split(order, [-round(most * priors.SLOWEST_SHARE)])
        chosen = np.random.default_rng(seed).choice(quick, most - len(slow), replace=False)
        return np.sort(np.append(chosen, slow))

    def table(self, family: Family, features: Sequence[str], network: bool, seed: int) -> Any:
        """The family, rows, observations and features of the law's fit, on the CPU.

        An amount that equals its limit is censored there.
        """
        if network and isinstance(family, TGLRMoE) and family.components is None:
            family = replace(family, components=priors.NETWORK_EXPERTS)
        most = priors.BALANCE_ROWS if network else priors.SEVERITY_ROWS
        snapshot, rows = self.snapshot, self.rows[self.thinned(most, seed)]
        frame = self.scales.delayed(snapshot.frame.iloc[rows], snapshot.delay[rows])
        given = amounts.each(frame, snapshot.counts[rows])
        censored = torch.tensor(np.isclose(given, self.scales.limits(frame), 1e-9, 0))
        values = torch.tensor(given / self.scales.unit)
        upper = values.masked_fill(censored, np.inf)
        seen = Observations.of(values, upper, weight=snapshot.counts[rows])
        return with_point_masses(family, seen, find_pile_ups(seen)), frame, seen, [*features, DELAY]

    @property
    def min_count(self) -> int:
        """The rows that a level of a feature needs, not to be pooled with the rare ones."""
        rows = min(len(self.rows), priors.SEVERITY_ROWS)
        return max(priors.AMOUNTS_PER_LEVEL, round(priors.SHARE_PER_LEVEL * rows))

    def fit_law(
        self,
        family: Family,
        features: Sequence[str],
        network: Network | None,
        seed: int,
        device: str,
    ) -> ConditionalLaw:
        """The constant or the linear law by AIC, or a network if it wins on held-out claims."""
        family, frame, seen, names = self.table(family, features, network is not None, seed)
        fitting: dict[str, Any] = {"network": network, "criterion": "aic", "seed": seed}
        fitting["min_count"] = None if network else self.min_count
        return ConditionalLaw.fit(family, frame, seen.to(device), names, **fitting)


@dataclass(frozen=True)
class BalancedSeverity:
    """The severity `law` in money: with its scales, and with its balance over the `period`."""

    law: ConditionalLaw
    scales: Scales
    balance: Balance
    period: FittedPeriod

    @classmethod
    def fit(cls, law: ConditionalLaw, given: Amounts, features: Sequence[str], seed: int) -> Self:
        """Balance the law to the amounts up to the cap, and then add what lay above it."""
        snapshot, scales = given.snapshot, given.scales
        few = given.thinned(priors.BALANCE_ROWS, seed)
        rows, cap = given.rows[few], scales.cap * scales.unit
        frame, delays = snapshot.frame.iloc[rows], snapshot.delay[rows]
        period = FittedPeriod(snapshot.first, snapshot.span)
        with torch.no_grad():
            mean = limited_mean(law, scales, frame, delays, scales.cap)
        counts, paid = map(mean.new_tensor, (snapshot.counts[rows], given.paid[few].clip(max=cap)))
        least = max(priors.AMOUNTS_PER_LEVEL, round(priors.SHARE_PER_LEVEL * len(rows)))
        places = scales.slowness(delays), scales.time(period, snapshot, snapshot.accident[rows])
        encoder = Encoder.fit(frame, features, least)
        balance = Balance.fit(encoder, frame, *places, counts * paid, counts * mean)
        return cls(law, scales, balance.times(scales.load), period)

    def unbalanced(self, frame: pd.DataFrame, delays: np.ndarray) -> Tensor:
        """E min(X, limit, cap) of each row, in money."""
        return limited_mean(self.law, self.scales, frame, delays, self.scales.cap)

    def mean(self, frame: pd.DataFrame, delays: np.ndarray, time: np.ndarray) -> Tensor:
        """The mean cost of each row. `time` is its accident's place in the fitted period."""
        factor = self.balance.factor(frame, self.scales.slowness(delays), time)
        limits = factor.new_tensor(self.scales.limits(frame))
        return torch.minimum(factor * self.unbalanced(frame, delays), limits)

    @torch.no_grad()
    def draw(self, frame: pd.DataFrame, delays: np.ndarray, time: np.ndarray) -> Tensor:
        """One amount for each row, in money and before its limit. The large claims recur."""
        scales, law = self.scales, self.law(self.scales.delayed(frame, delays))
        draws = law.sample(() if law.batch_shape else (len(frame),))
        draws = draws.clamp(
            0, scales.cap if scales.large else priors.TIMES_LARGEST * scales.largest
        )
        draws = draws * self.balance.factor(frame, scales.slowness(delays), time)
        if scales.large:  # the balance spread them over all claims; here they are single again
            large = draws.new_tensor(scales.large)
            picked = torch.rand_like(draws) < len(large) * scales.large_chance
            draws = draws / scales.load
            draws[picked] = large[torch.randint_like(draws[picked], len(large)).long()]
        return scales.unit * draws

    @torch.no_grad()
    def review(self, snapshot: Snapshot) -> list[str]:
        """Sentences on what is doubtful, judged on some typical claims."""
        scales, rows = self.scales, np.linspace(0, len(snapshot) - 1, 200).astype(int)
        within, beyond = (
            limited_mean(self.law, scales, snapshot.frame.iloc[rows], snapshot.delay[rows], most)
            for most in (scales.largest, priors.TIMES_LARGEST * scales.largest)
        )
        notes = [] if self.law.estimate.converged else ["The fit of the amounts did not converge."]
        if (added := float(beyond.sum() / within.sum()) - 1) > priors.TAIL_NOTED:
            notes.append(
                "The amounts have a heavy tail: what the fit puts above the largest seen, "
                f"{show(scales.largest * scales.unit)}, adds {added:.0%} to its mean, even when "
                f"cut off at {priors.TIMES_LARGEST} times that. The cost is set to the level of "
                f"the amounts seen, which a few large claims drive. Pass {setting('limit')}, and "
                "reserve large claims apart."
            )
        return notes

    def to(self, device: str) -> Self:
        """The same on another device."""
        return replace(self, law=self.law.to(device), balance=self.balance.to(device))

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        parts = {"law": self.law.state(), "balance": self.balance.state()}
        return parts | {"scales": asdict(self.scales), "period": asdict(self.period)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], body: torch.nn.Module | None = None) -> Self:
        """The inverse of `state`."""
        return cls(
            ConditionalLaw.from_state(state["law"], body, "severity"),
            Scales(**state["scales"]),
            Balance.from_state(state["balance"]),
            FittedPeriod(**state["period"]),
        )


def limited_mean(
    law: ConditionalLaw, scales: Scales, frame: pd.DataFrame, delays: np.ndarray, most: float
) -> Tensor:
    """E min(X, limit, `most` units) of each row, in money."""
    ceiling = np.minimum(scales.limits(frame) / scales.unit, most)
    if len(steps := np.unique(ceiling)) > _LIMIT_STEPS:
        steps = np.geomspace(steps[0], steps[-1], _LIMIT_STEPS)
    place = np.interp(np.log(ceiling), np.log(steps), range(len(steps)))
    inputs = law.encode(scales.delayed(frame, delays))
    logs = next(law.parameters()).new_zeros(len(frame), dtype=torch.float64)
    for number, step in enumerate(steps.tolist()):
        weight = logs.new_tensor(1 - np.abs(place - number))
        for rows in (weight > 0).nonzero()[:, 0].split(_AT_ONCE) if (weight > 0).any() else ():
            logs = logs.index_add(
                0, rows, weight[rows] * law(inputs[rows]).limited_mean(step).log()
            )
    if not logs.isfinite().all():
        raise FitError("The fitted mean amount is not finite. Try another severity family.")
    return scales.unit * logs.exp()
