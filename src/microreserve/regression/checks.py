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
from microreserve.fitters.seeds import seeded
from microreserve.regression import diagnostics
from microreserve.regression.observed import Sample
from microreserve.regression.replicas import RowLaws, recorded
from microreserve.regression.tail_index import right_tail_index
from microreserve.regression.tail_index import sample_right_tail_index as sample_index

BANDS, LEVELS = 10, 20
OTHER = "(other)"
_DRAWS = 400_000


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

    def _as_recorded(self, values: Tensor) -> np.ndarray:
        lower = recorded(values, self.sample.limit, self.day_start)[0]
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
        window, count = self.sample.seen.window, min(max(_DRAWS // len(self.weight), 3), 400)
        rows = torch.arange(len(window.lower), device=window.lower.device).repeat(count)
        with seeded(self.seed + 1):
            return self._as_recorded(self.laws[rows].draw(window[rows]).view(count, -1))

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

    def right_tail(self) -> pd.DataFrame:
        """Wang's index of the data and of the model; empty where a value can be negative."""
        seen = self.sample.seen
        rows, weight = diagnostics.repeats(seen)
        laws = self.laws[rows[:: max(len(rows) // 200, 1)]]
        if self.day_start is not None or (laws.law.cdf(-1e-30) > 1e-9).any():
            return pd.DataFrame()
        found: list[tuple[Any, ...]] = []
        values = self.actual[rows.cpu().numpy()]
        if (weight == weight[0]).all() and len(values) > 1 and values.any():
            draws = min(max(4_000_000 // len(values), 40), 1000)
            found.append(
                ("The data, as recorded", *sample_index(values, draws=draws, seed=self.seed))
            )
            made = _of_replicas(self.replicas[:, rows.cpu().numpy()])
            found.append(("Samples of that size from the model", made, None, None))
        index = float(right_tail_index(laws.law, pooled=True))
        found.append(("The model itself, from the ground up", index, None, None))
        return pd.DataFrame(found, columns=["source", "index", "low", "high"])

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


def _of_replicas(replicas: np.ndarray) -> float:
    return float(np.median([sample_index(x, draws=1).estimate for x in replicas[:50] if x.any()]))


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
