"""Claims for each policy: a Poisson regression with the chance of a report as its offset.

After Fung, Badescu and Lin, section 5.3.3. A claim's pool may depend on what is known only once
it is reported, so each policy gets a share of every pool, and its offset is their average.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from microreserve.data.calendar import DAY, YEAR, as_days
from microreserve.data.features import Encoder
from microreserve.data.files.columns import matching
from microreserve.distributions import Observations
from microreserve.distributions.likelihood import distinct_rows
from microreserve.errors import FitError, InputError
from microreserve.families import Fit, get_family
from microreserve.families.linear import linear_outputs
from microreserve.nn import Network
from microreserve.nn.head import LawNetwork
from microreserve.reserving.delay import moved
from microreserve.reserving.history import POLICY, History
from microreserve.reserving.pattern import Pattern

_CLAIMS_A_LEVEL = 15  # a level whose policies expect fewer is pooled with the rare ones
_LONGEST_TERM = 100 * YEAR  # a longer cover is one with no end


def cover(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Where each policy's cover starts and ends within the history, in fractional ticks."""
    assert history.policies is not None
    frame, ticks = history.policies.frame, np.arange(history.span + 1)
    days = as_days(history.clock.first_day(ticks + history.first))
    start, end = as_days(frame["start_date"]), as_days(frame["end_date"]) + 1
    return np.interp(start, days, ticks), np.interp(end, days, ticks)


