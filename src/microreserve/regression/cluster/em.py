"""Fitting a given number of clusters: many short starts in one batch, then the best to the end."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from microreserve.errors import FitError
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.em import run_em
from microreserve.fitters.newton import newton, secant_derivatives
from microreserve.fitters.starts import kmeans
from microreserve.regression.cluster.likelihood import Joint, moved

SCREENING_ROWS = 3000
SCREENING_STEPS = 8  # in each of two rounds, after which half of the starts drop out
FINALISTS = 3
_KMEANS_ROUNDS = 4
_BLUR = 0.01  # of every row is in every cluster at the start, so that none is empty or collapsed


def fit_clusters(joint: Joint, pooled: Tensor, count: int, starts: int, seed: int) -> Ascent:
    """The highest sound maximum found, with its clusters from the largest to the smallest.

    `pooled` are the coefficients of one regression on all rows. If every start ends with an
    unsound cluster, the `FitError` gives the commonest fault.
    """
    faults: list[str] = []
    if count == 1:
        points = joint.maximise(torch.ones_like(joint.seen.weight)[None, None], pooled[None, None])
    else:
        points = _screen(joint, pooled, count, starts, seed, faults)
    ends = []
    for point in points:
        ascent = climb(joint, point)
        if fault := joint.faults(ascent.point[None])[0]:
            faults.append(fault)
        else:
            ends.append(ascent)
        if len(ends) == FINALISTS:
            break
    if not ends:
        raise FitError(max(faults, key=faults.count))
    best = max(ends, key=lambda ascent: ascent.objective)
    return replace(best, point=best.point[best.point[:, 0].argsort(descending=True)])


def climb(joint: Joint, start: Tensor, accelerate: bool = True) -> Ascent:
    """From one point to the maximum above it."""
    tolerance = 1e-8 * float(joint.seen.weight.sum())

    def step(flat: Tensor) -> tuple[float, Tensor]:
        objective, following = joint.step(flat.view_as(start))
        return float(objective), following.flatten()

    ascent = run_em(step, start.flatten(), tolerance=tolerance, accelerate=accelerate)
    point = ascent.point.view_as(start)
    if joint.seen.window.form == "everything" or joint.faults(point[None])[0]:
        return replace(ascent, point=point)
    # A window conditions the whole mixture, which couples the clusters: finish directly.
    free, hessian = joint.free(point), joint.hessian(point)
    units = hessian.diagonal().abs().clamp(min=1e-300).rsqrt().clamp(max=_largest(joint, point))

    def objective(change: Tensor) -> Tensor:
        return joint.objective(moved(point, free, change * units))

    finish = newton(
        objective,
        torch.zeros_like(units),
        secant_derivatives(objective, hessian * units * units[:, None]),
        tolerance=tolerance,
        iterations=500,
        longest_step=float(joint.seen.weight.sum().sqrt()),
    )
    return replace(ascent.then(finish), point=moved(point, free, finish.point * units))


def _largest(joint: Joint, point: Tensor) -> float:
    return max(1.0, float(joint.split(point)[1].abs().max())) / float(
        joint.seen.weight.sum().sqrt()
    )


def _screen(
    joint: Joint, pooled: Tensor, count: int, starts: int, seed: int, faults: list[str]
) -> Tensor:
    """Distinct sound points after a few steps on a sample of the rows, the highest first."""
    generator = torch.Generator().manual_seed(seed)
    rows = max(SCREENING_ROWS, 10 * count * len(pooled))
    if len(joint.seen) > rows:
        chosen = torch.randperm(len(joint.seen), generator=generator, device="cpu")[:rows]
        sample = joint[chosen.to(pooled.device)]
        weight = sample.seen.weight * joint.seen.weight.sum() / sample.seen.weight.sum()
        joint = replace(sample, seen=replace(sample.seen, weight=weight))
    membership = _partitions(joint, count, starts, generator)
    points = joint.maximise(membership, pooled.expand(starts, count, -1))
    if starts == 1:  # with none to drop, the accelerated climb is the quicker way up
        return points
    for kept in (max(starts // 2, FINALISTS), max(starts // 4, FINALISTS)):
        for _ in range(SCREENING_STEPS):
            objective, points = joint.step(points)
        found, values = joint.faults(points), objective.tolist()
        faults += filter(None, found)
        sound = sorted((i for i, fault in enumerate(found) if not fault), key=lambda i: -values[i])
        distinct = sound[:1] + [i for last, i in pairwise(sound) if values[last] - values[i] > 0.01]
        points = points[distinct[:kept]]
        if len(points) < 2:
            break
    return points


def _partitions(joint: Joint, count: int, starts: int, generator: torch.Generator) -> Tensor:
    """Memberships [starts, clusters, rows] from k-means, each start seeing the data its own way.

    The first start weighs the numbers, the levels and the rank of the response alike, the second
    looks at the response alone, and the others weigh each column at random.
    """

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(columns)

    _, numbers, _, levels = joint.statistics.split(joint.covariates.sizes, -1)
    seen = joint.seen
    value = seen.typical if seen.exposure is None else seen.typical / seen.exposure
    ordered = value.sort().values
    ranks = torch.searchsorted(ordered, value) + torch.searchsorted(ordered, value, right=True)
    scores = torch.special.ndtri(ranks.to(value) / (2 * len(value)))
    columns = torch.cat([scores[:, None], numbers, levels], 1)
    emphasis = uniform(starts, 1, columns.shape[1]) ** 2
    emphasis[0], emphasis[1:2, :, 1:] = 1, 0
    views = columns * emphasis
    picked = (uniform(starts, count) * len(columns)).long()
    centres = columns[picked] * emphasis + 1e-3 * uniform(starts, count, columns.shape[1])
    membership = kmeans(views, centres, rounds=_KMEANS_ROUNDS, blur=_BLUR)
    return membership / membership.sum(-2, keepdim=True)
