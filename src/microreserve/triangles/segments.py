"""One method fitted to each of many triangles."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from os import PathLike
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data.triangle import read_factors
from microreserve.errors import FitError, InputError, MicroreserveWarning, setting
from microreserve.estimator import Estimator
from microreserve.parallel import map_jobs
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.expected import BornhuetterFerguson, CapeCod
from microreserve.triangles.ladder import ChainLadder, Mack
from microreserve.triangles.selection import Links
from microreserve.triangles.triangle import Key, Triangle


class TriangleSet(Estimator):
    """Fit a copy of a method to each of many triangles; `models_` holds the fits.

    A line that is too young for the method gets Chain Ladder, or is left out, with a warning.

    Args:
        method: Such as `Mack()`.
        by: The columns that `read_triangle(..., by=by)` split the triangles by.
        correlation: Between the reserves of any two triangles, for the grand total's range.

    >>> motor = Triangle([[100, 150, 150], [100, 170, None], [100, None, None]])
    >>> lines = TriangleSet(Mack(), "line", correlation=1).fit({("a",): motor, ("b",): motor})
    >>> lines.total()[["reserve", "reserve_se"]].round().tolist()
    [120.0, 98.0]
    """

    kind = "triangle-set"
    _reading: Mapping[str, Any] = {}

    def __init__(
        self, method: TriangleModel, by: str | Sequence[str], correlation: float = 0.0
    ) -> None:
        self.method = method
        self.by = by
        self.correlation = correlation

    def fit(
        self,
        triangles: Mapping[Key, Triangle],
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[], object] = lambda: None,
    ) -> Self:
        """Fit the `triangles` in `jobs` processes, or on the Dask cluster at `scheduler`.

        `progress` is called as each is done.
        """
        self.by_ = [self.by] if isinstance(self.by, str) else list(self.by)
        self._check(triangles)
        least = -1 / max(len(triangles) - 1, 1)
        if not least <= self.correlation <= 1:
            raise InputError(
                f"Among {len(triangles)} triangles, {setting('correlation')} must lie between "
                f"{least:.3g} and 1, not {self.correlation!r}."
            )
        ages = {key: (each._ages or [each.ahead.shape[1]])[-1] for key, each in triangles.items()}
        tasks = [
            (key, model, triangles[key], ages[key] < max(ages.values()))
            for key, model in self._copies(triangles)
        ]
        fits = map_jobs(_fit, tasks, jobs=jobs, scheduler=scheduler, progress=progress)
        self.models_, self.left_out_, self.warnings_ = {}, [], []
        for key, (model, notes) in zip(triangles, fits, strict=True):
            if model is None:
                self.left_out_.append(key)
            else:
                self.models_[key] = model
                self.warnings_ += [f"{', '.join(key)}: {note}" for note in model.warnings_]
            for note in notes:
                self._warn(f"{', '.join(key)}: {note}")
        return self

    def _copies(self, triangles: Mapping[Key, Triangle]) -> Iterator[tuple[Key, TriangleModel]]:
        """The method for each triangle, with its own factors, exclusions and seed."""
        settings = self.method.get_params()
        tables = isinstance(settings.get("factors"), pd.DataFrame | str | PathLike)
        selected = read_factors(settings["factors"], self.by_) if tables else {}
        for link in settings.get("exclude", ()):
            if not any(_links([link], key, each) for key, each in triangles.items()):
                raise InputError(f"No triangle has the link ratio {':'.join(map(str, link))}.")
        for number, (key, triangle) in enumerate(triangles.items()):
            model = copy(self.method)
            if tables and key not in selected and () not in selected:
                raise InputError(f"The table of factors has no rows for {', '.join(key)}.")
            if tables:
                model.set_params(factors=selected.get(key, selected.get(())))
            if "exclude" in settings:
                model.set_params(exclude=_links(settings["exclude"], key, triangle))
            if "seed" in settings:  # or the draws would move together
                model.set_params(seed=settings["seed"] + number)
            yield key, model

    def predict(
        self, triangles: Mapping[Key, Triangle] | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """The reserve of each origin of each triangle."""
        return self._stack(self._each(triangles, lambda model, t: model.predict(t, level)))

    def totals(
        self, triangles: Mapping[Key, Triangle] | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """The total of each triangle."""
        return self._stack(self._each(triangles, lambda m, t: m.total(t, level).to_frame().T))

    def total(
        self, triangles: Mapping[Key, Triangle] | None = None, level: float = 0.9
    ) -> pd.Series:
        """The grand total."""
        totals = self.totals(triangles, level)
        total = totals.drop(columns=self.by_).sum(skipna=False)
        total["reserve_se"] = error = self._together(totals["reserve_se"])
        ends = [(1 - level) / 2, (1 + level) / 2]
        if isinstance(self.method, ChainLadder):
            bounds = [total["reserve"] + NormalDist().inv_cdf(p) * error for p in ends]
        else:
            bounds = np.quantile(self._joint_paths(triangles), ends).tolist()
        total["reserve_low"], total["reserve_high"] = bounds
        return total.rename("total")

    def one_year(self, triangles: Mapping[Key, Triangle] | None = None) -> pd.Series:
        """Under Mack, the one-year standard error of each triangle, and last of the "total"."""
        if not isinstance(self.method, Mack):
            raise InputError("The one-year standard error belongs to Mack's method.")
        each = self._each(
            triangles, lambda m, t: m.one_year(t).iloc[-1] if isinstance(m, Mack) else np.nan
        )
        errors = [*each.values(), self._together(pd.Series(list(each.values())))]
        return pd.Series(errors, [*map(", ".join, each), "total"], name="one_year_se")

    def _together(self, errors: pd.Series) -> float:
        """The standard error of a sum, of the triangles that have one."""
        apart, along = (errors**2).sum(min_count=1), errors.sum() ** 2
        variance = apart + self.correlation * (along - apart) if self.correlation else apart
        return float(np.sqrt(np.maximum(variance, 0)))

    def _joint_paths(self, triangles: Mapping[Key, Triangle] | None) -> np.ndarray:
        """Simulated grand totals. A correlation orders each line's draws by a Gaussian copula."""

        def draws(model: Any, triangle: Triangle | None) -> np.ndarray:
            if isinstance(model, ChainLadder):
                return model.total(triangle)[["reserve"]].to_numpy()
            return model._paths(model._aligned(triangle))[:, -1]

        each = list(self._each(triangles, draws).values())
        count = min((len(paths) for paths in each if len(paths) > 1), default=1)
        paths = np.column_stack([np.resize(paths, count) for paths in each])
        if self.correlation:
            matrix = np.where(np.eye(len(each)), 1.0, self.correlation)
            random = np.random.default_rng(self.method.get_params().get("seed", 0))
            ranks = random.multivariate_normal(np.zeros(len(each)), matrix, count).argsort(axis=0)
            np.put_along_axis(paths, ranks, np.sort(paths, axis=0), axis=0)
        return paths.sum(axis=1)

    def _check(self, triangles: Mapping[Key, Triangle]) -> None:
        keys = list(triangles) if isinstance(triangles, Mapping) else []
        if not keys or any(not isinstance(key, tuple) or len(key) != len(self.by_) for key in keys):
            raise InputError(f"Pass the triangles that read_triangle gives with by={self.by_}.")

    def _each(
        self, triangles: Mapping[Key, Triangle] | None, ask: Callable[[Any, Any], Any]
    ) -> dict[Key, Any]:
        self._require_fit()
        if triangles is not None:
            self._check(triangles)
        answers = {}
        for key in triangles or self.models_:
            with _naming(key):
                if key in self.left_out_:
                    message = "It was too young to fit, and is left out."
                    warnings.warn(message, MicroreserveWarning, stacklevel=2)
                    continue
                if key not in self.models_:
                    raise InputError("No triangle of this name was fitted. Fit the model again.")
                answers[key] = ask(self.models_[key], triangles and triangles[key])
        return answers

    def _stack(self, tables: Mapping[Key, pd.DataFrame]) -> pd.DataFrame:
        """The tables one below the other, after the columns that name their triangles."""
        for name in set(self.by_) & set(next(iter(tables.values()))):
            raise InputError(
                f'The results have their own column "{name}". Rename that of {setting("by")}.'
            )
        stacked = pd.concat(tables.values(), ignore_index=True)
        keys = [key for key, table in tables.items() for _ in range(len(table))]
        return pd.DataFrame(keys, columns=self.by_).join(stacked)

    def _state(self) -> dict[str, Any]:
        return {
            "by": self.by_,
            "kind": self.method.kind,
            "correlation": float(self.correlation),
            "models": [[list(key), m._state(), m.kind] for key, m in self.models_.items()],
            "left_out": [list(key) for key in self.left_out_],
            "reading": dict(self._reading),
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        from microreserve.triangles.bayesian import BayesianGB2

        state = {"correlation": 0.0, "left_out": [], **state}  # which format 1 lacks
        methods = (ChainLadder, Mack, BornhuetterFerguson, CapeCod, BayesianGB2)
        kinds: dict[str, Any] = {each.kind: each for each in methods}
        models = {
            tuple(key): kinds[own[0] if own else state["kind"]]._from_state(each)
            for key, each, *own in state["models"]
        }
        usual = next(model for model in models.values() if model.kind == state["kind"])
        fitted = cls(type(usual)(**usual.get_params()), state["by"], state["correlation"])
        fitted.by_, fitted.models_ = state["by"], models
        fitted.left_out_ = [tuple(key) for key in state["left_out"]]
        fitted._reading, fitted.warnings_ = state["reading"], state["warnings"]
        return fitted


def _links(exclude: Sequence[Any], key: Key, triangle: Triangle) -> Links:
    """The exclusions for one triangle: each may start with the labels of the one it is for."""
    origins = [str(origin) for origin in triangle.origins]
    return [
        (origin, start)
        for *labels, origin, start in exclude
        if tuple(labels) in ((), key) and str(origin) in origins
    ]


def _fit(task: tuple[Key, TriangleModel, Triangle, bool]) -> tuple[TriangleModel | None, list[str]]:
    """A triangle's fit, and what to say of it if it is younger than the others."""
    key, model, triangle, young = task
    count = triangle.cumulative.shape[1]
    if young and count == 1:
        return None, [
            "It has only one development, so nothing shows how it grows. It is left out of the "
            f"results, with the {triangle.latest.sum():,.6g} that it has so far."
        ]
    notes = []
    try:
        with _naming(key):
            model.fit(triangle)
    except InputError as error:
        if not young:
            raise
        with _naming(key):
            model = _plainer(model).fit(triangle)
        cause = str(error).removeprefix(f"{', '.join(key)}: ").split(". ")[0].rstrip(".")
        notes.append(
            f"It is too young for the method ({cause}). It gets {model.kind} with a tail of "
            f"{model.tail:g}, and adds nothing to the width of the total's range."
        )
    if young and isinstance(model, ChainLadder) and model.factors_["factor"].iloc[-1] == 1:
        notes.append(
            f"It stops at development {count}, before the others do, and its reserve has nothing "
            "for later ones."
        )
    return model, notes


def _plainer(method: TriangleModel) -> ChainLadder:
    """The method without a range or a curve for its tail, for which a triangle may be too small."""
    kind = method._without_range() if isinstance(method, ChainLadder) else ChainLadder
    settings = method.get_params()
    settings["tail"] = 1.0 if isinstance(method.tail, str) else method.tail
    return kind(**{name: settings[name] for name in kind().get_params() if name in settings})


@contextmanager
def _naming(key: Key) -> Iterator[None]:
    """Put the triangle's name in front of its errors and warnings."""
    name = ", ".join(key)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MicroreserveWarning)
            yield
    except (InputError, FitError) as error:
        raise type(error)(f"{name}: {error}") from error
    for each in caught:
        warnings.warn(f"{name}: {each.message}", each.category, stacklevel=4)
