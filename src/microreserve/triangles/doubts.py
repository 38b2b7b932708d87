"""What a reserve from a triangle should be read with, whatever the method."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from microreserve.data.triangle.labels import origin_periods

if TYPE_CHECKING:
    from microreserve.triangles.triangle import Triangle


def of_shape(triangle: "Triangle") -> Iterator[str]:
    """Cells and origins that are missing."""
    calendar, seen = triangle.calendar, ~np.isnan(triangle.cumulative)
    first = calendar[seen].min()  # of the records, which may start after the oldest origin
    holes = np.argwhere(~seen & ~triangle.ahead & (calendar >= first))
    if len(holes):
        yield (
            f"{triangle.name(*holes[0])} has no value (cells like it: {len(holes)}). The steps "
            "into and out of it are left out; write 0 if nothing had been paid."
        )
    for origin in np.flatnonzero(np.diff(triangle.latest_column) > 0)[:1]:
        yield (
            f"Origin {triangle.origins[origin]} stops at an earlier development than "
            f"{triangle.origins[origin + 1]}. Check their order and the last diagonal."
        )
    steps = -np.diff(triangle.latest_column)
    last = triangle.cumulative.shape[1] - 1
    uneven = (steps == 0) | (steps % triangle._stagger > 0)
    for origin in np.flatnonzero(uneven & (triangle.latest_column[:-1] < last))[:1]:
        yield (
            f"Origins {triangle.origins[origin]} and {triangle.origins[origin + 1]} do not end on "
            "one diagonal. One may lack its latest value, and is then projected from an older one."
        )
    if (periods := origin_periods(triangle.origins)) is not None:
        for origin in np.flatnonzero(np.diff(periods.starts).astype(int) > periods.months)[:1]:
            yield (
                f"There is no origin between {triangle.origins[origin]} and "
                f"{triangle.origins[origin + 1]}, and so no reserve for one."
            )


def of_values(triangle: "Triangle") -> Iterator[str]:
    """Values that may not mean what a method takes them to."""
    for origin in np.flatnonzero((triangle.latest == 0) & (triangle.cumulative > 0).any(axis=1))[
        :1
    ]:
        yield (
            f"Origin {triangle.origins[origin]} falls back to 0. If that stands for no value, "
            "leave the cell blank."
        )
    if triangle.last_period == 1 and triangle._begun[-1] < 1 and origin_periods(triangle.origins):
        yield (
            f"Only {triangle._begun[-1]:.0%} of origin {triangle.origins[-1]} has passed. The "
            "factors project all of it, so its reserve includes accidents that are still to happen."
        )
    if (
        triangle.incurred is not None
        and np.nansum(triangle._incurred_alone().latest - triangle.latest) < 0
    ):
        yield ("Less is incurred than paid. Incurred should be paid plus case reserves.")
    if not triangle.ahead.any():
        yield ("Every origin has run to the end. Give a valuation date to cut it back.")
