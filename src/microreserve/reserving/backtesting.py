"""Refit at earlier valuation dates, and score each method against what came later."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from microreserve.data import Claims
from microreserve.data.calendar import DAY, Clock
from microreserve.data.files.dates import parse_date
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, setting
from microreserve.parallel import map_jobs
from microreserve.progress import progress
from microreserve.reserving.model import ReserveModel
from microreserve.reserving.provenance import Provenance
from microreserve.reserving.scoring import Trial
from microreserve.reserving.snapshot import Snapshot, longest_silence, valuation_date
from microreserve.reserving.whole import book
from microreserve.reserving.whole.scoring import PaymentsTrial, scorable_dates


@dataclass(frozen=True, repr=False)
class Backtest:
    """`forecasts` has a row for each valuation, method and accident period; `scores` their totals.

    `rmse` is Buecher and Rosenstock's eq. 20, and `percentile` the forecast's chance of an
    outcome below the one that came. Columns about cost start with `amount_`. Only the cost that
    is known is scored: `amount_known` is the share of the later claims that have an amount, and
    each forecast of cost is for that share. `segments` has the scores of each segment of `by`.
    `model` is the fit at the last valuation.
    """

    horizon: int
    level: float
    forecasts: pd.DataFrame
    scores: pd.DataFrame
    model: ReserveModel
    segments: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def summary(self) -> pd.DataFrame:
        """For each method, the mean RMSE, the bias of the total, and how often the range held."""
        methods, table = self.scores.groupby("method", sort=False), {}
        for kind in (kind for kind in ("", "amount_") if f"{kind}rmse" in self.scores):
            scores = {key: self.scores[kind + key] for key in ("low", "realised", "high")}
            held = scores["realised"].between(scores["low"], scores["high"]).astype(float)
            forecast, realised = (
                methods[kind + x].sum(min_count=1) for x in ("forecast", "realised")
            )
            table[f"{kind}rmse"] = methods[f"{kind}rmse"].mean()
            table[f"{kind}bias"] = forecast / realised - 1
            table[f"{kind}coverage"] = (
                held[scores["low"].notna()].groupby(self.scores["method"]).mean()
            )
        return pd.DataFrame(table).loc[list(methods.groups)].rename_axis("method").reset_index()

    def __repr__(self) -> str:
        dates = self.scores["valuation"].nunique()
        table = self.summary.to_string(index=False)
        return f"Backtest of {self.horizon} days at {dates} dates\n{table}"


def backtest(
    model: ReserveModel,
    claims: Any,
    valuations: Sequence[Any] = (),
    policies: Any = None,
    *,
    transactions: Any = None,
    horizon: int | None = None,
    by: Sequence[str] = (),
    grain: str = "year",
    level: float = 0.9,
    variants: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Backtest:
    """Fit a model with the settings of `model` at each valuation, on what was known then.

    Args:
        model: Its settings are used; it is not changed.
        claims: With those reported after the valuations, which are the outcomes.
        valuations: The dates; by default up to four, a horizon apart.
        policies: The cover in force, as for `fit`.
        transactions: With these, the amount that is scored is all that was paid in the horizon
            on accidents up to the valuation, beside the paid Chain Ladder.
        horizon: The days whose reports are forecast: by default 365, or what the claims allow.
        by: Columns whose segments are scored apart, and get a Chain Ladder each.
        grain: The accident periods that are scored, counted back from the valuation.
        level: The chance that a range holds the outcome.
        variants: Also score the model without features, and eq. 19.
        jobs: Valuations to fit at once; `scheduler` is the address of a Dask cluster for them.

    >>> from microreserve import simulate
    >>> model = ReserveModel(family="gamma", network=None, severity=None)
    >>> claims = simulate(claims=400, years=3).claims
    >>> backtest(model, claims, ["2023-12-31"], variants=False).summary["method"][0]
    'microreserve'
    """
    if transactions is None:
        (claims, policies), end = Provenance.read(claims, policies), None
    else:
        claims, policies, transactions, end = book.read(claims, transactions, policies)
    single = isinstance(valuations, str) or not hasattr(valuations, "__iter__")
    given = [valuations] if single else list(valuations)
    dates, horizon = _dates(claims, given, horizon, end)
    if transactions is not None:
        dates = scorable_dates(transactions, dates, horizon, bool(given))
    for date in dates:  # refuse before the first fit
        snapshot = Snapshot.of(claims, date, policies, listed(model.features))
        snapshot.require_enough()
        snapshot.until(horizon), snapshot.segments(listed(by)), snapshot.clock.months(grain)
    trial = (Trial if transactions is None else PaymentsTrial)(
        model.get_params(deep=False),
        claims,
        policies,
        horizon,
        listed(by),
        grain,
        level,
        variants,
        transactions,
    )
    with progress("Backtest", len(dates)) as advance:
        run = partial(map_jobs, jobs=jobs, scheduler=scheduler, progress=advance)
        *tables, models = zip(*run(trial, dates), strict=True)
    forecasts, scores, segments = (pd.concat(each, ignore_index=True) for each in tables)
    return Backtest(horizon, level, forecasts, scores, models[-1], segments)


def _dates(
    claims: Claims, given: list[Any], horizon: int | None, end: pd.Timestamp | None
) -> tuple[list[pd.Timestamp], int]:
    """The valuations and the horizon, whose outcomes the claims must show by their `end`."""
    clock = Clock.of(claims)
    end = max(valuation_date(claims, clock, None)[0], end or pd.Timestamp.min)
    first, last = claims["accident_date"].min(), min(claims["accident_date"].max(), end)
    dates = sorted(
        {
            valuation_date(
                claims, clock, parse_date(x, setting("valuations", flag="--valuation"), None)
            )[0]
            for x in given
        }
    )
    # The last few days of a thin file may well have no report.
    slack = min(longest_silence(claims, 30) - DAY, 14 * DAY)
    room = (end + max(slack, 0 * DAY) - dates[-1]).days if dates else 0
    if horizon is None:
        horizon = min(365, max(room, 1) if dates else max((last - first).days // 5, 1))
        if horizon < 365:
            announce([f"The claims are too short for a year: the horizon is {horizon} days."])
    if dates and room < horizon:
        raise InputError(
            f"The reports end on {end:%Y-%m-%d}, so the {horizon} days after "
            f"{dates[-1]:%Y-%m-%d} cannot be scored. Pass earlier "
            f"{setting('valuations', flag='--valuation')} dates or a shorter {setting('horizon')}."
        )
    if not dates:
        latest = min(last, end - horizon * DAY)
        steps = [pd.DateOffset(years=k) if horizon == 365 else k * horizon * DAY for k in (3, 2, 1)]
        dates = [latest - x for x in steps if latest - x >= first + (last - first) / 3] + [latest]
        dates = [valuation_date(claims, clock, date)[0] for date in dates]
    return dates, horizon
