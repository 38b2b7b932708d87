"""Claims for each policy: a Poisson regression with the chance of a report as its offset.

After Fung, Badescu and Lin, section 5.3.3:

    a policy's reported claims ~ Poisson(frequency * integral over its cover of P(reported)).

How fast a claim is reported may depend on what is known only once it is, so each policy gets a
share of every group of claims, and its chance of a report is their average.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.calendar import DAY, YEAR, as_days
from microreserve.data.features import Encoder
from microreserve.data.files.columns import matching
from microreserve.distributions import Observations
from microreserve.distributions.likelihood import distinct_rows
from microreserve.errors import InputError
from microreserve.families import get_family
from microreserve.fitters.newton import newton
from microreserve.nn import ConditionalLaw, Network
from microreserve.nn.design import Design
from microreserve.reserving import priors
from microreserve.reserving.snapshot import POLICY, Snapshot

_LONGEST_TERM = 100 * YEAR  # a longer cover is one with no end
_SLIVER = (
    1e-3  # of a tick: the cover of a policy whose claim is dated by a period that starts earlier
)


def cover(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """Where each policy's cover starts and ends within the history, in fractional ticks."""
    assert snapshot.policies is not None
    frame, ticks = snapshot.policies.frame, np.arange(snapshot.span + 1)
    days = as_days(snapshot.clock.first_day(ticks + snapshot.first))
    start, end = as_days(frame["start_date"]), as_days(frame["end_date"]) + 1
    return np.interp(start, days, ticks), np.interp(end, days, ticks)


