"""Simulated outcomes of a number of claims and of their cost, in bounded memory.

A path takes one draw of the expected count and cost, then a count about it, and then the amounts:

    count ~ Poisson(mean * G), with G gamma of mean 1;    cost = the sum of so many amounts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma

_BATCH = 250_000  # outcomes simulated at once
_ONE_BY_ONE = 6  # the largest claims of a path, on average, whose amounts are drawn singly


@dataclass(frozen=True)
class Means:
    """Draws [rows, draws] of each row's expected `count` and `amount`.

    `spread` [rows] is a further relative variance of each row, and `dispersion` is the variance of
    a count, given its mean, over that mean.
    """

    count: Tensor
    amount: Tensor | None
    spread: Tensor
    dispersion: float


@dataclass(frozen=True)
class Sample:
    """Amounts that stand for those of unreported claims, each within its limit, in money.

    `like` is the row of the reported claim whose features each has.
    """

    amounts: Tensor
    limits: Tensor
    like: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Sample":
        return Sample(self.amounts[chosen], self.limits[chosen], self.like[chosen])


def simulate(means: Means, sample: Sample | None, paths: int) -> list[Tensor]:
    """The counts [rows, paths] and, with a `sample` of amounts, the costs."""
    count, outcomes = means.count, []
    sums = None if sample is None else _Sums(sample)
    for batch in torch.arange(paths, device=count.device).split(max(_BATCH // len(count), 1)):
        draw = batch % count.shape[1]
        rate = count[:, draw]
        claims = torch.poisson(
            gamma_draws(rate, means.spread[:, None] * rate**2 + (means.dispersion - 1) * rate)
        )
        outcomes.append([claims])
        if sums is not None and means.amount is not None:
            price = torch.where(rate > 0, means.amount[:, draw] / rate, 0)
            outcomes[-1].append(sums.total(claims, price, count.mean(1, keepdim=True)))
    return [torch.cat(each, 1) for each in zip(*outcomes, strict=True)]


def batches(rows: np.ndarray, paths: int) -> Iterator[np.ndarray]:
    """The rows, a few at a time."""
    step = max(8 * _BATCH // paths, 1)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def quantile(outcomes: Tensor, level: float) -> np.ndarray:
    """The least outcome of each row that is not exceeded with this chance."""
    rank = min(max(int(np.ceil(level * outcomes.shape[1] - 1e-9)), 1), outcomes.shape[1])
    return outcomes.kthvalue(rank, 1).values.cpu().numpy()


class _Sums:
    """Sums of amounts: the largest few one by one, and the rest as one gamma of their moments."""

    def __init__(self, sample: Sample) -> None:
        amounts = sample.amounts if sample.amounts.any() else sample.amounts + 1
        self.sorted, order = (amounts / amounts.mean()).sort()
        self.limits = sample.limits[order]
        self.sums = [torch.nn.functional.pad((self.sorted**k).cumsum(0), (1, 0)) for k in (1, 2)]

    def total(self, claims: Tensor, price: Tensor, expected: Tensor) -> Tensor:
        """The cost of so many claims of this mean `price`. The limit is the last thing applied."""
        size = len(self.sorted)
        top = (size * _ONE_BY_ONE / expected.clamp(min=_ONE_BY_ONE)).ceil().long()
        large = torch.binomial(claims, (top.double() / size).expand_as(claims).contiguous())
        owner = torch.repeat_interleave(large.long().flatten())
        ranks = torch.rand_like(owner, dtype=claims.dtype) * top[owner // claims.shape[1], 0]
        picked = size - 1 - ranks.long()
        costs = torch.minimum(self.sorted[picked] * price.flatten()[owner], self.limits[picked])
        total = claims.new_zeros(claims.numel()).index_add_(0, owner, costs).view_as(claims)
        mean, square = (each[size - top] / (size - top).clamp(min=1) for each in self.sums)
        rest = claims - large
        others = price * gamma_draws(rest * mean, rest * (square - mean**2))
        return total + torch.where(rest > 0, torch.minimum(others, rest * self.limits.max()), 0)


def gamma_draws(mean: Tensor, variance: Tensor) -> Tensor:
    """Gamma draws with these moments; the mean itself where either is 0."""
    varies = (mean > 1e-100) & (variance > 1e-12 * mean**2)
    if not varies.any():
        return mean
    centre, spread = (torch.where(varies, x, 1.0) for x in (mean, variance))
    draws = Gamma(centre**2 / spread, centre / spread, validate_args=False).sample()
    return torch.where(varies, draws, mean)
