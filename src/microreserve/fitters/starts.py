"""What starting values are made from: weighted quantiles and k-means."""

from collections.abc import Sequence

import torch
from torch import Tensor


def weighted_quantiles(values: Tensor, weight: Tensor, levels: Sequence[float] | Tensor) -> Tensor:
    """The first value at which the share of the weight reaches each level."""
    values, order = values.sort()
    running = weight[order].cumsum(0)
    wanted = torch.as_tensor(levels, dtype=running.dtype, device=running.device) * running[-1]
    # The nudge keeps a level that falls on a step from being settled by rounding.
    places = torch.searchsorted(running, wanted * (1 - 1e-9))
    return values[places.clamp(max=len(values) - 1)]


def kmeans(
    points: Tensor, centres: Tensor, weight: Tensor | float = 1.0, *, rounds: int, blur: float
) -> Tensor:
    """The weight of each row in each cluster, [..., clusters, rows], after Lloyd's `rounds`.

    `points` are [..., rows, columns] and the starting `centres` [..., clusters, columns]. Every
    cluster also gets the share `blur` of every row, so that none is empty or without spread.
    """
    clusters = torch.arange(centres.shape[-2], device=points.device)[:, None]
    for _ in range(rounds):
        closeness = points @ centres.mT - centres.square().sum(-1)[..., None, :] / 2
        nearest = closeness.argmax(-1)[..., None, :] == clusters
        membership = (nearest.to(points) + blur) * weight
        centres = membership @ points / membership.sum(-1, keepdim=True)
    return membership
