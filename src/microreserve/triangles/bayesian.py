"""Bayesian reserving with GB2 errors."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.limits import check
from microreserve.distributions import Observations, log_likelihood
from microreserve.errors import FitError, InputError, unknown
from microreserve.fitters import nuts
from microreserve.fitters.seeds import seeded
from microreserve.triangles.base import TriangleModel, check_level, diagonal_ratio
from microreserve.triangles.conditional import Conditional
from microreserve.triangles.dong_chan import DongChan
from microreserve.triangles.noise import ERRORS, Draws, Structure
from microreserve.triangles.triangle import Triangle

MODELS = ("conditional", "anova", "state-space", "threshold", "state-space-threshold")
_ROUND = 250  # draws of each chain
_PATHS = 20_000
_MOST_VALUES = 5_000_000  # of simulated cells at one time


class BayesianGB2(TriangleModel):
    """The predictive distribution of the reserve, sampled by NUTS.

    `model` is "conditional", in which each cell follows from the one before it, or one of Dong
    and Chan's: "anova", "state-space", "threshold" or "state-space-threshold". `errors` is "gb2",
    "gamma" or "generalized-t". For the threshold models, `threshold` is the second regime's first
    origin, or a list to search (by default, all), and `shapes` is "shared" or "separate".
    `rounding` is the unit to which cells are rounded (by default, found from them). `drift` is
    the conditional model's allowance for future changes unlike those in the triangle. Each chain
    makes `draws` draws; by default, as many as the total reserve needs.

    >>> model = BayesianGB2().fit(triangle)  # doctest: +SKIP
    >>> model.predict(), model.total(), model.risk(), model.diagnostics_  # doctest: +SKIP
    """

    kind = "bayesian-gb2"

    def __init__(
        self,
        model: str = "conditional",
        *,
        errors: str = "gb2",
        threshold: int | str | Sequence[int | str] | None = None,
        shapes: str = "shared",
        rounding: float | None = None,
        drift: float = 0.11,
        tail: float = 1.0,
        draws: int | None = None,
        warmup: int = 120,
        chains: int = 2,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.model = model
        self.errors = errors
        self.threshold = threshold
        self.shapes = shapes
        self.rounding = rounding
        self.drift = drift
        self.tail = tail
        self.draws = draws
        self.warmup = warmup
        self.chains = chains
        self.seed = seed
        self.device = device

    def fit(self, triangle: Triangle) -> Self:
        """Sample the posterior; set `parameters_`, `criteria_`, `diagnostics_` and `threshold_`."""
        self._check(triangle)
        self._check_settings()
        with seeded(self.seed):
            threshold, search = self._search(triangle)
            structure = self._structure(triangle, threshold)
            draws, diagnostics = self._sample(structure)
        self._keep(triangle, threshold, search, draws)
        self.diagnostics_ = diagnostics | {"worst_r_hat": float(self.parameters_["r_hat"].max())}
        for doubt in nuts.doubts(self.diagnostics_, "the total reserve", len(draws["shapes"])):
            self._warn(doubt)
        if self.errors == "generalized-t":
            self._warn(
                "With generalised t errors the reserve has no mean or variance. Medians stand in "
                "for the means, and do not add up to the total's."
            )
        return self

    def _sample(self, structure: Structure) -> tuple[Draws, dict[str, float]]:
        """Unless `draws` is given, go on in rounds until the expected total reserve has settled."""
        slope = nuts.traced(nuts.slope_of(structure.potential), structure.start)
        guess = nuts.laplace(slope, structure.start)
        rounds = nuts.growing_posterior(
            slope, guess, draws=self.draws or _ROUND, warmup=self.warmup, chains=self.chains
        )
        for posterior in islice(rounds, 1 if self.draws else structure.most_rounds):
            draws = structure.unpack(posterior.draws.flatten(0, 1))[0]
            ultimate = structure.simulate(draws, structure.triangle, -1, noisy=False).sum((1, 2))
            r_hat, size = map(float, nuts.convergence(ultimate.view(self.chains, -1)))
            if not structure.triangle.ahead.any():  # the reserve is the same in every draw
                r_hat, size = 1.0, len(ultimate)
            if nuts.settled(r_hat, size):
                break
        return draws, {
            "r_hat": r_hat,
            "effective_sample_size": size,
            "divergences": posterior.divergences,
            "draws": len(ultimate),
        }

    def _check_settings(self) -> None:
        for name, known in {
            "model": MODELS,
            "errors": ERRORS,
            "shapes": ("shared", "separate"),
        }.items():
            if getattr(self, name) not in known:
                raise unknown(name, getattr(self, name), known)
        if "threshold" not in self.model and (
            self.threshold is not None or self.shapes != "shared"
        ):
            raise InputError(
                f"The {self.model} model has one regime: leave out threshold and shapes."
            )
        if (self.model, self.errors) == ("conditional", "generalized-t"):
            raise InputError("The conditional model needs errors that have a mean: gb2 or gamma.")
        if not (0 <= self.drift <= 1 and 0 <= (self.rounding or 0) < math.inf):
            raise InputError("drift must lie between 0 and 1, and rounding must not be negative.")
        nuts.check_lengths(_ROUND if self.draws is None else self.draws, self.warmup, self.chains)
        check("paths", self.chains * ((self.draws or _ROUND) + self.warmup), "The sampler")

    def _structure(self, triangle: Triangle, threshold: int | None) -> Structure:
        rounding = triangle.rounding if self.rounding is None else self.rounding
        common = triangle, self.errors, rounding, self.device
        if self.model == "conditional":
            return Conditional(*common, self.drift)
        return DongChan(*common, "state-space" in self.model, threshold, self.shapes == "separate")

    def _search(self, triangle: Triangle) -> tuple[int | None, dict[str, list]]:
        """The threshold's row, by the lowest DIC under the Laplace approximation."""
        search: dict[str, list] = {"threshold": [], "dic": []}
        if "threshold" not in self.model:
            return None, search
        labels = [str(origin) for origin in triangle.origins]
        rows = list(range(3, len(labels) - 2))
        if self.threshold is not None:
            given = [str(each) for each in np.atleast_1d(self.threshold)]
            for label in set(given) - set(labels):
                raise unknown("origin for the threshold,", label, labels)
            rows = [labels.index(label) for label in given]
        if not rows or min(rows) < 3 or max(rows) > len(labels) - 3:
            raise InputError("A threshold needs at least three origins in each regime.")
        if len(rows) == 1:
            return rows[0], search
        for row in rows:
            structure = self._structure(triangle, row)
            guess = nuts.laplace(nuts.slope_of(structure.potential), structure.start)
            search["threshold"].append(triangle.origins[row])
            search["dic"].append(
                _criteria(structure, structure.unpack(guess.sample(400))[0])["dic"]
            )
        return rows[int(np.argmin(search["dic"]))], search

    def _keep(
        self, triangle: Triangle, threshold: int | None, search: dict[str, list], draws: Draws
    ) -> None:
        """Set all that follows from the posterior draws."""
        self.triangle_, self._draws, self._threshold_row = triangle, draws, threshold
        self._model = self._structure(triangle, threshold)
        self.threshold_ = None if threshold is None else triangle.origins[threshold]
        self.search_ = pd.DataFrame(search)
        self.parameters_ = _summarise(self._model.parameters(draws), self.chains)
        self.criteria_ = _criteria(self._model, draws) | {"r": diagonal_ratio(self)}
        self._reserve_paths = self._simulate(triangle)

    def _squares(self, triangle: Triangle, paths: int, start: int) -> np.ndarray:
        """Simulated cells, rounded as the triangle's are; every posterior draw is used alike."""
        count = len(self._draws["shapes"])
        order = torch.arange(math.ceil(paths / count) * count) % count
        with seeded(self.seed):
            parts = [
                self._model.simulate({k: x[rows] for k, x in self._draws.items()}, triangle, start)
                for rows in order.split(max(_MOST_VALUES // triangle.cumulative.size, 1))
            ]
        squares, unit = torch.cat(parts).cpu().numpy(), self._model.rounding
        if not np.isfinite(squares[:, :, -1]).all():
            raise FitError("Some simulated reserves are not finite. Try another model.")
        latest = triangle.latest[:, None]
        return latest + unit * np.round((squares - latest) / unit) if unit else squares

    def _simulate(self, triangle: Triangle) -> np.ndarray:
        """Reserves [paths, origins and total]."""
        reserves = self.tail * self._squares(triangle, _PATHS, -1)[:, :, 0] - triangle.latest
        return np.c_[reserves, reserves.sum(axis=1)]

    def _paths(self, triangle: Triangle | None) -> np.ndarray:
        if triangle is None or triangle is self.triangle_:
            return self._reserve_paths
        if self.tail != 1 and triangle.ahead.shape[1] > self.triangle_.ahead.shape[1]:
            raise InputError("This triangle runs into the tail factor's ages. Fit the model again.")
        return self._simulate(triangle)

    def sample(self) -> pd.DataFrame:
        """Draws of the reserve from its predictive distribution, with a column for each origin."""
        self._require_fit()
        return pd.DataFrame(self._reserve_paths[:, :-1], columns=self.triangle_.origins)

    def risk(self, levels: Sequence[float] = (0.75, 0.9, 0.95, 0.995)) -> pd.DataFrame:
        """Value at risk, and the mean beyond it (CTE), for each origin's reserve and the total."""
        self._require_fit()
        tables = []
        for level in np.atleast_1d(levels):
            check_level(level)
            var = np.quantile(self._reserve_paths, level, axis=0)
            excess = (self._reserve_paths - var).clip(0).mean(axis=0) / (1 - level)
            if self.errors == "generalized-t":
                excess[excess > 0] = np.inf
            origins = [*self.triangle_.origins, "total"]
            tables.append(
                pd.DataFrame({"origin": origins, "level": level, "var": var, "cte": var + excess})
            )
        return pd.concat(tables, ignore_index=True)

    def _centre(self, paths: np.ndarray) -> np.ndarray:
        return np.median(paths, axis=0) if self.errors == "generalized-t" else paths.mean(axis=0)

    def _reserves(self, triangle: Triangle, level: float) -> pd.DataFrame:
        paths = self._paths(triangle)
        low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        error = np.where(high > low, np.inf, 0) if self.errors == "generalized-t" else paths.std(0)
        return pd.DataFrame(
            {
                "reserve": self._centre(paths),
                "reserve_se": error,
                "reserve_low": low,
                "reserve_high": high,
            }
        )

    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means, and the normal scores of the cells under their posterior laws."""
        model = self._model
        law, shift = model.cells(_thinned(self._draws, model))
        centre = law.icdf(0.5) if self.errors == "generalized-t" else law.mean
        seen = _observations(model, shift).value
        below, above = (tail.exp().mean((0, 1)) for tail in _both_ends(law, seen))
        score = torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
        tables = np.full((2, *model.modelled.shape), np.nan)
        tables[:, model.modelled] = torch.stack(
            [(centre - shift).mean(0) * model.unit, score]
        ).cpu()
        return tables[0], tables[1]

    def _projection(self, level: float) -> np.ndarray:
        squares = self._squares(self.triangle_, 2000, 0)
        ends = np.quantile(squares, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.stack([self._centre(squares), *ends])

    def _state(self) -> dict[str, Any]:
        settings = {name: np.asarray(value).tolist() for name, value in self.get_params().items()}
        return {
            "settings": settings | {"device": "cpu"},
            "triangle": self.triangle_._state(),
            "reading": dict(self._reading),
            "threshold": self._threshold_row,
            "search": self.search_.to_dict("list"),
            "draws": {name: values.cpu().clone() for name, values in self._draws.items()},
            "diagnostics": self.diagnostics_,
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = cls(**state["settings"] | {"device": str(state["draws"]["shapes"].device)})
        model._keep(
            Triangle(**state["triangle"]), state["threshold"], state["search"], state["draws"]
        )
        model.diagnostics_, model.warnings_ = state["diagnostics"], state["warnings"]
        model._reading = state["reading"]
        return model


def _summarise(named: Draws, chains: int) -> pd.DataFrame:
    values = torch.stack(list(named.values()), -1).cpu()
    low, high = np.quantile(values.numpy(), [0.025, 0.975], axis=0)
    r_hat, size = nuts.convergence(values.unflatten(0, (chains, -1)))
    columns = {"mean": values.mean(0), "sd": values.std(0), "low": low, "high": high}
    columns |= {"r_hat": r_hat, "effective_sample_size": size}
    return pd.DataFrame(columns, pd.Index(list(named), name="parameter"))


def _thinned(draws: Draws, model: Structure) -> Draws:
    """Evenly spaced draws: at most a million values over all the cells."""
    every = math.ceil(len(draws["shapes"]) * model.modelled.sum() / 1e6)
    return {name: values[::every] for name, values in draws.items()}


def _observations(model: Structure, shift: Tensor) -> Observations:
    """The modelled cells as the intervals that they were rounded from, in the laws' terms."""
    values = model.tensor(model.triangle.cumulative[model.modelled] / model.unit) + shift
    half = model.rounding / model.unit / 2
    return Observations.of((values - half).clamp(min=0), values + half)


def _both_ends(law: Any, seen: Any) -> tuple[Tensor, Tensor]:
    lower, upper, _ = torch.broadcast_tensors(seen.lower, seen.upper, law.blank())
    return law.log_tails(torch.stack([lower, upper]))


def _criteria(model: Structure, draws: Draws) -> dict[str, float]:
    def pointwise(chosen: Draws) -> Tensor:
        law, shift = model.cells(chosen)
        jacobian = 0.0 if model.rounding else math.log(model.unit)
        return log_likelihood(law, _observations(model, shift)) - jacobian

    mean = {name: values.mean(0, keepdim=True) for name, values in draws.items()}
    return nuts.information_criteria(pointwise(_thinned(draws, model)), pointwise(mean))
