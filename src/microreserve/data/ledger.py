"""Claims and their transactions, as they were known on one date."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.balances import evaluations
from microreserve.data.claims import Claims, read_claims
from microreserve.data.files.columns import counted, quoted
from microreserve.data.files.dates import parse_date
from microreserve.data.matching import as_listed, last_known, match_claims
from microreserve.data.table import announce
from microreserve.data.transactions import Transactions, read_transactions
from microreserve.errors import InputError, setting

_WEEK, _QUARTER = pd.Timedelta(days=7), pd.Timedelta(days=92)


@dataclass(frozen=True, eq=False, repr=False)
class Ledger:
    """All that was known of the reported claims at the `valuation`, and nothing later.

    `claims` has a row for each, with its own columns but `amount`, and with `paid`, any
    `case_reserve`, `open`, and the `close_date` of its last closing (NaT while it is open).

    `transactions` has a row for each claim and day on which it was reported, moved or closed, in
    order: `claim` (its row in `claims`), `claim_id`, `date`, `paid`, and at the end of that day
    `paid_to_date`, any `case_reserve`, and `open`.
    """

    valuation: pd.Timestamp
    claims: pd.DataFrame
    transactions: pd.DataFrame
    knows_closings: bool  # with neither close dates nor case reserves, every claim counts as open
    evaluations: pd.DatetimeIndex | None  # of a loss run: balances hold on these dates alone
    since: pd.Timestamp | None  # the first loss run, which holds all earlier payments in one sum
    set_aside: pd.DataFrame  # the `line` and `reason` of each transaction that fits no claim

    @classmethod
    def at(cls, claims: Claims, transactions: Any, valuation: Any) -> Self:
        """The ledger of these claims and transactions at the end of a day."""
        valuation, moves = parse_date(valuation, "The valuation"), read_transactions(transactions)
        rows, set_aside = match_claims(claims, moves[moves["date"] <= valuation], valuation)
        known = claims.frame[claims["report_date"] <= valuation].reset_index(drop=True)
        known = known.drop(columns=["amount", "case_reserve"], errors="ignore")
        dates = evaluations(rows["date"].to_numpy())
        runs = None if dates is None else pd.DatetimeIndex(dates)
        # What was paid before the report counts from the report.
        rows["date"] = np.maximum(rows["date"], known["report_date"].to_numpy()[rows["claim"]])
        closings = _closings(known, rows, runs, valuation)
        days = _days(known, rows, closings)
        if len(closings):
            days["open"] = _open_by_dates(days, runs is not None and "close_date" in rows)
        elif "case_reserve" in days:
            days["open"] = (days["case_reserve"] != 0) | ~days["seen"]
        else:
            days["open"] = True
        knows = bool(len(closings)) or "case_reserve" in days
        days = days.drop(columns=["seen", "closes", "dated"])
        since = runs[0] if moves.balances and runs is not None else None
        ledger = cls(valuation, known, days, knows, runs, since, set_aside).as_at(valuation)
        announce(_review(ledger, rows, moves))
        return ledger

    @property
    def has_case_reserves(self) -> bool:
        return "case_reserve" in self.transactions

    def as_at(self, date: pd.Timestamp) -> Self:
        """The same ledger at the end of an earlier day."""
        reported = (self.claims["report_date"] <= date).to_numpy()
        days = self.transactions[self.transactions["date"] <= date].reset_index(drop=True)
        days["claim"] = (reported.cumsum() - 1)[days["claim"]]
        latest = days.drop_duplicates("claim", keep="last").set_index("claim")
        state = latest.filter(["paid_to_date", "case_reserve", "open"])
        closes = ~days["open"] & days.groupby("claim")["open"].shift(fill_value=True)
        closed = days[closes].groupby("claim")["date"].last().reindex(state.index)
        state = state.assign(close_date=closed.mask(state["open"]))
        claims = self.claims[reported].reset_index(drop=True)
        claims = claims.assign(**state.rename(columns={"paid_to_date": "paid"}))
        runs = None if self.evaluations is None else self.evaluations[self.evaluations <= date]
        return replace(self, valuation=date, claims=claims, transactions=days, evaluations=runs)

    def __repr__(self) -> str:
        return (
            f"<Ledger at {self.valuation:%Y-%m-%d}: {counted(len(self.claims), 'claim')}, "
            f"{self.claims['open'].sum():,} open, {self.claims['paid'].sum():,.2f} paid>"
        )


def read_both(
    claims: Any, transactions: Any, valuation: Any = None
) -> tuple[Claims, Transactions, pd.Timestamp]:
    """Claims and transactions from any source, even the same one, and the valuation date."""
    moves = read_transactions(transactions)
    one_listing = claims is transactions
    claims = read_claims(claims)
    if one_listing or claims.name == moves.name != "DataFrame":
        claims = as_listed(claims, moves)
    if valuation is None:
        valuation = last_known(claims, moves)
    return claims, moves, parse_date(valuation, "The valuation")


def _closings(
    claims: pd.DataFrame, rows: pd.DataFrame, runs: pd.DatetimeIndex | None, valuation: pd.Timestamp
) -> pd.DataFrame:
    """The `claim` and `date` of each closing that a close date gives.

    Each run of a loss run knows its own close dates, and shows a closing on the run's date.
    """
    found = [rows[["claim", "close_date"]]] if "close_date" in rows else []
    if "close_date" in claims and not (found and runs is not None):
        found.append(pd.DataFrame({"claim": claims.index, "close_date": claims["close_date"]}))
    if not found:
        return rows[["claim", "date"]].iloc[:0]
    closings = pd.concat(found).rename(columns={"close_date": "date"}).drop_duplicates()
    closings = closings[closings["date"] <= valuation]
    dates = np.maximum(closings["date"], claims["report_date"].to_numpy()[closings["claim"]])
    if runs is not None:
        dates = np.maximum(dates, runs[runs.searchsorted(dates).clip(max=len(runs) - 1)])
    return closings.assign(date=dates)


def _days(claims: pd.DataFrame, rows: pd.DataFrame, closings: pd.DataFrame) -> pd.DataFrame:
    """A row for each claim and day of a report, a transaction or a closing, with its balances.

    `seen` says that the claim has had a transaction, and `closes` that a close date falls on the
    day. `dated` is 1 if the day's transaction shows a close date up to then, and otherwise 0.
    """
    reports = pd.DataFrame({"claim": claims.index, "date": claims["report_date"]})
    dated = rows["close_date"] <= rows["date"] if "close_date" in rows else False
    rows = rows.assign(seen=1.0, dated=1.0 * dated)
    events = pd.concat([reports, rows, closings.assign(closes=1.0)], ignore_index=True)
    each = events.groupby(["claim", "date"])
    days = each[events.columns.intersection(["case_reserve", "seen", "closes", "dated"])].last()
    days = pd.concat([each["paid"].sum(), days], axis=1).reset_index()
    days.insert(1, "claim_id", claims["claim_id"].array[days["claim"].to_numpy()])
    days.insert(4, "paid_to_date", days.groupby("claim")["paid"].cumsum().round(8))
    carried = days.columns.intersection(["case_reserve", "seen"])
    days[carried] = days.groupby("claim")[carried].ffill().fillna(0)
    return days.assign(seen=days["seen"] == 1, closes=days["closes"] == 1)


def _open_by_dates(days: pd.DataFrame, each_run: bool) -> pd.Series:
    """A claim is open from its report to its close date, and again once it is reopened.

    Where `each_run` has its own close dates, a blank one reopens it. Otherwise a rise in its case
    reserve does, until that is nil again.
    """
    claim = days["claim"]
    signals = [(days["closes"], 0), (~claim.duplicated(), 1)]
    if each_run:
        signals = [(days["dated"] == 1, 0), *signals, (days["dated"] == 0, 1)]
    elif "case_reserve" in days:
        reserve, before = days["case_reserve"], days.groupby(claim)["case_reserve"].shift()
        was_closed = days.groupby(claim)["closes"].cummax()
        signals.append((was_closed & (reserve > before.clip(lower=0)), 1))
        signals.append((was_closed & (reserve == 0) & (before != 0), 0))
    conditions, states = zip(*signals, strict=True)
    return pd.Series(np.select(conditions, states, np.nan)).ffill() == 1


def _review(ledger: Ledger, rows: pd.DataFrame, moves: Transactions) -> list[str]:
    """Sentences on what looks incomplete. A loss run that misses the valuation is refused."""
    claims, notes = ledger.claims, []
    first, last = rows["date"].agg(["min", "max"])
    gap = (ledger.valuation - last).days
    if ledger.since is not None and gap > _WEEK.days:
        raise InputError(
            f"{moves.name} is a loss run, whose last balances by {ledger.valuation:%Y-%m-%d} are "
            f"those of {last:%Y-%m-%d}. Value at the date of a run: {setting('valuation', last)}."
        )
    usual = max([_WEEK, *rows["date"].drop_duplicates().nlargest(100).diff(-1).dropna()])
    if ledger.valuation - last > usual * (2 if ledger.evaluations is None else 1):
        notes.append(
            f"{moves.name} has no row in the {gap:,} days up to the valuation. If it was exported "
            f"on {last:%Y-%m-%d}, what was paid since then is counted as still to pay."
        )

    def note(found: pd.Series, text: str, least: float = 0) -> None:
        if found.sum() > least * len(claims):
            example = quoted(claims["claim_id"][found.idxmax()])
            notes.append(f"{counted(int(found.sum()), 'claim')}, such as {example}: {text}")

    latest = rows.groupby("claim")["date"].max().reindex(claims.index)
    if not moves.balances:
        note(
            claims["report_date"] < first - (_QUARTER if ledger.evaluations is None else usual),
            f"reported long before {moves.name} starts, on {first:%Y-%m-%d}. If it lacks their "
            f"earlier payments, leave them out with {setting('since', first)}.",
            least=0.05,
        )
    if ledger.has_case_reserves:
        held = claims["case_reserve"] != 0
        note(held & ~claims["open"], "closed, but with a case reserve. They count as closed.")
        note(
            latest.isna() & claims["open"] & (claims["report_date"] < last - _QUARTER),
            f"no row in {moves.name}. They count as open, with nothing paid or reserved.",
        )
    if ledger.since is not None and ledger.knows_closings:
        note(
            claims["open"] & (latest < last),
            "open when last listed, but missing from the last loss run. They count as open still.",
        )
    return notes
