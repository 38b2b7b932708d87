"""The law of an open claim's wait until it closes, given its state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.families import Family, Weibull, get_family
from microreserve.families.base import Tensors
from microreserve.nn import ConditionalLaw
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories, Reviews


def slope_prior(coefficients: Tensors) -> Tensor:
    """The log of a normal prior on every slope, which keeps a fit to few claims within reason."""
    squares = [matrix[1:].square().sum() for matrix in coefficients.values()]
    return -torch.stack(squares).sum() / (2 * priors.SLOPE_DOUBT**2)


@dataclass(frozen=True)
class _Weibull(Weibull):
    def log_prior(self, coefficients: Tensors) -> Tensor:
        return slope_prior(coefficients)


def waits(histories: Histories, calendar: Calendar, reviews: Reviews) -> np.ndarray:
    """The working days from each review to the closing, or to the valuation if none has come."""
    end = np.where(reviews.closed, histories.when[reviews.end], histories.valuation)
    return calendar.working(end) - calendar.working(reviews.day)


def observed_waits(
    histories: Histories, calendar: Calendar, reviews: Reviews, weight: np.ndarray
) -> Observations:
    """The waits as intervals: to the day, between two loss runs, or censored at the valuation."""
    day = np.where(reviews.closed, histories.day[reviews.end], histories.valuation)
    earliest = np.maximum(day - np.maximum(histories.blur[reviews.end], 1), reviews.day)
    start, low, high = calendar.working(np.stack([reviews.day, earliest, day]))
    lower, upper = np.where(reviews.closed, [low, high], [high, np.full(len(high), np.inf)]) - start
    return Observations.of(lower, upper, weight=weight)


def fit_settlement(
    family: Family | str, states: pd.DataFrame, seen: Observations, **settings: Any
) -> ConditionalLaw:
    """Claims that are still open count too, as waits that are longer than has been seen.

    The state moves the shape as well as the mean: a claim whose settlement has just been paid
    closes soon and surely, and a new one may take any time.
    """
    family = _Weibull() if family == "weibull" else get_family(family)
    features = {"features": list(states), "dispersion": list(states)}
    return ConditionalLaw.fit(family, states, seen, features, **settings)


def closing_chances(law: ConditionalLaw, states: pd.DataFrame, edges: np.ndarray) -> Tensor:
    """[claims, bands]: P(edge k < wait <= edge k + 1). The last band takes all longer waits."""
    waiting = law(states)
    inner = waiting.tensor(edges[1:-1, None]).expand(-1, len(states))
    survival = waiting.log_sf(inner).exp().T
    ones = survival.new_ones(len(states), 1)
    return -torch.cat([ones, survival, 0 * ones], 1).diff(dim=1)
