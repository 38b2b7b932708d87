"""When the claims of each group and accident date are reported."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from microreserve.errors import FitError
from microreserve.reserving import priors
from microreserve.reserving.calendar import Calendar, elapsed, widening
from microreserve.reserving.snapshot import Snapshot

_ROUNDING = 1e-9  # in a log survival function: a greater rise is a fault of the law
_NEVER = 1e-150  # stands for a chance of 0, whose log and its gradient are not finite


def delay_bands(snapshot: Snapshot) -> np.ndarray:
    """The edges of the bands of delay, in ticks. The last band also holds all that is later."""
    levels = np.arange(1, priors.BAND_QUANTILES) / priors.BAND_QUANTILES
    common = np.quantile(snapshot.delay, levels, method="inverted_cdf", weights=snapshot.counts)
    seen = np.minimum([*common, snapshot.delay.max() + 1], snapshot.span)
    beyond = np.ceil(snapshot.span * np.array(priors.BEYOND_EDGES))
    return np.unique([*widening(snapshot.span, priors.BAND_RATIO), *seen, *beyond]).astype(int)


def band_chances(log_survival: Tensor) -> Tensor:
    """The chance of each band, from log P(delay >= edge) at the inner edges, [..., bands - 1]."""
    falling = pad(log_survival, (1, 0))
    if log_survival.isnan().any() or (falling.diff() > _ROUNDING).any():
        raise FitError("The fitted law of delay gives chances of a report that are not valid.")
    return _NEVER - pad(falling.cummin(-1).values.exp(), (0, 1)).diff()


def tail_sums(values: Tensor) -> Tensor:
    """The sum of each band and of those after it."""
    return values.flip(-1).cumsum(-1).flip(-1)


@dataclass(frozen=True)
class Pattern:
    """The `chances` [groups, accident ticks, bands] of each band of delay, and its timing.

    Within a band the hazard is level in the calendar's time, and adds up to `steepness`. The share
    `held` of a cell fell due but was held back, and comes evenly over the next `release` ticks.
    Every delay is `slower` times as long as the chances say.
    """

    bands: np.ndarray
    calendar: Calendar
    chances: Tensor
    steepness: Tensor
    held: Tensor | None = None
    release: float = 1.0
    slower: float = 1.0

    @classmethod
    def of(
        cls, chances: Tensor, bands: np.ndarray, calendar: Calendar, steepest: float = 100.0
    ) -> Self:
        """From each group's `chances` [groups, bands] on a day with no calendar.

        A band's hazard is multiplied by its mean pace, and then its chance by its mean rhythm.
        Within a band the log density falls by `steepest` at most.
        """
        ends = np.arange(len(calendar.accidents))[:, None] + bands
        pace, rhythm = (
            chances.new_tensor(np.diff(elapsed(factors, ends)) / np.diff(bands))
            for factors in (calendar.pace, calendar.rhythm)
        )
        rhythm = 1 + chances.new_tensor(_strengths(calendar, bands)) * (rhythm - 1)
        hazard = torch.log1p(chances[:, :-1] / tail_sums(chances)[:, 1:])[:, None]
        spent = hazard * pace[:, :-1]
        waiting = (-pad(spent.cumsum(-1), (1, 0))).exp()
        booked = waiting * pad(-torch.expm1(-spent), (0, 1), value=1) * rhythm + _NEVER
        steepness = pad(hazard, (0, 1), value=1).clamp(_ROUNDING, steepest)
        return cls(bands, calendar, booked / booked.sum(-1, keepdim=True), steepness)

    @property
    def span(self) -> int:
        """The number of accident ticks."""
        return self.chances.shape[1]

    def band_from(self, delay: float) -> int:
        """The first band whose delays are all at least so long."""
        return int(np.searchsorted(self.bands, delay))

    def _place(self, ticks: np.ndarray) -> tuple[Tensor, Tensor]:
        """The band that each accident has reached at each tick, and the share of it left."""
        accident = np.arange(self.span)[:, None]
        age = ((np.asarray(ticks, float) - accident) / self.slower).clip(0, self.bands[-1])
        band = np.searchsorted(self.bands[1:-1], age, "right")
        calendar, strength = self.calendar, _strengths(self.calendar, self.bands)[band]
        start, now, end = (
            strength * elapsed(calendar.booking, x) + (1 - strength) * elapsed(calendar.pace, x)
            for x in (accident + self.bands[band], accident + age, accident + self.bands[band + 1])
        )
        index = torch.tensor(band, device=self.chances.device)
        left, steep = (
            self.chances.new_tensor((end - now) / (end - start)),
            self.steepness[:, 0, index],
        )
        return index.expand_as(steep), torch.expm1(steep * left) / torch.expm1(steep)

    def due_after(self, tick: float) -> Tensor:
        """The share of each cell that falls due from this tick on, [groups, ticks, bands]."""
        band, left = self._place(np.array([tick]))
        later = torch.arange(self.chances.shape[-1], device=band.device) > band
        return later.to(left).scatter(-1, band, left)

    def between(self, start: float, end: float) -> Tensor:
        """The share of each cell reported from one future tick to before another."""
        share = self.due_after(start) - self.due_after(end)
        if self.held is None:
            return share
        return share + self.held * float(-np.diff(self._unreleased(np.array([start, end])))[0])

    def after(self, cells: Tensor, ticks: np.ndarray) -> Tensor:
        """How much of the cells is reported from each tick on, [groups, accident ticks, ticks]."""
        band, left = self._place(ticks)
        later = pad(tail_sums(cells), (0, 1)).gather(-1, band + 1) + left * cells.gather(-1, band)
        if self.held is None:
            return later
        held = (cells * self.held).sum(-1, keepdim=True)
        return later + held * held.new_tensor(self._unreleased(ticks))

    def _unreleased(self, ticks: np.ndarray) -> np.ndarray:
        return (1 - (np.asarray(ticks, float) - self.span) / self.release).clip(0, 1)


def _strengths(calendar: Calendar, bands: np.ndarray) -> np.ndarray:
    return calendar.strength_at((bands[:-1] + bands[1:] - 1) / 2)
