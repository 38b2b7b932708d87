"""The amount of a claim, given its features, its delay and its accident time.

A family gives the shape of the distribution. A log-linear factor then corrects its mean, in money,
by feature, by delay and over time, in which the features' effects may drift. The factor carries
the trend, keeps a family that fits the tail poorly from biasing the cost, and says how sure the
mean is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from microreserve.data.features import Encoder
from microreserve.distributions import Law, Observations
from microreserve.errors import FitError
from microreserve.families import Family, Fit
from microreserve.families.linear import linear_outputs
from microreserve.families.point_masses import find_pile_ups, with_point_masses
from microreserve.fitters.smoothing import Term, smooth
from microreserve.reserving import amounts as given
from microreserve.reserving.bases import bend, walk
from microreserve.reserving.delay import moved
from microreserve.reserving.history import History
from microreserve.text import show

FEWEST_AMOUNTS = 20  # above zero
CAP = 10  # no claim is taken to exceed this many times the largest seen
_SHAPE_ROWS, _MEAN_ROWS = 10_000, 200_000  # at most, for the family and for the factor
_TIME_KNOTS = np.append(np.linspace(0, 1, 17), [1.1, 1.25, 1.5, 2])
_DELAY_KNOTS = np.linspace(0, 1, 13)
_WAVES = np.arange(1, 4)  # half-waves over the history, in which a feature's effect may drift
_LIMIT_STEPS = 24  # limits at which a mean is worked out; those between are interpolated


@dataclass(frozen=True)
class Severity:
    """Amounts are in units of `unit`. The factor's coefficients have a `mean` and a covariance.

    `longest` is the longest delay seen, beyond which its effect stays level. `first` and `span`
    date the history.
    """

    fit: Fit
    encoder: Encoder
    limit: given.Limit
    unit: float
    largest: float
    longest: int
    first: int
    span: int
    mean: np.ndarray
    root: np.ndarray  # of the covariance

    @classmethod
    def of(
        cls,
        history: History,
        rows: np.ndarray,
        family: Family,
        features: Sequence[str],
        limit: given.Limit,
        seed: int,
        device: str,
    ) -> Self:
        """Fit the amounts of these rows. One that equals its limit is censored there."""
        random, amounts = np.random.default_rng(seed), history.frame["amount"].to_numpy(float)
        limits = given.limits(history.frame, limit)
        unit = float(np.median(amounts[rows][amounts[rows] > 0]))
        largest, longest = amounts[rows].max() / unit, max(int(history.delay[rows].max()), 1)
        rows = _thinned(rows, history.delay, _MEAN_ROWS, random)
        encoder = Encoder.fit(history.frame.iloc[rows], features, max(30, len(rows) // 40))

        few = _thinned(rows, history.delay, _SHAPE_ROWS, random)
        values = torch.tensor(amounts[few] / unit, device=device)
        capped = torch.tensor(np.isclose(amounts[few], limits[few], 1e-9, 0), device=device)
        seen = Observations.of(values, values.masked_fill(capped, np.inf))
        family = with_point_masses(family, seen, find_pile_ups(seen))
        start = family.fit_global(seen)
        times = history.first, history.span
        model = cls(start, encoder, limit, unit, largest, longest, *times, np.zeros(0), np.zeros(0))
        design = model._design(encoder.design(history.frame.iloc[few]).numpy(), history.delay[few])
        linear = family.fit_linear(seen, {"features": design.to(device)})
        return replace(model, fit=min(start, linear, key=_aic))._balanced(
            history, rows, limits[rows], random
        )

    def _balanced(
        self, history: History, rows: np.ndarray, limits: np.ndarray, random: np.random.Generator
    ) -> Self:
        """With the factor: a Poisson regression in money, whose dispersion is the amounts'."""
        design, delays = self.encoder.design(history.frame.iloc[rows]).numpy(), history.delay[rows]
        paid = np.minimum(history.frame["amount"].to_numpy(float)[rows], limits) / self.unit
        base = self.limited_mean(design, delays, limits) / self.unit
        base *= (level := paid.sum() / base.sum())
        ticks = history.accident[rows] + history.first
        columns = np.hstack(self._columns(design, delays, ticks))
        terms = [
            Term(design.shape[1], (0.02, 0.05, 0.15, 0.4)),
            Term(design.shape[1] * len(_WAVES), (0, 0.03, 0.1, 0.3), (4, 1, 1, 1)),
            Term(1, (0.5, 1.5)),
            Term(len(_DELAY_KNOTS) - 1, (0.1, 0.3, 0.8)),
            Term(len(_DELAY_KNOTS) - 1, (0.3, 1, 3, 10)),
            Term(1, (3,)),
            Term(1, (0, 0.1, 0.3, 1), (3, 1, 1, 1)),
            Term(len(_TIME_KNOTS) - 1, (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6), (3, 1, 1, 1, 1, 1, 1)),
        ]
        # The claims to come are the slow and dear ones, so those decide the dispersion.
        weight = (1 + np.argsort(np.argsort(delays, kind="stable"), kind="stable")) ** 2.0
        dispersion = max(weight @ (paid - base) ** 2 / (weight @ base), 1e-4 * base.mean())
        offset = np.log(base)
        found = smooth(
            paid / dispersion,
            lambda point: offset - np.log(dispersion) + columns @ point,
            lambda point: columns,
            terms,
            random,
            dispersion=1.0,
        )
        mean = found.mean.copy()
        mean[-len(_TIME_KNOTS) - 1] += np.log(level)
        root = np.linalg.qr((found.draws - found.mean) / len(found.draws) ** 0.5, "r")
        return replace(self, mean=mean, root=np.asarray(root))

    def _slowness(self, delays: np.ndarray) -> np.ndarray:
        """The log delay, from 0 to 1."""
        return np.log1p(np.minimum(delays, self.longest)) / np.log1p(self.longest)

    def _design(self, design: np.ndarray, delays: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.column_stack([design, 4 * self._slowness(delays) - 2]))

    def _columns(
        self, design: np.ndarray, delays: np.ndarray, ticks: np.ndarray
    ) -> list[np.ndarray]:
        """The factor's columns, in the parts of `split`."""
        drift = (design[:, :, None] * self.waves(ticks)[:, None]).reshape(len(design), -1)
        return [design, drift, self.delay_columns(delays), self.time_columns(ticks)]

    def waves(self, ticks: np.ndarray) -> np.ndarray:
        """What multiplies each feature's drift; it stands still outside the history."""
        time = ((ticks - self.first + 0.5) / self.span).clip(0, 1)
        return np.cos(np.pi * time[:, None] * _WAVES) / _WAVES

    def delay_columns(self, delays: np.ndarray) -> np.ndarray:
        """The factor's columns for the delay."""
        slow = self._slowness(delays)
        curves = walk(slow, _DELAY_KNOTS), bend(slow, _DELAY_KNOTS)
        return np.concatenate([slow[..., None] - 0.5, *curves], -1)

    def time_columns(self, ticks: np.ndarray) -> np.ndarray:
        """The factor's last columns. The trend goes on for as long again as the history."""
        time = ((ticks - self.first + 0.5) / self.span).clip(0, 2)[..., None]
        return np.concatenate([np.ones_like(time), time - 0.5, walk(time[..., 0], _TIME_KNOTS)], -1)

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Those of the features, of their drift, of the delay and of time."""
        features = len(self.encoder.terms())
        sizes = features, features * len(_WAVES), 2 * len(_DELAY_KNOTS) - 1
        return np.split(coefficients, np.cumsum(sizes), -1)

    def log_factor(self, design: np.ndarray, delays: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """The correction to each row's mean."""
        parts = self._columns(design, delays, ticks)
        return np.sum([x @ b for x, b in zip(parts, self.split(self.mean), strict=True)], 0)

    def law(self, design: np.ndarray, delays: np.ndarray) -> Law:
        """The family's distribution for each row, in units of `unit`, before the factor."""
        fit, like = self.fit, next(iter(self.fit.coefficients.values()))
        linear = any(len(matrix) > 1 for matrix in fit.coefficients.values())
        designs = {"features": self._design(design, delays).to(like)} if linear else {}
        return fit.family.distribution(
            linear_outputs(fit.family.outputs, fit.coefficients, designs)
        )

    def ceiling(self, limits: np.ndarray) -> np.ndarray:
        """The most that each claim can cost, in units of `unit`."""
        return np.minimum(limits / self.unit, CAP * self.largest)

    def limited_mean(
        self, design: np.ndarray, delays: np.ndarray, limits: np.ndarray
    ) -> np.ndarray:
        """The family's mean of each row, in money, before the factor."""
        ceiling = self.ceiling(limits)
        steps = np.unique(ceiling)
        if len(steps) > _LIMIT_STEPS:
            steps = np.geomspace(steps[0], steps[-1], _LIMIT_STEPS)
        place, logs = np.interp(np.log(ceiling), np.log(steps), range(len(steps))), 0 * ceiling
        for number, step in enumerate(steps.tolist()):
            weight = 1 - np.abs(place - number)
            near = np.flatnonzero(weight > 0)
            for rows in np.split(near, range(50_000, len(near), 50_000)) if len(near) else ():
                mean = self.law(design[rows], delays[rows]).limited_mean(step)
                logs[rows] += weight[rows] * mean.log().cpu().numpy()
        if not np.isfinite(logs).all():
            raise FitError("The fitted mean amount is not finite. Try another severity family.")
        return self.unit * np.exp(logs)

    def draw(self, design: np.ndarray, delays: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """One amount for each row, in money, before the factor."""
        law = self.law(design, delays)
        draws = law.sample(() if law.batch_shape else (len(design),)).cpu().numpy()
        return self.unit * draws.clip(0, self.ceiling(limits))

    def review(self, frame: pd.DataFrame, delays: np.ndarray) -> list[str]:
        """Sentences on what is doubtful, judged on some typical claims."""
        limits = given.limits(frame, self.limit)
        notes = [] if self.fit.converged else ["The fit of the amounts did not converge."]
        rows = np.linspace(0, len(frame) - 1, 200).astype(int)
        design, largest = self.encoder.design(frame.iloc[rows]).numpy(), self.largest * self.unit
        within, beyond = (
            self.limited_mean(design, delays[rows], np.minimum(limits[rows], most)).sum()
            for most in (largest, np.inf)
        )
        if beyond > 1.05 * within:
            notes.append(
                f"The amounts have a heavy tail: what the fit puts above the largest seen, "
                f"{show(largest)}, adds {beyond / within - 1:.0%} to its mean, even when cut off "
                f"at {CAP} times that. The cost is set to the level of the amounts seen, which a "
                "few large claims drive. Pass --limit, and reserve large claims apart."
            )
        return notes

    def to(self, device: str) -> Self:
        """The same on another device."""
        return replace(self, fit=moved(self.fit, device))

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        arrays = {"mean": torch.tensor(self.mean), "root": torch.tensor(self.root)}
        return {**vars(self), "fit": self.fit.state(), "encoder": self.encoder.state(), **arrays}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        parts = {
            "fit": Fit.from_state(state["fit"]),
            "encoder": Encoder.from_state(state["encoder"]),
        }
        return cls(
            **{**state, **parts, "mean": state["mean"].numpy(), "root": state["root"].numpy()}
        )


def _aic(fit: Fit) -> float:
    return 2 * sum(matrix.numel() for matrix in fit.coefficients.values()) - 2 * fit.log_likelihood


def _thinned(
    rows: np.ndarray, delay: np.ndarray, most: int, random: np.random.Generator
) -> np.ndarray:
    """At most so many rows, chosen without regard to amount; a fifth of them are the slowest."""
    if len(rows) <= most:
        return rows
    quick, slow = np.split(rows[np.argsort(delay[rows], kind="stable")], [-(most // 5)])
    return np.sort(np.append(random.choice(quick, most - len(slow), replace=False), slow))
