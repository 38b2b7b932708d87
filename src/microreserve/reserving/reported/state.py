"""What was known of an open claim on the day of a review: the features of the two laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from microreserve.reserving.reported import priors
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories, Reviews

# In brackets, so that none is a user's feature.
AGE, LOG_AGE, SIZE, SHARE_PAID = "(age)", "(log age)", "(size)", "(share paid)"
_SIZE_BENDS = 0.3, 0.8  # quantiles at which the effect of a claim's size may bend


@dataclass(frozen=True)
class State:
    """Describes claims by their `features` and their history, in working days and today's money.

    Amounts enter as log(1 + amount / `small`) and times as log(time + `short`). A claim's size is
    its case reserve, or without those what it has paid; its effect may bend at `bends`.
    """

    features: Sequence[str]
    small: float
    short: float
    bends: Sequence[float] = ()

    @classmethod
    def fit(
        cls, histories: Histories, calendar: Calendar, past: Reviews, features: Sequence[str]
    ) -> Self:
        """The scales that suit this book."""
        real = calendar.real(histories)
        small = float(priors.SMALL_PAYMENT * np.median(real[real > 0]))
        sizes = np.log1p(money(histories, calendar, past) / small)
        bends = np.quantile(sizes, _SIZE_BENDS).tolist()
        return cls(list(features), small, histories.short, bends)

    def of(self, histories: Histories, calendar: Calendar, reviews: Reviews) -> pd.DataFrame:
        """A row for each review."""
        real, row, now = calendar.real(histories), reviews.row, calendar.working(reviews.day)
        first, payment = histories.first[reviews.claim], histories.latest(real > 0)[row]
        paid, count = histories.running(real)[row].clip(0), histories.running(real > 0)[row]
        age, last_payment = now - calendar.working(histories.day[first]), real[payment].clip(0)

        def log_amount(amount: np.ndarray) -> np.ndarray:
            return np.log1p(amount / self.small)

        def log_time_since(rows: np.ndarray) -> np.ndarray:
            return np.log(now - calendar.working(histories.when[rows]) + self.short)

        size = log_amount(held := money(histories, calendar, reviews))
        columns = {
            AGE: age,
            LOG_AGE: np.log(age + self.short),
            SIZE: size,
            "(size by age)": size * np.log(age + self.short),
            **{f"(size above bend {n})": np.maximum(size, x) for n, x in enumerate(self.bends)},
            "(delay)": np.log(histories.delay[reviews.claim] + self.short),
            "(payments)": np.log1p(count),
            "(no payment)": 1.0 * (count == 0),
            "(one payment)": 1.0 * (count == 1),
            "(last payment)": log_amount(last_payment),
            "(last payment's share)": np.minimum(last_payment / (paid + self.small), 1),
            "(time since a payment)": log_time_since(payment),
        }
        if histories.case_reserve is not None:
            share = paid / (paid + held + self.small)
            opening = histories.latest(_first_estimates(histories))[row]
            columns |= {
                "(paid)": log_amount(paid),
                "(incurred)": log_amount(paid + held),
                "(first estimate)": log_amount(_case_reserves(histories, calendar, opening)),
                "(time since a revision)": log_time_since(histories.latest(histories.revises)[row]),
                SHARE_PAID: share,
                "(share paid, squared)": share**2,
                "(share paid by size)": share * size,
            }
        own = histories.claims[list(self.features)].iloc[reviews.claim].reset_index(drop=True)
        return pd.concat([pd.DataFrame(columns), own], axis=1)


def money(histories: Histories, calendar: Calendar, reviews: Reviews) -> np.ndarray:
    """The case reserve at each review, or without those what had been paid, in today's money."""
    if histories.case_reserve is None:
        return histories.running(calendar.real(histories))[reviews.row].clip(0)
    return _case_reserves(histories, calendar, reviews.row)


def _case_reserves(histories: Histories, calendar: Calendar, row: np.ndarray) -> np.ndarray:
    """A case reserve has the prices and the strength of the day on which it was last set."""
    assert histories.case_reserve is not None
    day = histories.day[histories.latest(histories.revises)[row]]
    return histories.case_reserve[row].clip(0) / calendar.prices(day) / calendar.strength(day)


def _first_estimates(histories: Histories) -> np.ndarray:
    """Whether each row has its claim's first case reserve."""
    assert histories.case_reserve is not None
    held = histories.case_reserve > 0
    return held & (histories.running(held) == 1)
