"""Observations as the terms of a gated likelihood: whole, or thinned and binned for a search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from microreserve.distributions.likelihood import Interval, Observations, distinct_rows
from microreserve.fitters.gated.experts import Masses, masses

# Matrices [1 + columns, experts] for these, with a logit for every expert, and "power" [1, 1].
Coefficients = dict[str, Tensor]
SLOTS = ("gating", "location", "shape")
Designs = Sequence[Tensor | None]  # [rows, columns] for the gating, the location and the shape
_CHUNK = 16_384  # rows worked on at once, which then stay in the processor's cache


@dataclass(frozen=True)
class Term:
    """The sum over some rows of weight * log sum_j exp(logit_j) P_j(interval).

    `rows` gives each row's place in `interval`, if that holds distinct values. A design is
    [1 + columns, rows], for each slot. `latent` terms are those whose labels the E-step fills in.
    """

    interval: Interval | None
    rows: Tensor | None
    weight: Tensor
    designs: list[Tensor]
    latent: bool

    def _linear(self, given: Coefficients, slot: int) -> Tensor:
        matrix, design = given[SLOTS[slot]].T, self.designs[slot]
        return matrix if len(design) == 1 else matrix @ design

    def masses(self, given: Coefficients, derivatives: bool = False) -> Masses:
        """Each expert's log-mass on each value."""
        if self.interval is None:
            return Masses(self.weight.new_zeros(1, len(self.weight)))
        experts = [self._linear(given, 1), self._linear(given, 2), given["power"][0, 0]]
        return masses(self.interval, experts, derivatives)

    def total(self, given: Coefficients) -> Tensor:
        """The term's value."""
        joint = self._linear(given, 0) + self.by_row(self.masses(given).log)
        return joint.logsumexp(0) @ self.weight

    def memberships(self, given: Coefficients, found: Masses) -> tuple[Tensor, Tensor]:
        """The term's value, and the chance of each expert for each row (eq. 4.6)."""
        joint = self._linear(given, 0) + self.by_row(found.log)
        largest = joint.amax(0)
        odds = joint.sub_(largest).exp_()
        sums = odds.sum(0)
        return (largest + sums.log()) @ self.weight, odds.div_(sums)

    def by_row(self, values: Tensor) -> Tensor:
        """[experts, values] spread out to [experts, rows]."""
        return values if self.rows is None else values.gather(1, self.rows.expand(len(values), -1))

    def by_value(self, rows: Tensor) -> Tensor:
        """[experts, rows] summed to [experts, values]."""
        if self.rows is None or self.interval is None:
            return rows
        return rows.new_zeros(len(rows), len(self.interval.lower)).index_add_(1, self.rows, rows)


def in_unit(seen: Observations, unit: float) -> Observations:
    """Amounts over `unit`, where a window that holds every positive number counts as none."""

    def convert(interval: Interval) -> Interval:
        lower = interval.lower.masked_fill(interval.lower <= 0, -math.inf)
        return Interval.of(lower / unit, interval.upper / unit)

    return replace(seen, value=convert(seen.value), window=convert(seen.window))


def bin_width(seen: Observations) -> float:
    """A twentieth of the standard deviation of the logs of the values."""
    logs, share = seen.typical.clamp(min=1e-12).log(), seen.weight / seen.weight.sum()
    return max(float(share @ (logs - share @ logs) ** 2) ** 0.5 / 20, 1e-6)


def terms_of(seen: Observations, designs: Designs, width: float = 0.0) -> list[Term]:
    """The terms of the likelihood. With `width`, values that close in logs are merged."""
    everyone = torch.arange(len(seen), device=seen.weight.device)
    exact = seen.value.lower == seen.value.upper
    free = (seen.window.lower == -math.inf) & (seen.window.upper == math.inf)
    groups = [
        (seen.value, everyone[exact], 1),
        (seen.value, everyone[~exact], 1),
        (seen.window, everyone[~free], -1),
        (None, everyone[free], -1),
    ]
    constant = all(design is None for design in designs)
    shared = all(design is None for design in designs[1:])
    terms = []
    for whole, members, sign in groups:
        whole_at_once = constant or (shared and whole is not None and whole.form != "points")
        for chunk in members.split(8 * _CHUNK if whole_at_once else _CHUNK) if len(members) else ():
            weight, rows = sign * seen.weight[chunk], None
            interval = whole and Interval.of(whole.lower[chunk], whole.upper[chunk])
            if interval and shared and (constant or width or interval.form != "points"):
                interval, rows = _distinct(interval, weight, width)
            if constant:
                weight = weight.sum()[None] if rows is None else torch.bincount(rows, weight)
                rows = None
            ones = torch.ones_like(weight)[None]
            full = [ones if x is None else torch.cat([ones, x[chunk].T]) for x in designs]
            terms.append(Term(interval, rows, weight, full, latent=sign > 0))
    return terms


def _distinct(interval: Interval, weight: Tensor, width: float) -> tuple[Interval, Tensor]:
    ends = interval.lower, interval.upper
    if not width:
        first, rows = distinct_rows(*ends)
        return interval[first], rows
    # The offset keeps round numbers off the edges of the bins.
    _, rows = distinct_rows(*((end.clamp(min=0).log() / width + 0.37).floor() for end in ends))
    lower, upper = (
        torch.bincount(rows, weight * end) / torch.bincount(rows, weight) for end in ends
    )
    return replace(interval, lower=lower, upper=upper), rows


def thinned(seen: Observations, designs: Designs, size: int) -> tuple[Observations, Designs]:
    """At most `size` rows, evenly spread over the values whatever the order of the rows."""
    if len(seen) <= size:
        return seen, designs
    keys = [seen.weight, seen.window.lower, seen.window.upper, seen.value.upper]
    for design in designs:
        if design is not None:
            columns = torch.arange(design.shape[1], dtype=design.dtype, device=design.device)
            keys.append((design @ (columns + 1).sin()).round(decimals=7))
    order = torch.arange(len(seen), device=seen.weight.device)
    for key in (*keys, seen.typical):
        order = order[key[order].argsort(stable=True)]
    kept = order[(2 * torch.arange(size, device=order.device) + 1) * len(seen) // (2 * size)]
    return seen[kept], [None if design is None else design[kept] for design in designs]
