"""Refit at earlier valuation dates, and score each method against what came later."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data import Claims, Policies, match_policies
from microreserve.data.calendar import DAY, Clock
from microreserve.data.files.dates import parse_date
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, MicroreserveWarning
from microreserve.parallel import map_jobs
from microreserve.progress import progress
from microreserve.reserving.amounts import limit_of, paid
from microreserve.reserving.forecast import Forecast
from microreserve.reserving.history import History, longest_silence, valuation_date
from microreserve.reserving.ladder import chain_ladder
from microreserve.reserving.model import ReserveModel
from microreserve.reserving.origin import Origin

OURS = "microreserve"
_PATHS = 20_000


@dataclass(frozen=True, repr=False)
class Backtest:
    """`forecasts` has a row for each valuation, method and accident period; `scores` their totals.

    `rmse` is Buecher and Rosenstock's eq. 20, and `percentile` the forecast's chance of an
    outcome below the one that came. Columns about cost start with `amount_`. `model` is the
    fit at the last valuation.
    """

    horizon: int
    level: float
    forecasts: pd.DataFrame
    scores: pd.DataFrame
    model: ReserveModel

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
    horizon: int | None = None,
    by: Sequence[str] = (),
    grain: str = "year",
    level: float = 0.9,
    variants: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Backtest:
    """Fit a model with the settings of `model` at each valuation, on what was known then.

    It forecasts the reports of the next `horizon` days: by default 365, or what the claims allow.
    Periods of the `grain` are counted back from the valuation. Chain Ladder stands beside it, also
    for each segment of `by`; with `variants`, so do the model without features and eq. 19.
    Without valuations, up to four are taken a horizon apart.
    """
    claims, policies = Origin.read(claims, policies)
    single = isinstance(valuations, str) or not hasattr(valuations, "__iter__")
    dates, horizon = _dates(claims, [valuations] if single else list(valuations), horizon)
    for date in dates:  # refuse before the first fit
        history = History.of(claims, date, policies, listed(model.features))
        history.require_enough()
        history.until(horizon), history.segments(listed(by)), history.clock.months(grain)
    trial = _Trial(
        model.get_params(), claims, policies, horizon, listed(by), grain, level, variants
    )
    with progress("Backtest", len(dates)) as advance:
        run = partial(map_jobs, jobs=jobs, scheduler=scheduler, progress=advance)
        *tables, states = zip(*run(trial, dates), strict=True)
    forecasts, scores = (pd.concat(each, ignore_index=True) for each in tables)
    return Backtest(horizon, level, forecasts, scores, ReserveModel._from_state(states[-1]))


def _dates(claims: Claims, given: list[Any], horizon: int | None) -> tuple[list[pd.Timestamp], int]:
    """The valuations and the horizon, whose outcomes the claims must show."""
    clock = Clock.of(claims)
    end = valuation_date(claims, clock, None)[0]
    first, last = claims["accident_date"].min(), min(claims["accident_date"].max(), end)
    dates = sorted(
        {valuation_date(claims, clock, parse_date(x, "--valuation", None))[0] for x in given}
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
            f"{dates[-1]:%Y-%m-%d} cannot be scored. Pass an earlier --valuation or a shorter "
            "--horizon."
        )
    if not dates:
        latest = min(last, end - horizon * DAY)
        steps = [pd.DateOffset(years=k) if horizon == 365 else k * horizon * DAY for k in (3, 2, 1)]
        dates = [latest - x for x in steps if latest - x >= first + (last - first) / 3] + [latest]
        dates = [valuation_date(claims, clock, date)[0] for date in dates]
    return dates, horizon


@dataclass(frozen=True)
class _Trial:
    """All methods at one valuation date."""

    settings: dict[str, Any]
    claims: Claims
    policies: Policies | None
    horizon: int
    by: list[str]
    grain: str
    level: float
    variants: bool

    def __call__(
        self, valuation: pd.Timestamp
    ) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MicroreserveWarning)
            model = ReserveModel(**self.settings).fit(self.claims, valuation, self.policies)
            forecasts = {OURS: self._forecast(model)}
            ours = [str(each.message) for each in caught if each.category is MicroreserveWarning]
            forecasts |= self._variants(model) if self.variants else {}
        announce(
            f"At {valuation:%Y-%m-%d}: {note}" for note in ours if note not in self.claims.warnings
        )

        history = forecasts[OURS]._history
        starts = history.periods(history.clock.months(self.grain))
        edges = history.edges(starts)
        means = {name: forecast._by_period(edges) for name, forecast in forecasts.items()}
        realised = self._realised(history, edges, "amount" in means[OURS])
        means |= self._ladders(history, edges, "amount" in realised)
        tables, scores = [], []
        for method, mean in means.items():
            table: dict[str, Any] = {"valuation": valuation, "method": method}
            score, table = dict(table), table | {"origin": starts}
            for name in (name for name in realised if name in mean):
                figures = {"forecast": mean[name], "realised": realised[name]}
                totals = {key: x.sum() for key, x in figures.items()}
                totals["rmse"] = np.sqrt(np.mean((mean[name] - realised[name]) ** 2))
                if method in forecasts:
                    totals |= self._range(forecasts[method], f"ibnr_{name}", totals["realised"])
                prefix = "" if name == "count" else "amount_"
                table |= {prefix + key: x for key, x in figures.items()}
                score |= {prefix + key: x for key, x in totals.items()}
            tables.append(pd.DataFrame(table))
            scores.append(score)
        return pd.concat(tables), pd.DataFrame(scores), model._state()

    def _forecast(self, model: ReserveModel) -> Forecast:
        given = self.claims, model.valuation_, self.policies
        return model.forecast(*given, horizon=self.horizon, paths=_PATHS)

    def _variants(self, model: ReserveModel) -> dict[str, Forecast]:
        forecasts = {}
        if len(model.features):
            plain = ReserveModel(**self.settings).set_params(features=())
            plain.fit(self.claims, model.valuation_, self.policies)
            forecasts["without features"] = self._forecast(plain)
        if model.intensity != "uniform":
            uniform = copy.copy(model).set_params(intensity="uniform")
            forecasts["uniform intensity"] = self._forecast(uniform)
        return forecasts

    def _range(self, forecast: Forecast, key: str, outcome: float) -> dict[str, float]:
        totals, paths = forecast.totals(self.level), forecast.paths[key]
        percentile = (paths < outcome).mean() + (paths == outcome).mean() / 2
        return {
            "low": totals[f"{key}_low"],
            "high": totals[f"{key}_high"],
            "percentile": percentile,
        }

    def _realised(self, history: History, edges: np.ndarray, cost: bool) -> dict[str, np.ndarray]:
        """Later reports of an accident before the first one known count in the first period."""
        claims = self.claims
        report, accident = (history.ticks(claims[x]) for x in ("report_date", "accident_date"))
        later = (report >= history.span) & (report < history.until(self.horizon))
        claims = claims[later & (accident < history.span)]
        frame = claims.frame
        if self.policies is not None and len(claims):
            claims, rows = match_policies(claims, self.policies)
            frame = self.policies.frame.iloc[rows].reset_index(drop=True).assign(**claims.frame)
        period = np.searchsorted(edges[1:], history.ticks(frame["accident_date"]), "right")
        realised = {"count": np.bincount(period, minlength=len(edges) - 1)}
        if cost:
            amounts = paid(frame, limit_of(history, self.settings["limit"]))
            if np.isfinite(amounts).all():
                realised["amount"] = np.bincount(period, amounts, len(edges) - 1)
        return realised

    def _ladders(
        self, history: History, edges: np.ndarray, cost: bool
    ) -> dict[str, dict[str, np.ndarray]]:
        period, ladders = np.searchsorted(edges[1:], history.accident, "right"), {}
        values: dict[str, np.ndarray | None] = {"count": None}
        if cost:
            values["amount"] = paid(history.frame, limit_of(history, self.settings["limit"]))
        splits = {"": None} | ({" by segment": history.segments(self.by)[0]} if self.by else {})
        for split, segments in splits.items():
            for grain in history.clock.grains:
                ladder = partial(chain_ladder, history, history.clock.months(grain), self.horizon)
                ladders[f"{grain}ly chain ladder{split}"] = {
                    name: np.bincount(period, ladder(segments, x), len(edges) - 1)
                    for name, x in values.items()
                }
        return ladders
