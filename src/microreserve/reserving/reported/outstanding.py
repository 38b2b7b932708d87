"""The law of what is paid on an open claim until it closes, given its state and that wait.

It is learnt from claims that have closed. They are the quicker ones, but the wait is a feature,
so that leaves no bias, as long as a row's weight depends on its state and its wait alone.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder
from microreserve.distributions import Observations
from microreserve.families import Family, Gamma, PointMasses, get_family
from microreserve.families.base import Tensors
from microreserve.nn import ConditionalLaw
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.settlement import slope_prior
from microreserve.reserving.reported.smoothing import design, hats, log_linear, ridge
from microreserve.reserving.reported.state import AGE, LOG_AGE, SHARE_PAID, SIZE

_WAIT_BENDS = 0.5, 0.85  # quantiles at which the effect of the wait may bend
_NODES = 3  # waits at which the law is asked, from each bend to the next


@dataclass(frozen=True)
class _Gamma(Gamma):
    def log_prior(self, coefficients: Tensors) -> Tensor:
        return slope_prior(coefficients)


@dataclass(frozen=True)
class Outstanding:
    """The `law` of the amount, in units of `unit`, and how a wait becomes its features.

    A wait enters as log(wait + `short`), with an effect that is linear between `knots`. Beyond the
    last, too few claims have closed to say more, and the amount stays level.
    """

    law: ConditionalLaw
    unit: float
    short: float
    knots: np.ndarray

    @classmethod
    def fit(
        cls,
        family: Family | str,
        states: pd.DataFrame,
        wait: np.ndarray,
        amount: np.ndarray,
        weight: np.ndarray,
        short: float,
        *,
        groups: np.ndarray,
        device: str,
        **settings: Any,
    ) -> Self:
        """Nothing more is paid with some chance, and otherwise an amount of this `family`.

        A likelihood counts a small claim as much as a large one, and a reserve does not. So each
        row weighs m^(2 - TWEEDIE_POWER), with m its mean by a first, log-linear fit.
        """
        log_wait, unit = np.log(wait + short), float(amount.mean())
        knots = np.unique(np.quantile(log_wait, [0, *_WAIT_BENDS, priors.LONGEST_LEARNT]))
        frame, claims = _with_wait(states, log_wait, knots), len(np.unique(groups))
        matrix = design(
            Encoder.fit(frame, list(frame), settings["min_count"]).design(frame).numpy()
        )
        weight, power = weight * claims / weight.sum(), priors.TWEEDIE_POWER
        first = log_linear(matrix, amount / unit, weight, ridge(matrix.shape[1]), power)
        weight = weight * np.exp((2 - power) * matrix @ first)
        seen = Observations.of(amount / unit, weight=weight * claims / weight.sum()).to(device)
        family = _Gamma() if family == "gamma" else get_family(family)
        if (amount == 0).any():
            family = PointMasses(family, (0.0,))
        law = ConditionalLaw.fit(family, frame, seen, list(frame), groups=groups, **settings)
        return cls(law, unit, short, knots)

    def mean(self, states: pd.DataFrame, wait: np.ndarray) -> Tensor:
        """E(amount | state, wait), for a wait of each claim's own."""
        return self._mean(states, np.log(wait + self.short))

    def means(self, states: pd.DataFrame, waits: np.ndarray) -> Tensor:
        """[claims, waits]: the same for every wait, interpolated in logs between a few."""
        places = np.linspace(0, len(self.knots) - 1, (_NODES - 1) * (len(self.knots) - 1) + 1)
        nodes = np.interp(places, np.arange(len(self.knots)), self.knots)
        logs = torch.stack([self._mean(states, np.full(len(states), x)).log() for x in nodes], 1)
        return torch.exp(logs @ logs.new_tensor(hats(np.log(waits + self.short), nodes).T))

    def _mean(self, states: pd.DataFrame, log_wait: np.ndarray) -> Tensor:
        law = self.law(_with_wait(states, log_wait, self.knots))
        return self.unit * law.mean.expand(len(states))


def _with_wait(states: pd.DataFrame, log_wait: np.ndarray, knots: np.ndarray) -> pd.DataFrame:
    log_wait = log_wait.clip(knots[0], knots[-1]) - knots.mean()
    bends = knots[:-1] - knots.mean()
    columns = {f"(wait above bend {n})": np.maximum(log_wait, x) for n, x in enumerate(bends)}
    for name in states.columns.intersection([SIZE, AGE, LOG_AGE, SHARE_PAID, "(payments)"]):
        columns[f"(wait by {name[1:]}"] = log_wait * states[name].to_numpy()
    return pd.concat([states, pd.DataFrame(columns, index=states.index)], axis=1)


@dataclass(frozen=True)
class Scatter:
    """How amounts fell about their means on closed claims, tail and nil claims included.

    `ratios` [classes, RATIOS] are equally likely values of amount / mean, in order, that average
    1. A claim's class is that of its mean among `sizes`, and of its wait against `long_wait`.
    """

    sizes: np.ndarray
    long_wait: float
    ratios: np.ndarray

    @classmethod
    def fit(
        cls, amount: np.ndarray, mean: np.ndarray, wait: np.ndarray, weight: np.ndarray
    ) -> Self:
        """Rows weigh by their mean, and a class with too few borrows those of all."""
        weight, levels = weight * mean, np.linspace(0, 1, priors.SIZE_CLASSES + 1)[1:-1]
        sizes = np.quantile(mean, levels, weights=weight, method="inverted_cdf")
        long_wait = float(np.quantile(wait, 0.5, weights=weight, method="inverted_cdf"))
        member, ratios = cls(sizes, long_wait, np.zeros(0)).classes(mean, wait), []
        for number in range(2 * priors.SIZE_CLASSES):
            own = member == number
            own |= (amount[own] > 0).sum() < priors.FEWEST_CLOSED
            ratios.append(_equally_likely(amount[own] / mean[own], weight[own]))
        return cls(sizes, long_wait, np.array(ratios))

    def classes(self, mean: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """The class of each mean and wait."""
        return 2 * np.searchsorted(self.sizes, mean) + (wait > self.long_wait)

    def excess(self, mean: Tensor, threshold: Tensor, classes: np.ndarray) -> Tensor:
        """E max(mean * ratio - threshold, 0), for amounts of these means and classes."""
        ratios, excess = mean.new_tensor(self.ratios), torch.zeros_like(mean)
        above = torch.nn.functional.pad(ratios.flip(1).cumsum(1).flip(1), (0, 1))
        for number in np.unique(classes):
            own = torch.tensor(classes == number, device=mean.device)
            size, least = mean[own], threshold[own]
            first = torch.searchsorted(ratios[number], least / size.clamp(min=1e-100))
            excess[own] = size * above[number, first] - least * (priors.RATIOS - first)
        return excess / priors.RATIOS


def _equally_likely(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The means of equal slices of the weight, in order, over the mean of all."""
    order = np.argsort(values)
    running, total = (np.append(0, x[order].cumsum()) for x in (weight, weight * values))
    slices = np.diff(np.interp(np.linspace(0, running[-1], priors.RATIOS + 1), running, total))
    return np.sort(slices) / slices.mean()
