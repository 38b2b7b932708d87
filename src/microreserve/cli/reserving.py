"""The options of a reserve model, which `reserve`, `backtest` and `demo` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from microreserve.cli.config import BaseConfig, Day, option
from microreserve.cli.sections import family_section, make_family, make_network, network_section
from microreserve.cli.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from microreserve.data import Claims, Policies, Transactions
    from microreserve.reserving import ReserveModel


class Reserving(BaseConfig):
    country: str | None = option(
        None, "--country", "CODE", "Whose public holidays hold reports back: US, GB, DE-BY ..."
    )
    limit: float | str | None = option(
        None,
        "--limit",
        "AMOUNT",
        "The most that a claim can cost: a number or a column.  [default: the policies' limit]",
        union_mode="left_to_right",
    )
    cover_ends: Day | None = option(
        None, "--cover-ends", "DATE", "The last day of cover, for a book in run-off."
    )
    fitter: Literal["auto", "em"] = option(
        "auto",
        "--fitter",
        "NAME",
        "em runs the papers' EM alone; auto polishes it by Newton's method.",
    )
    counts_only: bool = option(False, "--counts-only", "", "Leave the amounts aside.")
    no_network: bool = option(False, "--no-network", "", "One law of delay for all claims.")
    family: Settings = family_section("bdegp", options=True)
    severity: Settings = family_section("tg-lrmoe", key="severity")
    network: Settings = network_section()
    severity_network: Settings = Field({})  # with any key set, a network for the amounts
    frequency_network: Settings = Field({})  # with any key set, a network for the policies
    pooled_cost: bool = False
    reported_network: Settings = Field({})  # with any key set, networks for the two laws below
    settlement: str = "weibull"  # the family of an open claim's wait to its closing
    outstanding: str = "gamma"  # and of what is still to pay on it
    intensity: Literal["fitted", "uniform"] = "fitted"
    period: int = Field(365, ge=1)

    def model(self, features: Sequence[str]) -> ReserveModel:
        """The model with these settings, not yet fitted."""
        from microreserve.reserving import ReserveModel

        parts = ("severity", "frequency", "reported")
        sections = {f"{part}_network": getattr(self, f"{part}_network") for part in parts}
        networks: dict[str, Any] = {key: make_network(x, key) for key, x in sections.items() if x}
        plain = {
            "pooled_cost",
            "fitter",
            "settlement",
            "outstanding",
            "intensity",
            "period",
            "country",
            "limit",
            "cover_ends",
            "seed",
            "device",
        }
        return ReserveModel(
            list(features),
            family=make_family(self.family),
            severity=None if self.counts_only else make_family(self.severity, "severity"),
            network=None if self.no_network else make_network(self.network),
            **networks,
            **self.model_dump(include=plain),
        )

    def check(self) -> None:
        super().check()
        self.model(()).check_settings()


def covered(claims: Claims, policies: Policies | None) -> Claims:
    """The claims, with any that are outside their policy's cover set aside."""
    from microreserve.data import match_policies

    return claims if policies is None else match_policies(claims, policies)[0]


def row_counts(claims: Claims) -> dict[str, Any]:
    """What became of the rows of a file."""
    return {
        "rows_read": claims.rows_read,
        "rows_used": len(claims),
        "rows_set_aside": len(claims.rejected),
        "rows_merged": claims.rows_merged,
        "rows_before_since": claims.rows_before_since,
    }


def set_aside(moves: Transactions, unmatched: pd.DataFrame) -> pd.DataFrame:
    """The transactions that could not be read, and the `unmatched` ones, which fit no claim."""
    import pandas as pd

    unmatched = unmatched.astype(str).assign(line=unmatched["line"])
    return pd.concat([moves.rejected, unmatched]).sort_values("line", ignore_index=True)