class _Book:
    """The policies in force during the history, in an order that the file's does not affect."""

    def __init__(self, history: History) -> None:
        assert history.policies is not None
        frame, (start, end) = history.policies.frame.reset_index(drop=True), cover(history)
        claims = np.bincount(history.frame[POLICY], minlength=len(frame))
        end = np.where(claims > 0, np.maximum(end, 1e-3), end)  # a coarse date may predate tick 0
        start = np.where(claims > 0, np.minimum(start, end - 1e-3), start)
        idle = (
            frame["exposure"].to_numpy() == 0 if "exposure" in frame else np.zeros(len(end), bool)
        )
        if (wrong := np.flatnonzero(idle & (claims > 0))).size:
            raise InputError(
                f"{history.policies.name}, line {history.policies.lines[wrong[0]]}: the policy has "
                "a claim but no exposure. Correct its exposure."
            )
        self.frame = frame[(end > start) & ~idle].sort_values(
            ["policy_id", "start_date", "end_date"]
        )
        rows = self.frame.index.to_numpy()
        self.start, self.end, self.claims = start[rows], end[rows], claims[rows]
        self.of_claim = pd.Index(rows).get_indexer(history.frame[POLICY])
        self.size = np.full(len(rows), history.clock.days / YEAR)  # exposure for each tick
        if "exposure" in frame:
            term = (self.frame["end_date"] - self.frame["start_date"]).to_numpy() / DAY + 1
            years = np.where(term > _LONGEST_TERM, 1, term / YEAR)
            self.size *= self.frame["exposure"].to_numpy(float) / years

    def integral(self, curves: np.ndarray) -> np.ndarray:
        """Each curve [pools, ticks] over each cover, [policies, pools]."""
        totals, ticks = np.pad(curves.cumsum(1), ((0, 0), (1, 0))), np.arange(curves.shape[1] + 1)
        ends = [np.interp(self.end, ticks, x) - np.interp(self.start, ticks, x) for x in totals]
        return np.stack(ends, 1)

    def in_force(self, weights: np.ndarray, span: int) -> np.ndarray:
        """The sum of the weights of the policies in force in each tick."""
        rises = np.zeros(span + 2)
        for times, sign in ((self.start, 1), (self.end, -1)):
            tick, part = np.divmod(times, 1)
            rises += sign * np.bincount(tick.astype(int), weights * (1 - part), span + 2)
            rises += sign * np.bincount(tick.astype(int) + 1, weights * part, span + 2)
        return rises.cumsum()[:span]

    def shares(self, design: np.ndarray, pattern: Pattern) -> np.ndarray:
        """Each policy's share of claims in each pool: a ridge multinomial logit, truncated."""
        pools, design = len(pattern.hazard), np.pad(design, ((0, 0), (1, 0)), constant_values=1)
        rows = slice(None, None, len(self.of_claim) // 100_000 + 1)
        policy, chosen = self.of_claim[rows], np.eye(pools)[pattern.pool[rows]]
        x, offset = design[policy], np.log(self.integral(pattern.reported)[policy])

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            logs = log_softmax(x @ point.reshape(-1, pools) + offset, 1)
            slope = (x.T @ (np.exp(logs) - chosen)).ravel() + point / 9
            return (point @ point / 18 - np.sum(logs * chosen)) / len(x), slope / len(x)

        found = minimize(loss, np.zeros(x.shape[1] * pools), jac=True, method="L-BFGS-B")
        if not np.isfinite(found.fun):
            raise FitError("The kinds of claim that each policy brings could not be fitted.")
        return softmax(design @ found.x.reshape(-1, pools), 1)


@dataclass(frozen=True)
class Frequency:
    """The linear fit on the features that the policies have, and a network if it did better."""

    fit: Fit
    encoder: Encoder
    network: LawNetwork | None = None

    @classmethod
    def of(
        cls,
        history: History,
        pattern: Pattern,
        features: Sequence[str],
        settings: Network | None,
        seed: int,
        device: str,
    ) -> Self:
        """Fit it; a network only with `settings`."""
        book = _Book(history)
        names = [name for name in features if matching(book.frame, name)]
        encoder = Encoder.fit(book.frame, names, _CLAIMS_A_LEVEL * len(book.frame) // len(history))
        design = encoder.design(book.frame, device)
        shares = book.shares(design.cpu().numpy(), pattern)
        offset = book.size * np.sum(shares * book.integral(pattern.reported), 1)
        counts, offsets = design.new_tensor(book.claims), design.new_tensor(offset)
        first, kind = distinct_rows(torch.zeros_like(counts), *design.T)
        merged = [x.new_zeros(len(first)).index_add_(0, kind, x) for x in (counts, offsets)]
        family, seen = get_family("poisson"), Observations.of(merged[0], exposure=merged[1])
        fit = family.fit_linear(seen, {"features": design[first]} if encoder.names else {})
        if settings is None or not encoder.names:
            return cls(fit, encoder)
        from microreserve.nn.training import train

        seen, inputs = Observations.of(counts, exposure=offsets), encoder.encode(book.frame, device)
        trained = train(family.fit_global(seen), inputs, encoder.levels, seen, settings, seed=seed)
        return cls(fit, encoder, trained.network)

    def exposure(self, history: History, pattern: Pattern, device: str) -> np.ndarray:
        """The claims expected of the policies in force, [pools, accident ticks]."""
        book, fit = _Book(history), moved(self.fit, device)
        design = self.encoder.design(book.frame, device)
        if self.network is not None:
            law = self.network.to(device)(self.encoder.encode(book.frame, device))
        else:
            outputs = linear_outputs(fit.family.outputs, fit.coefficients, {"features": design})
            law = fit.family.distribution(outputs)
        rates = law.mean.cpu().numpy() * book.size
        shares = book.shares(design.cpu().numpy(), pattern)
        covered = book.in_force(np.ones(len(rates)), history.span) > 1e-6
        # Rounding in the running sums leaves a trace where nothing is in force.
        return np.abs([book.in_force(rates * x, history.span) for x in shares.T]) * covered

    def effects(self) -> pd.DataFrame:
        """The linear fit's claims a year, and the factor of each level or unit of a feature."""
        (slopes,) = (matrix[:, 0].cpu().numpy() for matrix in self.fit.coefficients.values())
        terms = [("(claims a year of the commonest policy)", 0.0, 1.0), *self.encoder.terms()]
        factors = np.exp(slopes / [scale for *_, scale in terms])
        return pd.DataFrame({"term": [name for name, *_ in terms], "factor": factors})

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        return {name: part and part.state() for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        network = state["network"] and LawNetwork.from_state(state["network"])
        return cls(Fit.from_state(state["fit"]), Encoder.from_state(state["encoder"]), network)
