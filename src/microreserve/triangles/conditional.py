"""The default Bayesian model: each cell is GB2, given the cell before it in its row.

docs/bayesian-gb2.md gives the formulas and the reasons for them. Amounts are in units of a
typical ultimate. Time is in ticks: developments, or ninths of the triangle if it has more than
ten, so that the priors mean the same at any grain.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.errors import InputError
from microreserve.triangles.development import development_factors, pairs
from microreserve.triangles.noise import Draws, Structure, noise_law
from microreserve.triangles.triangle import Triangle

_VOLUME_POWER = 0.6  # the noise of a step grows with this power of the origin's size
_CUSHION = 0.03  # how far below zero a cell may fall, as a part of the origin's size
_MOST_VOLATILITY = 0.24  # of the calendar effect, in one tick
# Without these two, the effects can fit a column exactly, at a sharp edge of the density.
_LEAST_ERROR = 0.07  # of a payment, as a part of its mean
_LEAST_SHAPE = 0.15
_USUAL_NOISINESS = 0.3  # the steps' errors over their payments, where the shift is `drift` itself

Shares = tuple[Tensor, Tensor]  # of the ultimate: paid so far, and due in the next step


class Conditional(Structure):
    """A smoothed development pattern, with changing speed and a calendar effect."""

    most_rounds = 3

    def __init__(
        self, triangle: Triangle, errors: str, rounding: float, device: str, drift: float
    ) -> None:
        super().__init__(triangle, errors, rounding, device)
        self.drift = drift
        cells, steps = triangle.whole_periods, triangle.cumulative.shape[1] - 1
        self.tick = min(1.0, 9 / steps)
        self.modelled = np.pad(~np.isnan(np.diff(cells, axis=1)), ((0, 0), (1, 0)))
        if self.modelled.sum() < 3 or not (cells > 0).any():
            raise InputError("The gb2 method needs at least three development steps with payments.")
        if np.isnan(cells[:, 0]).all():
            raise InputError("The gb2 method needs a value in the first development.")
        if triangle.latest.sum() <= 0:
            raise InputError("The latest values add up to zero or less: give payments as positive.")
        self.origin, column = np.nonzero(self.modelled)
        self.step, self.diagonal = column - 1, triangle.calendar[self.modelled]

        # Chain Ladder gives the units and the centre of the parameters, but is not the prior.
        lift = -2 * min(cells[~np.isnan(cells)].min(), 0) + 1e-4 * np.abs(triangle.latest).mean()
        factors = np.log(development_factors(cells + lift))
        paid = np.exp(-np.append(factors[::-1].cumsum()[::-1], 0.0))
        self.exposure_unit = self.exposure(triangle).mean()
        size = self.exposure(triangle) / self.exposure_unit
        self.unit = triangle.latest.sum() / (size * paid[triangle.latest_column]).sum()
        self.floor = max(0.3 * rounding / self.unit, 1e-4)
        before, after = (side[self.origin, self.step] / self.unit for side in pairs(cells))
        self.before, self.after, self.size = map(self.tensor, (before, after, size))
        self.latest_total = triangle.latest.sum() / self.unit
        self.lift = self._lift(triangle)

        time = self.tick * np.arange(1, steps + 1)
        early = time <= 5
        ultimate = (before.clip(0) + 0.3 * size[self.origin]) / (paid[self.step] + 0.3)
        misses = np.abs(after - before * np.exp(factors[self.step])) / ultimate**_VOLUME_POWER
        typical_miss = misses[self.step <= max(self.step.min(), early.sum() - 1)].mean()
        typical_factor = np.log(np.abs(factors[early]) + 0.002 * self.tick).mean()
        self._lay_out(time, early, typical_factor, np.log(typical_miss + self.floor))
        self.direction = -1.0 if factors.sum() < 0 else 1.0  # recoveries may outweigh payments
        self.factors, self.paid = self.tensor(factors), self.tensor(paid[1:])
        self.count = self.tensor(self.modelled[:, 1:].sum(axis=0).clip(min=0.1))
        self.slack = self.tensor((0.15 * factors) ** 2)
        self.early = self.tensor(early / early.sum())
        self.to_pattern = self.tensor(-np.tri(steps, steps + 1))
        ends = np.eye(steps + 1)[:, triangle.latest_column]
        self.to_latest = self.tensor(
            ends * triangle.elapsed + np.pad(ends[1:], ((0, 1), (0, 0))) * (1 - triangle.elapsed)
        )
        self._weigh_first_column(cells[:, 0] / self.unit, size)
        self.places = [
            self.tensor(index).long() for index in (self.origin, self.step, self.diagonal)
        ]

    def _weigh_first_column(self, first: np.ndarray, size: np.ndarray) -> None:
        """The first cells follow from none, so only their sum is evidence, of the first share."""
        seen = ~np.isnan(first)
        ratios = (first[seen].clip(0) + self.floor) / size[seen]
        self.first_size = self.tensor(size * seen)
        self.first_total = np.log(ratios @ size[seen])
        self.first_variance = 0.05**2 + ratios.var() / ratios.mean() ** 2 / len(ratios)

    def _lay_out(self, time: np.ndarray, early: np.ndarray, factor: float, miss: float) -> None:
        """One affine map from standard normal numbers to every quantity with a normal prior."""
        calendar = self.triangle.calendar
        age = 8 * (time**0.6 - 1) / (9**0.6 - 1) - 2
        centred = age - age[early].mean() + 0.5
        starts = self.tick * calendar[:, 0]
        diagonals = self.tick * np.arange(self.diagonal.max() + 1)
        wobble, elapsed = _walk(time - time[0]), starts - starts.mean()
        turns = (_walk(starts) - _walk(starts).mean(0)).T
        # Without exposure, the origins' level also has to follow the growth of the business.
        exposed = self.triangle.exposure is not None
        weight, trend, wander = (-0.5, 0.04, 0.1) if exposed else (-1.5, 0.1, 0.15)
        shocks = _walk((diagonals - self.tick).clip(0))
        bend = np.log(time) - 1 - 0.27 * age
        blocks: dict[
            str, tuple[Any, Any]
        ] = {  # name: (prior mean, columns of prior standard deviations)
            "curve": (factor - 0.7 * centred, [1.5 + 0 * age, -0.3 * centred, bend]),
            "noise": (
                miss - 0.15 * centred,
                [1.5 + 0 * age, -0.15 * centred, *0.2 * (wobble - wobble[early].mean(0)).T],
            ),
            "speed": (0 * starts, [0.03 * elapsed, *0.1 * turns]),
            "calendar": (0 * diagonals, list((shocks - shocks[self.diagonal].mean(0)).T)),
            "volatility": ([-1.1], [[1.0]]),
            "credibility": ([weight], [[1.5]]),
            "level": (0 * starts, [trend * elapsed, *wander * turns]),
            "shapes": ([-0.15, -1.1], 0.6 * np.eye(2)),
            "factors": (0 * age, np.eye(len(age))),
        }
        means = [self.tensor(mean) for mean, _ in blocks.values()]
        self.sizes = [len(mean) for mean in means]
        self.centre = torch.cat(means)
        self.loadings = torch.block_diag(
            *(
                self.tensor(columns).reshape(len(columns), size)
                for (_, columns), size in zip(blocks.values(), self.sizes, strict=True)
            )
        )
        self.start = self.centre.new_zeros(len(self.loadings))

    def _lift(self, triangle: Triangle) -> float:
        """What to add to every cell, so that the lowest is above zero."""
        lowest = triangle.cumulative[~np.isnan(triangle.cumulative)].min()
        return float(self.floor - 2 * min(lowest, 0) / self.unit)

    def unpack(self, points: Tensor) -> tuple[Draws, Tensor]:
        parts = (points @ self.loadings + self.centre).split(self.sizes, -1)
        curve, noise, speed, calendar, volatility, credibility, level, shapes, white = parts
        curve = curve.exp()
        share = (curve @ self.to_pattern)[..., 1:] + (-(-curve).expm1()).log()
        curve = self.direction * curve
        noise = noise + 0.5 * (share - (share @ self.early)[..., None])
        # Each log factor has a normal prior about the curve. It is written as a distance from
        # its rough posterior, which spares the sampler a funnel.
        scatter = ((noise.exp() + self.floor) / self.paid).square()
        prior = 0.25 * (curve.square() + scatter)
        doubt = scatter / self.count + self.slack
        rest = doubt / (doubt + prior)
        gap = (1 - rest) * (self.factors - curve) + (prior * rest).sqrt() * white
        penalty = (gap.square() / prior - rest.log() - white.square()).sum(-1)
        volatility = _MOST_VOLATILITY * volatility.sigmoid()
        pattern = (curve + gap) @ self.to_pattern
        # As in the Cape Cod method, the expected payments to date add up to the actual ones.
        paid = (level + (pattern.exp() @ self.to_latest).log() * speed.exp()).exp() @ self.size
        level = level + (self.latest_total / paid).log()[..., None]
        first = (level + pattern[..., :1] * speed.exp()).exp() @ self.first_size
        penalty = penalty + (first.log() - self.first_total).square() / self.first_variance
        draws = {
            "pattern": pattern,
            "noise": noise,
            "speed": speed,
            "calendar": volatility * calendar,
            "volatility": volatility,
            "credibility": credibility,
            "level": level,
            "shapes": (shapes.exp() + _LEAST_SHAPE).log(),
        }
        return draws, (penalty + points.square().sum(-1)) / 2

    def _next(
        self, draws: Draws, before: Tensor, size: Tensor, shares: Shares, noise: Tensor, lift: float
    ) -> tuple[Law, Tensor, Tensor]:
        """The law and mean of the cell after `before` plus a cushion, and that cushion."""
        paid, due = shares
        weight = draws["credibility"].exp()
        ultimate = (before.clamp(min=0) + weight * size) / (paid + weight)
        payment, cushion = ultimate * due, _CUSHION * ultimate + lift
        mean = (before + payment + cushion).clamp(min=self.floor)
        spread = (noise + _VOLUME_POWER * ultimate.log()).exp() + self.floor
        spread = spread.hypot(_LEAST_ERROR * payment) / mean
        law = noise_law(self.errors, mean, spread, *draws["shapes"].exp().split(1, -1))
        return law, mean, cushion

    def cells(self, draws: Draws) -> tuple[Law, Tensor]:
        origin, step, diagonal = self.places
        speed = draws["speed"].exp().index_select(-1, origin)
        start, end = (
            (draws["pattern"].index_select(-1, s) * speed).exp() for s in (step, step + 1)
        )
        share = (end - start) * draws["calendar"].exp().index_select(-1, diagonal)
        size = (draws["level"].exp() * self.size).index_select(-1, origin)
        noise = draws["noise"].index_select(-1, step)
        law, _, cushion = self._next(draws, self.before, size, (start, share), noise, self.lift)
        return law, cushion

    def potential(self, point: Tensor) -> Tensor:
        draws, penalty = self.unpack(point)
        law, cushion = self.cells(draws)
        return penalty - law.log_prob(self.after + cushion).sum()

    def simulate(self, draws: Draws, triangle: Triangle, start: int, noisy: bool = True) -> Tensor:
        self._check_sequel(triangle)
        known = {origin: row for row, origin in enumerate(self.triangle.origins)}
        like = [known.get(origin, -1) for origin in triangle.origins]  # a new one, the youngest
        speed, level = draws["speed"][:, like].exp(), draws["level"][:, like].exp()
        size = level * self.tensor(self.exposure(triangle) / self.exposure_unit)
        unrest = 4 * self.drift * torch.randn_like(draws["volatility"])
        square = self.tensor(triangle.cumulative / self.unit)
        steps = draws["noise"].shape[1]
        square = torch.nn.functional.pad(square, (0, max(steps + 1 - square.shape[1], 0)))
        square = square.repeat(len(speed), 1, 1)
        value = self.tensor(triangle.latest / self.unit).repeat(len(speed), 1)
        calendar = self._future_calendar(draws, steps + 1, noisy)
        first, lift = triangle.latest_column + (triangle.elapsed == 1), self._lift(triangle)
        for column in range(first.min(), steps + 1):
            rows = np.flatnonzero(first <= column)
            rest = self.tensor(np.where(first == column, -triangle.elapsed % 1, 0)[rows])
            rest = torch.where(rest == 0, 1.0, rest)
            end = (draws["pattern"][:, [column]] * speed[:, rows]).exp()
            paid = (draws["pattern"][:, [column - 1]] * speed[:, rows]).exp() * (column > 0)
            share = rest * (end - paid)
            shares = end - share, share * calendar[:, column - first[rows]]
            noise = draws["noise"][:, [max(column - 1, 0)]] + rest.log() / 2 + unrest
            law, mean, cushion = self._next(
                draws, value[:, rows], size[:, rows], shares, noise, lift
            )
            drawn = law.sample() if noisy else mean
            value[:, rows] = square[:, rows, column] = drawn - cushion
        square[:, :, steps + 1 :] = value[:, :, None]  # a later triangle may have more columns
        return square[:, :, start:] * self.unit

    def _check_sequel(self, triangle: Triangle) -> None:
        """The fit knows its own book's size and loss ratio, so it suits no other."""
        if triangle is self.triangle:
            return
        if (triangle.exposure is None) != (self.triangle.exposure is None):
            raise InputError("Give exposure for both triangles, or for neither.")
        old, new = (each.to_frame().astype({"origin": str}) for each in (self.triangle, triangle))
        both = old.merge(new, on=["origin", "development"])
        for name in old.columns[2:]:
            before, now = (both[f"{name}_{side}"].abs().sum() for side in "xy")
            if not 0.8 * before < now < 1.25 * before:
                raise InputError(
                    "This is not a later triangle of the business that the gb2 model was fitted "
                    f"to: over their {len(both)} common cells, {name} adds up to {now:,.6g} and "
                    f"not {before:,.6g}. Fit the model again."
                )

    def _future_calendar(self, draws: Draws, count: int, noisy: bool) -> Tensor:
        """The multiplier of each diagonal to come: a random walk with no drift in its mean."""
        present = draws["calendar"][:, -1:]
        # A book with noisy steps also strays further from its past.
        later = (1 - draws["pattern"][:, :1].exp()).abs().clamp(min=0.05)
        noisiness = draws["noise"].exp().sum(1, keepdim=True) * self.tick**0.5 / later
        shift = self.drift * (noisiness / _USUAL_NOISINESS).pow(0.6).clamp(max=4)
        variance = (self.tick * (draws["volatility"] ** 2 + (shift / 3) ** 2)).repeat(1, count)
        variance[:, :1] += shift**2
        shocks = variance.sqrt() * torch.randn_like(variance) - variance / 2
        return (present + noisy * shocks.cumsum(1)).exp()

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        factors = draws["pattern"].diff().exp()
        named = {
            "calendar volatility": draws["volatility"][:, 0],
            "credibility constant": draws["credibility"][:, 0].exp(),
            "speed-up, first origin to last": (draws["speed"][:, 0] - draws["speed"][:, -1]).exp(),
        }
        if self.errors == "gb2":
            named |= dict(zip("pq", draws["shapes"].exp().T, strict=True))
        return named | {f"factor {step}": x for step, x in enumerate(factors.T, start=1)}


def _walk(times: np.ndarray) -> np.ndarray:
    """A random walk from time 0 as columns: one shock a tick, and straight lines between."""
    return (times[:, None] - np.arange(np.ceil(times.max() - 1e-9))).clip(0, 1)
