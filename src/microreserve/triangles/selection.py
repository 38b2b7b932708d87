"""The user's choices for Chain Ladder: which link ratios count, or the factors themselves."""

from collections.abc import Sequence
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from microreserve.data.triangle import read_factors
from microreserve.errors import InputError, setting, unknown
from microreserve.triangles.triangle import Triangle

Factors: TypeAlias = pd.DataFrame | Sequence[float] | str | PathLike[str]
Links: TypeAlias = Sequence[tuple[int | str, int]]  # the origin and development each starts from


def used_links(triangle: Triangle, last: int | None, exclude: Links) -> np.ndarray:
    """Which link ratios [origins, steps] count: those of the `last` diagonals, less `exclude`."""
    seen = ~np.isnan(np.diff(triangle.whole_periods, axis=1))
    used = seen.copy()
    if last is not None:
        if not isinstance(last, int | np.integer) or last < 1:
            raise InputError(f"{setting('last')} must be a whole number from 1, not {last!r}.")
        used &= seen[::-1].cumsum(axis=0)[::-1] <= last
    origins = [str(origin) for origin in triangle.origins]
    for origin, start in exclude:
        if str(origin) not in origins:
            raise unknown("origin to exclude,", origin, origins)
        row, step = origins.index(str(origin)), _step(triangle, start)
        if not (0 <= step < seen.shape[1] and seen[row, step]):
            raise InputError(f"Origin {origin} has no link ratio from development {start}.")
        used[row, step] = False
    for step in np.flatnonzero(seen.any(axis=0) & ~used.any(axis=0)).tolist():
        raise InputError(
            f"No link ratio is left from development {step + 1}. Exclude fewer, or give that "
            f"step's factor in {setting('factors')}."
        )
    return used


def _step(triangle: Triangle, start: int) -> int:
    """A development's column, from its number; or from its age, if there is no such number."""
    ages = triangle._ages or []
    return ages.index(start) if start >= len(ages) and start in ages else start - 1


def selected_factors(given: Factors, triangle: Triangle) -> np.ndarray:
    """A factor from each development, of which the last is the tail."""
    count, ages = triangle.cumulative.shape[1], triangle._ages
    if isinstance(given, pd.DataFrame | str | PathLike):
        table = read_factors(given)[()]
        factors = table["factor"].to_numpy()
        if ages is not None and table["age"].notna().all():
            return _by_age(factors, table["age"].astype(int).tolist(), ages)
    else:
        factors = np.array(given, dtype=float).ravel()
    if len(factors) not in (count - 1, count):
        raise InputError(
            f"A triangle of {count} developments needs {count - 1} factors, and optionally one "
            f"more for the tail; {len(factors)} were given."
        )
    for step in np.flatnonzero(~(np.isfinite(factors) & (factors > 0))):
        raise InputError(
            f"The factor of development {step + 1} is {factors[step]:g}; it must be positive."
        )
    return np.append(factors, 1.0)[:count]


def _by_age(factors: np.ndarray, known: list[int], ages: list[int]) -> np.ndarray:
    """The factors at the triangle's ages. Those of later ages make its tail."""
    first = known.index(ages[0]) if ages[0] in known else len(known)
    if known[first : first + len(ages)] not in (ages, ages[:-1]):
        raise InputError(
            f"The factors start from ages of {', '.join(map(str, known))} months, and the triangle "
            f"needs them from {', '.join(map(str, ages[:-1]))}."
        )
    last = first + len(ages) - 1
    return np.append(factors[first:last], factors[last:].prod())
