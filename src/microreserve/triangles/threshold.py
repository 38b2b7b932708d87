"""Where the second regime of Dong and Chan's threshold models begins."""

from collections.abc import Callable
from typing import Any

import numpy as np

from microreserve.errors import InputError, unknown
from microreserve.fitters import nuts
from microreserve.triangles.noise import Structure
from microreserve.triangles.posterior import criteria
from microreserve.triangles.triangle import Triangle


def choose_threshold(
    triangle: Triangle, threshold: Any, structure_at: Callable[[int], Structure]
) -> tuple[int, dict[str, list]]:
    """The threshold's row, by the lowest DIC under the Laplace approximation.

    `threshold` is an origin, a list of them, or None for all. Any search is returned too.
    """
    search: dict[str, list] = {"threshold": [], "dic": []}
    labels = [str(origin) for origin in triangle.origins]
    rows = list(range(3, len(labels) - 2))
    if threshold is not None:
        given = [str(each) for each in np.atleast_1d(threshold)]
        for label in set(given) - set(labels):
            raise unknown("origin for the threshold,", label, labels)
        rows = [labels.index(label) for label in given]
    if not rows or min(rows) < 3 or max(rows) > len(labels) - 3:
        raise InputError("A threshold needs at least three origins in each regime.")
    if len(rows) == 1:
        return rows[0], search
    for row in rows:
        structure = structure_at(row)
        guess = nuts.laplace(nuts.slope_of(structure.potential), structure.start)
        search["threshold"].append(triangle.origins[row])
        search["dic"].append(criteria(structure, structure.unpack(guess.sample(400))[0])["dic"])
    return rows[int(np.argmin(search["dic"]))], search
