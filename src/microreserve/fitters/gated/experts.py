"""Transformed gamma experts: the log-mass of each value under each, with two derivatives.

An expert's parameters are its location (the log of its transformed mean, over the transform of
`PIVOT`), its log shape, and the square root of the power. Measured against the pivot, the location
hardly moves with the power; as a square, the power reaches its limit 0 at a smooth maximum.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from microreserve.distributions.likelihood import Interval
from microreserve.distributions.transformed_gamma import TransformedGamma, box_cox
from microreserve.special.gamma import log_gamma_tails_from_log
from microreserve.special.logspace import log_span

PIVOT = 10.0  # the median amount, in the internal unit
_SHAPE_STEP = 5e-4  # of the differences in the log shape


@dataclass(frozen=True)
class Masses:
    """Log-masses [experts, values], their slopes in each parameter, and `bends[k][l]`, l <= k."""

    log: Tensor
    slopes: list[Tensor] = field(default_factory=list)
    bends: list[list[Tensor]] = field(default_factory=list)


def expert_law(location: Tensor, shape: Tensor, root: Tensor) -> TransformedGamma:
    """The experts with these parameters."""
    power = root**2
    scale = (location - shape).exp() * box_cox(torch.full_like(power, PIVOT), power)
    return TransformedGamma(shape.exp(), scale, power, validate_args=False)


def log_transform(y: Tensor, power: Tensor | float) -> Tensor:
    """The log of the transform of y over that of the pivot."""
    power = y.new_zeros(()) + power
    return (box_cox(y, power) / box_cox(torch.full_like(power, PIVOT), power)).log()


def masses(interval: Interval, parameters: list[Tensor], derivatives: bool) -> Masses:
    """For exact values or for ranges, not both; location and shape are [experts, 1 or values].

    The derivatives are written out, since autograd would take several times as long.
    """
    if interval.form == "points":
        return _densities(interval.lower, *parameters, derivatives=derivatives)
    return _ranges(interval, *parameters, derivatives=derivatives)


def _transformed(y: Tensor, root: Tensor, derivatives: bool) -> tuple[list[Tensor], list[Tensor]]:
    """`log_transform` of y and the log of its slope in y; each with two derivatives in the root."""
    logs = torch.cat([y, y.new_full((1,), PIVOT)]).log1p()
    u = (root**2 * logs).clamp(min=1e-30)
    kept = -torch.expm1(-u)
    log_t = [u + (logs * kept / u).log()]
    log_slope = [u - logs - log_t[0]]
    if derivatives:  # those of log(expm1(u) / u), and through them those in the root
        small = u < 0.01
        first = torch.where(small, 1 / 2 + u / 12 - u**3 / 720, 1 / kept - 1 / u)
        second = torch.where(small, 1 / 12 - u**2 / 240, 1 / u**2 - (1 - kept) / kept**2)
        rate = 2 * root * logs
        log_t += [first * rate, second * rate**2 + 2 * first * logs]
        log_slope += [rate - log_t[1], 2 * logs - log_t[2]]
    return [each[:-1] - each[-1] for each in log_t], [each[:-1] for each in log_slope]


def _densities(
    y: Tensor, location: Tensor, shape: Tensor, root: Tensor, *, derivatives: bool
) -> Masses:
    (log_t, *turns), jacobian = _transformed(y, root, derivatives)
    m, gap = shape.exp(), log_t - location
    ratio = gap.exp()
    kernel = m * (gap - ratio + shape)
    log = kernel - m.lgamma() + jacobian[0]
    if not derivatives:
        return Masses(log)
    (drift, turn), pull = turns, m * ratio
    by_location, by_shape = pull - m, kernel + m * (1 - m.digamma())
    through, across = by_location * -drift, pull * drift
    bends = [
        [-pull],
        [by_location, by_shape + m * (1 - m * m.polygamma(1))],
        [across, through, jacobian[2] - across * drift - by_location * turn],
    ]
    return Masses(log, [by_location, by_shape, through + jacobian[1]], bends)


def _ranges(
    interval: Interval, location: Tensor, shape: Tensor, root: Tensor, *, derivatives: bool
) -> Masses:
    """The location and the power only move a range's ends; the shape is done by differences."""
    ends = torch.stack([interval.lower, interval.upper])[:, None]  # [2, 1, values]
    inside = (ends > 0) & ends.isfinite()
    transformed = _transformed(ends.masked_fill(~inside, PIVOT).flatten(), root, derivatives)[0]
    log_t, *turns = (each.view_as(ends) for each in transformed)
    gap = log_t - location
    moves = shape.new_tensor([0, _SHAPE_STEP, -_SHAPE_STEP] if derivatives else [0])
    shapes = shape + moves[:, None, None, None]
    beyond = torch.full_like(ends, math.inf).masked_fill(ends <= 0, -math.inf)
    below, above = _log_tails(shapes.exp(), torch.where(inside, gap + shapes, beyond))
    log, *moved = log_span((below[:, 0], above[:, 0]), (below[:, 1], above[:, 1]))
    if not derivatives:
        return Masses(log)
    (drift, turn), m, ratio = turns, shape.exp(), gap.exp()
    kernel = m * (gap - ratio + shape)
    # The density of the gap at each end, over the range's mass; negative at the lower end.
    edge = (kernel - m.lgamma() - log).exp() * inside * ends.new_tensor([[[-1]], [[1]]])
    along, widening = edge * m * (1 - ratio), edge * (kernel + m * (1 - m.digamma()))
    by_shape = (moved[0] - moved[1]) / (2 * _SHAPE_STEP)
    by_location, by_root = -edge.sum(0), (edge * drift).sum(0)
    bends = [
        [along.sum(0) - by_location**2],
        [-widening.sum(0) - by_shape * by_location, (sum(moved) - 2 * log) / _SHAPE_STEP**2],
        [
            -(along * drift).sum(0) - by_root * by_location,
            (widening * drift).sum(0) - by_root * by_shape,
            (along * drift**2 + edge * turn).sum(0) - by_root**2,
        ],
    ]
    return Masses(log, [by_location, by_shape, by_root], bends)


def _log_tails(a: Tensor, log_x: Tensor) -> tuple[Tensor, Tensor]:
    """A gamma law's: by torch's functions, which are quicker, wherever they do not underflow."""
    a, x = a.expand_as(log_x), log_x.exp()
    below, above = torch.special.gammainc(a, x).log(), torch.special.gammaincc(a, x).log()
    if (deep := (torch.minimum(below, above) < -600) & log_x.isfinite()).any():
        below[deep], above[deep] = log_gamma_tails_from_log(a[deep], log_x[deep])
    return below, above
