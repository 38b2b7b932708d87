"""Simulated outcomes of the whole reserve, claim by claim.

A path first draws what all claims share: the error in the laws' level, by age; the error in the
tail; and the prices and the pace to come. Then each open claim draws its closing and its amount,
closed claims draw their late costs, and each unreported claim its cost. The same seed gives every
view the same shared draws.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from microreserve.data.calendar import YEAR
from microreserve.fitters.seeds import seeded
from microreserve.reserving.reported import priors, timing
from microreserve.reserving.reported.state import LOG_AGE
from microreserve.reserving.unreported.ranges import gamma_draws
from microreserve.reserving.unreported.rows import Rows
from microreserve.reserving.whole.reserve import Reserve, joined

_AT_ONCE = 500_000  # outcomes, to bound the memory

Outcomes = dict[str, Tensor]  # [rows or claims, paths], by the names of `Reserve.by_claim`


class Simulation:
    """Outcomes of a `reserve`, on at most so many `paths`: a large book gets fewer."""

    def __init__(self, reserve: Reserve, paths: int, seed: int) -> None:
        self.reserve, self.payments, self.seed = reserve, reserve.payments, seed
        claims = len(self.payments.open) + float(reserve.unreported.pending["count"].sum()) + 1
        self.paths = min(paths, max(int(priors.OUTCOMES / claims), priors.FEWEST_PATHS))
        model, basis, rng = self.payments.model, reserve.basis, np.random.default_rng(seed)
        calendar, tensor = model.calendar, self.payments.tensor

        def shock(deviation: float) -> np.ndarray:
            return np.exp(deviation * rng.normal(size=self.paths) - deviation**2 / 2)

        self.level = tensor(shock(priors.MODEL_ERROR))
        relative = model.balance.covariance / np.outer(*[model.balance.factors] * 2)
        relative = relative + calendar.strength_doubt**2
        by_age = rng.multivariate_normal(
            -np.diag(relative) / 2, relative, self.paths, method="eigh"
        )
        self.by_age, self.tail = tensor(np.exp(by_age.T)), tensor(shock(priors.TAIL_ERROR))

        pace, years = shock(priors.FUTURE_PACE), timing.middles(basis.edges) / YEAR
        doubt = np.hypot(calendar.inflation_doubt, priors.FUTURE_INFLATION)
        lasting = doubt * np.minimum(years, priors.INFLATION_LASTS)
        steps = rng.normal(size=(self.paths, len(years))) * np.sqrt(np.diff(years, prepend=0))
        logs = lasting * rng.normal(size=(self.paths, 1)) + priors.PRICE_WALK * steps.cumsum(1)
        logs -= (lasting**2 + priors.PRICE_WALK**2 * years) / 2
        logs += np.log1p(basis.inflation) * years * (1 / pace[:, None] - 1)
        whole = replace(basis, horizon=None)
        prices, self.within = np.exp(logs) * whole.by_band(whole.cost), tensor(basis.within(pace))
        # [bands, paths]: what 1 of each band comes to, in all and within the horizon.
        self.worth = {"whole": tensor(prices).T, "soon": (tensor(prices) * self.within).T}
        if basis.discount:
            present = basis.discount.factors(years / pace[:, None])
            self.worth["discounted"] = self.worth["soon"] * tensor(present).T

    def by_row(self, row: np.ndarray, unreported: Rows) -> Outcomes:
        """The public figures of each row of a table, of which reported claim i is in `row[i]`."""
        index = torch.tensor(row, device=self.level.device)
        with seeded(self.seed + 1):
            reported = self._closed_claims(index, unreported.size)
            pending = self._unreported_claims(unreported)
        for claims, outcomes in self.open_claims():
            for name, each in outcomes.items():
                reported[name].index_add_(0, index[claims], each)
        closings = {"closings": reported["closings"]} if self.reserve.basis.horizon else {}
        return joined(reported, pending) | closings

    def open_claims(self) -> Iterator[tuple[np.ndarray, Outcomes]]:
        """The open claims a few at a time: their places among all claims, and their outcomes."""
        payments, reserve, tensor = self.payments, self.reserve, self.payments.tensor
        ratios = tensor(payments.model.scatter.ratios)
        classes = torch.tensor(payments.classes, device=ratios.device)
        of_amount, of_base = (
            {k: x @ worth for k, worth in self.worth.items()} for x in payments.patterns
        )
        ages = tensor(payments.model.balance.weights(payments.states[LOG_AGE].to_numpy()))
        beyond = payments.beyond_history[payments.open.claim] @ payments.patterns[0].T
        step = max(_AT_ONCE // self.paths, 1)
        for start in range(0, len(payments.open), step):
            few = slice(start, start + step)
            claims = payments.open.claim[few]
            with seeded(self.seed + 2 + start):
                closing, ratio, lump, day = torch.rand(4, len(claims), self.paths).to(ratios)
            band = torch.searchsorted(payments.chances[few, :-1].cumsum(1), closing)
            amount = payments.amounts[few].gather(1, band) * (ages[few] @ self.by_age) * self.level
            amount *= ratios[classes[few].gather(1, band), (ratio * priors.RATIOS).long()]
            amount *= 1 + beyond[few].gather(1, band) * (self.tail - 1)
            base = tensor(payments.base[claims, None])
            values = {
                name: amount * of_amount[name].gather(0, band)
                + base * of_base[name].gather(0, band)
                for name in self.worth
            }
            paid, limits = tensor(reserve.paid[claims, None]), tensor(reserve.limits[claims, None])
            outcomes = self._settled(values, lump, paid, limits)
            outcomes["rbns_amount"] = outcomes.pop("gross")
            if reserve.basis.horizon:
                outcomes["closings"] = (day < self.within.T.gather(0, band)).to(amount)
            yield claims, outcomes

    def _settled(self, values: Outcomes, lump: Tensor, paid: Tensor, limits: Tensor) -> Outcomes:
        """What claims pay, from their `values` by `worth`: in lumps, within limits, and ceded."""
        whole, soon = values["whole"], values["soon"]
        gross = soon
        if self.reserve.basis.horizon:
            lumps = torch.where(lump * whole.abs() < soon.abs(), whole, 0)
            gross = (1 - priors.LUMP) * soon + priors.LUMP * lumps
        outcomes = {"gross": (gross := torch.minimum(gross, (limits - paid).clamp(min=0)))}
        if "discounted" in values:
            outcomes["discounted"] = torch.where(soon == 0, 0, values["discounted"] * gross / soon)
        if (retention := self.reserve.retention) is not None:
            above = paid - retention
            outcomes["ceded"] = (above + gross).clamp(min=0) - above.clamp(min=0)
        return outcomes

    def _closed_claims(self, row: Tensor, rows: int) -> Outcomes:
        """Costs less recoveries: each is a gamma total, about its mean on the path."""
        late, zeros = self.payments.model.after_closing, self.level.new_zeros(rows, self.paths)
        outcomes = {name: zeros.clone() for name in ("rbns_amount", "discounted", "closings")}
        for sign, rates, lump in zip((1, -1), late.rates, late.lumps, strict=True):
            bands = self.level.new_zeros(rows, len(rates))
            bands.index_add_(0, row, self.payments.on_closed(rates))
            mean = bands @ self.worth["soon"]
            ratio = torch.where(mean > 0, gamma_draws(mean, lump * mean) / mean, 0)
            outcomes["rbns_amount"] += sign * ratio * mean
            outcomes["discounted"] += (
                sign * ratio * (bands @ self.worth.get("discounted", self.worth["soon"]))
            )
        if not self.reserve.basis.discount:
            del outcomes["discounted"]
        if self.reserve.retention is not None:  # at its mean: little of it is ceded
            ceded = self.reserve.by_claim()["ceded"]
            ceded[self.payments.open.claim] = 0
            outcomes["ceded"] = zeros + zeros[:, 0].index_add(0, row, ceded)[:, None]
        return outcomes

    def _unreported_claims(self, rows: Rows) -> Outcomes:
        """Each row's number of claims, and each claim's cost from the sample of its segment."""
        unreported, tensor = self.reserve.unreported, self.payments.tensor
        assert unreported.sample is not None
        draws = unreported.pieces(np.array([0, unreported.snapshot.span]), draws=True).means
        price = draws["amount"].sum(0) / draws["count"].sum(0).clamp(min=1e-300)
        price = (price / price.mean().clamp(min=1e-300))[np.arange(self.paths) % len(price)]
        bands = self.reserve.unreported_by_tick
        segment = rows.segment[unreported.sample.like]
        totals = {
            name: self.level.new_zeros(rows.size, self.paths)
            for name in ("gross", "discounted", "ceded")
        }
        for few, (counts, *_) in rows.paths(np.flatnonzero(rows.means["amount"] > 0), self.paths):
            for row, count in zip(few, counts, strict=True):
                period, own = divmod(row, rows.segments)
                own = segment == own
                sample = unreported.sample[own | (own.sum() < priors.FEWEST_CLOSED)]
                mean = rows.means["amount"][row] / rows.means["count"][row]
                pattern = bands[rows.edges[period] : rows.edges[period + 1]].sum(0)
                scale = price * self.level * mean / sample.amounts.mean() / pattern.sum()
                worth = {name: scale * (pattern @ each) for name, each in self.worth.items()}
                path = torch.repeat_interleave(count.long())
                for some in path.split(_AT_ONCE):
                    drawn = torch.randint_like(some, len(sample.amounts))
                    values = {k: sample.amounts[drawn] * x[some] for k, x in worth.items()}
                    lump, nothing = torch.rand_like(values["whole"]), tensor(np.zeros(1))
                    for name, each in self._settled(
                        values, lump, nothing, sample.limits[drawn]
                    ).items():
                        totals[name][row].index_add_(0, some, each)
        return {"ibnr_amount": totals.pop("gross")} | totals
