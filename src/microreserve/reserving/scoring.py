"""One date of a backtest: each method's forecast, and its score against what came."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from microreserve.data import Claims, Policies, match_policies
from microreserve.data.features import labels
from microreserve.data.table import announce
from microreserve.data.transactions import Transactions
from microreserve.errors import MicroreserveWarning
from microreserve.reserving.forecast import Forecast
from microreserve.reserving.ladder import chain_ladder
from microreserve.reserving.model import ReserveModel
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import amounts

OURS = "microreserve"
_PATHS = 20_000
_PREFIXES = {"count": "", "amount": "amount_"}


@dataclass(frozen=True)
class Trial:
    """The model with these `settings`, its variants and Chain Ladder, at any valuation date."""

    settings: dict[str, Any]
    claims: Claims
    policies: Policies | None
    horizon: int
    by: list[str]
    grain: str
    level: float
    variants: bool
    transactions: Transactions | None = None

    cost: ClassVar[str] = "ibnr_amount"  # the figure that is scored as the amount

    def __call__(self, valuation: pd.Timestamp) -> tuple[Any, ...]:
        """The scores by period, in total and by segment, and the fitted model."""
        forecasts = self._forecasts(valuation)
        snapshot, cost = forecasts[OURS].snapshot, forecasts[OURS].unreported.costs is not None
        starts = snapshot.periods(snapshot.clock.months(self.grain))
        by = list(dict.fromkeys(map(snapshot.column, self.by)))
        came, known = self._realised(snapshot, starts, by, cost)
        means = {
            name: forecast.means(starts, by).rename(
                columns={"ibnr_count": "count", self.cost: "amount"}
            )
            for name, forecast in forecasts.items()
        }
        means |= self._ladders(forecasts[OURS], starts, by, "amount" in came)
        periods, scores, segments = [], [], []
        every = _beside(means[OURS], came, ["origin", *by], known).index
        for method, mean in means.items():
            cells = _beside(mean, came, ["origin", *by], known).reindex(every, fill_value=0)
            keys = {"valuation": valuation, "method": method}
            table = cells.groupby("origin").sum()
            score = keys | _score(table) | ({"amount_known": known} if "amount" in came else {})
            if method in forecasts:
                score |= self._ranges(forecasts[method], score, known)
            periods.append(pd.DataFrame(keys | {"origin": table.index}).join(table, "origin"))
            scores.append(score)
            for segment, rows in cells.groupby(by) if by else ():
                segments.append(keys | dict(zip(by, segment, strict=True)) | _score(rows))
        return (
            pd.concat(periods),
            pd.DataFrame(scores),
            pd.DataFrame(segments),
            forecasts[OURS].model,
        )

    def _forecasts(self, valuation: pd.Timestamp) -> dict[str, Forecast]:
        """Each variant's forecast. Its warnings are passed on, each once, with the date."""
        files = [x for x in (self.claims, self.policies, self.transactions) if x is not None]
        said, forecasts = {note for file in files for note in file.warnings}, {}

        def add(name: str, fitted: Callable[[], ReserveModel]) -> ReserveModel:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model, given = fitted(), (self.claims, valuation, self.policies)
                forecasts[name] = model.forecast(
                    *given, transactions=self.transactions, horizon=self.horizon, paths=_PATHS
                )
            for each in caught:
                if each.category is not MicroreserveWarning:
                    warnings.warn(each.message, stacklevel=2)
                elif (note := str(each.message)) not in said:
                    said.add(note)
                    announce([f"At {valuation:%Y-%m-%d}{f', {name}' * (name != OURS)}: {note}"])
            return model

        def refit(**changes: Any) -> ReserveModel:
            return ReserveModel(**self.settings | changes).fit(
                self.claims, valuation, self.policies, transactions=self.transactions
            )

        model = add(OURS, refit)
        if self.variants and len(model.features):
            add("without features", lambda: refit(features=()))
        if self.variants and model.intensity != "uniform":
            add("uniform intensity", lambda: copy.copy(model).set_params(intensity="uniform"))
        return forecasts

    def _ranges(self, forecast: Forecast, score: dict[str, Any], known: float) -> dict[str, float]:
        totals = forecast.totals(self.level)
        found: dict[str, float] = {}
        for name, prefix in _PREFIXES.items():
            if f"{prefix}realised" in score:
                key, share = (self.cost, known) if name == "amount" else ("ibnr_count", 1)
                paths, outcome = share * forecast.paths[key], score[f"{prefix}realised"]
                found |= {prefix + end: share * totals[f"{key}_{end}"] for end in ("low", "high")}
                found[f"{prefix}percentile"] = (paths < outcome).mean() + (
                    paths == outcome
                ).mean() / 2
        return found

    def _realised(
        self, snapshot: Snapshot, starts: pd.DatetimeIndex, by: list[str], cost: bool
    ) -> tuple[pd.DataFrame, float]:
        """The claims that came, and the share of them whose amount is known."""
        claims = self.claims
        report, accident = (snapshot.ticks(claims[x]) for x in ("report_date", "accident_date"))
        later = (report >= snapshot.span) & (report < snapshot.until(self.horizon))
        claims = claims[later & (accident < snapshot.span)]
        frame = claims.frame
        if self.policies is not None:
            claims, rows = match_policies(claims, self.policies) if len(claims) else (claims, [])
            frame = self.policies.frame.iloc[rows].reset_index(drop=True).assign(**claims.frame)
        came = cells_of(snapshot, starts, frame, by).assign(count=claims.counts)
        if not cost:
            return came, 0.0
        limits = amounts.limits(frame, amounts.limit_of(snapshot, self.settings["limit"]))
        paid = np.minimum(amounts.each(frame, claims.counts), limits) * claims.counts
        known = float(np.average(~np.isnan(paid), weights=claims.counts)) if len(claims) else 1.0
        return came.assign(amount=paid) if known else came, known

    def _ladders(
        self, forecast: Forecast, starts: pd.DatetimeIndex, by: list[str], cost: bool
    ) -> dict[str, pd.DataFrame]:
        snapshot = forecast.snapshot
        cells, values = cells_of(snapshot, starts, snapshot.frame, by), {"count": snapshot.counts}
        if cost:
            values["amount"] = amounts.filled(
                snapshot, amounts.limit_of(snapshot, self.settings["limit"])
            )
        splits = {"": None} | ({" by segment": snapshot.segments(by)[0]} if by else {})
        return {
            f"{grain}ly chain ladder{split}": cells.assign(
                **{
                    k: chain_ladder(snapshot, grain, self.horizon, segments, x)
                    for k, x in values.items()
                }
            )
            for split, segments in splits.items()
            for grain in snapshot.clock.grains
        }