class InForce:
    """The policies in force during the history, in an order that the file's does not affect."""

    def __init__(self, snapshot: Snapshot) -> None:
        assert snapshot.policies is not None
        frame, (start, end) = snapshot.policies.frame.reset_index(drop=True), cover(snapshot)
        claims = np.bincount(snapshot.frame[POLICY], snapshot.counts, len(frame))
        end = np.where(claims > 0, np.maximum(end, _SLIVER), end)
        start = np.where(claims > 0, np.minimum(start, end - _SLIVER), start)
        idle = frame.get("exposure", pd.Series(1, frame.index)).to_numpy() == 0
        if (wrong := np.flatnonzero(idle & (claims > 0))).size:
            raise InputError(
                f"{snapshot.policies.name}, line {snapshot.policies.lines[wrong[0]]}: the policy "
                "has a claim but no exposure. Correct its exposure."
            )
        order = ["policy_id", "start_date", "end_date"]
        self.snapshot, self.frame = snapshot, frame[(end > start) & ~idle].sort_values(order)
        rows = self.frame.index.to_numpy()
        self.start, self.end, self.claims = start[rows], end[rows], claims[rows]
        self.of_claim = pd.Index(rows).get_indexer(snapshot.frame[POLICY])
        self.size = np.full(len(rows), snapshot.clock.days / YEAR)  # exposure for each tick
        if "exposure" in frame:
            term = (self.frame["end_date"] - self.frame["start_date"]).to_numpy() / DAY + 1
            years = np.where(term > _LONGEST_TERM, 1, term / YEAR)
            self.size *= self.frame["exposure"].to_numpy(float) / years

    def integral(self, curves: Tensor) -> Tensor:
        """Each curve [groups, ticks] over each cover, [policies, groups]."""
        totals = np.pad(curves.cpu().numpy().cumsum(1), ((0, 0), (1, 0)))
        ticks = np.arange(totals.shape[1])
        ends = [np.interp(self.end, ticks, x) - np.interp(self.start, ticks, x) for x in totals]
        return curves.new_tensor(np.stack(ends, 1))

    def in_force(self, weights: Tensor) -> Tensor:
        """The sum of the weights [policies, groups] in force in each tick, [groups, ticks]."""
        rises = weights.new_zeros(self.snapshot.span + 2, weights.shape[1])
        for times, sign in ((self.start, 1), (self.end, -1)):
            tick, part = (weights.new_tensor(x) for x in np.divmod(times, 1))
            rises = rises.index_add(0, tick.long(), sign * weights * (1 - part[:, None]))
            rises = rises.index_add(0, tick.long() + 1, sign * weights * part[:, None])
        return rises.cumsum(0)[: self.snapshot.span].T

    def shares(self, encoder: Encoder, group: np.ndarray, reported: Tensor) -> Tensor:
        """Each policy's share of claims in each group, [policies, groups].

        It is a multinomial logit on the policy's features, given that the claim was `reported`.
        """
        design = torch.nn.functional.pad(
            encoder.design(self.frame, reported.device), (1, 0), value=1
        )
        rows = slice(None, None, len(group) // priors.SHARE_ROWS + 1)
        policy, groups = self.of_claim[rows], len(reported)
        x, offset = design[policy], self.integral(reported)[policy].log()
        weight = x.new_tensor(self.snapshot.counts[rows])[:, None]
        chosen = weight * torch.eye(groups).to(x)[group[rows]]
        precision = torch.eye(x.shape[1] * groups).to(x) / priors.SHARE_DEVIATION**2

        def logs(point: Tensor) -> Tensor:
            return (x @ point.view(groups, -1).T + offset).log_softmax(1)

        def objective(point: Tensor) -> Tensor:
            return (logs(point) * chosen).sum() - point @ precision @ point / 2

        def derivatives(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            chance = logs(point).exp()
            slope = ((chosen - weight * chance).T @ x).ravel() - precision @ point
            each = (chance[:, :, None] * x[:, None]).flatten(1)
            own = torch.block_diag(*((weight * each).T @ x).split(x.shape[1]))
            return objective(point), slope, (weight * each).T @ each - own - precision

        point = newton(objective, x.new_zeros(len(precision)), derivatives, tolerance=1e-4).point
        return (design @ point.view(groups, -1).T).softmax(1)


def fit(
    snapshot: Snapshot,
    group: np.ndarray,
    reported: Tensor,
    features: Sequence[str],
    network: Network | None,
    seed: int,
) -> tuple[ConditionalLaw, pd.DataFrame]:
    """The law of a policy's claims in a year, and the table of its linear fit.

    `reported` [groups, ticks] is the chance that an accident is in the file. A `network` is kept
    only if it beats the linear fit on held-out policies.
    """
    book = InForce(snapshot)
    names = [name for name in features if matching(book.frame, name)]
    encoder = _encoder(book, names)
    offset = (book.shares(encoder, group, reported) * book.integral(reported)).sum(1)
    counts, offset = offset.new_tensor(book.claims), offset * offset.new_tensor(book.size)
    # Policies with the same features make one row, which leaves the Poisson fit as it is.
    first, kind = distinct_rows(
        torch.zeros_like(counts), *encoder.design(book.frame, offset.device).T
    )
    merged = [x.new_zeros(len(first)).index_add_(0, kind, x) for x in (counts, offset)]
    frame, seen = (
        book.frame.iloc[first.cpu().numpy()],
        Observations.of(merged[0], exposure=merged[1]),
    )
    design = Design.fit(frame, {"features": encoder}, seen.weight)
    found = get_family("poisson").fit_linear(seen, design.matrices(frame, offset.device))
    law = ConditionalLaw.of(found, design)
    table = effects(law, law.coefficients(frame, seen))
    if network is not None and encoder.names:
        seen = Observations.of(counts, exposure=offset)
        law = law.challenged(book.frame, seen, {"features": encoder.names}, network, seed=seed)
    return law, table


def _encoder(book: InForce, names: Sequence[str]) -> Encoder:
    policies_a_claim = len(book.frame) / book.snapshot.reported
    return Encoder.fit(book.frame, names, int(priors.CLAIMS_PER_LEVEL * policies_a_claim))


def effects(law: ConditionalLaw, coefficients: pd.DataFrame | None = None) -> pd.DataFrame:
    """A linear law's claims a year, and the factor of each level or unit of a feature."""
    (slopes,) = (matrix[:, 0].cpu().numpy() for matrix in law.estimate.coefficients.values())
    terms: list[Any] = [("(claims a year of the commonest policy)", 0, 1)]
    terms += law.design.terms("features")
    factors = np.exp(slopes / [scale for *_, scale in terms])
    table = pd.DataFrame({"term": [name for name, *_ in terms], "factor": factors})
    if coefficients is not None:  # its intercept is at features of 0, so it is another figure
        errors = coefficients["std_error"].to_numpy()[1:]
        table["std_error"] = np.append(np.nan, factors[1:] * errors)
    return table


@dataclass(frozen=True)
class Exposure:
    """The claims that the policies in force are expected to bring."""

    law: ConditionalLaw
    book: InForce
    inputs: Any
    weights: Tensor  # each policy's years of cover in a tick, shared among the groups

    @classmethod
    def of(
        cls, law: ConditionalLaw, snapshot: Snapshot, group: np.ndarray, reported: Tensor
    ) -> Self:
        book = InForce(snapshot)
        shares = book.shares(_encoder(book, law.features), group, reported)
        return cls(
            law, book, law.encode(book.frame), shares * shares.new_tensor(book.size)[:, None]
        )

    def claims(self) -> Tensor:
        """[groups, ticks], from the law's current weights."""
        expected = self.book.in_force(self.law(self.inputs).mean[..., None] * self.weights)
        # Rounding in the running sum leaves a trace where no policy is in force.
        return torch.where(expected > 1e-12 * expected.max(), expected, 0)
