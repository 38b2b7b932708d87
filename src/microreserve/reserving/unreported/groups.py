"""Claims grouped by how fast they are reported, which keeps the count of accidents small."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from microreserve.fitters.starts import kmeans
from microreserve.nn import ConditionalLaw
from microreserve.reserving import priors
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.delay import ACCIDENT_TIME, FittedPeriod, alike, log_survival

_MARKS = (0.2, 0.5, 0.8, 0.95)  # the quantiles of the delay at which claims are compared
_SAMPLE, _ROUNDS = 20_000, 10  # claims from which the groups are found, and rounds of k-means


@dataclass(frozen=True)
class Groups:
    """The group of each claim, the quickest first, and the delay law's inputs for each claim.

    `waiting` is each claim's mean chance of being unreported, over some usual delays.
    `typical` [groups, TYPICAL_CLAIMS] are the rows whose laws stand for each group.
    """

    law: ConditionalLaw
    inputs: Any
    of_claim: np.ndarray
    waiting: np.ndarray
    typical: np.ndarray

    @classmethod
    def of(cls, law: ConditionalLaw, period: FittedPeriod, snapshot: Snapshot) -> Self:
        """Group by the features alone: every claim is compared as if it happened mid-history."""
        frame = period.timed(snapshot)
        group, speed = np.zeros(len(snapshot), int), np.ones(len(snapshot))
        if set(law.features) - {ACCIDENT_TIME}:
            marks = np.unique(np.quantile(snapshot.delay, _MARKS).round()) + 1
            with torch.no_grad():
                timeless = law.encode(frame.assign(**{ACCIDENT_TIME: 0.0}))
                first, kind = alike(timeless)
                waiting = log_survival(law, timeless[first], marks).exp()[kind].cpu()
            most = np.clip(snapshot.reported // priors.CLAIMS_PER_GROUP, *priors.GROUPS)
            group, speed = _grouped(waiting, most), waiting.mean(1).numpy()
        levels, typical = (np.arange(priors.TYPICAL_CLAIMS) + 0.5) / priors.TYPICAL_CLAIMS, []
        for rows in (np.flatnonzero(group == each) for each in range(group.max() + 1)):
            rows = rows[np.argsort(speed[rows], kind="stable")]
            running = snapshot.counts[rows].cumsum()
            typical.append(rows[np.searchsorted(running, levels * running[-1])])
        return cls(law, law.encode(frame), group, speed, np.stack(typical))

    def __len__(self) -> int:
        return len(self.typical)

    def log_survival(self, delays: np.ndarray) -> Tensor:
        """log P(delay >= d), [groups, delays]: the mean of the typical claims' chances."""
        logs = log_survival(self.law, self.inputs[torch.tensor(self.typical.ravel())], delays)
        return logs.reshape(*self.typical.shape, -1).logsumexp(1) - np.log(self.typical.shape[1])


def _grouped(waiting: Tensor, most: int) -> np.ndarray:
    """k-means on the chances of waiting, with more groups until all are tight."""
    sample = waiting[waiting.mean(1).argsort(stable=True)][:: max(len(waiting) // _SAMPLE, 1)]
    centres = sample.mean(0, keepdim=True)
    while len(centres) < most:
        distance, nearest = torch.cdist(sample, centres).min(1)
        if distance.square().mean().sqrt() < priors.GROUP_WIDTH / most:
            break
        widest = int(torch.bincount(nearest, distance**2).argmax())
        inside = sample[nearest == widest] - centres[widest]
        side = inside @ torch.linalg.svd(inside, full_matrices=False)[2][0] > 0
        halves = centres[widest] + torch.stack([inside[side].mean(0), inside[~side].mean(0)])
        centres = torch.cat([centres[:widest], halves, centres[widest + 1 :]])
        members = kmeans(sample, centres, rounds=_ROUNDS, blur=1e-12)
        centres = members @ sample / members.sum(1, keepdim=True)
    nearest = torch.cdist(waiting, centres[centres.mean(1).argsort()]).argmin(1)
    return np.unique(nearest.numpy(), return_inverse=True)[1]
