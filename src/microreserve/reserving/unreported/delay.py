"""The law of the delay from accident to report, given a claim's features and accident date."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.distributions.likelihood import distinct_rows
from microreserve.errors import InputError
from microreserve.families import BDEGP, Family, Fit
from microreserve.fitters.seeds import seeded
from microreserve.fitters.starts import weighted_quantiles
from microreserve.nn import ConditionalLaw, Network
from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot

ACCIDENT_TIME = "(accident time)"  # the feature that the model adds to the user's
_AT_ONCE = 200_000  # values of a survival function, to bound the memory


@dataclass(frozen=True)
class FittedPeriod:
    """The ticks on which a model was fitted: `span` of them, from the clock's tick `first`."""

    first: int
    span: int

    def time(self, snapshot: Snapshot, ticks: np.ndarray) -> np.ndarray:
        """How far through the period a snapshot's ticks are: 0 at its start and 1 at its end."""
        return (ticks + snapshot.first - self.first + 0.5) / self.span

    def timed(self, snapshot: Snapshot) -> pd.DataFrame:
        """The claims with their accident time, which stands still outside the period."""
        time = 4 * self.time(snapshot, snapshot.accident).clip(0, 1) - 2
        return snapshot.frame.assign(**{ACCIDENT_TIME: time})


def observe(snapshot: Snapshot, family: Family, device: str, prior: bool = False) -> Observations:
    """Each delay as the interval of its tick, given that the file could show it.

    An accident in tick t is in the file only if since - t <= delay < span - t. With `prior`, one
    more row says that `WITHIN_HISTORY` claims were reported within the history.
    """
    start = np.where(
        snapshot.since > snapshot.accident, snapshot.since - snapshot.accident, -np.inf
    )
    rows = [snapshot.delay, snapshot.delay + 1, start, snapshot.span - snapshot.accident]
    weight = snapshot.counts.astype(float)
    if prior:
        extra = 0, snapshot.span, -np.inf, np.inf
        rows = [np.append(column, value) for column, value in zip(rows, extra, strict=True)]
        weight = np.append(weight, priors.WITHIN_HISTORY)
    lower, upper, first, last = (torch.tensor(x + family.day_start, device=device) for x in rows)
    return Observations.of(lower, upper, window_lower=first, window_upper=last, weight=weight)


def fit_global(snapshot: Snapshot, family: Family, seed: int, device: str) -> Fit:
    """One law of delay for all claims."""
    if isinstance(family, BDEGP) and family.threshold is None and family.bandwidth is None:
        level = 1 - max(priors.TAIL_SHARE, priors.TAIL_CLAIMS / snapshot.reported)
        delays, counts = (torch.tensor(1.0 * x) for x in (snapshot.delay, snapshot.counts))
        late = float(weighted_quantiles(delays, counts, [level]))
        family = replace(family, threshold=float(max(late, (family.atoms or 1) + 1)))
    with seeded(seed):
        fit = family.fit_global(observe(snapshot, family, device, prior=True))
    if fit.family.distribution(fit.outputs).log_cdf(family.day_start).max() > -np.inf:
        raise InputError(
            f"The {family.name} family is not one of positive values, so it cannot describe "
            "delays. Choose another, such as bdegp, tg-lrmoe or gamma."
        )
    return fit


def table(snapshot: Snapshot, family: Family, features: Sequence[str], device: str) -> Any:
    """The rows, observations and features of the delay's fit."""
    frame = FittedPeriod(snapshot.first, snapshot.span).timed(snapshot)
    return frame, observe(snapshot, family, device), [*features, ACCIDENT_TIME]


def fit(
    snapshot: Snapshot,
    family: Family,
    features: Sequence[str],
    network: Network | None,
    seed: int,
    device: str,
    score: Callable[[ConditionalLaw], float] | None = None,
) -> ConditionalLaw:
    """The global fit, or a network started from it if that wins on held-out claims."""
    start = fit_global(snapshot, family, seed, device)
    if network is None:
        return ConditionalLaw.of(start)
    return ConditionalLaw.fit(
        start.family,
        *table(snapshot, family, features, device),
        network=network,
        linear=False,
        start=start,
        max_rows=priors.DELAY_ROWS,
        seed=seed,
        score=score,
    )


def log_survival(law: ConditionalLaw, inputs: Any, delays: np.ndarray) -> Tensor:
    """log P(delay >= d), [rows, delays], for whole delays from 1, shared or by row."""
    like = next(law.parameters())
    at = torch.tensor(np.atleast_2d(delays) + law.family.day_start, device=like.device).T
    if law.body_name == "constant":
        return law(inputs[:1]).log_sf(at).T.expand(len(inputs), -1)
    step, parts = max(_AT_ONCE // len(at), 1), []
    for rows in (slice(start, start + step) for start in range(0, len(inputs), step)):
        parts.append(law(inputs[rows]).log_sf(at[:, rows] if delays.ndim > 1 else at))
    return torch.cat(parts, 1).T


def alike(inputs: Any) -> tuple[Tensor, Tensor]:
    """The first row with each distinct input to a law, and for each row the number of its own."""
    parts = [inputs] if isinstance(inputs, Tensor) else [inputs.numbers, inputs.categories]
    return distinct_rows(parts[0].new_zeros(len(inputs)), *(x for part in parts for x in part.T))
