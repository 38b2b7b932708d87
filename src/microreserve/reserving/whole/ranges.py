"""Simulated outcomes of the whole reserve, claim by claim.

A path first draws what all claims share (`shocks`). Then each open claim draws its closing and its
amount, closed claims draw their late costs, and each unreported claim draws its cost. Every view of
one forecast has the same shocks and the same draws of the open claims.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from microreserve.fitters.seeds import seeded
from microreserve.reserving.reported import priors
from microreserve.reserving.reported.state import LOG_AGE
from microreserve.reserving.unreported.ranges import gamma_draws
from microreserve.reserving.unreported.rows import Rows
from microreserve.reserving.whole.cells import Cells
from microreserve.reserving.whole.reserve import Reserve, joined
from microreserve.reserving.whole.shocks import Shocks

_AT_ONCE = 500_000  # outcomes, to bound the memory
_OTHER_CLAIMS, _OPEN_CLAIMS = 1, 2  # added to the seed, so that each has its own stream

Outcomes = dict[str, Tensor]  # [rows or claims, paths], by the names of `Reserve.by_claim`


class Simulation:
    """Outcomes of a `reserve`, on at most so many `paths`: a large book gets fewer."""

    def __init__(self, reserve: Reserve, paths: int, seed: int) -> None:
        self.reserve, self.payments, self.seed = reserve, reserve.payments, seed
        claims = len(self.payments.open) + float(reserve.unreported.pending["count"].sum()) + 1
        self.paths = min(paths, max(int(priors.OUTCOMES / claims), priors.FEWEST_PATHS))
        self.shocks = Shocks.draw(self.payments, reserve.basis, self.paths, seed)

    @torch.no_grad()
    def by_cell(self, cells: Cells) -> Outcomes:
        """The public figures of each accident period and segment."""
        cell = self.payments.tensor(cells.of_claim).long()
        with seeded(self.seed + _OTHER_CLAIMS):
            reported = self._closed_claims(cell, cells.unreported.size)
            pending = self._unreported_claims(cells.unreported)
        for claims, outcomes in self.open_claims():
            for name, each in outcomes.items():
                reported[name].index_add_(0, cell[claims], each)
        closings = {"closings": reported["closings"]} if self.reserve.basis.horizon else {}
        return joined(reported, pending) | closings

    def open_claims(self) -> Iterator[tuple[np.ndarray, Outcomes]]:
        """The open claims a few at a time: their places among all claims, and their outcomes.

        amount = mean for the band in which it closes * a ratio of its class * the path's shocks
        """
        payments, reserve, tensor = self.payments, self.reserve, self.payments.tensor
        ratios = tensor(payments.model.scatter.ratios)
        classes = torch.tensor(payments.classes, device=ratios.device)
        of_amount, of_base = (
            {k: x @ worth for k, worth in self.shocks.worth.items()} for x in payments.patterns
        )
        ages = tensor(payments.model.balance.weights(payments.states[LOG_AGE].to_numpy()))
        beyond = payments.beyond_history[payments.open.claim] @ payments.patterns[0].T
        step = max(_AT_ONCE // self.paths, 1)
        for start in range(0, len(payments.open), step):
            few = slice(start, start + step)
            claims = payments.open.claim[few]
            with seeded(self.seed + _OPEN_CLAIMS + start):
                closing, ratio, lump, day = torch.rand(4, len(claims), self.paths).to(ratios)
            band = torch.searchsorted(payments.chances[few, :-1].cumsum(1), closing)
            amount = (
                payments.amounts[few].gather(1, band)
                * (ages[few] @ self.shocks.by_age)
                * self.shocks.level
            )
            amount *= ratios[classes[few].gather(1, band), (ratio * priors.RATIOS).long()]
            amount *= 1 + beyond[few].gather(1, band) * (self.shocks.tail - 1)
            base = tensor(payments.base[claims, None])
            values = {
                name: amount * of_amount[name].gather(0, band)
                + base * of_base[name].gather(0, band)
                for name in self.shocks.worth
            }
            paid, limits = tensor(reserve.paid[claims, None]), tensor(reserve.limits[claims, None])
            outcomes = self._settled(values, lump, paid, limits)
            outcomes["rbns_amount"] = outcomes.pop("gross")
            if reserve.basis.horizon:
                outcomes["closings"] = (day < self.shocks.within.gather(0, band)).to(amount)
            yield claims, outcomes

    def _settled(self, values: Outcomes, lump: Tensor, paid: Tensor, limits: Tensor) -> Outcomes:
        """What claims pay, from their `values` by `worth`: in lumps, within limits, and ceded."""
        whole, soon = values["whole"], values["soon"]
        gross = soon
        if self.reserve.basis.horizon:
            # Where recoveries follow the horizon, more is paid within it than in the end.
            size = torch.maximum(whole.abs(), soon.abs())
            lumps = torch.where(lump * size < soon.abs(), size * soon.sign(), 0)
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
        late, zeros = (
            self.payments.model.after_closing,
            self.shocks.level.new_zeros(rows, self.paths),
        )
        outcomes = {name: zeros.clone() for name in ("rbns_amount", "discounted", "closings")}
        for sign, rates, lump in zip((1, -1), late.rates, late.lumps, strict=True):
            bands = self.shocks.level.new_zeros(rows, len(rates))
            bands.index_add_(0, row, self.payments.on_closed(rates))
            mean = bands @ self.shocks.worth["soon"]
            ratio = torch.where(mean > 0, gamma_draws(mean, lump * mean) / mean, 0)
            outcomes["rbns_amount"] += sign * ratio * mean
            outcomes["discounted"] += (
                sign
                * ratio
                * (bands @ self.shocks.worth.get("discounted", self.shocks.worth["soon"]))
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
        # The severity's doubt, as a factor on the mean cost of each path.
        draws = unreported.pieces(np.array([0, unreported.snapshot.span]), draws=True).means
        price = draws["amount"].sum(0) / draws["count"].sum(0).clamp(min=1e-300)
        price = (price / price.mean().clamp(min=1e-300))[np.arange(self.paths) % len(price)]
        price = price * self.shocks.unreported
        bands = self.reserve.unreported_by_tick
        segment = rows.segment[unreported.sample.like]
        totals = {
            name: self.shocks.level.new_zeros(rows.size, self.paths)
            for name in ("gross", "discounted", "ceded")
        }
        for few, (counts, *_) in rows.paths(np.flatnonzero(rows.means["amount"] > 0), self.paths):
            for row, count in zip(few, counts, strict=True):
                period, own = row // rows.segments, segment == row % rows.segments
                sample = unreported.sample[own | (own.sum() < priors.FEWEST_CLOSED)]
                mean = rows.means["amount"][row] / rows.means["count"][row]
                pattern = bands[rows.edges[period] : rows.edges[period + 1]].sum(0)
                scale = price * mean / sample.amounts.mean() / pattern.sum()
                worth = {name: scale * (pattern @ each) for name, each in self.shocks.worth.items()}
                path = torch.repeat_interleave(count.long())
                for some in path.split(_AT_ONCE):
                    drawn = torch.randint_like(some, len(sample.amounts))
                    values = {k: sample.amounts[drawn] * x[some] for k, x in worth.items()}
                    lump, nothing = torch.rand_like(values["whole"]), tensor(np.zeros(1))
                    outcomes = self._settled(values, lump, nothing, sample.limits[drawn])
                    for name, each in outcomes.items():
                        totals[name][row].index_add_(0, some, each)
        return {"ibnr_amount": totals.pop("gross")} | totals
