"""Read claims and transactions together, and find the claim of each transaction."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.balances import evaluations
from microreserve.data.claims import Claims
from microreserve.data.files.columns import counted, quoted
from microreserve.data.files.resolution import precedes
from microreserve.data.records import Sieve
from microreserve.data.table import announce
from microreserve.data.transactions import Transactions
from microreserve.errors import InputError, setting

_DAY = pd.Timedelta(days=1)
_SAME_EXPORT = pd.Timedelta(days=31)  # transactions end within this of the last report


def last_known(claims: Claims, moves: Transactions) -> pd.Timestamp:
    """The valuation that the files suggest: the last report, or the transactions just after it."""
    report, dates = claims["report_date"].max(), moves["date"]
    runs = evaluations(dates.to_numpy())
    if runs is not None and (moves.balances or runs[-1] >= report):
        return pd.Timestamp(runs[min(np.searchsorted(runs, report), len(runs) - 1)])
    return dates.max() if report < dates.max() <= report + _SAME_EXPORT else report


def as_listed(claims: Claims, moves: Transactions) -> Claims:
    """The claims of a loss run, each reported no earlier than the day after a run that lacks it.

    Otherwise an earlier valuation would know of claims that only a later run brought.
    """
    runs = evaluations(moves["date"].to_numpy())
    if runs is None or not moves.balances or "claim_id" not in claims:
        return claims
    first = claims["claim_id"].map(moves.frame.groupby("claim_id")["date"].min())
    earlier = np.searchsorted(runs, first.fillna(runs[0])) - 1
    late = (earlier >= 0) & (claims["report_date"] <= runs[earlier])
    if not late.any():
        return claims
    note = (
        f"{counted(int(late.sum()), 'claim')}, such as {quoted(claims['claim_id'][late.idxmax()])}:"
        " missing from a loss run after their report, and taken as reported on the day after it."
    )
    announce([note])
    reported = claims["report_date"].mask(late, runs[earlier] + _DAY)
    frame = claims.frame.assign(report_date=reported)
    return replace(claims, frame=frame, warnings=[*claims.warnings, note])


def match_claims(
    claims: Claims, moves: Transactions, valuation: pd.Timestamp
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the claims reported by the valuation, each with its `claim`'s place among those.

    The second table has the rows that are set aside, with their line and the reason.
    """
    if not len(moves):
        raise InputError(f"{moves.name} has no row up to {valuation:%Y-%m-%d}.")
    claims = claims[claims["report_date"] <= valuation]
    rows, claim = moves.frame, _places(claims, moves["claim_id"])
    days, accidents = (
        dates.to_numpy().astype("M8[D]") for dates in (rows["date"], claims["accident_date"])
    )
    sieve = Sieve(len(rows), lambda row: f"{moves.name}, line {moves.lines[row]}")
    if claims.rows_before_since:  # the claims left out on request take their rows with them
        sieve.considered = claim >= 0
    sieve.add(
        claim < 0,
        lambda row: (
            f"{claims.name} has no usable claim {quoted(rows['claim_id'][row])} that was reported "
            f"by {valuation:%Y-%m-%d}"
        ),
        "Check that both files hold the same claims, and spell them alike.",
    )
    coarse = moves.resolution["date"], claims.resolution["accident_date"]
    sieve.add(
        precedes(days, accidents[claim], *coarse),
        lambda row: f"the date ({days[row]}) is before the accident ({accidents[claim[row]]})",
        f"Check {setting('date')}, and any {setting('date_format')}.",
    )
    notes: list[str] = []
    reasons = sieve.settle(moves.options["strict"], notes)
    if not sieve.kept.any():
        raise InputError(f"No row of {moves.name} belongs to a claim of {claims.name}.")
    lost = rows["paid"][sieve.bad].sum()
    announce(f"{note} They hold payments of {lost:,.2f}." for note in notes)
    if not sieve.considered.all():
        announce(
            [
                f"{counted(int((~sieve.considered).sum()), 'row')} of {moves.name}, with payments "
                f"of {rows['paid'][~sieve.considered].sum():,.2f}, belong to none of the claims "
                "used, and are left out with the earlier claims."
            ]
        )
    why: dict[str, Any] = {"line": moves.lines[sieve.bad], "reason": pd.Series(reasons, dtype=str)}
    set_aside = pd.DataFrame(why).join(rows[sieve.bad].reset_index(drop=True))
    return rows.assign(claim=claim)[sieve.kept].reset_index(drop=True), set_aside


def _places(claims: Claims, ids: pd.Series) -> np.ndarray:
    """The row of each identifier's claim, or -1."""
    if not len(claims):
        raise InputError(f"{claims.name} has no claim that was reported by the valuation date.")
    if "claim_id" not in claims:
        raise InputError(
            f'{claims.name} has no column "claim_id" by which to find its transactions. Name the '
            f"column with {setting('claim_id')}."
        )
    if (claims.counts != 1).any():
        raise InputError(f"Transactions need a row for each claim: leave out {setting('count')}.")
    own = claims["claim_id"].dropna()
    if not own.is_unique:
        raise InputError(
            f"{claims.name} gives {quoted(own[own.duplicated()].iloc[0])} to several claims, so "
            "their transactions cannot be told apart. Give each claim a number of its own."
        )
    codes, names = pd.factorize(ids)
    place = pd.Series(own.index, own).reindex(names)
    if place.isna().any():  # a spreadsheet may have dropped leading zeros from one of the files
        bare = own.str.lstrip("0").drop_duplicates(keep=False)
        bare = bare[~bare.index.isin(place)]
        second = pd.Series(bare.index, bare).reindex(names.str.lstrip("0"))
        place = place.where(place.notna(), second.to_numpy())
    return place.fillna(-1).to_numpy(int)[codes]
