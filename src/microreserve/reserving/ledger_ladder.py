"""The paid and the incurred Chain Ladder on a ledger: volume-weighted, with no tail."""

import numpy as np
import pandas as pd

from microreserve.data.calendar import DAY, YEAR, periods_back
from microreserve.data.ledger import Ledger
from microreserve.triangles.development import complete_square


def chain_ladder(
    ledger: Ledger, months: int = 12, horizon: int | None = None, segments: np.ndarray | None = None
) -> pd.DataFrame:
    """Each claim's share of the reserves `chain_ladder_paid` and `chain_ladder_incurred`.

    Periods of so many `months` are counted back from the valuation, and are no shorter than the
    gap between loss runs. Each of the claims' `segments` has its own factors. With a `horizon` in
    days there is the paid reserve alone, interpolated between periods.
    """
    claims, days = ledger.claims, ledger.transactions
    if ledger.evaluations is not None and len(ledger.evaluations) > 1:
        months = max(months, round(np.median(np.diff(ledger.evaluations) / DAY) / YEAR * 12))
    starts = periods_back(claims["accident_date"].min(), ledger.valuation, months)
    size, claim = len(starts), days["claim"].to_numpy()
    origin = starts.searchsorted(claims["accident_date"], "right") - 1
    age = (starts.searchsorted(days["date"], "right") - 1 - origin[claim]).clip(0)
    calendar = np.add.outer(np.arange(size), np.arange(size))
    first = 0 if ledger.since is None else starts.searchsorted(ledger.since, "right") - 1
    seen = (calendar >= first) & (calendar < size)
    steps = size if horizon is None else horizon / (YEAR / 12 * months)
    if abs(steps - round(steps)) * YEAR / 12 * months < 2:  # 365 days are a year
        steps = round(steps)

    segment = np.zeros(len(claims), int) if segments is None else segments
    cells = origin[claim] * size + age
    members = days.groupby(segment[claim]).indices

    def to_come(moves: pd.Series, held: pd.Series) -> pd.Series:
        growth = np.zeros((segment.max() + 1, size))
        for number, rows in members.items():
            triangle = np.bincount(cells[rows], moves.to_numpy()[rows], size**2).reshape(size, size)
            growth[number] = _growth(np.where(seen, triangle.cumsum(1).round(6), np.nan), steps)
        return held * growth[segment, origin]

    reserves = {"chain_ladder_paid": to_come(days["paid"], claims["paid"])}
    if ledger.has_case_reserves and horizon is None:
        held = claims["case_reserve"]
        change = days["case_reserve"] - days.groupby("claim")["case_reserve"].shift(fill_value=0)
        reserves["chain_ladder_incurred"] = held + to_come(
            days["paid"] + change, claims["paid"] + held
        )
    return pd.DataFrame(reserves)


def _growth(cumulative: np.ndarray, steps: float) -> np.ndarray:
    """By what share each origin's latest value grows in so many further periods."""
    square, ages = complete_square(cumulative), np.arange(len(cumulative))
    now = square[ages, ages[::-1]]
    then = [np.interp(age + steps, ages, row) for age, row in zip(ages[::-1], square, strict=True)]
    return np.divide(then - now, now, out=np.zeros(len(now)), where=now != 0)
