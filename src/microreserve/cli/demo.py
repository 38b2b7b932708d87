"""The `demo` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

from microreserve.cli.config import option
from microreserve.cli.options import Featuring, Forecasting
from microreserve.cli.reserve import results
from microreserve.cli.reserving import Reserving
from microreserve.cli.simulate import Simulating

if TYPE_CHECKING:
    from microreserve.report import Run


class Config(Reserving, Forecasting, Featuring, Simulating):
    """Simulate a portfolio, reserve it, and compare with Chain Ladder and the truth.

    By default the book grows sixfold while it moves to online sales, whose claims come in sooner.
    """

    outputs = ("report.html", "model.ckpt", "reserve.csv", "reserve.xlsx")

    scenario: str = option("growth", "--scenario", "NAME", "A scenario of the simulate command.")
    features: tuple[str, ...] = option(
        ("channel", "region", "car", "driver_age", "claim_type"),
        "--feature",
        "COL",
        "A column for the model to use; repeatable.  [default: all five]",
    )


def run(config: Config) -> Run:
    from dataclasses import replace

    import numpy as np
    import pandas as pd

    from microreserve.data import read_claims
    from microreserve.progress import progress
    from microreserve.report import Heading, Table
    from microreserve.reserving.ladder import chain_ladder

    portfolio = config.portfolio()
    valuation = pd.Timestamp(config.valuation or portfolio.valuation)
    claims = read_claims(portfolio.claims[portfolio.claims["report_date"] <= valuation])
    claims = replace(claims, name=f"The simulated {config.scenario} portfolio")
    with progress("Fitting"):
        model = config.model(config.features).fit(claims, valuation)
    with progress("Forecasting"):
        forecast = model.forecast(claims, valuation, horizon=config.horizon)
        result = results(model, forecast, claims, config)

    snapshot, truth = forecast.snapshot, portfolio.expected(valuation, config.horizon)
    edges = snapshot.edges(snapshot.periods(12))

    def yearly(ticks: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(edges[1:], ticks, "right"), counts, len(edges) - 1)

    true = yearly(snapshot.ticks(truth["accident_date"]), truth["ibnr_count"].to_numpy())
    means = {
        "The true model": true,
        "microreserve": forecast.unreported.by_period(edges)["count"],
        "Chain Ladder": yearly(snapshot.accident, chain_ladder(snapshot, "year", config.horizon)),
    }
    errors = [float(np.sqrt(np.mean((x - true) ** 2 + true))) for x in means.values()]
    table = pd.DataFrame(
        {"Method": list(means), "Unreported": [x.sum() for x in means.values()], "RMSE": errors}
    )
    if "ibnr_amount" in result.summary:
        costs = [result.summary[key] for key in ("ibnr_amount", "chain_ladder_amount")]
        table["Cost"] = [truth["ibnr_amount"].sum(), *costs]
    caption = "The RMSE is the expected error of an accident year's count, chance included."
    comparison = Table(table, caption)
    result.model, result.tables["comparison"] = model, table.rename(columns=str.lower)
    result.summary |= dict(zip(("true_rmse", "rmse", "chain_ladder_rmse"), errors, strict=True))
    result.summary |= {f"true_{key}": truth[key].sum() for key in ("ibnr_count", "ibnr_amount")}
    result.page = [*result.page[:2], Heading("Against the truth"), comparison, *result.page[2:]]
    result.terminal = [*result.terminal, comparison]
    return result
