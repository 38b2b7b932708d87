"""The `demo` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

from microreserve.cli.config import option
from microreserve.cli.options import Featuring, Forecasting
from microreserve.cli.reserving import Reserving
from microreserve.cli.simulate import Simulating
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.report import Run, Table
    from microreserve.reserving import Forecast
    from microreserve.simulation import Portfolio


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

    import pandas as pd

    from microreserve.cli.results import results
    from microreserve.data import read_claims
    from microreserve.data.table import announce
    from microreserve.progress import progress
    from microreserve.report import Heading

    portfolio = config.portfolio()
    valuation = pd.Timestamp(config.valuation or portfolio.valuation)
    claims = read_claims(portfolio.claims[portfolio.claims["report_date"] <= valuation])
    claims = replace(claims, name=f"The simulated {config.scenario} portfolio")

    def reserved(moves: pd.DataFrame | None) -> Forecast:
        with progress("Fitting"):
            model = config.model(config.features).fit(claims, valuation, transactions=moves)
            return model.forecast(claims, valuation, transactions=moves, horizon=config.horizon)

    known = portfolio.transactions[portfolio.transactions["date"] <= valuation]
    try:
        forecast = reserved(None if config.counts_only else known)
    except InputError as error:  # a small or short book may still do for the unreported claims
        forecast = reserved(None)
        announce([f"Only the unreported claims are shown. {error}"])
    with progress("Forecasting"):
        result = results(forecast, claims, config)
    compared = [_unreported(result, forecast, portfolio)]
    if "reserve" in result.summary:
        compared.insert(0, _payments(result, forecast, portfolio))
    result.model = forecast.model
    result.page = [*result.page[:2], Heading("Against the truth"), *compared, *result.page[2:]]
    result.terminal = [*result.terminal, *compared]
    return result


def _payments(result: Run, forecast: Forecast, portfolio: Portfolio) -> Table:
    """Each reserve beside what was paid later."""
    import pandas as pd

    from microreserve.report import Table

    table, valuation = result.tables["reserve"], forecast.valuation
    rows = portfolio.transactions.merge(portfolio.claims[["claim_id", "accident_date"]])
    days = (rows["date"] - valuation).dt.days
    later = rows[
        days.between(1, forecast.horizon or days.max()) & (rows["accident_date"] <= valuation)
    ]
    names = {
        "reserve": "microreserve",
        "chain_ladder_paid": "Paid Chain Ladder",
        "chain_ladder_incurred": "Incurred Chain Ladder",
    }
    reserves = table.groupby("origin").sum(numeric_only=True).filter(names).rename(columns=names)
    period = (reserves.index.searchsorted(later["accident_date"], "right") - 1).clip(0)
    paid = later["paid"].groupby(reserves.index[period]).sum().reindex(reserves.index, fill_value=0)
    reserves.insert(0, "What was paid later", paid)
    errors = reserves.sub(paid, axis=0).abs().sum() / paid.sum()
    result.summary["later_paid"] = paid.sum()
    frame = pd.DataFrame({"Reserve": reserves.sum(), "Error": errors}).rename_axis("Method")
    caption = "The error is the sum of the accident periods' absolute errors, over what was paid."
    return Table(frame, caption, {"Error": "{:.1%}"})


def _unreported(result: Run, forecast: Forecast, portfolio: Portfolio) -> Table:
    """The unreported claims beside the true model's."""
    import numpy as np
    import pandas as pd

    from microreserve.report import Table
    from microreserve.reserving.ladder import chain_ladder

    valuation, horizon = forecast.valuation, forecast.horizon
    snapshot, truth = forecast.snapshot, portfolio.expected(valuation, horizon)
    edges = snapshot.edges(snapshot.periods(12))

    def yearly(ticks: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(edges[1:], ticks, "right"), counts, len(edges) - 1)

    true = yearly(snapshot.ticks(truth["accident_date"]), truth["ibnr_count"].to_numpy())
    means = {
        "The true model": true,
        "microreserve": forecast.unreported.by_period(edges)["count"],
        "Chain Ladder": yearly(snapshot.accident, chain_ladder(snapshot, "year", horizon)),
    }
    errors = [float(np.sqrt(np.mean((x - true) ** 2 + true))) for x in means.values()]
    table = pd.DataFrame(
        {"Method": list(means), "Unreported": [x.sum() for x in means.values()], "RMSE": errors}
    )
    if "reserve" in result.summary:  # the ledger has no final amounts, but the simulator has
        final = portfolio.claims.astype({"claim_id": str}).set_index("claim_id")["amount"]
        amounts = snapshot.frame["claim_id"].map(final).to_numpy()
        ladder = chain_ladder(snapshot, "year", horizon, None, amounts)
        result.summary["chain_ladder_amount"] = ladder.sum()
    if "ibnr_amount" in result.summary and not (horizon and "reserve" in result.summary):
        costs = [result.summary[key] for key in ("ibnr_amount", "chain_ladder_amount")]
        table["Cost"] = [truth["ibnr_amount"].sum(), *costs]
    caption = "The RMSE is the expected error of an accident year's count, chance included."
    result.tables["comparison"] = table.rename(columns=str.lower)
    result.summary |= dict(zip(("true_rmse", "rmse", "chain_ladder_rmse"), errors, strict=True))
    result.summary |= {f"true_{key}": truth[key].sum() for key in ("ibnr_count", "ibnr_amount")}
    return Table(table, caption)
