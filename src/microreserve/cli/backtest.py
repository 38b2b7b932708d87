"""The `backtest` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from microreserve.cli.config import Day, InputFile, argument, option
from microreserve.cli.ledger import ReadingLedger
from microreserve.cli.options import Distributing, Featuring, Ranging
from microreserve.cli.reserving import Reserving, covered, row_counts, set_aside

if TYPE_CHECKING:
    from microreserve.report import Run


class Config(Distributing, Reserving, Ranging, Featuring, ReadingLedger):
    """Refit at earlier dates, and score against what was reported later.

    The model and Chain Ladder see only the claims reported by each valuation date. model.ckpt is
    the fit at the last of them. With --transactions, the amounts scored are all that was paid.
    """

    outputs = ("report.html", "model.ckpt", "backtest.csv")

    claims: InputFile = argument("CLAIMS", "The claims, with those reported after the valuations.")
    valuations: tuple[Day, ...] = option(
        (), "--valuation", "DATE", "A date to refit at; repeatable.  [default: the last four years]"
    )
    horizon: int | None = option(
        None, "--horizon", "DAYS", "How far ahead to forecast.  [default: 365]", ge=1
    )
    grain: Literal["year", "quarter", "month"] = option(
        "year", "--grain", "PERIOD", "The accident periods that are scored: year, quarter or month."
    )
    by: tuple[str, ...] = option(
        (),
        "--by",
        "COL",
        "Score each segment of this column, with its own Chain Ladder; repeatable.",
    )
    no_variants: bool = option(
        False, "--no-variants", "", "Skip the fits without features and with uniform periods."
    )


def run(config: Config) -> Run:
    from microreserve.data.matching import match_claims
    from microreserve.report import Run, Text
    from microreserve.report import backtest as report
    from microreserve.reserving import backtest

    policies = config.read_policies()
    claims, moves = config.read_ledger(config.claims, {}, {})
    claims = covered(claims, policies)
    result = backtest(
        config.model(config.features),
        claims,
        config.valuations,
        policies,
        transactions=moves,
        variants=not config.no_variants,
        **config.model_dump(include={"horizon", "by", "grain", "level", "jobs", "scheduler"}),
    )
    methods = result.summary.set_index("method")
    rows = Text(f"{claims.rows_read:,} rows read, {len(claims.rejected):,} set aside.")
    paid = [] if moves is None else report.payments(result)
    tables = {"backtest": result.scores, "methods": result.summary, "periods": result.forecasts}
    if config.by:
        tables["segments"] = result.segments
    if moves is not None:
        unmatched = match_claims(claims, moves, moves["date"].max())[1]
        tables["rejected_transactions"] = set_aside(moves, unmatched)
    return Run(
        "Backtest",
        f"{claims.name}, {result.horizon} days ahead",
        summary={
            "valuations": result.scores["valuation"].unique().tolist(),
            "horizon": result.horizon,
            "level": result.level,
            "validation_loss": result.model.parts_["delay"].validation_loss,
            **methods.iloc[0].dropna(),
            "chain_ladder_rmse": methods["rmse"][report.best_ladder(result)],
            "methods": {name: scores.dropna().to_dict() for name, scores in methods.iterrows()},
            **row_counts(claims),
        },
        tables=tables,
        page=[*paid, *report.page(result), rows],
        terminal=[*paid, *report.overview(result), report.errors(result), rows],
        model=result.model,
        rejected=claims.rejected,
    )
