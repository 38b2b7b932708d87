"""From the values of a file, which may be increments and may have gaps, to cumulative cells.

A table is [origins, developments], NaN where it has no value, and `past` marks its cells up to the
last diagonal.
"""

import numpy as np

from microreserve.errors import InputError
from microreserve.triangles.development import complete_square, development_factors

_ROUNDS = 20_000  # of the fit of unseen early payments, which takes hundreds


def may_be_increments(table: np.ndarray) -> bool:
    """Whether the values fall too often, or too far, to be taken as cumulative unasked."""
    steps = np.diff(table, axis=1)
    falls, rises = (steps < 0).sum(), (steps > 0).sum()
    kept = _end_over_peak(table)
    return bool(falls > rises or kept < 0.85 or (4 * falls >= rises and falls > 1 and kept < 0.98))


def dies_away(table: np.ndarray) -> bool:
    """Whether the values end below half of their peak, as only increments do."""
    return _end_over_peak(table) < 0.5


def never_falls(table: np.ndarray) -> bool:
    """Whether the values rise too steadily to be increments."""
    steps = np.diff(table, axis=1)
    return bool(table.shape[1] > 4 and (steps > 0).sum() >= 10 and not (steps < 0).any())


def _end_over_peak(table: np.ndarray) -> float:
    pattern = np.cumprod(np.append(1.0, development_factors(table)))
    return float(pattern[-1] / pattern.max())


def before_records(table: np.ndarray, diagonal: np.ndarray, past: np.ndarray) -> np.ndarray:
    """The cells of the first diagonals, if these are empty only because the records start later.

    They are if later origins have a value from their start. A lone written zero is a zero.
    """
    filled = past & (np.nan_to_num(table) != 0)
    early = past & (diagonal < diagonal[filled].min(initial=np.inf))
    later = past[:, 0] & ~early[:, 0]
    lone_zero = early.any(axis=1).sum() == 1 and (table[early] == 0).all()
    plain = later.any() and not lone_zero
    several = early.any(axis=1).sum() > 2
    return early & (plain and filled[later, 0].mean() >= (0.75 if several else 1))


def accumulate(increments: np.ndarray, early: np.ndarray) -> np.ndarray:
    """Cumulative values. What was paid in the `early` cells is estimated, and opens its origin.

    Filling those cells from Chain Ladder's own fit, again and again, is the EM algorithm for the
    Poisson model of origin and development, whose reserve Chain Ladder then gives.
    """
    if not early.any():
        return increments.cumsum(axis=1)
    seen = ~np.isnan(increments) & ~early
    for column in np.flatnonzero(early.any(axis=0) & ~seen.any(axis=0)):
        raise InputError(
            f"Early calendar periods are missing, and no origin shows development {column + 1}. "
            "Give cumulative values: 0 for the missing ones would overstate the reserve."
        )
    known = seen.any(axis=1)
    filled = np.where(early, 0.0, increments)[known]
    for _ in range(_ROUNDS):
        cumulative = filled.cumsum(axis=1)
        pattern = np.cumprod(np.append(1.0, development_factors(cumulative)))
        fitted = complete_square(cumulative)[:, -1:] * np.diff(pattern, prepend=0) / pattern[-1]
        if np.allclose(fitted[early[known]], filled[early[known]], rtol=1e-11, atol=0):
            table = np.full_like(increments, np.nan)
            table[known] = cumulative
            table[:, :-1][early[:, 1:]] = np.nan  # each keeps only its opening value
            return table
        filled = np.where(early[known], fitted, filled)
    raise InputError(
        "The early calendar periods are missing, and the other cells do not show what was paid in "
        "them. Give cumulative values: 0 for the missing ones would overstate the reserve."
    )
