"""The `reserve` command, and `predict` for its models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import Field

from microreserve.cli.config import InputFile, argument
from microreserve.cli.options import Featuring, Forecasting, ReadingClaims
from microreserve.cli.reserving import Reserving, covered, row_counts

if TYPE_CHECKING:
    from microreserve.cli.predict import Config as Predicting
    from microreserve.data import Claims, Policies
    from microreserve.report import Run
    from microreserve.reserving import Forecast, ReserveModel

PREDICTS = {"reserve": (*Forecasting.model_fields, *ReadingClaims.model_fields)}


class Config(Reserving, Forecasting, Featuring, ReadingClaims):
    """Forecast the number and cost of the claims not yet reported.

    CLAIMS has one row for each claim, with an accident date and a report date. Open report.html
    in the results, or reserve.xlsx.
    """

    outputs = ("report.html", "model.ckpt", "reserve.csv", "reserve.xlsx")

    claims: InputFile = argument("CLAIMS", "The claims: CSV, Excel or Parquet.")
    paths: int = Field(50_000, ge=1000)


def run(config: Config) -> Run:
    from microreserve.progress import progress

    policies = config.read_policies()
    claims = covered(config.read_claims(config.claims), policies)
    check_view(config, claims, policies, config.paths)
    with progress("Fitting"):
        model = config.model(config.features).fit(claims, config.valuation, policies)
    with progress("Forecasting"):
        forecast = model.forecast(
            claims, model.valuation_, policies, horizon=config.horizon, paths=config.paths
        )
        result = results(model, forecast, claims, config)
    result.model = model
    return result


def predict(model: ReserveModel, config: Predicting) -> Run:
    from microreserve.reserving.history import History

    origin = model._origin
    claims = config.read_claims(config.data, **origin.options(config.data))
    policies = config.read_policies(**origin.options(config.policies, "policies"))
    claims = covered(claims, policies)
    if "seed" in config.model_fields_set:
        model.set_params(seed=config.seed)
    valuation = config.valuation or History.of(claims).valuation
    forecast = model.forecast(claims, valuation, policies, horizon=config.horizon)
    result = results(model, forecast, claims, config)
    result.warnings += [f"From the fit: {note}" for note in model.warnings_]
    return result


def check_view(config: Forecasting, claims: Claims, policies: Policies | None, paths: int) -> None:
    """Refuse before the fit a table that could not be made after it."""
    from microreserve.data.limits import check
    from microreserve.reserving.history import History

    check("paths", paths)
    history = History.of(claims, config.valuation, policies)
    history.until(config.horizon)
    history.layout(config.by, config.grain, config.year_end)


def results(model: ReserveModel, forecast: Forecast, claims: Claims, view: Forecasting) -> Run:
    """The tables, the summary and the page of a forecast."""
    from microreserve.report import Run, reserve
    from microreserve.reserving.diagnostics import delay_fit

    history = forecast._history
    tables = {
        "reserve": forecast.table(view.by, view.grain, view.year_end, view.level),
        "risk": forecast.risk(sorted({0.5, 0.75, 0.9, 0.95, 0.99, 0.995, view.level})),
        "run_off": forecast.run_off(view.grain, view.year_end),
        "chain_ladder": forecast.chain_ladder(view.by),
        "profile": forecast.profile(),
        "delay_fit": delay_fit(forecast._outlook),
        "frequency": model.frequency_,
        "training": model.training_,
    }
    if history.policies is not None:
        tables["rejected_policies"] = history.policies.rejected
    tables = {name: table for name, table in tables.items() if len(table)}
    summary: dict[str, Any] = {
        "valuation": forecast.valuation,
        "horizon": forecast.horizon,
        **view.model_dump(include={"level", "grain", "year_end"}),
        "by": list(dict.fromkeys(map(history.column, view.by))),
        **forecast.totals(view.level),
        **tables["reserve"].filter(regex="^chain_ladder_(count|amount)$").sum(),
        "features": list(model.features),
        "family": model.family_.state(),
        "network_used": model._delay.network is not None,
        "network_gain": model.gain_,
        "first_accident": history.frame["accident_date"].min(),
        **row_counts(claims),
        "rows_after_valuation": len(claims) - len(history),
    }
    summary |= tables["risk"].set_index("level").loc[view.level].to_dict()
    return Run(
        "Claims incurred but not reported",
        f"{claims.name}, valued at {forecast.valuation:%d %B %Y}",
        summary,
        tables,
        reserve.page(model, forecast, tables, summary, claims.rejected),
        [
            reserve.valued(forecast),
            reserve.headline(summary, tables),
            reserve.by_period(tables, summary, brief=True),
        ],
        rejected=claims.rejected,
        workbook="reserve",
        warnings=list(forecast.warnings),
    )
