"""How many accidents happened on each day: what every forecast estimates afresh from its claims.

The reported claims are counted in a `triangle`, and its terms are fitted. Then for each group g,
accident tick t and band k of delay,

    expected claims = accidents[g, t] * P(k | g, t).

Those of them that fall due after the valuation, and any held back, are the unreported claims.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.calendar import DAY
from microreserve.nn import ConditionalLaw
from microreserve.reserving import priors
from microreserve.reserving.calendar import Calendar
from microreserve.reserving.holdups import undelayed
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.frequency import Exposure
from microreserve.reserving.unreported.groups import Groups
from microreserve.reserving.unreported.pattern import Pattern, band_chances, delay_bands
from microreserve.reserving.unreported.triangle_fit import Counted, FittedTriangle, by_block
from microreserve.reserving.unreported.variations import backlog_starts

_MISSES = np.linspace(0, 1.5, 301)  # the sizes of unforeseen log error that are weighed


class Accidents(ABC):
    """An estimate of all the claims that have happened, reported or not.

    `blocks` are the edges of the accident ticks whose errors go together. The unreported claims
    of a `stretch` [groups, ticks] are like its reported ones, each by its `weights`. `dispersion`
    is the variance of a count over its mean.
    """

    blocks: np.ndarray
    stretch: np.ndarray
    weights: np.ndarray
    dispersion = 1.0

    def __init__(self, snapshot: Snapshot, groups: Groups, calendar: Calendar) -> None:
        self.snapshot, self.groups, self.calendar = snapshot, groups, calendar
        self.bands = delay_bands(snapshot)

    @abstractmethod
    def expected(self) -> tuple[Tensor, Pattern]:
        """The claims [groups, ticks, bands] and their timing, from the laws' current weights."""

    @abstractmethod
    def errors(self, pending: Tensor, until: float) -> Tensor:
        """Draws [draws, groups, blocks] of the log error in these unreported claims."""

    def shocks(self) -> pd.DataFrame:
        """The sudden changes that the claims show: their `kind` and `date`."""
        return pd.DataFrame({"kind": [], "date": []})

    def block(self, ticks: np.ndarray) -> np.ndarray:
        """The block of each accident tick."""
        return np.searchsorted(self.blocks, ticks, "right") - 1


