"""Dong and Chan's (2013) models: independent cumulative cells, with effects on the log mean."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions import GB2, Law
from microreserve.errors import FitError, InputError
from microreserve.triangles.noise import Draws, Structure, gb2_power, noise_law
from microreserve.triangles.triangle import Triangle

_EFFECT_VARIANCE = 100.0  # eq. 10
_MOST_PARAMETERS = 2500  # the mass matrix is dense
# The spread, p and q are each a least value plus a lognormal one: the least values, then the means
# and standard deviations of the logs. Below those values the density gets a sharp edge, and the
# likelihood grows without bound as the effects line the cells up on it.
_SHAPE_PRIORS = {
    "gb2": ([0.0, 0.5, 0.5], [-2.3, 1.0, -0.5], [1.0, 1.25, 1.0]),
    "gamma": ([0.0, 0.0, 0.0], [-2.3, 0.0, 0.0], [1.0, 1.0, 1.0]),  # only the spread is used
    "generalized-t": ([0.0, 1.5, 0.5], [-2.3, -0.5, 0.7], [1.0, 0.7, 1.0]),
}


class Regime:
    """The effects of the origins on one side of the threshold (eqs 8, 14 and 16).

    log mean = fixed @ b + state_sd * random @ z, with z standard normal: the state-space effects
    are non-centred. The sampler moves b and z as distances from the posterior that they would
    have under normal errors, so its step size suits every value of the two scales.
    """

    def __init__(self, seen: np.ndarray, state_space: bool, like: Structure) -> None:
        row, column = np.nonzero(seen)
        self.columns = column.max() + 1
        rows, later = len(seen), np.arange(1, len(seen))
        by_column = np.eye(seen.shape[1])[:, 1 : self.columns]
        # A state's step is a parameter if a cell at or below it was seen; the rest are forecasts.
        stepped = np.flip(np.flip(seen, 0).cumsum(0), 0) > 0
        self.unseen_steps = like.tensor(~stepped & (np.arange(rows) > 0)[:, None] & state_space)
        by_row = np.ones((rows, 1)) if state_space else np.c_[np.ones(rows), np.eye(rows)[:, 1:]]
        fixed = np.c_[by_row[row], by_column[column]]
        if np.linalg.matrix_rank(fixed) < fixed.shape[1]:
            raise InputError("Too many cells are missing to tell origins from developments.")
        self.step_row, self.step_column = np.nonzero(stepped[1:] & state_space)
        walk = (np.arange(rows)[:, None] >= later)[:, : (rows - 1) * state_space]
        steps = (row[:, None] > self.step_row) & (column[:, None] == self.step_column)
        self.by_row, self.by_column, self.walk = map(like.tensor, (by_row, by_column, walk))
        self.fixed, self.random = like.tensor(fixed), like.tensor(np.c_[walk[row], steps])
        self.basis, triangular = torch.linalg.qr(self.fixed)
        self.inverse = triangular.inverse().T
        self.overlap = self.random.T @ self.basis
        apart = self.random - self.basis @ self.overlap.T
        squares, self.axes = torch.linalg.eigh(apart.T @ apart)
        self.squares, self.apart = squares.clamp(min=0), apart @ self.axes
        self.overlap = self.axes.T @ self.overlap
        self.sizes = [self.fixed.shape[1], self.random.shape[1], 1]

    def effects(self, white: Tensor, logs: Tensor, spread: Tensor) -> tuple[Tensor, ...]:
        """The log means, b, the rotated steps, their scale, and minus the log prior of `white`."""
        white_fixed, white_random, white_sd = white.split(self.sizes, -1)
        state_sd = (white_sd - 3).exp()
        ratio = state_sd / spread
        precision = 1 + self.squares * ratio.square()
        states = (logs @ self.apart) * (
            ratio / spread
        ) / precision + white_random * precision.rsqrt()
        steps = state_sd * states
        plane = logs @ self.basis + spread * white_fixed
        fixed = (plane - steps @ self.overlap) @ self.inverse
        penalty = (
            fixed.square().sum(-1) / _EFFECT_VARIANCE
            + (states.square() + precision.log()).sum(-1)
            + (white_sd.square() - 2 * self.sizes[0] * spread.log()).sum(-1)
        )
        return plane @ self.basis.T + steps @ self.apart.T, fixed, steps, state_sd, penalty / 2

    def tables(self, fixed: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The intercept plus alpha [draws, origins], and beta [draws, origins, developments]."""
        by_row, by_column = fixed.tensor_split([self.by_row.shape[1]], -1)
        walk, steps = (steps @ self.axes.T).tensor_split([self.walk.shape[1]], -1)
        beta = fixed.new_zeros(len(fixed), *self.unseen_steps.shape)
        beta[:, self.step_row + 1, self.step_column] = steps
        alpha = by_row @ self.by_row.T + walk @ self.walk.T
        return alpha, beta.cumsum(1) + (by_column @ self.by_column.T)[:, None]


