"""What was observed, and the one loss."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions.base import Law, as_tensors
from microreserve.errors import InputError
from microreserve.special.transforms import anywhere

Form = Literal["points", "everything", "up to", "ranges", "mixed"]


@dataclass(frozen=True)
class Interval:
    """Closed intervals, one for each row; one whose ends are equal is an exact value.

    `form` is found once, so that a training step never has to look at the data to save work.
    """

    lower: Tensor
    upper: Tensor
    form: Form

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor) -> Self:
        """The intervals with these ends."""
        exact = lower == upper
        if not anywhere(~exact):
            return cls(lower, upper, "points")
        if not anywhere(lower != -math.inf):
            return cls(lower, upper, "up to" if anywhere(upper != math.inf) else "everything")
        return cls(lower, upper, "mixed" if anywhere(exact) else "ranges")

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, lower=self.lower[rows], upper=self.upper[rows])

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Tensor.to`."""
        lower, upper = self.lower.to(*args, **kwargs), self.upper.to(*args, **kwargs)
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True)
class Observations:
    """Values known to lie in an interval, seen only because they fell in a window, with weights.

    `Observations.of` makes them from plain numbers, and checks them.

    Args:
        value: The interval in which each value lies; its ends are equal if the value is exact.
        window: The interval outside which the row would not have been seen.
        weight: How many rows each stands for.
        exposure: For the families that count: the time at risk, or the number of trials.

    >>> seen = Observations.of([1.5, 4.0], upper=[1.5, float("inf")], window_lower=1.0)
    >>> len(seen)
    2
    """

    value: Interval
    window: Interval
    weight: Tensor
    exposure: Tensor | None = None

    @classmethod
    def of(
        cls,
        value: Any,
        upper: Any = None,
        *,
        window_lower: Any = -math.inf,
        window_upper: Any = math.inf,
        weight: Any = 1.0,
        exposure: Any = None,
    ) -> Self:
        """Checked observations. Each argument is one number, or one for each row.

        Args:
            value: The exact value, or the lower end of its interval.
            upper: The upper end; infinite for a value that is censored.
            window_lower: A smaller value would not have been seen.
            window_upper: Nor would a larger one.
            weight: How many rows this one stands for.
            exposure: The time at risk of a count, or its number of trials.
        """
        given = value, value if upper is None else upper, window_lower, window_upper, weight
        columns = as_tensors(*given, 1.0 if exposure is None else exposure)
        low, high, start, end, weights, sizes = (
            column.contiguous() for column in torch.broadcast_tensors(*columns)
        )
        refuse_rows(~(low <= high), "has a missing value, or an upper end below its lower end")
        refuse_rows((low == high) & low.isinf(), "is infinite")
        refuse_rows(~((low <= end) & (high >= start) & (start <= end)), "lies outside its window")
        refuse_rows(~(weights >= 0) | weights.isinf(), "has a negative or missing weight")
        refuse_rows(~(sizes > 0) | sizes.isinf(), "has an exposure that is not positive")
        # A value that was seen lies in its window, whatever else is known of it.
        values = Interval.of(torch.maximum(low, start), torch.minimum(high, end))
        return cls(values, Interval.of(start, end), weights, None if exposure is None else sizes)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: Any) -> Self:
        exposure = None if self.exposure is None else self.exposure[rows]
        return type(self)(self.value[rows], self.window[rows], self.weight[rows], exposure)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Tensor.to`."""
        parts = self.value, self.window, self.weight, self.exposure
        moved: list[Any] = [None if part is None else part.to(*args, **kwargs) for part in parts]
        return type(self)(*moved)

    @property
    def typical(self) -> Tensor:
        """One finite number for each row, for starting values: the middle, or the finite end."""
        lower, upper = self.value.lower, self.value.upper
        middle = torch.where(lower.isinf(), upper, (lower + upper) / 2)
        return torch.where(upper.isinf(), lower, middle)

    def collapsed(self) -> list[Self]:
        """Fewer rows with the same total log-likelihood, under a law that all rows share.

        The first part holds the distinct values. A second, if there is truncation, holds the
        distinct windows as values, with negative weights.
        """
        parts = [(self.value, self.weight)]
        if self.window.form != "everything":
            parts.append((self.window, -self.weight))
        return [self._distinct(interval, weight) for interval, weight in parts]

    def _distinct(self, interval: Interval, weight: Tensor) -> Self:
        sizes = [] if self.exposure is None else [self.exposure]
        first, rows = distinct_rows(interval.lower, interval.upper, *sizes)
        total = weight.new_zeros(len(first)).index_add(0, rows, weight)
        endless = torch.full_like(total, math.inf)
        everything = Interval(-endless, endless, "everything")
        return type(self)(interval[first], everything, total, sizes[0][first] if sizes else None)


def distinct_rows(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each distinct combination, and for each row the number of its own."""
    rows = torch.zeros_like(columns[0], dtype=torch.long)
    for column in columns:
        values, codes = torch.unique(column, return_inverse=True)
        kinds, rows = torch.unique(rows * len(values) + codes, return_inverse=True)
    places = torch.arange(len(rows), device=rows.device)
    first = torch.zeros_like(kinds).scatter_reduce(0, rows, places, "amin", include_self=False)
    return first, rows


class RowError(InputError):
    """Some rows cannot be used. A caller that knows their lines in a file can say those."""

    def __init__(self, rows: list[int], problem: str) -> None:
        super().__init__(rows, problem)
        self.rows, self.problem = rows, problem

    def __str__(self) -> str:
        more = f" So do {len(self.rows) - 1:,} more rows." if len(self.rows) > 1 else ""
        return f"Row {self.rows[0]} (counting from 0) {self.problem}.{more}"


def refuse_rows(bad: Tensor, problem: str) -> None:
    """Raise a `RowError` if any row is bad."""
    if anywhere(bad):
        raise RowError(np.flatnonzero(bad.cpu().numpy()).tolist(), problem)


def log_mass(law: Law, interval: Interval) -> Tensor:
    """The log-probability of each interval, or the log-density of an exact value."""
    lower, upper = interval.lower, interval.upper
    match interval.form:
        case "points":
            return law.log_prob(lower)
        case "everything":
            return torch.zeros_like(lower)
        case "up to":
            return law.log_cdf(upper)
        case "ranges":
            return law.log_between(lower, upper)
    exact = lower == upper
    # Each branch gets harmless inputs in the rows of the other, or their gradients would mix.
    point = law.log_prob(torch.where(exact, lower, 1))
    return torch.where(exact, point, law.log_between(lower, upper.masked_fill(exact, math.inf)))


def log_likelihood(law: Law, seen: Observations) -> Tensor:
    """Weighted log-probability under `law` of each value `seen`, given that it fell in its window.

    >>> from microreserve.distributions import Poisson
    >>> log_likelihood(Poisson(3.0), Observations.of([0.0, 0.0], weight=[1, 2])).tolist()
    [-3.0, -6.0]
    """
    given = log_mass(law, seen.value) - log_mass(law, seen.window)
    return seen.weight * torch.where(seen.weight == 0, 0, given)


def loss(law: Law, seen: Observations) -> Tensor:
    """The negative log-likelihood under `law` of what was `seen`, for each unit of weight.

    >>> from microreserve.distributions import Poisson
    >>> loss(Poisson(3.0), Observations.of([0.0, 0.0], weight=[1, 2])).item()
    3.0
    """
    return -log_likelihood(law, seen).sum() / seen.weight.sum()