class FittedAccidents(Accidents):
    """Accidents that follow the exposure, times a level that moves as far as the claims show."""

    def __init__(
        self,
        snapshot: Snapshot,
        groups: Groups,
        frequency: ConditionalLaw | None,
        country: str | None,
    ) -> None:
        super().__init__(snapshot, groups, Calendar.fit(snapshot, country))
        # A week may be named by either end, so a report can seem to fall after the valuation.
        delay = np.minimum(snapshot.delay, snapshot.span - 1 - snapshot.accident)
        self._pattern, self._policies = self._law_pattern(), None
        usual = np.append(0, self._pattern.chances.mean((0, 1)).cumsum(0).cpu().numpy())
        delay = undelayed(snapshot.accident, delay, self.calendar.holdups, self.bands, usual)
        self._claims = Counted(groups.of_claim, snapshot.accident, delay, snapshot.counts)
        if frequency is not None and snapshot.policies is not None:
            reported = in_file(snapshot, self._pattern)
            self._policies = Exposure.of(frequency, snapshot, groups.of_claim, reported)
        self._exposed = self._exposure()
        self.triangle = FittedTriangle(snapshot, self._claims, self._pattern, self._exposed)
        self.blocks, self.dispersion = (
            self.triangle.layout.blocks,
            self.triangle.fit.credibility.dispersion,
        )
        self._rate = (self._pattern.chances * self.triangle.factor).sum(-1)
        self.stretch, self.weights = _stretches(snapshot, groups), snapshot.counts * groups.waiting

    def _law_pattern(self) -> Pattern:
        return law_pattern(self.snapshot, self.groups, self.bands, self.calendar)

    def _exposure(self) -> Tensor:
        days = self._pattern.chances.new_tensor(self.calendar.accidents * self.snapshot.covered)
        if self._policies is None:
            return days.expand(len(self.groups), -1)
        return days * self._policies.claims()

    def expected(self) -> tuple[Tensor, Pattern]:
        """The fitted rate times the exposure, spread over the bands by the corrected law."""
        pattern = self._law_pattern()
        chances = pattern.chances * self.triangle.factor
        accidents = self._rate * self._exposure()
        return (accidents / chances.sum(-1))[..., None] * chances, self.triangle.timing(pattern)

    def errors(self, pending: Tensor, until: float) -> Tensor:
        """The doubt in the fit, each cell's noise, what was never seen, and what was missed."""
        slopes, noise = self.triangle.error(pending)
        root, rows = priors.CHOICE_DOUBT * self.triangle.fit.root(), by_block(pending, self.blocks)

        def normal(columns: int) -> Tensor:
            return torch.randn(priors.DRAWS, columns).to(pending)

        def share(part: Tensor) -> Tensor:
            return torch.where(rows.sum(-1) > 0, part.sum(-1) / rows.sum(-1), 0).ravel()

        errors = normal(len(root)) @ (root @ slopes.T) + normal(len(noise)) * noise
        beyond = share(rows[..., self._pattern.band_from(self.snapshot.span) :])
        errors += normal(1) * priors.BEYOND_DOUBT * beyond
        if self.triangle.held is not None:
            held = self._exposed[..., None] * self._pattern.chances * self.triangle.factor
            held = torch.minimum(held * self.triangle.held, pending)
            errors += normal(1) * priors.BACKLOG_DOUBT * share(by_block(held, self.blocks))
        errors += normal(1) * priors.HINDSIGHT * pending.new_tensor(self._misses(until))[:, None]
        return errors.view(priors.DRAWS, *rows.shape[:2])

    def _misses(self, until: float) -> np.ndarray:
        """Evenly spaced quantiles of the size m of the errors that the model does not foresee.

        At each replay, log(outcome / forecast) ~ Normal(0, foreseen variance + m^2).
        """
        replays = self.replays(until)
        error = np.log1p(replays["outcome"].to_numpy()) - np.log1p(replays["forecast"].to_numpy())
        variance = replays["deviation"].to_numpy() ** 2 + _MISSES[:, None] ** 2
        logs = -(error**2 / variance + np.log(variance)).sum(1) / 2 - _MISSES / priors.USUAL_MISS
        logs[0] += np.log(priors.NO_MISS / (1 - priors.NO_MISS) * priors.USUAL_MISS / _MISSES[1])
        chance = np.exp(logs - logs.max()).cumsum()
        return np.interp(
            (np.arange(priors.DRAWS) + 0.5) / priors.DRAWS, chance / chance[-1], _MISSES
        )

    def replays(self, until: float) -> pd.DataFrame:
        """The count that the model forecasts at past dates, for the horizon or up to now.

        The triangle is fitted again to the reports before each `valuation`, with today's laws and
        credibility. `deviation` is the log error that it foresaw.
        """
        snapshot, claims, rows = self.snapshot, self._claims, []
        for span, triangle, pattern in self._earlier:
            end, report = (
                min(span + until - snapshot.span, snapshot.span),
                claims.accident + claims.delay,
            )
            outcome = claims.counts[
                (claims.accident < span) & (report >= span) & (report < end)
            ].sum()
            cells = self._exposed[:, :span, None] * pattern.chances * triangle.factor
            pending = cells * triangle.timing(pattern).between(span, end)
            slopes, noise = triangle.error(pending)
            each = by_block(pending.sum(-1), triangle.layout.blocks).ravel()
            slope, total = each @ slopes, float(each.sum())
            variance = float(
                slope @ triangle.fit.covariance @ slope + (each * noise).square().sum()
            )
            deviation = np.sqrt(variance + self.dispersion * (total + 1)) / (total + 1)
            rows.append(
                (snapshot.clock.last_day(snapshot.first + span - 1), total, outcome, deviation)
            )
        return pd.DataFrame(rows, columns=["valuation", "forecast", "outcome", "deviation"])

    @cached_property
    def _earlier(self) -> list[tuple[int, FittedTriangle, Pattern]]:
        snapshot, found = self.snapshot, []
        apart = min(
            (snapshot.span - snapshot.since) / 2 / priors.REPLAYS,
            priors.REPLAY_DAYS / snapshot.clock.days,
        )
        report = self._claims.accident + self._claims.delay
        for span in np.unique(
            snapshot.span - np.ceil(apart * np.arange(1, priors.REPLAYS + 1))
        ).astype(int):
            enough = snapshot.counts[report < span].sum() >= priors.FEWEST_CLAIMS
            if enough and span >= priors.FEWEST_PERIODS and self._exposed[:, :span].sum(1).all():
                pattern = replace(self._pattern, chances=self._pattern.chances[:, :span])
                given = (
                    self._claims,
                    pattern,
                    self._exposed[:, :span],
                    self.triangle.fit.credibility,
                )
                found.append((int(span), FittedTriangle(snapshot, *given), pattern))
        return found

    def shocks(self) -> pd.DataFrame:
        layout, snapshot = self.triangle.layout, self.snapshot
        ticks = {
            "step": layout.blocks[1:],
            "storm": layout.blocks,
            "speed step": ((1 - layout.speed_ages) * layout.span).astype(int),
            "backlog": layout.blocks[backlog_starts(layout, snapshot.clock.days)],
        }
        found = sorted(
            (pd.Timestamp(snapshot.clock.first_day(snapshot.first + ticks[kind][where])), kind)
            for kind, where in self.triangle.fit.credibility.shocks
            if kind in ticks and (kind != "backlog" or self.triangle.held is not None)
        )
        found += [(snapshot.start + x.burst * DAY, "catching up") for x in self.calendar.holdups]
        return pd.DataFrame(sorted(found), columns=["date", "kind"])[["kind", "date"]]


def law_pattern(
    snapshot: Snapshot, groups: Groups, bands: np.ndarray, calendar: Calendar
) -> Pattern:
    """The pattern of the delay law and the calendar alone."""
    chances = band_chances(groups.log_survival(bands[1:-1]))
    shown = chances.new_tensor(bands[:-1] <= snapshot.delay.max())
    stray = priors.STRAY_CLAIMS / snapshot.reported * shown / shown.sum()
    return Pattern.of(chances + stray, bands, calendar, priors.STEEPEST)


def in_file(snapshot: Snapshot, pattern: Pattern) -> Tensor:
    """The chance that an accident is in the file, [groups, ticks]."""
    due = pattern.due_after(snapshot.since) - pattern.due_after(snapshot.span)
    return (pattern.chances * due).sum(-1)


def _stretches(snapshot: Snapshot, groups: Groups) -> np.ndarray:
    """Stretches of each group with enough reported claims to show their mix, the newest whole."""
    starts = np.zeros((len(groups), snapshot.span), int)
    for group, marks in enumerate(starts):
        ticks = snapshot.accident[groups.of_claim == group]  # in order
        size = round(
            max(priors.MIX_CLAIMS, 2 * len(ticks) ** 0.5, len(ticks) / priors.MIX_STRETCHES)
        )
        cuts = ticks[np.arange(len(ticks) - size, size // 2, -size)]
        marks[[0, *cuts[cuts > ticks[0]]]] = 1
    return starts.cumsum().reshape(starts.shape) - 1