class DongChan(Structure):
    """The ANOVA or state-space mean, in one regime or in two that meet at row `threshold`.

    A rounded cell is an interval. Its true value is sampled within it, which gives the posterior
    of the interval likelihood at the price of a density.
    """

    most_rounds = 16

    def __init__(
        self,
        triangle: Triangle,
        errors: str,
        rounding: float,
        device: str,
        state_space: bool,
        threshold: int | None,
        separate_shapes: bool,
    ) -> None:
        super().__init__(triangle, errors, rounding, device)
        _check_cells(triangle, rounding)
        self.state_space, self.threshold = state_space, threshold
        self.modelled = ~np.isnan(triangle.cumulative)
        values, exposure = triangle.cumulative[self.modelled], self.exposure(triangle)
        low, high = (values - rounding / 2).clip(0), values + rounding / 2
        coarse = np.flatnonzero(high - low > 0.005 * high)  # finer ones count as exact
        if len(coarse) + len(values) * state_space > _MOST_PARAMETERS:
            raise InputError(
                f"{len(values):,} cells are too many for this model. Use a coarser grain, or the "
                "default model."
            )
        self.unit = float(np.exp(np.log(high).mean()))
        self.middle = self.tensor((low + high) / 2 / self.unit)
        self.coarse, self.width = self.tensor(coarse).long(), self.tensor(high - low)[coarse]
        self.log_exposure = self.tensor(np.log(exposure / exposure.mean()))
        self.intercept_shift = float(np.log(self.unit / exposure.mean()))
        row = np.nonzero(self.modelled)[0]
        self.offset = self.log_exposure[row]
        self.rows = np.split(np.arange(len(exposure)), [] if threshold is None else [threshold])
        self.regimes = [Regime(self.modelled[rows], state_space, self) for rows in self.rows]
        self.counts = [int(self.modelled[rows].sum()) for rows in self.rows]
        sets = len(self.rows) if separate_shapes else 1
        self.set_of_row = (np.arange(len(exposure)) >= self.rows[-1][0]) * (sets - 1)
        self.set_of_cell = self.tensor(self.set_of_row[row] if sets > 1 else [0]).long()
        self.shape_least, self.shape_mean, self.shape_sd = map(self.tensor, _SHAPE_PRIORS[errors])
        self.sizes = [len(coarse), 3 * sets, *(sum(regime.sizes) for regime in self.regimes)]
        self.start = self.middle.new_zeros(sum(self.sizes))

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]], Tensor]:
        """The true cells, the log shapes, each regime's effects, and minus the log prior."""
        within, shapes, *blocks = points.split(self.sizes, -1)
        penalty = (within.square().sum(-1) + shapes.square().sum(-1)) / 2
        moves = (within * 0.5**0.5).erf() * self.width / (2 * self.unit)
        values = self.middle.expand(*points.shape[:-1], -1).index_add(-1, self.coarse, moves)
        shapes = self.shape_mean + self.shape_sd * shapes.unflatten(-1, (-1, 3))
        shapes = (shapes.exp() + self.shape_least).log()
        spreads = shapes[..., 0].exp().split(1, -1)
        logs = (values.log() - self.offset).split(self.counts, -1)
        effects = [
            regime.effects(blocks[k], logs[k], spreads[k % len(spreads)])
            for k, regime in enumerate(self.regimes)
        ]
        return values, shapes, effects, sum((each[-1] for each in effects), penalty)

    def _law(self, log_mean: Tensor, shapes: Tensor, sets: Tensor) -> Law:
        return noise_law(
            self.errors, log_mean.exp(), *shapes.exp().index_select(-2, sets).unbind(-1)
        )

    def potential(self, point: Tensor) -> Tensor:
        values, shapes, effects, penalty = self._parts(point)
        log_mean = torch.cat([each[0] for each in effects]) + self.offset
        return penalty - self._law(log_mean, shapes, self.set_of_cell).log_prob(values).sum()

    def unpack(self, points: Tensor) -> tuple[Draws, Tensor]:
        _, shapes, effects, penalty = self._parts(points)
        tables = [r.tables(*each[1:3]) for r, each in zip(self.regimes, effects, strict=True)]
        alpha, beta = (torch.cat(each, 1) for each in zip(*tables, strict=True))
        state_sd = torch.cat([each[3] for each in effects], -1)
        return {"alpha": alpha, "beta": beta, "state_sd": state_sd, "shapes": shapes}, penalty

    def cells(self, draws: Draws) -> tuple[Law, Tensor]:
        log_mean = (draws["alpha"] + self.log_exposure)[..., None] + draws["beta"]
        law = self._law(log_mean[:, self.modelled], draws["shapes"], self.set_of_cell)
        return law, torch.zeros_like(self.middle)

    def simulate(self, draws: Draws, triangle: Triangle, start: int, noisy: bool = True) -> Tensor:
        fitted = self.triangle
        if triangle.origins != fitted.origins or triangle.ahead.shape != fitted.ahead.shape:
            raise InputError(
                "This model has an effect for each origin and development of its own triangle, "
                "and none for others. Fit it again, or use the default model."
            )
        if not np.array_equal(triangle.cumulative, fitted.cumulative, equal_nan=True):
            raise InputError("This model cannot take in other values without a new fit.")
        betas = []
        for k, regime in enumerate(self.regimes):
            beta = draws["beta"][:, self.rows[k]]
            steps = (
                torch.randn_like(beta) * regime.unseen_steps * draws["state_sd"][:, k, None, None]
            )
            betas.append(beta + noisy * steps.cumsum(1))
        if len(betas) > 1:
            self._borrow(*betas)
        log_mean = (draws["alpha"] + self.log_exposure)[..., None] + torch.cat(betas, 1)[
            ..., start:
        ]
        law = self._law(
            log_mean.movedim(2, 0), draws["shapes"], self.tensor(self.set_of_row).long()
        )
        square = self.unit * (law.sample().movedim(0, 2) if noisy else log_mean.exp())
        ahead, seen = (self.tensor(x[:, start:]) for x in (triangle.ahead, triangle.cumulative))
        return torch.where(ahead > 0, square, seen)

    def _borrow(self, first: Tensor, second: Tensor) -> None:
        """Section 4.3: fill in the developments that the second regime has not reached."""
        reached = self.regimes[1].columns
        rows = np.minimum(np.arange(second.shape[1]), first.shape[1] - 1)
        borrowed = first[:, rows, reached:]
        if not self.state_space and borrowed.numel():
            base = first[:, :1, reached - 1 : reached]
            if base.min() <= 0 <= base.max():
                raise FitError(
                    f"The first regime may not grow at all by development {reached}, so its later "
                    "effects cannot be scaled for the second. Use another model or threshold."
                )
            borrowed = borrowed * second[:, :1, reached - 1 : reached] / base
        second[:, :, reached:] = borrowed

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        named: dict[str, Tensor] = {}
        for k, shapes in enumerate(draws["shapes"].exp().unbind(1), start=1):
            spread, p, q = shapes.T
            shown = {
                "gb2": {"a": gb2_power(spread, p, q), "p": p, "q": q},
                "gamma": {"shape": spread**-2},
                "generalized-t": {"scale": spread, "p": p, "q": q},
            }[self.errors]
            suffix = f", regime {k}" if draws["shapes"].shape[1] > 1 else ""
            named |= {name + suffix: values for name, values in shown.items()}
        for k, (rows, regime) in enumerate(zip(self.rows, self.regimes, strict=True)):
            suffix = f", regime {k + 1}" if len(self.rows) > 1 else ""
            alpha, beta = draws["alpha"][:, rows], draws["beta"][:, rows[0]]
            if self.errors == "gb2":
                named[f"b{suffix}"] = self._mean_scale(draws, rows)
            if self.state_space:
                named[f"state sd{suffix}"] = draws["state_sd"][:, k]
            named[f"mu{suffix}"] = alpha[:, 0] + self.intercept_shift
            for i, row in enumerate(rows[1:], start=1):
                named[f"alpha {self.triangle.origins[row]}"] = alpha[:, i] - alpha[:, 0]
            named |= {f"beta {j + 1}{suffix}": beta[:, j] for j in range(1, regime.columns)}
        return named

    def _mean_scale(self, draws: Draws, rows: np.ndarray) -> Tensor:
        """GB2's b, in money, averaged over the cells of these origins as in the paper's table 1."""
        chosen = np.isin(np.nonzero(self.modelled)[0], rows).tolist()
        return self.unit * cast(GB2, self.cells(draws)[0]).b[:, chosen].mean(1)


def _check_cells(triangle: Triangle, rounding: float) -> None:
    for origin, column in np.argwhere(triangle.cumulative + rounding / 2 <= 0):
        raise InputError(
            f"{triangle.name(origin, column)} is {triangle.cumulative[origin, column]:g}, and the "
            "paper's models need positive cumulative values. Use the default model."
        )
    for origin in np.flatnonzero(triangle.elapsed < 1):
        raise InputError(
            f"{triangle.name(origin, triangle.latest_column[origin])} covers part of a period, "
            "and the paper's models have no effect for such an age. Use the default model."
        )
