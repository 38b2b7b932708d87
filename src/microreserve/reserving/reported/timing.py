"""When money is paid: within a wait, after a closing, and from the report of a new claim.

Time to come is cut into bands, which are short at first and grow. Within one, money is paid evenly.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from microreserve.data.calendar import YEAR
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories, Reviews
from microreserve.reserving.reported.smoothing import hats

_WITHIN_A_RUN = np.array([-3, -1, 1, 3]) / 8  # a loss run's payments are spread about its middle
_ROUNDS = 10  # of scaling the columns and then the rows; more would chase noise
_FIRST_AGES = 17  # in the first two bands, which for a loss run are whole years


def band_edges(histories: Histories) -> np.ndarray:
    """Whole days from 0 to the end of the run-off; for a loss run, whole runs."""
    unit = 1 if histories.runs is None else histories.step
    least = 1 if histories.runs is not None else round(priors.FIRST_BAND * histories.step)
    end, edges = priors.RUN_OFF * (histories.valuation - histories.reported.min()), [0]
    while edges[-1] * unit < max(end, YEAR):
        edges.append(edges[-1] + max(least, round(priors.BAND_GROWTH * edges[-1])))
    return np.round(np.array(edges) * unit)


def middles(edges: np.ndarray) -> np.ndarray:
    """The middle of each band."""
    return (edges[:-1] + edges[1:]) / 2


def within_wait(
    histories: Histories, calendar: Calendar, closed: Reviews, wait: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """[bands, bands]: of what is paid on a claim that closes in band j, the share in band k.

    It is that of the closed claims with the nearest waits, each stretched to the middle of band j.
    """
    paid = histories.running(calendar.real(histories).clip(0))
    row_at, start = histories.finder(calendar.working(histories.when)), calendar.working(closed.day)
    paying = np.flatnonzero(paid[closed.end] > paid[closed.row])
    shares = np.triu(np.ones((len(edges) - 1,) * 2))
    spread = np.zeros(1) if histories.runs is None else histories.step * _WITHIN_A_RUN
    for band, middle in enumerate(middles(edges)):
        apart = np.abs(np.log(wait[paying] / middle))
        inside = (wait[paying] > edges[band]) & (wait[paying] <= edges[band + 1])
        near = paying[np.argsort(apart, kind="stable")[: max(priors.SIMILAR_WAITS, inside.sum())]]
        since = (wait[near] * edges[1 : band + 1, None] / middle + spread[:, None, None]).clip(0)
        rows = np.minimum(row_at(closed.claim[near], start[near] + since), closed.end[near])
        by_edge = np.vstack([paid[rows].mean(0), paid[closed.end[near]]]) - paid[closed.row[near]]
        totals = by_edge @ closed.weight[near]
        shares[band, : band + 1] = totals / totals[-1]
    return np.diff(shares, prepend=0)


def balanced(
    shares: np.ndarray,
    histories: Histories,
    calendar: Calendar,
    past: Reviews,
    expected: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """The `shares` of `within_wait`, moved sooner or later to match when money was really paid.

    `expected` is [reviews, closing bands]. Each band of payment gets the factor

        paid in that band after a past review / expected in it,

    over the reviews that are old enough to have seen it, and no claim's total changes. So claims
    that are still open, which `within_wait` cannot use, have their say on the long waits.
    """
    paid = histories.running(calendar.real(histories))
    times = calendar.working(past.day)[:, None] + edges
    rows = histories.finder(calendar.working(histories.when))(past.claim[:, None], times)
    today = calendar.working(np.array([histories.valuation + 1]))
    seen = past.weight[:, None] * (times[:, 1:] <= today)
    actual = (seen * np.diff(paid[np.minimum(rows, past.end[:, None])])).sum(0).clip(0)
    by_closing, credible = expected.T @ seen, priors.CREDIBLE_BAND * actual.sum()
    for _ in range(_ROUNDS):
        due = (by_closing * shares).sum(0)
        shares = shares * (actual + credible) / (due + credible)
        shares /= shares.sum(1, keepdims=True)
    return shares


@dataclass(frozen=True)
class AfterClosing:
    """What a closed claim goes on to cost, and to recover: the two rows of each array.

    `rates` [2, bands] are by time since the closing, for each unit of a claim's base. The base is
    what it has paid plus the `usual` claim's cost, so that a nil claim has one too. `lumps` [2]
    are the variance of a total over its mean.
    """

    rates: np.ndarray
    lumps: np.ndarray
    usual: float

    @classmethod
    def fit(
        cls, histories: Histories, calendar: Calendar, estimates: np.ndarray, edges: np.ndarray
    ) -> Self:
        """rate = late bills and reopenings (or recoveries) in a band / base closed through it

        A reopening costs all until the next closing, with today's `estimates` if none has come.
        """
        real, time = calendar.real(histories), calendar.working(histories.when)
        paid, was_closed = histories.running(real), ~histories.before(histories.open, True)
        reopens = np.flatnonzero(was_closed & histories.open)
        spell = histories.reviews_of(reopens, histories.day[reopens])
        cost = real * was_closed
        cost[reopens] += paid[spell.end] - paid[reopens] + estimates[spell.claim] * ~spell.closed
        closing = histories.latest(histories.closes)
        since = (time - time[histories.before(closing, 0)])[was_closed]
        kinds = np.stack([cost, -cost])[:, was_closed].clip(0)
        costs = np.array([np.histogram(since, edges, weights=each)[0] for each in kinds])

        # Each row of a closed claim is exposed until its next row, or the valuation.
        until, shut = np.roll(time, -1), ~histories.open
        until[histories.last] = calendar.working(np.array([histories.valuation]))
        usual = float(paid[histories.closes].clip(0).mean())
        base, began = paid[closing[shut]].clip(0) + usual, time[closing[shut]]
        first, last = time[shut] - began, until[shut] - began
        exposed = [base @ (np.minimum(last, edge) - np.minimum(first, edge)) for edge in edges]
        # A band that few closed claims have reached gets only their share of its rate.
        exposure = np.maximum(np.diff(exposed) / np.diff(edges), priors.FEWEST_CLOSED * base.mean())
        lumps = (np.square(kinds).sum(1) + usual) / (kinds.sum(1) + 1)
        return cls(costs / exposure, lumps, usual)

    @property
    def net(self) -> np.ndarray:
        """The rates of cost less those of recovery."""
        return self.rates[0] - self.rates[1]


def shifted(amounts: np.ndarray, old: np.ndarray, by: np.ndarray, new: np.ndarray) -> np.ndarray:
    """[by, bands]: amounts between `old` edges, so many days later, between the `new` edges.

    What would fall before day 0 is dropped, and what would fall after the last band is put in it.
    """
    running = np.append(0, amounts.cumsum())
    return np.diff(np.interp(np.append(new[:-1], np.inf) - by[:, None], old, running))


def from_report(
    histories: Histories, calendar: Calendar, to_come: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares of an unreported claim's cost that are paid between ages, and those ages.

    They are those of the reported claims, with what is `to_come` on them [claims, bands]. Each
    weighs as much as its delay, since that is how long claims like it stay unreported.
    """
    ages = np.union1d(edges, np.linspace(0, edges[2], _FIRST_AGES))
    weight, start = histories.delay + 1.0, calendar.working(histories.reported)
    paid = weight[histories.claim] * calendar.real(histories)
    paid_at = calendar.working(histories.when) - start[histories.claim]
    amounts = np.histogram(paid_at, ages, weights=paid)[0]
    today = calendar.working(np.array([histories.valuation])) - start
    for age, future in zip(edges, (hats(today, edges).T * weight) @ to_come, strict=True):
        amounts += shifted(future, edges, np.array([age]), ages)[0]
    return amounts / amounts.sum(), ages
