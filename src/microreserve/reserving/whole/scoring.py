"""One date of a backtest with transactions: the amount is all that was paid in the horizon."""

from typing import Any

import numpy as np
import pandas as pd

from microreserve.data import match_policies
from microreserve.data.balances import evaluations
from microreserve.data.calendar import DAY, MONTHS
from microreserve.data.matching import match_claims
from microreserve.data.transactions import Transactions
from microreserve.errors import InputError, setting
from microreserve.reserving import ledger_ladder
from microreserve.reserving.scoring import Trial, cells_of
from microreserve.reserving.snapshot import Snapshot

_SLACK = 14 * DAY  # the last days of a thin file may well have no transaction


def scorable_dates(
    moves: Transactions, dates: list[pd.Timestamp], horizon: int, chosen: bool
) -> list[pd.Timestamp]:
    """The valuations, whose payments the file must show. Default ones move to a loss run's."""
    runs, end = evaluations(moves["date"].to_numpy()), moves["date"].max()
    if runs is not None and not chosen:
        usable = pd.DatetimeIndex(runs)[runs + horizon * DAY <= end + _SLACK]
        dates = list(usable[max(2, len(usable) // 2) :][-len(dates) :]) or dates
    if dates[-1] + horizon * DAY > end + _SLACK:
        raise InputError(
            f"The transactions end on {end:%Y-%m-%d}, so the {horizon} days after "
            f"{dates[-1]:%Y-%m-%d} cannot be scored. Pass earlier "
            f"{setting('valuations', flag='--valuation')} dates or a shorter {setting('horizon')}."
        )
    for date in dates if runs is not None and moves.balances else ():
        last = _end(date, horizon)
        if not moves["date"].between(last - _SLACK, last).any():
            raise InputError(
                f"{moves.name} has no loss run {horizon} days after {date:%Y-%m-%d}, so it does "
                f"not show what was paid by then. Pass a {setting('horizon')} that ends on a run."
            )
    return dates


def _end(valuation: pd.Timestamp, horizon: int) -> pd.Timestamp:
    """The last day of the horizon; 365 days are a year, also one with a leap day."""
    if horizon % 365 == 0:
        return valuation + pd.DateOffset(years=horizon // 365)
    return valuation + horizon * DAY


class PaymentsTrial(Trial):
    """Counts are scored as without transactions, and amounts beside the paid Chain Ladder."""

    cost = "reserve"

    def _realised(
        self, snapshot: Snapshot, starts: pd.DatetimeIndex, by: list[str], cost: bool
    ) -> tuple[pd.DataFrame, float]:
        assert self.transactions is not None
        came, end = (
            super()._realised(snapshot, starts, by, False)[0],
            _end(snapshot.valuation, self.horizon),
        )
        claims = self.claims[(self.claims["report_date"] <= end).to_numpy()]
        rows = match_claims(claims, self.transactions[self.transactions["date"] <= end], end)[0]
        rows = rows[rows["date"] > snapshot.valuation]
        paid = pd.Series(np.bincount(rows["claim"], rows["paid"], len(claims)), claims.lines)
        claims = claims[snapshot.ticks(claims["accident_date"]) < snapshot.span]
        frame = claims.frame
        if self.policies is not None:
            claims, policy = match_policies(claims, self.policies)
            frame = self.policies.frame.iloc[policy].reset_index(drop=True).assign(**claims.frame)
        payments = cells_of(snapshot, starts, frame, by).assign(
            amount=paid[claims.lines].to_numpy()
        )
        return pd.concat([came.assign(amount=0.0), payments.assign(count=0)]), 1.0

    def _ladders(
        self, forecast: Any, starts: pd.DatetimeIndex, by: list[str], cost: bool
    ) -> dict[str, pd.DataFrame]:
        ladders, book = super()._ladders(forecast, starts, by, False), forecast.book
        segments = book.in_ledger_order(forecast.snapshot.segments(by)[0])
        for name, cells in ladders.items():
            grain, split = name.split("ly chain ladder")
            paid = ledger_ladder.chain_ladder(
                book.ledger, MONTHS[grain], self.horizon, segments if split else None
            )
            cells["amount"] = paid["chain_ladder_paid"].to_numpy()[book.place]
        return ladders
