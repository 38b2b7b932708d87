"""The reported claims beside what the fitted parts expect of them."""

import numpy as np
import pandas as pd

from microreserve.fitters.seeds import seeded
from microreserve.reserving.amounts import limits
from microreserve.reserving.outlook import Outlook
from microreserve.reserving.pricing import Pricing

_ROWS = 40_000  # at most, of the amounts that are compared
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995])
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def delay_fit(outlook: Outlook) -> pd.DataFrame:
    """Claims by band of delay in days: `reported`, and what the delay law and the whole expect."""
    history, pattern, bins = outlook.history, outlook.pattern, outlook.intensity.bins
    shown = np.abs(np.diff(np.maximum(pattern.survival(bins), pattern.waiting(history.span))))
    claims = np.zeros(shown.shape[:2])
    np.add.at(claims, (pattern.pool, history.accident), 1)
    by_law = np.einsum("gt,gtk->k", claims / shown.sum(-1).clip(1e-300), shown)
    days = (bins[:-1] * history.clock.days).round().astype(int)
    return pd.DataFrame(
        {
            "from_day": days[:-1],
            "to_day": days[1:] - 1,
            "reported": np.histogram(history.delay + 0.5, bins[:-1])[0],
            "delay_law": by_law[:-1],
            "whole_model": outlook.expected(-np.inf, history.span).sum((0, 1))[:-1],
        }
    )


def accident_fit(outlook: Outlook) -> pd.DataFrame:
    """Claims a day, by accident date: `reported`, `fitted` of those, and `ultimate`."""
    history, blocks = outlook.history, outlook.intensity.blocks
    edges = np.unique(np.linspace(0, history.span, min(history.span, 80) + 1).round().astype(int))
    edges = blocks if len(blocks) < 20 else edges
    days = np.diff(edges) * history.clock.days
    so_far, ever = (outlook.expected(-np.inf, x).sum((0, 2)) for x in (history.span, np.inf))
    return pd.DataFrame(
        {
            "date": history.clock.first_day((edges[:-1] + edges[1:]) // 2 + history.first),
            "reported": np.histogram(history.accident + 0.5, edges)[0] / days,
            "fitted": np.add.reduceat(so_far, edges[:-1]) / days,
            "ultimate": np.add.reduceat(ever, edges[:-1]) / days,
        }
    )


def calendar_fit(outlook: Outlook) -> pd.DataFrame:
    """The office's pace on each weekday and in the last two weeks; empty if it is steady."""
    history = outlook.history
    pace = outlook.pattern.pace[: history.span]
    if np.ptp(pace) < 1e-9:
        return pd.DataFrame({"days": [], "pace": []})
    weekday = pd.date_range(history.start, periods=len(pace)).day_of_week
    means = {name: pace[weekday == number].mean() for number, name in enumerate(_WEEKDAYS)}
    means |= {"The week before last": pace[-14:-7].mean(), "The last week": pace[-7:].mean()}
    return pd.DataFrame({"days": list(means), "pace": list(means.values())})


def amount_fit(pricing: Pricing) -> dict[str, pd.DataFrame]:
    """Reported and fitted amounts: quantiles, and means by delay and by accident time."""
    history, severity = pricing.outlook.history, pricing.severity
    if "amount" not in history.frame or (history.frame["amount"] > 0).sum() < 10:
        return {}
    rows = np.flatnonzero(history.frame["amount"] >= 0)
    rows = rows[:: len(rows) // _ROWS + 1]
    frame, delays = history.frame.iloc[rows], history.delay[rows]
    given = severity.encoder.design(frame).numpy(), delays, limits(frame, severity.limit)
    factor = np.exp(severity.log_factor(given[0], delays, history.accident[rows] + history.first))
    paid = np.minimum(frame["amount"].to_numpy(float), given[2])
    both = pd.DataFrame({"reported": paid, "fitted": severity.limited_mean(*given) * factor})
    with seeded(0):
        repeats = range(_ROWS // len(rows))
        drawn = np.concatenate([severity.draw(*given) * factor for _ in repeats or [0]])
    quantiles = {
        "level": _QUANTILES,
        "reported": np.quantile(paid, _QUANTILES),
        "fitted": np.quantile(drawn, _QUANTILES),
    }
    days = pd.Series(delays * history.clock.days, name="days")
    marks = np.unique(np.quantile(days, [0.15, 0.3, 0.5, 0.7, 0.85, 0.93, 0.98]))
    dates = frame["accident_date"].reset_index(drop=True).rename("date")
    tenth = history.accident[rows] * 10 // history.span
    return {
        "quantiles": pd.DataFrame(quantiles),
        "delay": both.join(days).groupby(np.searchsorted(marks, days)).mean(),
        "time": both.join(dates).groupby(tenth).mean(),
    }
