"""Transformed gamma experts: the log-mass of each value under each, with two derivatives.

An expert's parameters are its location (the log of its transformed mean, over the transform of
`PIVOT`), its log shape, and the square root of the power. Measured against the pivot, the location
hardly moves with the power; as a square, the power reaches its limit 0 at a smooth maximum.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from microreserve.distributions.likelihood import Interval, log_mass
from microreserve.distributions.transformed_gamma import TransformedGamma, box_cox

PIVOT = 10.0  # the median amount, in the internal unit


@dataclass(frozen=True)
class Masses:
    """Log-masses [experts, values], their slopes in each parameter, and `bends[k][l]`, l <= k."""

    log: Tensor
    slopes: list[Tensor] = field(default_factory=list)
    bends: list[list[Tensor]] = field(default_factory=list)

    def take(self, rows: Tensor) -> "Masses":
        """The same for each row, given the number of its value."""
        index = rows.expand(len(self.log), -1)
        slopes, *bends = ([x.gather(1, index) for x in xs] for xs in (self.slopes, *self.bends))
        return Masses(self.log.gather(1, index), slopes, bends)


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
    """For exact values or for ranges, not both; location and shape are [experts, 1 or values]."""
    if interval.form == "points":
        return _densities(interval.lower, *parameters, derivatives=derivatives)
    if not derivatives:
        return Masses(log_mass(expert_law(*parameters), interval))
    size = len(parameters[0]), len(interval.lower)
    with torch.enable_grad():
        leaves = [each.expand(size).clone().requires_grad_() for each in parameters]
        log = log_mass(expert_law(*leaves), interval)
        slopes = torch.autograd.grad(log.sum(), leaves, create_graph=True)
        bends = [
            list(torch.autograd.grad(slope.sum(), leaves[: k + 1], retain_graph=True))
            for k, slope in enumerate(slopes)
        ]
    return Masses(log.detach(), [slope.detach() for slope in slopes], bends)


def _densities(
    y: Tensor, location: Tensor, shape: Tensor, root: Tensor, *, derivatives: bool
) -> Masses:
    """In closed form, since exact amounts are the common case and autograd is much slower."""
    logs = torch.cat([y, y.new_full((1,), PIVOT)]).log1p()
    u = (root**2 * logs).clamp(min=1e-30)
    kept = -torch.expm1(-u)
    log_t = u + (logs * kept / u).log()
    m, gap = shape.exp(), (log_t[:-1] - log_t[-1]) - location
    ratio = gap.exp()
    kernel = m * (gap - ratio + shape)
    log = kernel - m.lgamma() + (u - logs - log_t)[:-1]
    if not derivatives:
        return Masses(log)
    # The derivatives of log(expm1(u) / u), and through them those of log_t in the root.
    small = u < 0.01
    first = torch.where(small, 1 / 2 + u / 12 - u**3 / 720, 1 / kept - 1 / u)
    second = torch.where(small, 1 / 12 - u**2 / 240, 1 / u**2 - (1 - kept) / kept**2)
    rate = 2 * root * logs
    slope, bend = first * rate, second * rate**2 + 2 * first * logs
    drift, turn = slope[:-1] - slope[-1], bend[:-1] - bend[-1]
    pull = m * ratio
    by_location, by_shape = pull - m, kernel + m * (1 - m.digamma())
    through = by_location * -drift
    across = pull * drift
    by_root = through + (rate - slope)[:-1]
    twice = (2 * logs - bend)[:-1] - across * drift - by_location * turn
    bends = [
        [-pull],
        [by_location, by_shape + m * (1 - m * m.polygamma(1))],
        [across, through, twice],
    ]
    return Masses(log, [by_location, by_shape, by_root], bends)
