"""Simulated outcomes of a number of claims and of their cost, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma

_BATCH = 250_000  # outcomes simulated at once
_LARGE = 6  # claims in a path, on average, whose amounts are drawn one by one


@dataclass(frozen=True)
class Means:
    """Draws [rows, draws] of each row's expected `count` and `amount`.

    `spread` is a further relative variance of each row, and `dispersion` is the variance of a
    count, given its mean, over that mean.
    """

    count: np.ndarray
    amount: np.ndarray | None
    spread: np.ndarray
    dispersion: float


def simulate(means: Means, sample: np.ndarray | None, paths: int, device: str) -> list[Tensor]:
    """The counts [rows, paths] and, with a `sample` of amounts in any unit, the costs."""
    count, spread = (torch.tensor(x, device=device) for x in (means.count, means.spread[:, None]))
    sizes = None if sample is None else _Sizes(torch.tensor(sample, device=device))
    outcomes = []
    for batch in torch.arange(paths, device=device).split(max(_BATCH // len(count), 1)):
        draw = batch % count.shape[1]
        rate = count[:, draw]
        noise = spread + (means.dispersion - 1) / rate.clamp(min=1e-9)
        claims = torch.poisson(rate * _gamma(torch.ones_like(rate), noise.expand_as(rate)))
        outcomes.append([claims])
        if sizes is not None:
            price = rate.new_tensor(means.amount)[:, draw] / rate.clamp(min=1e-300)
            outcomes[-1].append(price * sizes.total(claims, count.mean(1, keepdim=True)))
    return [torch.cat(each, 1) for each in zip(*outcomes, strict=True)]


def batches(rows: np.ndarray, paths: int) -> Iterator[np.ndarray]:
    """The rows, a few at a time."""
    step = max(8 * _BATCH // paths, 1)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def quantile(outcomes: Tensor, level: float) -> np.ndarray:
    """The least outcome of each row that is not exceeded with this chance."""
    rank = min(max(int(np.ceil(level * outcomes.shape[1] - 1e-9)), 1), outcomes.shape[1])
    return outcomes.kthvalue(rank, 1).values.cpu().numpy()


class _Sizes:
    """Sums of amounts of mean 1: the largest few one by one, and the rest as one gamma."""

    def __init__(self, sample: Tensor) -> None:
        self.sorted = (sample / sample.mean() if sample.any() else sample + 1).sort().values
        self.sums = [torch.nn.functional.pad((self.sorted**k).cumsum(0), (1, 0)) for k in (1, 2)]

    def total(self, claims: Tensor, expected: Tensor) -> Tensor:
        size = len(self.sorted)
        top = (size * _LARGE / expected.clamp(min=_LARGE)).ceil().long()
        large = torch.binomial(claims, (top.double() / size).expand_as(claims).contiguous())
        owner = torch.repeat_interleave(large.long().flatten())
        ranks = torch.rand_like(owner, dtype=claims.dtype) * top[owner // claims.shape[1], 0]
        picked = self.sorted[size - 1 - ranks.long()]
        total = claims.new_zeros(claims.numel()).index_add_(0, owner, picked).view_as(claims)
        mean, square = (each[size - top] / (size - top).clamp(min=1) for each in self.sums)
        rest = claims - large
        return total + _gamma(rest * mean, rest * (square - mean**2))


def _gamma(mean: Tensor, variance: Tensor) -> Tensor:
    """Gamma draws with these moments; the mean itself where either is 0."""
    varies = (mean > 0) & (variance > 1e-12 * mean**2)
    if not varies.any():
        return mean
    centre, spread = (torch.where(varies, x, 1.0) for x in (mean, variance))
    draws = Gamma(centre**2 / spread, centre / spread, validate_args=False).sample()
    return torch.where(varies, draws, mean)
