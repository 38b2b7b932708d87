"""What families with a few smooth parameters share: starting moments and a test for boundaries."""

from dataclasses import replace

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.families.base import Family, Fit, Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.newton import inverse_curvature

_LOOSE = 30.0  # a standard error, on the scale of a link, beyond which an estimate means nothing


def moments(values: Tensor, seen: Observations) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation of the finite values, for starting a fit."""
    known = values.isfinite() & (seen.weight > 0)
    values, weight = values[known], seen.weight[known]
    if not len(values) or values.min() == values.max():
        raise InputError("A spread cannot be fitted to fewer than two distinct values.")
    mean = weight @ values / weight.sum()
    return mean, (weight @ (values - mean) ** 2 / weight.sum()).sqrt()


def take(outputs: Tensors, *names: str) -> list[Tensor]:
    """Outputs of size 1, without that dimension."""
    return [outputs[name][..., 0] for name in names]


def pack(**values: Tensor) -> dict[str, Tensor]:
    """The inverse of `take`."""
    return {name: value[..., None] for name, value in values.items()}


def heavy_tail(name: str, index: Tensor) -> tuple[str, ...]:
    """A note if a tail index, which the links keep above 1, has run down to it."""
    if index.min() > 1.01:
        return ()
    return (
        f"The {name} fit has a tail index of 1 for some or all rows: the data point to an infinite"
        " mean, and the fitted one is arbitrary. Use quantiles or limited means.",
    )


class RegularFamily(Family):
    """A family whose outputs all have size 1, and are pinned down at an interior maximum.

    Links put every boundary at infinity, so a fit that runs to one ends where the likelihood is
    flat. That is how it is found, whatever the family and the reason.
    """

    def finish(self, likelihood: LinearLikelihood, ascent: Ascent) -> Fit:
        fit = super().finish(likelihood, ascent)
        hessian = likelihood.derivatives(ascent.point)[2]
        if not hessian.isfinite().all():
            return replace(fit, notes=(*fit.notes, f"The {self.name} fit sits on a boundary."))
        covariance, units = (
            inverse_curvature(hessian),
            self.units(likelihood.outputs(fit.coefficients)),
        )
        loose, first = [], 0
        for output, width in zip(self.outputs, likelihood.widths, strict=True):
            design = likelihood.designs.get(output.driver, hessian.new_zeros(1, 0))
            design = torch.nn.functional.pad(design, (1, 0), value=1)
            block = covariance[first : first + width, first : first + width]
            variances = (design @ block * design).sum(1, keepdim=True)
            if (variances > (_LOOSE * units.get(output.name, 1.0)) ** 2).any():
                loose.append(f'"{output.name}"')
            first += width
        if not loose:
            return fit
        note = (
            f"The {self.name} fit sits on a boundary: for some or all rows the data set no limit to"
            f" {' and '.join(loose)}, so those coefficients and their standard errors mean little."
        )
        return replace(fit, notes=(*fit.notes, note))
