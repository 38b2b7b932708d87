"""The tables, the summary and the page of a forecast."""

from typing import Any

import pandas as pd

from microreserve.cli.options import Forecasting
from microreserve.cli.reserving import row_counts, set_aside
from microreserve.data import Claims
from microreserve.report import Run, reserve, whole
from microreserve.report.glossary import meaning
from microreserve.reserving import Forecast
from microreserve.reserving.movement import Booked, Movement, booked_claims
from microreserve.reserving.whole.forecast import WholeForecast

MOST_ON_A_SHEET = 20_000  # claims; a longer list is written as CSV alone


def results(
    forecast: Forecast, claims: Claims, view: Forecasting, booked: Booked | None = None
) -> Run:
    """All that a forecast leaves behind; with the `booked` close before it, the movement too."""
    tables = _tables(forecast, view)
    summary = _summary(forecast, claims, view, tables)
    run = Run(
        "Claims incurred but not reported",
        f"{claims.name}, valued at {forecast.valuation:%d %B %Y}",
        summary,
        tables,
        rejected=claims.rejected,
        workbook="reserve",
        warnings=list(forecast.warnings),
        totals={"reserve": {key: x for key, x in summary.items() if key not in summary["by"]}},
        meaning=meaning,
    )
    if not isinstance(forecast, WholeForecast):
        run.page = reserve.page(forecast, tables | forecast.diagnostics(), summary, claims.rejected)
        run.terminal = [
            reserve.valued(forecast),
            reserve.headline(summary, tables),
            reserve.by_period(tables, summary, brief=True),
        ]
        return run
    _add_whole(run, forecast, view)
    if booked is not None:
        _add_movement(
            run, Movement(forecast, booked, view.by, view.grain, view.year_end), view.level
        )
    run.title, run.terminal = "Claims reserve", whole.terminal(run.tables, summary)
    run.page = whole.page(forecast, forecast.diagnostics() | run.tables, summary, claims.rejected)
    for name in ("open_claims", "claim_movements", "restated_claims"):
        if len(run.tables.get(name, ())) > MOST_ON_A_SHEET:
            run.listings[name] = run.tables.pop(name)
    return run


def _tables(forecast: Forecast, view: Forecasting) -> dict[str, pd.DataFrame]:
    checks, policies = forecast.diagnostics(), forecast.snapshot.policies
    tables: dict[str, Any] = {
        "reserve": forecast.table(view.by, view.grain, view.year_end, view.level),
        "risk": forecast.risk(sorted({0.5, 0.75, 0.9, 0.95, 0.99, 0.995, view.level})),
        "sensitivities": forecast.sensitivities(),
        "run_off": forecast.run_off(view.grain, view.year_end),
        "chain_ladder": forecast.chain_ladder(view.by),
        "profile": forecast.profile(),
        "difference": forecast.difference(),
        "delay_fit": checks["delays"],
        "replays": checks.get("replays", ()),
        "frequency": forecast.model.frequency_,
        "training": forecast.model.training_,
        "rejected_policies": () if policies is None else policies.rejected,
    }
    return {name: table for name, table in tables.items() if len(table)}


def _summary(
    forecast: Forecast, claims: Claims, view: Forecasting, tables: dict[str, pd.DataFrame]
) -> dict[str, Any]:
    model, snapshot, delay = forecast.model, forecast.snapshot, forecast.model.parts_["delay"]
    return {
        "valuation": forecast.valuation,
        "horizon": forecast.horizon,
        **view.model_dump(include={"level", "grain", "year_end"}),
        "by": list(dict.fromkeys(map(snapshot.column, view.by))),
        **forecast.totals(view.level),
        **tables["reserve"].filter(regex="^chain_ladder_(count|amount|paid|incurred)$").sum(),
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
        **tables["risk"].set_index("level").loc[view.level].to_dict(),
    }


def _add_whole(run: Run, forecast: WholeForecast, view: Forecasting) -> None:
    moves = forecast.inputs[2]
    flows, opened = forecast.cash_flows(view.grain, view.year_end), forecast.open_claims(view.level)
    rejected = set_aside(moves, forecast.ledger.set_aside)
    first = {"reserve": run.tables["reserve"], "cash_flows": flows, "open_claims": opened}
    run.tables = first | run.tables | {"trends": forecast.calendar()}
    run.tables["rejected_transactions"] = rejected
    run.listings["reported_claims"] = booked_claims(forecast)
    run.summary["transactions"] = {
        "rows_read": moves.rows_read,
        "rows_set_aside": len(rejected),
        "rows_after_valuation": (moves["date"] > forecast.valuation).sum(),
    }
    asked = {
        "discount": forecast.discount and str(forecast.discount),
        "retention": forecast.retention,
    }
    run.summary |= {key: value for key, value in asked.items() if value}
    run.totals |= {
        "cash_flows": flows.sum(numeric_only=True).to_dict(),
        "open_claims": opened.filter(["paid", "case_reserve", "rbns_amount"]).sum().to_dict(),
    }


def _add_movement(run: Run, movement: Movement, level: float) -> None:
    table = movement.table()
    others = {
        "actual_vs_expected": movement.actual_vs_expected(level),
        "claim_movements": movement.claims(),
        "restated_claims": movement.restated,
    }
    tables = {"reserve": run.tables["reserve"], "movement": table}
    run.tables = tables | {name: each for name, each in others.items() if len(each)} | run.tables
    run.summary["previous_valuation"] = movement.booked.valuation
    run.summary["movement"] = run.totals["movement"] = table.sum(numeric_only=True).to_dict()
