"""The whole reserve in total and in any view."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.calendar import DAY, MONTHS, YEAR, as_days, calendar_periods
from microreserve.data.table import listed
from microreserve.errors import InputError, setting, unknown
from microreserve.reserving import ledger_ladder
from microreserve.reserving.forecast import SLOWER, Forecast, keyed, range_ends, ranged
from microreserve.reserving.movement import Movement
from microreserve.reserving.rates import Discount, checked_rate
from microreserve.reserving.reported import priors, timing
from microreserve.reserving.reported.payments import Payments
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.ranges import quantile
from microreserve.reserving.unreported.rows import total_paths
from microreserve.reserving.whole.basis import Basis
from microreserve.reserving.whole.book import Book
from microreserve.reserving.whole.cells import Cells, share
from microreserve.reserving.whole.ranges import Simulation
from microreserve.reserving.whole.reserve import Reserve

if TYPE_CHECKING:
    from microreserve.reserving.model import ReserveModel

_POINT = 0.01  # the change in a rate, in `sensitivities`


class WholeForecast(Forecast):
    """All that is still to pay within `horizon` days of the `valuation`, or to ultimate.

    `ReserveModel.forecast` makes one when it is given transactions. `ledger` is what was known of
    the reported claims. `discount`, `inflation` and `retention` are as they were asked, or None.
    """

    def __init__(
        self,
        model: "ReserveModel",
        book: Book,
        payments: Payments,
        unreported: Unreported,
        horizon: int | None,
        paths: int,
        *,
        discount: Any = None,
        inflation: Any = None,
        retention: float | None = None,
    ) -> None:
        super().__init__(model, unreported, horizon, paths)
        assert unreported.costs is not None
        if retention is not None and not (isinstance(retention, Real) and 0 < retention < np.inf):
            raise InputError(
                f"{setting('retention')} must be an amount above 0, not {retention!r}."
            )
        self.ledger, self.book, self.retention = book.ledger, book, retention
        self.discount = None if discount is None else Discount.of(discount)
        self.inflation = None if inflation is None else checked_rate(inflation, "inflation")
        calendar, today = payments.model.calendar, as_days([self.valuation])
        self._found = float(np.expm1(calendar.inflation))
        rate = self._found if self.inflation is None else self.inflation
        basis = Basis(payments.model.edges, calendar.prices(today)[0], rate, horizon, self.discount)
        if horizon is not None:  # a horizon cuts payments, which claims of any report date may have
            severity = unreported.costs.severity
            unreported = Unreported(unreported.accidents, severity, np.inf, unreported.seed)
        paid, limits = self.ledger.claims["paid"].to_numpy(), book.limits(model.limit)
        self._reserve = Reserve(payments, unreported, basis, paid, limits, retention)
        with torch.no_grad():
            self._means = {name: float(x) for name, x in self._reserve.totals().items()}

    def expected(self) -> dict[str, Tensor]:
        """The means of `totals` as tensors, from the current weights of the model's `parts_`.

        `reserve` has a gradient in every part. The accidents, the calendar, the balance, the timing
        of payments and the grouping of claims are held as this forecast found them.
        """
        payments, unreported = self._reserve.payments.current(), self._reserve.unreported.current()
        reserve = replace(self._reserve, payments=payments, unreported=unreported)
        return self._counts(super().expected()) | reserve.totals()

    @staticmethod
    def _counts(figures: dict[str, Any]) -> dict[str, Any]:
        """Without the unreported part's own amounts, which are in the money of the fit."""
        return {name: x for name, x in figures.items() if "amount" not in name}

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self._reserve, self._paths, self.unreported.seed)

    def _cells(self, edges: np.ndarray, segment: np.ndarray) -> Cells:
        return Cells(self._reserve, self.book, edges, segment)

    @cached_property
    def paths(self) -> pd.DataFrame:
        """Simulated totals, one row for each path. A large book gets fewer than were asked."""
        one = self._cells(np.array([0, self.snapshot.span]), np.zeros(len(self.snapshot), int))
        outcomes = self._simulation.by_cell(one)
        counts = total_paths(self.unreported, self._simulation.paths, cost=False)["count"]
        outcomes = {"ibnr_count": counts[None]} | outcomes
        return pd.DataFrame({name: x[0].cpu().numpy() for name, x in outcomes.items()})

    def totals(self, level: float = 0.9) -> dict[str, float]:
        """What is known, the means with their ranges at this `level`, and Chain Ladder by years."""
        means = (
            self._counts({k: float(x) for k, x in self.unreported.totals().items()}) | self._means
        )
        totals: dict[str, float] = {"reported": self.snapshot.reported}
        totals |= {name: x.sum().item() for name, x in self._known().items()}
        counts = total_paths(self.unreported, self._paths, cost=False)["count"].cpu().numpy()
        outcomes = {name: x.to_numpy() for name, x in self.paths.items()} | {"ibnr_count": counts}
        for name, mean in means.items():
            totals |= (
                ranged(name, mean, outcomes[name], level) if name in outcomes else {name: mean}
            )
        if self.horizon is None:
            totals["ultimate"] = totals["paid"] + totals["reserve"]
        ladders = ledger_ladder.chain_ladder(self.ledger, MONTHS["year"], self.horizon)
        totals |= {str(name): float(x) for name, x in ladders.sum().items()}
        totals |= {"inflation": self._reserve.basis.inflation, "inflation_found": self._found}
        if self.discount:
            present = sum(self._daily().values()) * self._reserve.basis.present
            years = present @ self._reserve.basis.days / YEAR
            totals["duration"] = float(years / present.sum()) if present.sum() else 0.0
        return totals

    def risk(self, levels: Sequence[float] = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)) -> pd.DataFrame:
        """At each level, the value at risk and the mean beyond it (CTE), and the risk adjustment.

        That is the value at risk less the mean, of the discounted reserve if there is one.
        """
        table, name = super().risk(levels), "reserve_discounted" if self.discount else "reserve"
        return table.assign(risk_adjustment=table[f"{name}_var"] - self._means[name])

    def table(
        self, by: Sequence[str] = (), grain: str = "year", year_end: int = 12, level: float = 0.9
    ) -> pd.DataFrame:
        """A row for every accident period and segment, beside Chain Ladder; see `Forecast`."""
        counts = super().table(by, grain, year_end, level)
        starts, segment, labels = self.snapshot.layout(listed(by), grain, year_end)
        cells = self._cells(self.snapshot.edges(starts), segment)
        figures = self._counts({k: x for k, x in counts.items() if k not in ("origin", *labels)})
        outcomes = self._simulation.by_cell(cells)
        for name, mean in self._figures(cells).items():
            figures[name] = mean
            if name in outcomes:
                low, high = (quantile(outcomes[name], end) for end in range_ends(level))
                figures[f"{name}_low"] = np.minimum(low, mean)
                figures[f"{name}_high"] = np.maximum(high, mean)
        months, segments = MONTHS[grain], self.book.in_ledger_order(segment)
        ladders = ledger_ladder.chain_ladder(self.ledger, months, self.horizon, segments)
        figures |= {name: cells.sums(ladders[name].to_numpy()) for name in ladders.columns}
        return keyed(starts, labels, figures)

    def means(self, starts: Any, by: Sequence[str] = ()) -> pd.DataFrame:
        """The table without ranges or Chain Ladder, for periods with any first days `starts`."""
        counts, (segment, labels) = super().means(starts, by), self.snapshot.segments(listed(by))
        figures = {name: counts[name].to_numpy() for name in ("reported", "ibnr_count")}
        edges = self.snapshot.edges(starts).clip(max=self.snapshot.span)
        return keyed(starts, labels, figures | self._figures(self._cells(edges, segment)))

    def _known(self) -> dict[str, np.ndarray]:
        """Whether each claim is open, what it has paid, and any case reserve."""
        histories, claims = self._reserve.payments.histories, self.ledger.claims
        money = {
            name: claims[name].to_numpy() for name in ("paid", "case_reserve") if name in claims
        }
        return {"open": histories.open[histories.last]} | money

    def _figures(self, cells: Cells) -> dict[str, np.ndarray]:
        """What is known of each period and segment, and its means."""
        figures = {name: cells.sums(x) for name, x in self._known().items()} | cells.means()
        if self.horizon is None:
            figures["ultimate"] = figures["paid"] + figures["reserve"]
        return figures

    def _ladder(self, grain: str, segment: np.ndarray | None) -> dict[str, np.ndarray]:
        return self._counts(super()._ladder(grain, segment))

    def chain_ladder(self, by: Sequence[str] = ()) -> pd.DataFrame:
        """Chain Ladder's count and reserves at each grain, on all claims and on each segment."""
        table, segment = super().chain_ladder(by), self.snapshot.segments(listed(by))[0]
        table = table[table["grain"].isin(MONTHS)].reset_index(drop=True)
        splits = {"all claims": None, "by segment": self.book.in_ledger_order(segment)}
        reserves = [
            ledger_ladder.chain_ladder(
                self.ledger, MONTHS[grain], self.horizon, splits[split]
            ).sum()
            for grain, split in zip(table["grain"], table["factors"], strict=True)
        ]
        return table.join(pd.DataFrame(reserves))

    def run_off(self, grain: str = "year", year_end: int = 12) -> pd.DataFrame:
        """The expected reports of each coming period, and their share of `ibnr_amount` by cost."""
        table = super().run_off(grain, year_end)
        cost = table["ibnr_amount"].to_numpy()
        return table.assign(ibnr_amount=share(cost, cost.sum()) * self._means["ibnr_amount"])

    @torch.no_grad()
    def reported_claims(self) -> pd.DataFrame:
        """Every reported claim with its own columns and its `rbns_amount`, closed ones too."""
        amounts = self._reserve.by_claim()["rbns_amount"].cpu().numpy()
        return self.ledger.claims.assign(open=self._known()["open"], rbns_amount=amounts)

    @torch.no_grad()
    def open_claims(self, level: float = 0.9) -> pd.DataFrame:
        """Each open claim with its `rbns_amount`, the range at this `level`, and `expected_close`.

        The largest come first. With `closed_amount` and `ibnr_amount` they add up to the reserve.
        """
        payments, claims, ends = self._reserve.payments, self.reported_claims(), range_ends(level)
        bounds = np.zeros((2, len(claims)))
        for few, outcomes in self._simulation.open_claims():
            bounds[:, few] = [quantile(outcomes["rbns_amount"], end) for end in ends]
        claims["rbns_amount_low"] = np.minimum(bounds[0], claims["rbns_amount"])
        claims["rbns_amount_high"] = np.maximum(bounds[1], claims["rbns_amount"])
        names = ["claim_id", "accident_date", "report_date", *self._features, "paid"]
        names += ["case_reserve", "rbns_amount", "rbns_amount_low", "rbns_amount_high"]
        table = claims.filter(list(dict.fromkeys(names)))[claims["open"]]
        wait = payments.chances.cpu().numpy() @ timing.middles(payments.model.edges)
        table["expected_close"] = self.valuation + pd.to_timedelta(np.ceil(wait), "D")
        return table.sort_values("rbns_amount", ascending=False, kind="stable", ignore_index=True)

    @torch.no_grad()
    def _daily(self) -> dict[str, np.ndarray]:
        """The payments of each day to come."""
        reserve = self._reserve
        bands = {"rbns_amount": reserve.reported, "ibnr_amount": reserve.unreported_by_tick}
        return {name: reserve.basis.by_day(x.sum(0).cpu().numpy()) for name, x in bands.items()}

    def cash_flows(self, grain: str = "year", year_end: int = 12) -> pd.DataFrame:
        """The `amount` to be paid in each `period`, its two parts, and any `discounted` value."""
        if grain not in MONTHS:
            raise unknown("grain", grain, MONTHS)
        basis, daily = self._reserve.basis, self._daily()
        daily = {"amount": daily["rbns_amount"] + daily["ibnr_amount"]} | daily
        if self.discount:
            daily["discounted"] = daily["amount"] * basis.present
        days = int(np.flatnonzero(daily["amount"]).max(initial=0)) + 1
        dates = pd.date_range(self.valuation + DAY, periods=days)
        starts = calendar_periods(dates[0], dates[-1], MONTHS[grain], year_end)
        period = starts.searchsorted(dates, "right") - 1
        sums = {name: np.bincount(period, x[:days]) for name, x in daily.items()}
        return pd.DataFrame({"period": starts} | sums)

    def movement(
        self, previous: Any, by: Sequence[str] = (), grain: str = "year", year_end: int = 12
    ) -> pd.DataFrame:
        """From a `previous` forecast's reserve to this one's; `Movement` also names the claims."""
        return Movement(self, previous, by, grain, year_end).table()

    def calendar(self) -> pd.DataFrame:
        """How `settlement_pace`, `price_level` and any `case_strength` moved; 1 at the fit."""
        model = self._reserve.payments.model
        calendar, days = model.calendar, model.calendar.knots.round()
        indices = {"settlement_pace": calendar.pace(days), "price_level": calendar.prices(days)}
        if model.case_reserves:
            indices["case_strength"] = calendar.strength(days)
        return pd.DataFrame({"date": pd.to_datetime(days, unit="D")} | indices)

    @torch.no_grad()
    def sensitivities(self) -> pd.DataFrame:
        """The `reserve` and its `change` under each other `assumption`; discounted, if this is.

        Slower settlement pays the same claims later, so it matters through prices and discount.
        Slower reporting also puts more accidents behind the claims seen.
        """
        reserve = replace(self._reserve, retention=None)
        discount = self.discount or Discount.of(0.0)
        reserve = reserve.on(discount=discount)
        others = {
            "inflation 1 point higher": reserve.on(inflation=reserve.basis.inflation + _POINT),
            "discount 1 point higher": reserve.on(discount=discount.shifted(_POINT)),
            "reporting 10% slower": replace(reserve, unreported=reserve.unreported.slowed(SLOWER)),
            "settlement 10% slower": reserve.on(edges=reserve.basis.edges * SLOWER),
        }
        base, *changed = (
            float(x.totals()["reserve_discounted"]) for x in (reserve, *others.values())
        )
        table = pd.DataFrame({"assumption": list(others), "reserve": changed})
        return table.assign(change=table["reserve"] - base)

    @torch.no_grad()
    def doubts(self) -> list[str]:
        """Sentences on a reserve that lies much beyond the history, and on no open claim.

        If most of it lies beyond the history, it is refused.
        """
        totals = self._means if self.horizon is None else self._reserve.to_ultimate.totals()
        reserve, notes = float(totals["reserve"]), []
        beyond = float(totals["reserve_beyond_history"]) / reserve if reserve > 0 else 0.0
        note = (
            f"{beyond:.0%} of the reserve is to be paid on claims older than any in the history of "
            f"{self._reserve.payments.model.oldest:,} days. The data say nothing of those payments"
        )
        if beyond > priors.BEYOND_REFUSED and self.horizon is None:
            raise InputError(
                f"Too short a history: {note}. Give a longer one, or pass a {setting('horizon')}."
            )
        if beyond > priors.BEYOND_WARNED:
            notes.append(f"{note}: they continue the fitted laws.")
        if not len(self._reserve.payments.open):
            notes.append(
                "No claim is open at the valuation. If the files list settled claims only, the "
                "reserve is far too low: give the open ones too."
            )
        return notes

    def __repr__(self) -> str:
        names = "reserve", "rbns_amount", "ibnr_amount"
        means = ", ".join(f"{name}={self._means[name]:,.1f}" for name in names)
        return f"<Forecast at {self.valuation:%Y-%m-%d}: {means}>"
