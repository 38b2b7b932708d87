"""What all claims share on a date: the pace of settlement, prices, and case reserves' strength.

The laws see claims with these taken out: time is in working days, which are days at today's
pace, and money is at today's prices and strength. So a department that closes claims sooner
does not look like smaller claims, nor do stronger case reserves look like larger ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from microreserve.data.calendar import YEAR
from microreserve.data.features import Encoder
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.histories import Histories, Reviews
from microreserve.reserving.reported.smoothing import (
    curve_knots,
    design,
    hats,
    least_squares,
    log_linear,
    ridge,
    smoothed_index,
    walk,
)

_PACE_ROUNDS = 3  # ages are in working days, which depend on the pace: it settles in two
_MOST_ROWS = 40_000  # of one regression; more would not move an index


@dataclass(frozen=True)
class Calendar:
    """The logs of three indices on the days `knots`, linear between them and 0 on the last.

    After that the pace and the strength stay, and log prices rise by `inflation` a year.
    `inflation_doubt` is the standard error of that rate. `strength_doubt` and `price_doubt` are
    those of today's logs against the average of the history.
    """

    knots: np.ndarray
    log_pace: np.ndarray
    log_prices: np.ndarray
    log_strength: np.ndarray
    inflation: float = 0.0
    inflation_doubt: float = 0.0
    strength_doubt: float = 0.0
    price_doubt: float = 0.0

    @classmethod
    def fit(cls, histories: Histories, past: Reviews, features: Sequence[str]) -> Self:
        """The pace, then prices given the pace, then the strength given both."""
        days, claims = histories.valuation - histories.start, histories.claims
        spans = min(days / histories.step, days / YEAR * priors.KNOTS_A_YEAR, priors.MOST_KNOTS)
        knots = np.linspace(histories.start, histories.valuation, max(round(spans), 2) + 1)
        encoder = Encoder.fit(claims, features, round(priors.RAREST_LEVEL * len(claims)))
        kinds = encoder.design(claims).numpy()
        calendar = cls(knots, *np.zeros((3, len(knots))))._with_pace(histories, past, kinds)
        calendar = calendar._with_prices(histories, kinds)
        if histories.case_reserve is None:
            return calendar
        return calendar._with_strength(histories, kinds)

    def pace(self, days: np.ndarray) -> np.ndarray:
        """The working days in each of these days."""
        return np.exp(np.interp(days, self.knots, self.log_pace))

    def strength(self, days: np.ndarray) -> np.ndarray:
        """The case reserve set on each day, for a claim that would get 1 today."""
        return np.exp(np.interp(days, self.knots, self.log_strength))

    def prices(self, days: np.ndarray) -> np.ndarray:
        """What is paid on each day for what costs 1 today."""
        ahead = np.maximum(days - self.knots[-1], 0) / YEAR
        return np.exp(np.interp(days, self.knots, self.log_prices) + self.inflation * ahead)

    def working(self, days: np.ndarray) -> np.ndarray:
        """The working days up to each day: the integral of the pace."""
        grid = np.arange(self.knots[0], self.knots[-1] + 1)
        inside = days.clip(grid[0], grid[-1])
        return np.interp(inside, grid, self.pace(grid).cumsum()) + (days - inside) * self.pace(days)

    def real(self, histories: Histories) -> np.ndarray:
        """Each row's payment at today's prices."""
        return histories.paid / self.prices(histories.when)

    @property
    def _years_ago(self) -> np.ndarray:
        return (self.knots[-1] - self.knots) / YEAR

    def _with_pace(self, histories: Histories, past: Reviews, kinds: np.ndarray) -> Self:
        """The pace that best explains which open claims closed before their next review.

        closings a day = pace(day) * exp(curve(log working age) + features @ b)

        The pace moves the age too, so each round is a Gauss-Newton step.
        """
        past = past.sample(np.ones(len(past)), _MOST_ROWS)
        following = histories.review_days[np.searchsorted(histories.review_days, past.day, "right")]
        closes = past.closed & (histories.day[past.end] <= following)
        exposure = np.where(closes, histories.when[past.end], following) - past.day
        middle, reported = (past.day + following) // 2, histories.reported[past.claim]
        first = reported.min()
        daily = hats(np.arange(first, histories.valuation + 1), self.knots)
        prior = np.linalg.inv(walk(self._years_ago[:-1], priors.PACE_WALK))
        log_pace, knots = self.log_pace, curve_knots(np.log(middle - reported + 1))
        curve = np.zeros(len(knots))
        for _ in range(_PACE_ROUNDS):
            worked = (daily * np.exp(daily @ log_pace)[:, None]).cumsum(0)
            by_knot = worked[middle - first] - worked[reported - first]
            age = by_knot.sum(1) + 1
            slope = (hats(np.log(age) + 0.01, knots) - hats(np.log(age), knots)) @ curve / 0.01
            through_age = (slope / age)[:, None] * by_knot
            others = np.column_stack([design(age * 0, kinds[past.claim]), hats(np.log(age), knots)])
            matrix = np.column_stack([others, (hats(middle, self.knots) + through_age)[:, :-1]])
            width, offset = others.shape[1], np.log(exposure) - through_age @ log_pace
            precision = block_diag(ridge(width), prior)
            fitted = log_linear(matrix, 1.0 * closes, np.ones(len(past)), precision, 1, offset)
            curve, log_pace = fitted[width - len(knots) : width], np.append(fitted[width:], 0)
        return replace(self, log_pace=log_pace)

    def _with_prices(self, histories: Histories, kinds: np.ndarray) -> Self:
        """Prices from the whole cost of closed claims, given how long they took.

        log cost = curve(log working duration) + features @ b + log prices when it was paid

        Log prices follow a line, whose slope may have changed once, and wander a little from it.
        """
        cost, spent = np.bincount(histories.claim, histories.paid), histories.paid.clip(0)
        chosen = ~histories.open[histories.last] & (cost > 0)
        claim = np.flatnonzero(chosen & (histories.reported >= histories.start))
        if len(claim) < priors.FEWEST_CLOSED:
            return replace(self, inflation_doubt=priors.INFLATION_DOUBT)
        closed = histories.when[histories.latest(histories.closes)[histories.last[claim]]]
        duration = np.log(
            self.working(closed) - self.working(histories.reported[claim]) + histories.short
        )
        others = design(
            hats(duration, curve_knots(duration)),
            np.log(histories.delay[claim] + histories.short),
            kinds[claim],
            kinds[claim] * duration[:, None],
        )
        fitted = least_squares(others, np.log(cost[claim]), np.ones(len(claim)))
        residual = np.log(cost[claim]) - fitted
        bounds = residual.std() * np.array([-priors.SMALL_OUTLIER, priors.OUTLIER])
        # The last column is for today's slope, which no payment shows directly.
        dates = np.zeros((len(claim), len(self.knots) + 1))
        for column, unit in enumerate(np.eye(len(self.knots))):
            near = np.interp(histories.when, self.knots, unit)
            dates[:, column] = np.bincount(histories.claim, spent * near)[claim]
        dates /= dates.sum(1, keepdims=True)
        weight = np.exp(priors.PRICE_MONEY_POWER * (fitted - fitted.mean()))
        values = fitted + residual.clip(*bounds)
        mean, doubt = smoothed_index(values, dates, others, weight, claim, self._price_beliefs())
        return replace(
            self,
            log_prices=mean[:-1],
            inflation=float(mean[-1]),
            inflation_doubt=float(np.sqrt(doubt[-1, -1])),
            price_doubt=float(np.sqrt(doubt[:-1, :-1].mean())),
        )

    def _price_beliefs(self) -> list[tuple[float, np.ndarray]]:
        """For the log prices and today's slope: one rate throughout, or a change at some knot."""

        def rate_for(years: float, deviation: float) -> np.ndarray:
            line = np.append(-np.minimum(self._years_ago, years), 1)
            return deviation**2 * np.outer(line, line)

        steady = rate_for(np.inf, priors.INFLATION_DOUBT)
        steady[:-1, :-1] += walk(self._years_ago, priors.PRICE_WALK)
        changes = [rate_for(years, priors.INFLATION_CHANGE) for years in self._years_ago[1:-1]]
        chance = priors.CHANCE_OF_CHANGE
        return [(1 - chance, steady), *((chance / len(changes), steady + x) for x in changes)]

    def _with_strength(self, histories: Histories, kinds: np.ndarray) -> Self:
        """The strength from the case reserves of closed claims, against what was then paid.

        log (case reserve / paid after it) = f(state, wait to closing) + log strength when set

        A reserve set just before the closing says most, so rows weigh by their precision.
        """
        assert histories.case_reserve is not None
        paid = histories.running(self.real(histories))
        row = np.flatnonzero(histories.open & histories.revises & (histories.case_reserve > 0))
        seen = histories.reviews_of(row, histories.day[row])
        seen = seen[seen.closed & (paid[seen.end] > paid[seen.row] + 0.01)]
        if len(seen) < priors.FEWEST_CLOSED:
            return replace(self, strength_doubt=priors.STRENGTH_WALKS[-1])
        seen = seen.sample(np.ones(len(seen)), _MOST_ROWS)
        reserve, before = histories.case_reserve[seen.row] / self.prices(seen.day), paid[seen.row]
        values = np.log(reserve / (paid[seen.end] - before))

        now = self.working(seen.day)
        wait = np.log(self.working(histories.when[seen.end]) - now + histories.short)
        age = np.log(now - self.working(histories.reported[seen.claim]) + histories.short)
        size = np.log(np.maximum(reserve, np.quantile(reserve, 0.02)))
        share = before.clip(0) / (before.clip(0) + reserve)
        state = np.column_stack([size, share, age, kinds[seen.claim]])
        others = design(
            hats(wait, curve_knots(wait)),
            state,
            state * wait[:, None],
            *(share**2, size * share, size * age),
            *(before > 0, histories.paid[seen.row] > 0, seen.row == histories.first[seen.claim]),
        )
        even = np.ones(len(seen))
        fitted = least_squares(others, values, even)
        error = np.abs(values - fitted) + 0.02
        spread = np.exp(others @ log_linear(others, error, even, ridge(others.shape[1]), 1))
        spread *= np.sqrt(np.pi / 2)  # from a mean error to a standard deviation
        values = values.clip(fitted - priors.OUTLIER * spread, fitted + priors.OUTLIER * spread)
        weight = np.exp(priors.STRENGTH_MONEY_POWER * (size - size.mean())) / spread**2
        weight /= np.sqrt(np.bincount(seen.claim)[seen.claim])
        beliefs = [(1.0, walk(self._years_ago, each)) for each in priors.STRENGTH_WALKS]
        dates = hats(seen.day, self.knots)
        mean, doubt = smoothed_index(values, dates, others, weight, seen.claim, beliefs)
        return replace(self, log_strength=mean, strength_doubt=float(np.sqrt(doubt.mean())))
