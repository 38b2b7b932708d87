"""The life of each reported claim, and its reviews: the past dates on which it was open."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.calendar import YEAR, as_days
from microreserve.data.ledger import Ledger
from microreserve.reserving.reported import priors

_HALF_CENT = 0.005
_DAYS_APART = 1e6  # more than any date in days, so that one number sorts by claim and then day


@dataclass(frozen=True)
class Reviews:
    """Claims that were open at the end of a `day`, and what became of them.

    `row` is the claim's last row by that day. `end` is the row of its next closing if it has
    `closed` since, and otherwise its last row. In a sample, each stands for `weight` reviews.
    """

    claim: np.ndarray
    day: np.ndarray
    row: np.ndarray
    end: np.ndarray
    closed: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.claim)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def sample(self, importance: np.ndarray, size: int) -> Self:
        """About so many, evenly along the claims, with chances in proportion to `importance`."""
        if len(self) <= size:
            return self
        chance = np.minimum(importance * size / importance.sum(), 1)
        taken = np.diff(np.floor(chance.cumsum()), prepend=0) > 0
        return type(self)(**vars(self) | {"weight": self.weight / chance})[taken]


@dataclass(frozen=True, eq=False)
class Histories:
    """A ledger as arrays, with dates in days from 1970.

    There is a row for each `claim` and `day` on which it was reported, moved or closed, in order,
    with what was `paid` that day, any `case_reserve`, and whether the claim was then `open`.
    `runs` are the dates of a loss run, between which nothing is seen.
    """

    claims: pd.DataFrame
    valuation: int
    runs: np.ndarray | None
    claim: np.ndarray
    day: np.ndarray
    paid: np.ndarray
    case_reserve: np.ndarray | None
    open: np.ndarray

    @classmethod
    def of(cls, ledger: Ledger, quiet: int | None = None) -> Self:
        """With `quiet`, a claim closes after so many days without a payment."""
        rows = ledger.transactions.assign(day=as_days(ledger.transactions["date"]))
        valuation = int(as_days(ledger.valuation))
        runs = None if ledger.evaluations is None else as_days(ledger.evaluations)
        if quiet is not None:
            rows = _closed_when_quiet(rows, quiet, valuation, runs)
        claim, day, paid, is_open = (rows[x].to_numpy() for x in ("claim", "day", "paid", "open"))
        case_reserve = rows["case_reserve"].to_numpy() if "case_reserve" in rows else None
        return cls(ledger.claims, valuation, runs, claim, day, paid, case_reserve, is_open)

    @cached_property
    def first(self) -> np.ndarray:
        """The first row of each claim, which is on the day of its report."""
        return np.searchsorted(self.claim, np.arange(len(self.claims)))

    @cached_property
    def last(self) -> np.ndarray:
        """The last row of each claim."""
        return np.append(self.first[1:], len(self.claim)) - 1

    @cached_property
    def reported(self) -> np.ndarray:
        """The day on which each claim was reported."""
        return self.day[self.first]

    @cached_property
    def delay(self) -> np.ndarray:
        """The days from each claim's accident to its report."""
        return np.maximum(self.reported - as_days(self.claims["accident_date"]), 0)

    @cached_property
    def start(self) -> int:
        """The first day whose payments are dated: a first loss run holds all before in one sum."""
        first = int(self.reported.min())
        return first if self.runs is None else max(first, int(self.runs[0] - self.step))

    @cached_property
    def blur(self) -> np.ndarray:
        """How many days before its date each row's events may have happened."""
        if self.runs is None:
            return np.zeros(len(self.day))
        previous = np.append(-np.inf, self.runs)[np.searchsorted(self.runs, self.day)]
        return self.day - np.maximum(previous, self.reported[self.claim])

    @cached_property
    def when(self) -> np.ndarray:
        """The day of each row's events: in a loss run, halfway from the run before."""
        return self.day - self.blur / 2

    @cached_property
    def closes(self) -> np.ndarray:
        """Whether each row closes its claim."""
        return ~self.open & self.before(self.open, True)

    @cached_property
    def revises(self) -> np.ndarray:
        """Whether each row sets a case reserve afresh, and not just takes a payment from it."""
        assert self.case_reserve is not None
        before = self.before(self.case_reserve, np.inf)
        return np.abs(self.case_reserve + self.paid - before) > _HALF_CENT

    @cached_property
    def step(self) -> float:
        """The days between reviews: those of a loss run, or a part of the usual claim's life."""
        if self.runs is not None:
            return float(np.median(np.diff(self.runs))) if len(self.runs) > 1 else YEAR
        ended = np.where(self.open[self.last], self.valuation, self.day[self.last])
        cost = np.bincount(self.claim, np.abs(self.paid)) + _HALF_CENT
        usual = np.quantile(ended - self.reported, 0.5, weights=cost, method="inverted_cdf")
        return float(np.clip(usual / priors.REVIEWS_IN_A_LIFE, *priors.REVIEW_DAYS))

    @property
    def short(self) -> float:
        """Days within which times count as alike: a time enters a fit as log(time + short)."""
        return self.step * (priors.FIRST_BAND if self.runs is None else 1)

    @cached_property
    def review_days(self) -> np.ndarray:
        """The days of the reviews, in order; the last is the valuation."""
        if self.runs is not None:
            return np.append(self.runs[self.runs < self.valuation - self.step / 2], self.valuation)
        back = np.arange(0, self.valuation - self.start, self.step)[::-1]
        return self.valuation - back.round().astype(int)

    def before(self, values: np.ndarray, first: Any) -> np.ndarray:
        """The value in each row's previous row; `first` in a claim's first."""
        shifted = np.roll(values, 1)
        shifted[self.first] = first
        return shifted

    def running(self, values: np.ndarray) -> np.ndarray:
        """The total of each claim's values up to each of its rows."""
        return pd.Series(values).groupby(self.claim).cumsum().to_numpy()

    def latest(self, marked: np.ndarray) -> np.ndarray:
        """For each row, the claim's last marked row up to it, or else its first row."""
        rows = np.where(marked, np.arange(len(marked)), self.first[self.claim])
        return np.maximum.accumulate(rows)

    def finder(self, times: np.ndarray) -> Any:
        """A function of claims and times that gives each claim's last row by then."""
        keys = self.claim * _DAYS_APART + times
        return lambda claim, time: np.searchsorted(keys, claim * _DAYS_APART + time, "right") - 1

    def reviews_of(self, row: np.ndarray, day: np.ndarray) -> Reviews:
        """The reviews on these days of the claims whose last rows by then are these, all open."""
        closings = np.append(np.flatnonzero(self.closes), len(self.claim))
        closing, last = closings[np.searchsorted(closings, row)], self.last[self.claim[row]]
        end, closed = np.minimum(closing, last), closing <= last
        return Reviews(self.claim[row], day, row, end, closed, np.ones(len(row)))

    def past(self) -> Reviews:
        """Every claim that was open on each review day before the valuation."""
        days, until = self.review_days[:-1], np.roll(self.day, -1)
        until[self.last] = self.valuation
        first = np.searchsorted(days, self.day)
        count = (np.searchsorted(days, until) - first) * self.open
        row = np.repeat(np.arange(len(count)), count)
        nth = np.arange(len(row)) - (count.cumsum() - count)[row]
        return self.reviews_of(row, days[first[row] + nth])

    def today(self) -> Reviews:
        """The claims that are open at the valuation."""
        row = self.last[self.open[self.last]]
        return self.reviews_of(row, np.full(len(row), self.valuation))


def quiet_spell(ledger: Ledger) -> int:
    """The days without a payment after which few claims have had another."""
    rows = ledger.transactions
    rows = rows[(rows["paid"] != 0) | ~rows["claim"].duplicated()]
    gaps = rows.groupby("claim")["date"].diff().dt.days.dropna()
    return max(int(gaps.quantile(priors.QUIET_LEVEL)) if len(gaps) else 0, priors.REVIEW_DAYS[0])


def _closed_when_quiet(
    rows: pd.DataFrame, quiet: int, valuation: int, runs: np.ndarray | None
) -> pd.DataFrame:
    """The reports and payments, with a closing at the end of each quiet spell."""
    rows = rows.loc[(rows["paid"] != 0) | ~rows["claim"].duplicated(), ["claim", "day", "paid"]]
    ends = rows["day"].to_numpy() + quiet
    if runs is not None:  # the first run by then, give or take a leap day
        ends = np.append(runs, valuation + 1)[np.searchsorted(runs, ends - 1)]
    following = rows.groupby("claim")["day"].shift(-1, fill_value=valuation + 1)
    closings = rows.assign(day=ends, paid=0.0, open=False)[ends < following]
    return pd.concat([rows.assign(open=True), closings]).sort_values(["claim", "day"])
