"""The `simulate` command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from microreserve.cli.config import BaseConfig, argument, option

if TYPE_CHECKING:
    from microreserve.report import Run
    from microreserve.simulation import Portfolio


class Simulating(BaseConfig):
    """The keys that name a simulated portfolio."""

    scenario: str = argument(
        "SCENARIO",
        "baseline; exposure, intensity, occurrence or reporting with -drift or -shock; growth, "
        "faster-reporting, slower-reporting, recent-shock, seasonal, calendar, inflation, "
        "short-tail or long-tail; and for the whole reserve steady, faster-settlement, "
        "slower-settlement, changing-mix, stronger-reserves, steady-inflation or inflation-jump.",
        "baseline",
    )
    claims: int = option(20_000, "--claims", "N", "The expected number of claims.", ge=1)
    years: int = option(10, "--years", "N", "The length of the history.", ge=1)
    delays: Literal["bdegp", "mixed"] = option(
        "bdegp", "--delays", "LAW", "bdegp, or mixed for delays from none of our families."
    )
    amounts: Literal["lognormal", "mixed"] = option(
        "lognormal", "--amounts", "LAW", "lognormal, or mixed for zeros and larger slow claims."
    )

    def check(self) -> None:
        from microreserve.simulation.scenarios import scenario_name

        super().check()
        scenario_name(self.scenario)

    def portfolio(self) -> Portfolio:
        from microreserve.simulation import simulate

        settings = self.model_dump(include={"claims", "years", "seed", "delays", "amounts"})
        return simulate(self.scenario, **settings)


class Config(Simulating):
    """Write a simulated portfolio whose true reserve is known.

    claims.csv holds what is reported by the valuation date, and later_claims.csv the rest;
    all_claims.csv holds both, for backtests. The payments and case reserves are split likewise:
    transactions.csv, later_transactions.csv and all_transactions.csv. truth.csv has the true
    expected IBNR.
    """

    outputs = ("claims.csv", "policies.csv", "transactions.csv")


def run(config: Config) -> Run:
    from microreserve.report import Headline, Run, Stat, Table

    portfolio = config.portfolio()
    claims = portfolio.claims
    late = claims["report_date"] > portfolio.valuation
    closed = claims["close_date"].where(claims["close_date"] <= portfolio.valuation)
    transactions = portfolio.transactions
    to_come = transactions["date"] > portfolio.valuation
    paid_later = transactions["paid"][to_come].sum()
    truth = portfolio.expected().merge(
        portfolio.expected(horizon=365), on="accident_date", suffixes=("", "_next_year")
    )
    totals = truth.drop(columns="accident_date").sum()
    happened = {"later_count": late.sum(), "later_amount": claims["amount"][late].sum()}
    yearly = truth.groupby(truth["accident_date"].dt.year.rename("year"))[totals.index].sum()
    stats = [
        Stat("Policies", len(portfolio.policies)),
        Stat("Claims reported", (~late).sum(), f"by {portfolio.valuation:%Y-%m-%d}"),
        Stat("Claims reported later", late.sum(), f"{totals['ibnr_count']:,.1f} expected"),
        Stat("Paid later", paid_later, "on all claims"),
    ]
    return Run(
        f"Simulated portfolio: {config.scenario}",
        summary={
            "valuation": portfolio.valuation,
            "features": portfolio.features,
            "policies": len(portfolio.policies),
            "reported": (~late).sum(),
            **happened,
            "later_paid": paid_later,
            **totals,
        },
        tables={
            "claims": claims.assign(close_date=closed)[~late],
            "later_claims": claims[late],
            "all_claims": claims,
            "transactions": transactions[~to_come],
            "later_transactions": transactions[to_come],
            "all_transactions": transactions,
            "policies": portfolio.policies,
            "truth": truth,
        },
        terminal=[
            Headline(stats),
            Table(yearly[["ibnr_count", "ibnr_amount"]], "The true means, by accident year."),
        ],
    )
