"""A simulated portfolio as the input of a sweep's runs, and as the truth to score them on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from microreserve.cli.config import BaseConfig
from microreserve.cli.settings import Settings
from microreserve.report.folder import read_summary

_SUFFIXES = {None: "", 365: "_next_year"}  # of truth.csv's columns, for each horizon that it has


def input_key(schema: type[BaseConfig]) -> str | None:
    """The key under which a command takes the claims, if it does."""
    return next((key for key in ("claims", "table") if schema.holds(key, Path)), None)


def inputs(schema: type[BaseConfig], portfolio: Path, pass_on: Sequence[str]) -> Settings:
    """The portfolio's files, as settings of a command."""
    if input_key(schema) == "table":
        return {"table": str(_with_delays(portfolio))}
    names = [name for name in ("claims", *pass_on) if schema.holds(name, Path)]
    return {name: str(portfolio / f"{name}.csv") for name in names}


def _with_delays(portfolio: Path) -> Path:
    """The reported claims, with each one's delay and the longest at which it could be seen."""
    claims = pd.read_csv(portfolio / "claims.csv", dtype=str, keep_default_na=False)
    accident, report = (pd.to_datetime(claims[f"{name}_date"]) for name in ("accident", "report"))
    claims["delay"] = (report - accident).dt.days
    claims["log_delay"] = np.log1p(claims["delay"])
    claims["longest_delay"] = (
        pd.Timestamp(read_summary(portfolio)["valuation"]) - accident
    ).dt.days
    path = portfolio.with_suffix(".csv")
    claims.to_csv(path, index=False)
    return path


def against_truth(run: Path, summary: dict[str, Any], portfolio: Path) -> dict[str, float]:
    """The true figures beside a reserve's, and its errors; none if they are not of its date.

    An error is the root of the mean, over the accident periods, of the expected squared error of
    the count (Buecher and Rosenstock, eq. 20). A Poisson count adds its mean to that.
    """
    known = read_summary(portfolio)
    if summary["command"] != "reserve" or summary.get("valuation") != known["valuation"]:
        return {}
    if (suffix := _SUFFIXES.get(summary["horizon"])) is None:
        return {}
    table = pd.read_csv(run / "reserve.csv", parse_dates=["origin"])
    counts = table.groupby("origin")[["ibnr_count", "chain_ladder_count"]].sum()
    days = pd.read_csv(portfolio / "truth.csv", parse_dates=["accident_date"])
    period = (counts.index.searchsorted(days["accident_date"], "right") - 1).clip(0)
    true = np.bincount(period, days[f"ibnr_count{suffix}"], len(counts))

    def error(forecast: Any) -> float:
        return float(np.sqrt(np.mean((forecast - true) ** 2 + true)))

    figures = {name: known[name + suffix] for name in ("ibnr_count", "ibnr_amount")}
    if "reserve" in summary and not suffix:
        figures["reserve"] = known["later_paid"]
    return figures | {
        "rmse": error(counts["ibnr_count"]),
        "chain_ladder_rmse": error(counts["chain_ladder_count"]),
        "least_rmse": error(true),
    }
