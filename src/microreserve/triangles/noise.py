"""What the Bayesian models share: the law of a cell, and the shape of a model."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.distributions.gamma import Gamma
from microreserve.distributions.gb2 import GB2, log_unit_moment
from microreserve.distributions.generalized_t import LogGeneralizedT
from microreserve.errors import InputError
from microreserve.triangles.triangle import Triangle

Draws = dict[str, Tensor]  # named parameters, with the draws first

ERRORS = ("gb2", "gamma", "generalized-t")


def gb2_power(spread: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """GB2's a, such that log Y has a standard deviation near `spread` and a q exceeds 2."""
    return 2 / q + (p.polygamma(1) + q.polygamma(1)).sqrt() / spread


def noise_law(errors: str, mean: Tensor, spread: Tensor, p: Tensor, q: Tensor) -> Law:
    """The law with this mean, and a relative error of about `spread` (Dong and Chan, eq. 6).

    A generalised t law of log Y gives Y no mean, so there `mean` is the median.
    """
    if errors == "gamma":
        return Gamma(spread**-2, mean * spread**2, validate_args=False)
    if errors == "generalized-t":
        return LogGeneralizedT(mean.log(), spread, p, q, validate_args=False)
    a = gb2_power(spread, p, q)
    return GB2(a, mean / log_unit_moment(a, p, q).exp(), p, q, validate_args=False)


class Structure(ABC):
    """A posterior over one triangle, as a function of one unconstrained vector."""

    most_rounds: int  # of sampling, before giving up on good diagnostics
    start: Tensor
    modelled: np.ndarray  # which cells [origins, developments] are in the likelihood
    unit: float  # the amount that the laws count as 1

    def __init__(self, triangle: Triangle, errors: str, rounding: float, device: str) -> None:
        self.triangle, self.errors, self.rounding, self.device = triangle, errors, rounding, device

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.array(values), dtype=torch.float64, device=self.device)

    @staticmethod
    def exposure(triangle: Triangle) -> np.ndarray:
        """Each origin's exposure; 1 where the triangle has none."""
        if triangle.exposure is None:
            return np.ones(len(triangle.origins))
        for row in np.flatnonzero(~(np.isfinite(triangle.exposure) & (triangle.exposure > 0))):
            raise InputError(
                f"Origin {triangle.origins[row]} has an exposure of {triangle.exposure[row]:g}, "
                "and the gb2 method needs a positive one. Mend it, or leave the exposure out."
            )
        return triangle.exposure

    @abstractmethod
    def potential(self, point: Tensor) -> Tensor:
        """Minus the log posterior, up to a constant."""

    @abstractmethod
    def unpack(self, points: Tensor) -> tuple[Draws, Tensor]:
        """The parameters at points [..., size], and minus their log prior density."""

    @abstractmethod
    def cells(self, draws: Draws) -> tuple[Law, Tensor]:
        """The law of each modelled cell plus a shift, and that shift, in `unit`s."""

    @abstractmethod
    def simulate(self, draws: Draws, triangle: Triangle, start: int, noisy: bool = True) -> Tensor:
        """Each draw's square from column `start` on; without `noisy`, the expected one."""

    @abstractmethod
    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        """The draws of each parameter worth showing."""
