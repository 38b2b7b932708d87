"""The factors that make the laws' past estimates add up to what was really paid."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from microreserve.errors import FitError
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.histories import Histories, Reviews
from microreserve.reserving.reported.smoothing import hats


@dataclass(frozen=True)
class Balance:
    """`factors` on the amounts of claims of these `log_ages`, and their `covariance`.

    `chance` is the relative standard error of all that the past reviews went on to cost. The laws
    were fitted to the same claims, so no balance can find that part of their error.
    """

    log_ages: np.ndarray
    factors: np.ndarray
    covariance: np.ndarray
    chance: float = 0.0

    @classmethod
    def fit(
        cls,
        histories: Histories,
        reviews: tuple[Reviews, Reviews],
        estimates: tuple[np.ndarray, np.ndarray],
        log_ages: tuple[np.ndarray, np.ndarray],
        paid_since: np.ndarray,
    ) -> Self:
        """Each pair is for the past reviews and for today's. Near each age, the factors solve

        sum over past reviews of (estimate then - estimate today - paid since) = 0,

        with recent reviews weighing more. This is where the payments on claims that are still open
        are learnt from, and recoveries too. A factor leaves 1 only as far as the claims' scatter
        about that equation makes it credible.
        """
        (past, today), (then, now), (age_then, age_now) = reviews, estimates, log_ages
        ages, money = (age_now, now) if len(today) else (age_then, then)
        knots = np.quantile(ages, priors.BALANCE_AGES, weights=money, method="inverted_cdf")
        knots = np.unique(knots)
        left = np.zeros((len(histories.claims), len(knots)))
        left[today.claim] = hats(age_now, knots) * now[:, None]
        released = hats(age_then, knots) * then[:, None] - left[past.claim] * ~past.closed[:, None]

        memory = priors.BALANCE_MEMORY * (histories.valuation - histories.start)
        recent = past.weight * np.exp((past.day - histories.valuation) / memory)
        weights = hats(age_then, knots).T * recent
        miss = paid_since - released.sum(1)
        by_claim = np.array([np.bincount(past.claim, each * miss) for each in weights])
        slope, noise = weights @ released, by_claim @ by_claim.T
        prior = priors.BALANCE_LEVEL**2 + priors.BALANCE_SLOPE**2 * np.eye(len(knots))
        gain = prior @ slope.T @ np.linalg.pinv(slope @ prior @ slope.T + noise, hermitian=True)
        factors = 1 + gain @ weights @ miss
        if not (factors > 0).all():
            raise FitError(
                "What was paid on open claims, net of recoveries, is too far from the estimates "
                "to balance them. Check the signs of the payments."
            )
        chance = float(np.linalg.norm(by_claim.sum(0)) / abs(slope.sum()))
        return cls(knots, factors, prior - gain @ slope @ prior, chance)

    def weights(self, log_age: np.ndarray) -> np.ndarray:
        """[claims, factors]: how much each factor counts for a claim of each age."""
        return hats(log_age, self.log_ages)

    def at(self, log_age: np.ndarray) -> np.ndarray:
        """The factor for each age."""
        return self.weights(log_age) @ self.factors
