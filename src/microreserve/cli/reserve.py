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

PREDICTS = {"reserve": (*Forecasting.model_fields, *ReadingClaims.model_fields, "cover_ends")}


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
    from microreserve.reserving.snapshot import Snapshot

    fitted = model.provenance_
    claims = config.read_claims(config.data, **fitted.options(config.data))
    policies = config.read_policies(**fitted.options(config.policies, "policies"))
    claims = covered(claims, policies)
    model.set_params(**config.model_dump(include={"seed", "cover_ends"} & config.model_fields_set))
    valuation = config.valuation or Snapshot.of(claims).valuation
    forecast = model.forecast(claims, valuation, policies, horizon=config.horizon)
    result = results(model, forecast, claims, config)
    result.warnings += [f"From the fit: {note}" for note in model.warnings_]
    return result


def check_view(config: Forecasting, claims: Claims, policies: Policies | None, paths: int) -> None:
    """Refuse before the fit a table that could not be made after it."""
    from microreserve.data.limits import check
    from microreserve.reserving.snapshot import Snapshot

    check("paths", paths)
    snapshot = Snapshot.of(claims, config.valuation, policies)
    snapshot.until(config.horizon)
    snapshot.layout(config.by, config.grain, config.year_end)


def results(model: ReserveModel, forecast: Forecast, claims: Claims, view: Forecasting) -> Run:
    """The tables, the summary and the page of a forecast."""
    from microreserve.report import Run, reserve

    snapshot, checks, delay = forecast.snapshot, forecast.diagnostics(), model.parts_["delay"]
    tables: dict[str, Any] = {
        "reserve": forecast.table(view.by, view.grain, view.year_end, view.level),
        "risk": forecast.risk(sorted({0.5, 0.75, 0.9, 0.95, 0.99, 0.995, view.level})),
        "run_off": forecast.run_off(view.grain, view.year_end),
        "chain_ladder": forecast.chain_ladder(view.by),
        "profile": forecast.profile(),
        "difference": forecast.difference(),
        "delay_fit": checks["delays"],
        "replays": checks.get("replays", ()),
        "frequency": model.frequency_,
        "training": model.training_,
    }
    if snapshot.policies is not None:
        tables["rejected_policies"] = snapshot.policies.rejected
    tables = {name: table for name, table in tables.items() if len(table)}
    summary: dict[str, Any] = {
        "valuation": forecast.valuation,
        "horizon": forecast.horizon,
        **view.model_dump(include={"level", "grain", "year_end"}),
        "by": list(dict.fromkeys(map(snapshot.column, view.by))),
        **forecast.totals(view.level),
        **tables["reserve"].filter(regex="^chain_ladder_(count|amount)$").sum(),
        "features": list(model.features),
        "family": model.family_.state(),
        "network_used": delay.body_name == "network",
        "validation_loss": delay.validation_loss,
        "fitter": model.fitter,
        "em_steps": delay.estimate.em_steps,
        "em_log_likelihood": delay.estimate.em_log_likelihood,
        "network_gain": model.gain_,
        "first_accident": snapshot.frame["accident_date"].min(),
        **row_counts(claims),
        "rows_after_valuation": len(claims) - len(snapshot),
    }
    summary |= tables["risk"].set_index("level").loc[view.level].to_dict()
    return Run(
        "Claims incurred but not reported",
        f"{claims.name}, valued at {forecast.valuation:%d %B %Y}",
        summary,
        tables,
        reserve.page(forecast, tables | checks, summary, claims.rejected),
        [
            reserve.valued(forecast),
            reserve.headline(summary, tables),
            reserve.by_period(tables, summary, brief=True),
        ],
        rejected=claims.rejected,
        workbook="reserve",
        warnings=list(forecast.warnings),
    )
