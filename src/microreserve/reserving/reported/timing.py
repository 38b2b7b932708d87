"""When money is paid: within a wait, after a closing, and from the report of a new claim.

Time to come is cut into bands, which are short at first and grow. Within one, money is paid evenly.
"""

import numpy as np

from microreserve.data.calendar import YEAR
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.calendar import Calendar
from microreserve.reserving.reported.histories import Histories, Reviews
from microreserve.reserving.reported.smoothing import hats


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
    shares = np.tril(np.ones((len(edges) - 1,) * 2)).T
    for band, middle in enumerate(middles(edges)):
        apart = np.abs(np.log(wait[paying] / middle))
        inside = (wait[paying] > edges[band]) & (wait[paying] <= edges[band + 1])
        near = paying[np.argsort(apart, kind="stable")[: max(priors.SIMILAR_WAITS, inside.sum())]]
        rows = row_at(
            closed.claim[near], start[near] + wait[near] * edges[1 : band + 1, None] / middle
        )
        by_edge = paid[np.vstack([rows, closed.end[near]])] - paid[closed.row[near]]
        totals = by_edge @ closed.weight[near]
        shares[band, : band + 1] = totals / totals[-1]
    return np.diff(shares, prepend=0)


def after_closing(
    histories: Histories, calendar: Calendar, estimates: np.ndarray, usual: float, edges: np.ndarray
) -> np.ndarray:
    """What a closed claim costs in each band of time since its closing, for each unit of its base.

    rate = late bills, recoveries and reopenings in the band / base that stayed closed through it

    The base is what the claim has paid plus the `usual` claim's cost, so that nil claims have one.
    A reopening costs all until the next closing, with today's `estimates` of claims still open.
    """
    real, time = calendar.real(histories), calendar.working(histories.when)
    paid, was_closed = histories.running(real), ~histories.before(histories.open, True)
    reopens = np.flatnonzero(was_closed & histories.open)
    spell = histories.reviews_of(reopens, histories.day[reopens])
    cost = real * was_closed
    cost[reopens] += paid[spell.end] - paid[reopens] + estimates[spell.claim] * ~spell.closed
    closing = histories.latest(histories.closes)
    since = time - time[histories.before(closing, 0)]
    costs = np.histogram(since[was_closed], edges, weights=cost[was_closed])[0]

    # Each row of a closed claim is exposed until its next row, or the valuation.
    until = np.roll(time, -1)
    until[histories.last] = calendar.working(np.array([histories.valuation]))
    shut = np.flatnonzero(~histories.open)
    began, base = time[closing[shut]], paid[closing[shut]].clip(0) + usual
    exposed = [
        base @ (np.minimum(until[shut] - began, edge) - np.minimum(time[shut] - began, edge))
        for edge in edges
    ]
    exposure = np.diff(exposed) / np.diff(edges)
    # A band that few closed claims have reached gets no more than their share of its rate.
    return costs / np.maximum(exposure, priors.FEWEST_CLOSED * base.mean())


def shifted(amounts: np.ndarray, edges: np.ndarray, by: np.ndarray) -> np.ndarray:
    """[by, bands]: amounts by band, made later by so many days, or earlier if that is negative.

    What would fall before day 0 is dropped, and what would fall after the last band is put in it.
    """
    running = np.append(0, amounts.cumsum())
    return np.diff(np.interp(np.append(edges[:-1], np.inf) - by[:, None], edges, running))


def from_report(
    histories: Histories, calendar: Calendar, to_come: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The share of an unreported claim's cost that is paid in each band of time from its report.

    It is that of the reported claims, with what is `to_come` on them [claims, bands]. Each weighs
    as much as its delay, since that is how long claims like it stay unreported.
    """
    weight, start = histories.delay + 1.0, calendar.working(histories.reported)
    age = calendar.working(histories.when) - start[histories.claim]
    amounts = np.histogram(age, edges, weights=weight[histories.claim] * calendar.real(histories))[
        0
    ]
    today = calendar.working(np.array([histories.valuation])) - start
    ages = hats(today, edges).T @ (weight[:, None] * to_come)
    for edge, future in zip(edges, ages, strict=True):
        amounts += shifted(future, edges, np.array([edge]))[0]
    return amounts / amounts.sum()
