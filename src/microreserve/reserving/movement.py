"""Why the reserve moved between two valuations, by accident period and by claim."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from microreserve.data.balances import HALF_CENT
from microreserve.data.calendar import DAY, MONTHS, calendar_periods
from microreserve.data.files.columns import counted, quoted
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, MicroreserveWarning, setting
from microreserve.text import show

if TYPE_CHECKING:
    from microreserve.reserving.model import ReserveModel
    from microreserve.reserving.whole.forecast import WholeForecast

STATE = ("accident_date", "report_date", "paid", "case_reserve", "open")
_PATHS = 10_000  # behind the ranges of what was expected
SAME_BUSINESS = 0.5  # the least share of claims that two runs of one book have in common


@dataclass(frozen=True)
class Booked:
    """What a close leaves for the next one."""

    valuation: pd.Timestamp
    model: ReserveModel
    inflation: Any  # as it was asked for; None if the model's own
    table: pd.DataFrame  # `reserve` by `origin` and segment
    claims: pd.DataFrame  # as `booked_claims` gives them

    @classmethod
    def of(cls, forecast: WholeForecast, by: Sequence[str], grain: str, year_end: int) -> Self:
        require_whole(forecast)
        table = forecast.means(forecast.snapshot.layout(listed(by), grain, year_end)[0], by)
        claims = booked_claims(forecast)
        return cls(forecast.valuation, forecast.model, forecast.inflation, table, claims)


def booked_claims(forecast: WholeForecast) -> pd.DataFrame:
    """Each reported claim with its state, its features and all that is still to pay on it."""
    claims = forecast.reported_claims()
    features = map(forecast.snapshot.column, listed(forecast.model.features))
    state = [name for name in STATE if name != "open" or forecast.ledger.knows_closings]
    return claims.filter(dict.fromkeys(["claim_id", *state, *features, "rbns_amount"]))


def require_whole(forecast: Any) -> None:
    """Refuse a forecast that is not of all that is still to pay."""
    if getattr(forecast, "ledger", None) is None:
        raise InputError(f"A movement needs {setting('transactions')} at both valuations.")
    if forecast.horizon is not None:
        raise InputError(f"A movement is of the whole reserve: leave out {setting('horizon')}.")


def require_sequel(booked: Booked, claims: pd.DataFrame, valuation: pd.Timestamp) -> None:
    """Refuse a previous close that is later than this one, or of other claims."""
    if booked.valuation > valuation:
        raise InputError(
            f"The previous run was valued at {booked.valuation:%Y-%m-%d}, after this one "
            f"({valuation:%Y-%m-%d}). Name an earlier run, or a later {setting('valuation')}."
        )
    then = claims[claims["report_date"] <= booked.valuation]
    common = len(then.merge(booked.claims, on=["claim_id", "accident_date"]))
    if common < SAME_BUSINESS * max(len(then), len(booked.claims)):
        raise InputError(
            f"The previous run seems to be of other business: it had {len(booked.claims):,} claims "
            f"at {booked.valuation:%Y-%m-%d} and these files have {len(then):,}, but only "
            f"{common:,} share their number and accident date."
        )


class Movement:
    """Why the reserve moved from a `previous` forecast to the `closing` one; gross, undiscounted.

    Args:
        closing, previous: Forecasts of the whole reserve, with transactions and no horizon.
        by, grain, year_end: The segments and accident periods of `table`, as in a forecast's.

    >>> import microreserve as mr
    >>> book = mr.simulate("short-tail", claims=500, years=3)
    >>> model = mr.ReserveModel(family="weibull", severity="lognormal", network=None)
    >>> model = model.fit(book.claims, "2024-06-30", transactions=book.transactions)
    >>> june, september = (
    ...     model.forecast(book.claims, date, transactions=book.transactions)
    ...     for date in ("2024-06-30", "2024-09-30")
    ... )
    >>> float(Movement(september, june).table()["assumptions"].sum())  # the model is the same
    0.0
    """

    def __init__(
        self,
        closing: WholeForecast,
        previous: WholeForecast | Booked,
        by: Sequence[str] = (),
        grain: str = "year",
        year_end: int = 12,
    ) -> None:
        require_whole(closing)
        self.by, self.grain, self.year_end = view = listed(by), grain, year_end
        booked = previous if isinstance(previous, Booked) else Booked.of(previous, *view)
        require_sequel(booked, closing.ledger.claims, closing.valuation)
        self.closing, self.booked = closing, booked
        ledger = closing.ledger
        self.then = ledger.as_at(booked.valuation).claims  # as today's files tell it
        self.between = ledger.transactions[ledger.transactions["date"] > booked.valuation]
        self.paid = np.bincount(self.between["claim"], self.between["paid"], len(ledger.claims))
        if len(self.restated):
            first = self.restated.iloc[0]
            announce(
                [
                    f"{counted(self.restated['claim_id'].nunique(), 'claim')} vanished, appeared "
                    f"or changed in the history up to {booked.valuation:%Y-%m-%d} since the "
                    f"previous run, such as {quoted(first['claim_id'])} ({first['what']}). The "
                    'movement shows their effect as "restated", a part of experience.'
                ]
            )

    def _old_model(self, valuation: pd.Timestamp, horizon: int | None = None) -> Any:
        """The previous model, with its prices and pace, on today's files."""
        claims, policies, transactions = self.closing.inputs
        with warnings.catch_warnings():  # the closing forecast has reviewed these files
            warnings.simplefilter("ignore", MicroreserveWarning)
            try:
                return self.booked.model.forecast(
                    claims,
                    valuation,
                    policies,
                    transactions=transactions,
                    horizon=horizon,
                    inflation=self.booked.inflation,
                    paths=_PATHS,
                )
            except InputError as error:
                raise InputError(f"The previous model cannot value these files. {error}") from error

    @cached_property
    def rolled(self) -> WholeForecast:
        """The previous model at today's date."""
        return self._old_model(self.closing.valuation)

    @cached_property
    def expected(self) -> WholeForecast | None:
        """What the previous model expected between the dates."""
        days = (self.closing.valuation - self.booked.valuation).days
        return self._old_model(self.booked.valuation, days) if days else None

    def table(self) -> pd.DataFrame:
        """The movement of each accident period and segment."""
        closing, booked, claims = self.closing, self.booked, self.closing.ledger.claims
        _, segment, labels = closing.snapshot.layout(self.by, self.grain, self.year_end)
        first = min(claims["accident_date"].min(), booked.table["origin"].min())
        starts = calendar_periods(first, closing.valuation, MONTHS[self.grain], self.year_end)
        keys, cut = ["origin", *labels], booked.valuation + DAY

        def means(forecast: WholeForecast) -> pd.DataFrame:
            """By period; the accidents of the cut's own period after it get rows of their own."""
            known = starts[starts <= forecast.valuation]
            whole = forecast.means(known, self.by)
            if cut in starts or cut > forecast.valuation:
                return whole
            new = forecast.means(known.union([cut]), self.by).loc[lambda x: x["origin"] == cut]
            taken = new.assign(origin=booked.valuation, reserve=-new["reserve"])
            return pd.concat([whole, new, taken])

        listing = closing.snapshot.frame
        paid = listing["claim_id"].map(self.between.groupby("claim_id")["paid"].sum())
        paid = (
            labels.iloc[segment]
            .reset_index(drop=True)
            .assign(origin=listing["accident_date"], reserve=paid)
        )
        parts = {"opening": booked.table, "paid": paid}
        parts |= {"closing": means(closing), "rolled": means(self.rolled)}
        if self.expected:
            parts["expected"] = means(self.expected)
        if len(self.restated):
            parts["retold"] = means(self._old_model(booked.valuation))
        rows = pd.concat(
            each[keys].assign(**{name: each["reserve"]}) for name, each in parts.items()
        ).reset_index(drop=True)
        amounts = rows.reindex(columns=[*dict.fromkeys([*parts, "expected"])]).fillna(0)
        old, new = (
            amounts.mul(side, axis=0) for side in (rows["origin"] < cut, rows["origin"] >= cut)
        )
        figures = {
            "opening_reserve": old["opening"],
            "new_accidents": new["paid"] + new["closing"],
            "experience": old["paid"] + old["rolled"] - old["opening"],
            "assumptions": old["closing"] - old["rolled"],
            "actual_paid": amounts["paid"],
            "closing_reserve": amounts["closing"],
            "expected_paid": old["expected"],
            "restated": old["retold"] - old["opening"] if "retold" in old else 0.0,
        }
        if clash := sorted(set(figures) & set(labels)):
            raise InputError(f'The table has its own column "{clash[0]}": rename yours to use it.')
        rows["origin"] = starts[starts.searchsorted(rows["origin"], "right") - 1]
        return rows[keys].assign(**figures).groupby(keys, dropna=False, as_index=False).sum()

    def actual_vs_expected(self, level: float = 0.9) -> pd.DataFrame:
        """The payments, reports and closings of the earlier accidents, beside what was expected."""
        columns = ["item", "actual", "expected", "expected_low", "expected_high"]
        if self.expected is None:
            return pd.DataFrame(columns=columns)
        claims, totals = self.closing.ledger.claims, self.expected.totals(level)
        earlier = claims["accident_date"] <= self.booked.valuation
        late = earlier & (claims["report_date"] > self.booked.valuation)
        rows = [
            ("payments", self.paid[earlier].sum(), "reserve"),
            ("reports", late.sum(), "ibnr_count"),
        ]
        if self.closing.ledger.knows_closings and "closings" in totals:
            closed = self.between["claim_id"][~self.between["open"]]
            was_open = self.then["claim_id"][self.then["open"]]
            rows.append(("closings", was_open.isin(closed).sum(), "closings"))
        return pd.DataFrame(
            [(*row, *(totals[key + end] for end in ("", "_low", "_high"))) for *row, key in rows],
            columns=columns,
        )

    def claims(self) -> pd.DataFrame:
        """Each claim whose cost has changed, the largest change first.

        A claim that was reported between the dates starts from nothing, since the opening reserve
        held it among the unreported.
        """
        now, booked = self.closing.reported_claims(), self.booked.claims
        table = now[["claim_id", "accident_date", "report_date", "open"]].assign(
            actual_paid=self.paid,
            closing_reserve=now["rbns_amount"],
            assumptions=now["rbns_amount"] - self.rolled.reported_claims()["rbns_amount"],
        )
        opening = booked.dropna(subset="claim_id").set_index("claim_id")
        table = pd.concat([table, opening.reset_index()[list(table)[:3]]], ignore_index=True)
        table = table[~table["claim_id"].duplicated() | (table.index < len(now))]
        table["open"] = table["open"].eq(True)
        table.insert(4, "opening_reserve", table["claim_id"].map(opening["rbns_amount"]))
        amounts = table.columns[4:]
        table[amounts] = table[amounts].fillna(0)
        change = table["actual_paid"] + table["closing_reserve"] - table["opening_reserve"]
        table.insert(7, "change", change)
        table = table[change.abs() >= HALF_CENT]
        return table.sort_values("change", key=lambda x: -x.abs(), kind="stable", ignore_index=True)

    @cached_property
    def restated(self) -> pd.DataFrame:
        """Each difference between the booked claims and what today's files say of that date."""
        was, now = (
            x.dropna(subset="claim_id").set_index("claim_id")
            for x in (self.booked.claims, self.then)
        )
        found = [
            pd.DataFrame({"claim_id": was.index.difference(now.index), "what": "vanished"}),
            pd.DataFrame({"claim_id": now.index.difference(was.index), "what": "added"}),
        ]
        both = was.index.intersection(now.index)
        for name in was.columns.intersection(now.columns):
            before, after = was.loc[both, name], now.loc[both, name]
            if before.dtype.kind == after.dtype.kind == "f":
                differs = ~np.isclose(before, after, 1e-12, HALF_CENT, equal_nan=True)
            else:
                differs = (before != after) & (before.notna() | after.notna())
            texts = {"was": before, "now": after}
            values = {key: [show(x, 2) for x in each[differs]] for key, each in texts.items()}
            found.append(
                pd.DataFrame({"claim_id": both[differs], "what": name, **values}, dtype=str)
            )
        table = pd.concat(found, ignore_index=True).reindex(
            columns=["claim_id", "what", "was", "now"]
        )
        return table.assign(opening_reserve=table["claim_id"].map(was["rbns_amount"]).fillna(0))
