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
from microreserve.errors import FitError, InputError, MicroreserveWarning
from microreserve.estimator import Estimator
from microreserve.parallel import map_jobs
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.ladder import ChainLadder, Mack
from microreserve.triangles.triangle import Key, Triangle


class TriangleSet(Estimator):
    """Fit a copy of `method` to each triangle that `read_triangle(..., by=by)` gives.

    `models_` holds the fits. The range of the grand total takes the triangles as independent.
    """

    kind = "triangle-set"
    _reading: Mapping[str, Any] = {}

    def __init__(self, method: TriangleModel, by: str | Sequence[str]) -> None:
        self.method = method
        self.by = by

    def fit(
        self,
        triangles: Mapping[Key, Triangle],
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[], object] = lambda: None,
    ) -> Self:
        """Fit in `jobs` processes, or on the Dask cluster at `scheduler`."""
        self.by_ = [self.by] if isinstance(self.by, str) else list(self.by)
        self._check(triangles)
        factors = getattr(self.method, "factors", None)
        tables = isinstance(factors, pd.DataFrame | str | PathLike)
        selected = read_factors(factors, self.by_) if tables else {}
        tasks = []
        for number, (key, triangle) in enumerate(triangles.items()):
            model = copy(self.method)
            if tables and key not in selected and () not in selected:
                raise InputError(f"The table of factors has no rows for {', '.join(key)}.")
            if tables:
                model.set_params(factors=selected.get(key, selected.get(())))
            if "seed" in (settings := model.get_params()):  # or the draws would move together
                model.set_params(seed=settings["seed"] + number)
            tasks.append((key, model, triangle))
        models = map_jobs(_fit, tasks, jobs=jobs, scheduler=scheduler, progress=progress)
        self.models_ = dict(zip(triangles, models, strict=True))
        self.warnings_ = [
            f"{', '.join(key)}: {note}" for key, m in self.models_.items() for note in m.warnings_
        ]
        return self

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
        total = totals[["latest", "ultimate", "reserve"]].sum()
        total["reserve_se"] = np.linalg.norm(totals["reserve_se"])
        ends = [(1 - level) / 2, (1 + level) / 2]
        if isinstance(self.method, ChainLadder):
            bounds = [
                total["reserve"] + NormalDist().inv_cdf(p) * total["reserve_se"] for p in ends
            ]
        else:
            paths = self._each(triangles, lambda model, t: model._paths(t)[:, -1]).values()
            count = min(map(len, paths))
            bounds = np.quantile(sum(each[:count] for each in paths), ends).tolist()
        total["reserve_low"], total["reserve_high"] = bounds
        return total.rename("total")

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
                if key not in self.models_:
                    raise InputError("No triangle of this name was fitted. Fit the model again.")
                answers[key] = ask(self.models_[key], triangles and triangles[key])
        return answers

    def _stack(self, tables: Mapping[Key, pd.DataFrame]) -> pd.DataFrame:
        """The tables one below the other, after the columns that name their triangles."""
        for name in set(self.by_) & set(next(iter(tables.values()))):
            raise InputError(f'The results have their own column "{name}". Rename that of --by.')
        stacked = pd.concat(tables.values(), ignore_index=True)
        keys = [key for key, table in tables.items() for _ in range(len(table))]
        return pd.DataFrame(keys, columns=self.by_).join(stacked)

    def _state(self) -> dict[str, Any]:
        return {
            "by": self.by_,
            "kind": self.method.kind,
            "models": [[list(key), model._state()] for key, model in self.models_.items()],
            "reading": dict(self._reading),
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        from microreserve.triangles.bayesian import BayesianGB2

        kinds: dict[str, Any] = {each.kind: each for each in (ChainLadder, Mack, BayesianGB2)}
        kind = kinds[state["kind"]]
        models = {tuple(key): kind._from_state(each) for key, each in state["models"]}
        fitted = cls(kind(**models[tuple(state["models"][0][0])].get_params()), state["by"])
        fitted.by_, fitted.models_ = state["by"], models
        fitted._reading, fitted.warnings_ = state["reading"], state["warnings"]
        return fitted


def _fit(task: tuple[Key, TriangleModel, Triangle]) -> TriangleModel:
    key, model, triangle = task
    with _naming(key):
        return model.fit(triangle)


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
