"""Bayesian reserving with GB2 errors."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from microreserve.data.limits import check
from microreserve.errors import FitError, InputError, setting, unknown
from microreserve.fitters import hamiltonian, nuts
from microreserve.fitters.seeds import seeded
from microreserve.triangles import posterior
from microreserve.triangles.attribution import attribution
from microreserve.triangles.base import TriangleModel, check_level, diagonal_ratio
from microreserve.triangles.conditional import Conditional, from_format_1
from microreserve.triangles.development import development_factors
from microreserve.triangles.dong_chan import DongChan
from microreserve.triangles.noise import ERRORS, Draws, Structure
from microreserve.triangles.tails import tail_factor
from microreserve.triangles.threshold import choose_threshold
from microreserve.triangles.triangle import Triangle

MODELS = ("conditional", "anova", "state-space", "threshold", "state-space-threshold")
# The chains and the draws of a round. Chains cost little when they move in step.
_IN_STEP = {"chains": 8, "draws": 80}
_ONE_BY_ONE = {"chains": 2, "draws": 250}
_OPEN_AT_END = 0.01  # case reserves over paid at the last development, beyond which they matter
_PATHS = 20_000
_MOST_VALUES = 5_000_000  # of simulated cells at one time


class BayesianGB2(TriangleModel):
    """The predictive distribution of a triangle's reserve, from paid and any incurred values.

    Args:
        model: "conditional", in which each cell follows from the one before it, or one of Dong and
            Chan's: "anova", "state-space", "threshold" or "state-space-threshold".
        errors: "gb2", "gamma" or, for the paper's models, "generalized-t".
        threshold: The second regime's first origin, or a list to search (by default, all).
        shapes: Whether the two regimes' shapes are "shared" or "separate".
        rounding: The unit to which cells are rounded; by default, found from them.
        drift: The conditional model's allowance for future changes unlike those in the triangle.
        tail: A factor from the last development to ultimate, "exponential" or "inverse-power".
        draws: Of each chain; by default, as many as the total reserve needs.
        warmup: The steps that tune the sampler.
        chains: By default 8, or 2 for the paper's models.
        seed: Of the sampler and the simulation.
        device: Where torch computes.

    >>> import warnings
    >>> paid = [[350, 620, 700, 715], [380, 700, 770, None], [410, 720, None, None]]
    >>> short = BayesianGB2(draws=10, warmup=20)  # a real fit leaves these out, and does not warn
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model = short.fit(Triangle(paid))
    >>> total = model.total()
    >>> bool(total["reserve_low"] < 119 < total["reserve_high"])  # Chain Ladder's reserve
    True
    >>> model.attribution()["part"].tolist()[:3]
    ['Chain Ladder', 'smoothed factors', 'credibility']
    >>> model.trace()["factor 1"].unstack("chain").shape
    (10, 8)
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
        drift: float = 0.15,
        tail: float | str = 1.0,
        draws: int | None = None,
        warmup: int = 120,
        chains: int | None = None,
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
        """Sample the posterior; set `parameters_`, `criteria_`, `diagnostics_` and `threshold_`.

        Args:
            triangle: Paid values. The default model also reads its incurred and exposure.
        """
        self._check(triangle)
        self._check_settings()
        self._check_incurred(triangle)
        threshold: int | None = None
        search: dict[str, list] = {"threshold": [], "dic": []}
        with seeded(self.seed):
            if "threshold" in self.model:
                at = partial(self._structure, triangle)
                threshold, search = choose_threshold(triangle, self.threshold, at)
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
        slope, start, lengths = nuts.slope_of(structure.potential), structure.start, self._lengths
        if self.model == "conditional":
            rounds = hamiltonian.growing_posterior(slope, start, **lengths)
        else:
            slope = nuts.traced(slope, start)
            rounds = nuts.growing_posterior(slope, nuts.laplace(slope, start), **lengths)
        for run in islice(rounds, 1 if self.draws else structure.most_rounds):
            draws = structure.unpack(run.draws.flatten(0, 1))[0]
            ultimate = structure.simulate(draws, structure.triangle, -1, noisy=False).sum((1, 2))
            r_hat, size = map(float, nuts.convergence(ultimate.view(lengths["chains"], -1)))
            if not structure.triangle.ahead.any():  # the reserve is the same in every draw
                r_hat, size = 1.0, len(ultimate)
            if nuts.settled(r_hat, size):
                break
        return draws, {
            "r_hat": r_hat,
            "effective_sample_size": size,
            "divergences": run.divergences,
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
        lengths = self._lengths
        nuts.check_lengths(**lengths)
        check("paths", lengths["chains"] * (lengths["draws"] + self.warmup), "The sampler")

    def _check_incurred(self, triangle: Triangle) -> None:
        if triangle.incurred is None:
            return
        if self.model != "conditional":
            self._warn(f"The {self.model} model leaves out the incurred values. Use the default.")
            return
        last = ~triangle.ahead[:, -1]
        paid, incurred = triangle.cumulative[last, -1].sum(), triangle.incurred[last, -1].sum()
        if self.tail == 1 and incurred > (1 + _OPEN_AT_END) * paid > 0:
            self._warn(
                f"At the last development, case reserves are still {incurred / paid - 1:.1%} of "
                "what is paid. The reserve stops there: to cover them too, pass "
                f"{setting('tail', round(float(incurred / paid), 3))}."
            )

    @property
    def _lengths(self) -> dict[str, int]:
        """The sampler's chains, their warm-up, and their draws in one round."""
        usual = _IN_STEP if self.model == "conditional" else _ONE_BY_ONE
        given = {name: value for name in usual if (value := getattr(self, name)) is not None}
        return usual | given | {"warmup": self.warmup}

    def _structure(self, triangle: Triangle, threshold: int | None) -> Structure:
        rounding = triangle.rounding if self.rounding is None else self.rounding
        common = triangle, self.errors, rounding, self.device
        if self.model == "conditional":
            return Conditional(*common, self.drift)
        return DongChan(*common, "state-space" in self.model, threshold, self.shapes == "separate")

    def _keep(
        self, triangle: Triangle, threshold: int | None, search: dict[str, list], draws: Draws
    ) -> None:
        """Set all that follows from the posterior draws."""
        self.triangle_, self._draws, self._threshold_row = triangle, draws, threshold
        self._model = self._structure(triangle, threshold)
        self.tail_ = tail_factor(self.tail, development_factors(triangle.whole_periods))
        self.threshold_ = None if threshold is None else triangle.origins[threshold]
        self.search_ = pd.DataFrame(search)
        self.parameters_ = posterior.summarise(
            self._model.parameters(draws), self._lengths["chains"]
        )
        self.criteria_ = posterior.criteria(self._model, draws) | {"r": diagonal_ratio(self)}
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
        ultimates = self._squares(triangle, _PATHS, -1)[:, :, 0]
        reserves = self.tail_ * triangle.earned * ultimates - triangle.latest
        return np.c_[reserves, reserves.sum(axis=1)]

    def _paths(self, triangle: Triangle | None) -> np.ndarray:
        if triangle is None or triangle is self.triangle_:
            return self._reserve_paths
        if self.tail_ != 1 and triangle.ahead.shape[1] > self.triangle_.ahead.shape[1]:
            raise InputError("This triangle runs into the tail factor's ages. Fit the model again.")
        return self._simulate(triangle)

    def sample(self) -> pd.DataFrame:
        """Draws of the reserve from its predictive distribution, with a column for each origin."""
        self._require_fit()
        return pd.DataFrame(self._reserve_paths[:, :-1], columns=self.triangle_.origins)

    def trace(self) -> pd.DataFrame:
        """The draws of each row of `parameters_`, by chain and in the order that they were made."""
        self._require_fit()
        named = {name: x.cpu().numpy() for name, x in self._model.parameters(self._draws).items()}
        chains = self._lengths["chains"]
        places = [range(1, chains + 1), range(1, len(self._draws["shapes"]) // chains + 1)]
        return pd.DataFrame(named, pd.MultiIndex.from_product(places, names=["chain", "draw"]))

    def attribution(self) -> pd.DataFrame:
        """From Chain Ladder's total reserve to this one: the `change` that each `part` makes.

        The parts are switched on in turn, in the same posterior draws. The last row, which goes
        from expected values to simulated paths, ends at the `reserve` of `total()`.
        """
        self._require_fit()
        if not isinstance(self._model, Conditional):
            raise InputError(f"The {self.model} model does not start from Chain Ladder.")
        return attribution(self._model, self._draws, self.tail_, self._reserve_paths[:, -1].mean())

    def risk(self, levels: Sequence[float] = (0.75, 0.9, 0.95, 0.995)) -> pd.DataFrame:
        """Value at risk, and the mean beyond it (CTE), for each origin's reserve and the total.

        Args:
            levels: The chances that the reserve stays at or below the value at risk.
        """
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
        return posterior.fitted_cells(self._model, self._draws)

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
        draws = from_format_1(state["draws"]) if "volatility" in state["draws"] else state["draws"]
        model._keep(Triangle(**state["triangle"]), state["threshold"], state["search"], draws)
        model.diagnostics_, model.warnings_ = state["diagnostics"], state["warnings"]
        model._reading = state["reading"]
        return model
