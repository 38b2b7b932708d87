"""One set of claims, as the unreported part and the reported part each need to see it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data import Claims
from microreserve.data.files.columns import matching
from microreserve.data.ledger import Ledger, read_both
from microreserve.data.transactions import Transactions, read_transactions
from microreserve.errors import InputError
from microreserve.reserving.provenance import Provenance
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import amounts

_MOVING = ("paid", "paid_to_date", "case_reserve", "incurred", "close", "close_date", "open")


def read(
    claims: Any, transactions: Any, policies: Any, like: Provenance | None = None
) -> tuple[Claims, Any, Transactions, pd.Timestamp]:
    """The claims, policies and transactions from any source, and the valuation that they suggest.

    The claims lose any `amount`, which may hold the future, and are put in the order of their
    numbers, so that the file's order affects nothing.
    """
    one_listing = claims is transactions
    moves = read_transactions(
        transactions, **like.options(transactions, "transactions") if like else {}
    )
    claims, policies = Provenance.read(claims, policies, like)
    if one_listing:
        claims = replace(claims, name=moves.name)
    claims, moves, last = read_both(claims, moves)
    frame = claims.frame.drop(columns="amount", errors="ignore")
    order = (
        frame.sort_values("claim_id", kind="stable").index if "claim_id" in frame else frame.index
    )
    frame = frame.loc[order].reset_index(drop=True)
    return replace(claims, frame=frame, lines=claims.lines[order]), policies, moves, last


def require_known_at_report(features: list[str], claims: Claims, moves: Transactions) -> None:
    """Refuse a feature that changes as a claim is settled: the fit would read the future in it."""
    named = [options.get(role) for options in (claims.options, moves.options) for role in _MOVING]
    for name in features:
        if matching([*_MOVING, "status", *filter(None, named)], name):
            raise InputError(
                f'"{name}" is not known when a claim is reported, so it cannot be a feature. '
                "Leave it out: the model reads each claim's history from the transactions."
            )


@dataclass(frozen=True)
class Book:
    """The `snapshot` and the `ledger` of one valuation.

    Row i of the snapshot is claim `place[i]` of the ledger.
    """

    snapshot: Snapshot
    ledger: Ledger
    place: np.ndarray

    @classmethod
    def of(cls, snapshot: Snapshot, moves: Transactions) -> Self:
        """The ledger's claims get the columns of their policies too."""
        ledger = Ledger.at(snapshot.claims, moves, snapshot.valuation)
        place = pd.Index(snapshot.claims.lines).get_indexer(pd.Index(snapshot.lines))
        extra = snapshot.frame.drop(columns=ledger.claims.columns, errors="ignore")
        claims = ledger.claims.join(extra.set_axis(place))
        return cls(snapshot, replace(ledger, claims=claims), place)

    def in_ledger_order(self, values: np.ndarray) -> np.ndarray:
        """Values of the snapshot's rows, by the ledger's claims."""
        return values[np.argsort(self.place)]

    def limits(self, limit: float | str | None) -> np.ndarray:
        """The most that each claim of the ledger can cost."""
        return amounts.limits(self.ledger.claims, amounts.limit_of(self.snapshot, limit))

    def at_ultimate(self, ultimates: np.ndarray, limit: float | str | None) -> Snapshot:
        """The snapshot with each claim's whole cost as its amount, which prices the unreported."""
        cost = ultimates.round(6).clip(0, self.limits(limit))[self.place]
        return replace(self.snapshot, frame=self.snapshot.frame.assign(amount=cost))
