"""A fitted model beside some data: residuals, tests, and actual against expected."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import MISSING, labels
from microreserve.data.files.columns import find_column
from microreserve.data.limits import check
from microreserve.errors import InputError
from microreserve.fitters.seeds import seeded
from microreserve.progress import progress
from microreserve.regression import diagnostics
from microreserve.regression.observed import Sample
from microreserve.regression.replicas import RowLaws, recorded
from microreserve.regression.tail_index import of_samples, right_tail_index
from microreserve.regression.tail_index import sample_right_tail_index as sample_index

BANDS, LEVELS = 10, 20
OTHER = "(other)"
_DRAWS = 400_000  # values simulated at once
_RESAMPLED = 4_000_000  # values in all the resamples behind the interval of a tail index


@dataclass(frozen=True)
class Checks:
    """The laws of a sample's rows. `day_start` is given where values stand for whole days."""

    laws: RowLaws
    sample: Sample
    day_start: float | None
    seed: int

    @cached_property
    def weight(self) -> np.ndarray:
        return self.sample.seen.weight.cpu().numpy()

    @cached_property
    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Quantile residuals and their weights; a row of whole weight gives that many."""
        seen = self.sample.seen
        rows, weight = diagnostics.repeats(seen)
        found = diagnostics.quantile_residuals(self.laws.law, seen, self.seed, rows)
        return found, weight.cpu().numpy()

    def tests(self) -> pd.DataFrame:
        """The three tests of the residuals."""
        return diagnostics.goodness_of_fit(*self.residuals)

    def _as_recorded(self, values: Tensor, rows: Any = slice(None)) -> np.ndarray:
        lower = recorded(values, self.sample.limit[rows], self.day_start)[0]
        return (lower - (self.day_start or 0)).cpu().numpy()

    @cached_property
    def actual(self) -> np.ndarray:
        """The values as recorded; one known only to an interval is drawn from its law there."""
        value = self.sample.seen.value
        known = value.lower - (self.day_start or 0) >= self.sample.limit
        if self.day_start is not None:
            known |= value.upper - value.lower == 1
        with seeded(self.seed):
            unknown = value.of(value.lower, torch.where(known, value.lower, value.upper))
            return self._as_recorded(self.laws.draw(unknown))

    @cached_property
    def replicas(self) -> np.ndarray:
        """[replicas, rows]: data from the model, within the windows and limits of the real data."""
        rows = torch.arange(len(self.weight), device=self.sample.limit.device)
        with seeded(self.seed + 1):
            return self._simulated(rows, min(max(_DRAWS // len(rows), 3), 400))

    def _simulated(self, rows: Tensor, count: int) -> np.ndarray:
        """[count, rows]: new values for these rows, as they would have been recorded."""
        every = rows.repeat(count)
        values = self.laws[every].draw(self.sample.seen.window[every])
        return self._as_recorded(values.view(count, -1), rows)

    @cached_property
    def expected(self) -> np.ndarray:
        """Each row's mean as recorded: exact, or simulated if a window or a cap cuts it."""
        window, law = self.sample.seen.window, self.laws.law
        whole = (law.log_between(window.lower, window.upper) > -1e-12).cpu().numpy()
        whole &= (self.sample.limit == math.inf).cpu().numpy() & (self.day_start is None)
        rows = torch.arange(len(whole), device=window.lower.device)
        means = [self.laws[part].law.mean.expand(len(part)) for part in rows.split(8192)]
        exact = torch.cat(means).cpu().numpy()
        if whole.all():
            return exact
        endless = (window.upper.isinf() & self.sample.limit.isinf()).cpu().numpy() & np.isinf(exact)
        return np.where(whole | endless, exact, self.replicas.mean(0))

    def right_tail(self, draws: int = 0, level: float = 0.95) -> pd.DataFrame:
        """Wang's index of the data and of the model; empty where a value can be negative.

        With `draws`, so many samples from the model give a parametric bootstrap interval.
        """
        if draws < 0 or not 0 < level < 1:
            raise InputError("The level must lie between 0 and 1, and the draws be 0 or more.")
        check("paths", draws, "The bootstrap")
        seen = self.sample.seen
        rows, weight = diagnostics.repeats(seen)
        laws = self.laws[rows[:: max(len(rows) // 200, 1)]]
        if self.day_start is not None or (laws.law.cdf(-1e-30) > 1e-9).any():
            return pd.DataFrame()
        found: list[tuple[Any, ...]] = []
        values = self.actual[rows.cpu().numpy()]
        if (weight == weight[0]).all() and len(values) > 1 and values.any():
            resamples = min(max(_RESAMPLED // len(values), 40), 1000)
            own = sample_index(values, level=level, draws=resamples, seed=self.seed)
            found.append(("The data, as recorded", *own))
            made = self._tail_indices(rows, draws or min(max(_DRAWS // len(rows), 3), 50))
            ends = np.quantile(made, [(1 - level) / 2, (1 + level) / 2]) if draws else (None, None)
            found.append(("Samples of that size from the model", np.median(made), *ends))
        index = float(right_tail_index(laws.law, pooled=True))
        found.append(("The model itself, from the ground up", index, None, None))
        return pd.DataFrame(found, columns=["source", "index", "low", "high"])

    def _tail_indices(self, rows: Tensor, count: int) -> np.ndarray:
        """Wang's index of so many samples from the model, each with these rows."""
        step, indices = max(_DRAWS // len(rows), 1), []
        with seeded(self.seed + 1), progress("Tail index", math.ceil(count / step)) as advance:
            for done in range(0, count, step):
                samples = self._simulated(rows, min(step, count - done))
                indices.append(of_samples(torch.from_numpy(samples)))
                advance()
        return torch.cat(indices).numpy()

    def is_ordered(self, by: str) -> bool:
        """Whether the column holds numbers or dates."""
        frame = self.sample.rows.frame
        return frame[find_column(frame, by)].dtype.kind in "fiuM"

    def groups(self, by: str) -> pd.Categorical:
        """The rows by level, or for a column of many numbers by bands of about equal size."""
        column = self.sample.rows.frame[find_column(self.sample.rows.frame, by)]
        return grouped(column)

    def actual_expected(self, by: str) -> pd.DataFrame:
        """The weight, the actual mean and the expected mean of each group, and their ratio."""
        groups, counted = self.groups(by), self.weight > 0
        codes, weight, size = groups.codes[counted], self.weight[counted], len(groups.categories)
        total, actual, expected = (
            np.bincount(codes, weight * each[counted], size)
            for each in (np.ones(len(counted)), self.actual, self.expected)
        )
        sums = {"level": groups.categories, "weight": total, "actual": actual, "expected": expected}
        table = pd.DataFrame(sums)[total > 0].reset_index(drop=True)
        table[["actual", "expected"]] = table[["actual", "expected"]].div(table["weight"], axis=0)
        return table.assign(ratio=table["actual"] / table["expected"])


def grouped(column: pd.Series) -> pd.Categorical:
    """Bands named by their ends, in order; or the commonest labels, and the rest as one."""
    if column.dtype.kind in "fiuM" and column.notna().any():
        ranks = column.rank(method="dense" if column.nunique() <= BANDS else "min")
        bands = ranks if column.nunique() <= BANDS else (ranks - 1) * BANDS // column.count()
        codes, _ = pd.factorize(bands, sort=True)
        ends = column[codes >= 0].groupby(codes[codes >= 0]).agg(["min", "max"])
        names = [" to ".join(dict.fromkeys(map(_text, pair))) for pair in ends.to_numpy(object)]
        every = pd.Categorical(np.array([*names, MISSING])[codes], dict.fromkeys([*names, MISSING]))
        return every.remove_unused_categories()
    named = labels(column).astype(str)
    common = named.value_counts().index[:LEVELS]
    kept = pd.Categorical(
        named.where(named.isin(common), OTHER), [*sorted({*common} - {OTHER}), OTHER]
    )
    return kept.remove_unused_categories()


def _text(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"  # type: ignore[arg-type]