def cells_of(
    snapshot: Snapshot, starts: pd.DatetimeIndex, frame: pd.DataFrame, by: list[str]
) -> pd.DataFrame:
    """Each claim's period and segment. An accident before any known is in the first period."""
    period = np.searchsorted(
        snapshot.edges(starts)[1:], snapshot.ticks(frame["accident_date"]), "right"
    )
    named = {name: labels(frame[name]).astype(str).to_numpy() for name in by}
    return pd.DataFrame({"origin": starts[period], **named})


def _beside(mean: pd.DataFrame, came: pd.DataFrame, keys: list[str], known: float) -> pd.DataFrame:
    """The forecast and outcome of each period and segment. The cost is for the `known` share."""
    columns = {}
    for name, prefix in _PREFIXES.items():
        if name in mean and name in came:
            share = known if name == "amount" else 1
            columns[f"{prefix}forecast"] = share * mean.groupby(keys)[name].sum()
            columns[f"{prefix}realised"] = came.groupby(keys)[name].sum()
    # A cell that one side lacks has no claims on that side.
    return pd.concat(columns, axis=1).fillna(0).astype({"realised": int}).sort_index()


def _score(periods: pd.DataFrame) -> dict[str, float]:
    """The totals, and the root mean square error of the periods (Buecher and Rosenstock, 20)."""
    score: dict[str, float] = {}
    for prefix in (x for x in _PREFIXES.values() if f"{x}forecast" in periods):
        forecast, realised = periods[f"{prefix}forecast"], periods[f"{prefix}realised"]
        score |= {f"{prefix}forecast": forecast.sum(), f"{prefix}realised": realised.sum()}
        score[f"{prefix}rmse"] = np.sqrt(np.mean((forecast - realised) ** 2))
    return score
