"""The reported claims beside what the fitted parts expect of them."""

import numpy as np
import pandas as pd
import torch

from microreserve.fitters.seeds import seeded
from microreserve.reserving.review import in_file
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import amounts
from microreserve.reserving.unreported.accidents import FittedAccidents
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.severity import BalancedSeverity

_ROWS = 40_000  # at most, of the amounts that are compared
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995])
_DELAY_LEVELS = [0.15, 0.3, 0.5, 0.7, 0.85, 0.93, 0.98]  # between which amounts are averaged
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


@torch.no_grad()
def tables(unreported: Unreported) -> dict[str, pd.DataFrame]:
    """All the tables that apply."""
    accidents, costs = unreported.accidents, unreported.costs
    found = {
        "delays": _delays(unreported),
        "calendar": _calendar(unreported),
        "shocks": accidents.shocks(),
    }
    if isinstance(accidents, FittedAccidents):
        found["replays"] = accidents.replays(unreported.until)
    if costs is not None:
        found |= _amounts(costs.severity, unreported.snapshot)
    return {name: table for name, table in found.items() if len(table)}


def accidents(unreported: Unreported) -> pd.DataFrame:
    """The claims of each accident tick: `reported`, `fitted` of those, and `ultimate`."""
    snapshot, claims = unreported.snapshot, unreported.cells["count"]
    return pd.DataFrame(
        {
            "date": snapshot.clock.first_day(np.arange(snapshot.span) + snapshot.first),
            "reported": np.bincount(snapshot.accident, snapshot.counts, snapshot.span).astype(int),
            "fitted": (claims * in_file(unreported)).sum((0, 2)).cpu().numpy(),
            "ultimate": claims.sum((0, 2)).cpu().numpy(),
        }
    )


def _delays(unreported: Unreported) -> pd.DataFrame:
    """Claims by band of delay in days: `reported`, and what the delay law and the whole expect."""
    snapshot, pattern, seen = unreported.snapshot, unreported.pattern, in_file(unreported)
    by_law = torch.nn.functional.normalize(pattern.chances * seen, 1, -1, eps=1e-300).cpu().numpy()
    claims = np.zeros(by_law.shape[:2])
    np.add.at(claims, (unreported.accidents.groups.of_claim, snapshot.accident), snapshot.counts)
    days = (pattern.bands * snapshot.clock.days).round().astype(int)
    table = pd.DataFrame(
        {
            "from_day": days[:-1],
            "to_day": days[1:] - 1,
            "reported": np.histogram(snapshot.delay + 0.5, pattern.bands, weights=snapshot.counts)[
                0
            ],
            "delay_law": np.einsum("gt,gtk->k", claims, by_law),
            "whole_model": (unreported.cells["count"] * seen).sum((0, 1)).cpu().numpy(),
        }
    )
    return table[pattern.bands[:-1] < snapshot.span]


def _calendar(unreported: Unreported) -> pd.DataFrame:
    """The pace of reporting on each weekday and in the last two weeks; empty if it is steady."""
    snapshot = unreported.snapshot
    pace = unreported.pattern.calendar.booking[: snapshot.span]
    if np.ptp(pace) < 1e-9:
        return pd.DataFrame()
    weekday = pd.date_range(snapshot.start, periods=len(pace)).day_of_week
    means = {name: pace[weekday == number].mean() for number, name in enumerate(_WEEKDAYS)}
    means |= {"The week before last": pace[-14:-7].mean(), "The last week": pace[-7:].mean()}
    return pd.DataFrame({"days": list(means), "pace": list(means.values())})


def _amounts(severity: BalancedSeverity, snapshot: Snapshot) -> dict[str, pd.DataFrame]:
    """Reported and fitted amounts: quantiles, and means by delay and by accident date."""
    if "amount" not in snapshot.frame or (snapshot.frame["amount"] > 0).sum() < len(_QUANTILES):
        return {}
    rows = np.flatnonzero(snapshot.frame["amount"] >= 0)
    rows = rows[:: len(rows) // _ROWS + 1]
    frame, delays = snapshot.frame.iloc[rows].reset_index(drop=True), snapshot.delay[rows]
    time, limits = (
        severity.scales.time(severity.period, snapshot, snapshot.accident[rows]),
        severity.scales.limits(frame),
    )
    paid = np.minimum(amounts.each(frame, snapshot.counts[rows]), limits)
    both = pd.DataFrame(
        {"reported": paid, "fitted": severity.mean(frame, delays, time).cpu().numpy()}
    )
    many = np.resize(np.arange(len(rows)), _ROWS)
    with seeded(0):
        drawn = severity.draw(frame.iloc[many], delays[many], time[many]).cpu().numpy()
    fitted = np.quantile(np.minimum(drawn, limits[many]), _QUANTILES)
    days = pd.Series(delays * snapshot.clock.days, name="days")
    band = np.searchsorted(np.unique(np.quantile(days, _DELAY_LEVELS)), days)
    tenth = snapshot.accident[rows] * 10 // snapshot.span
    return {
        "amounts_by_quantile": pd.DataFrame(
            {"level": _QUANTILES, "reported": np.quantile(paid, _QUANTILES), "fitted": fitted}
        ),
        "amounts_by_delay": both.join(days).groupby(band).mean(),
        "amounts_by_date": both.join(frame["accident_date"].rename("date")).groupby(tenth).mean(),
    }
