"""The development that comes after a triangle's last column."""

import math
from numbers import Real

import numpy as np

from microreserve.errors import InputError, setting

CURVES = ("exponential", "inverse-power")
_STEPS = 100  # for which a curve is followed, as in chainladder-python
_FLAT = 1.00001  # a factor below this has no logarithm to speak of, and is not fitted


def check_tail(tail: object) -> None:
    """Refuse a tail that is neither a factor nor a curve."""
    if tail not in CURVES and not (isinstance(tail, Real) and 0 < float(tail) < math.inf):
        raise InputError(
            f"{setting('tail')} must be a positive factor such as 1.05, or the curve "
            f"{' or '.join(CURVES)}, not {tail!r}."
        )


def tail_factor(tail: float | str, factors: np.ndarray) -> float:
    """The tail itself if it is a number, or else that of its curve through the `factors`.

    log(factor - 1) is fitted as a line in the step's number, or for the inverse power in its log.
    """
    if not isinstance(tail, str):
        return float(tail)
    steps = np.arange(1.0, len(factors) + _STEPS + 1)
    place = steps if tail == "exponential" else np.log(steps)
    rising = np.flatnonzero(factors > _FLAT)
    line = np.polyfit(place[rising], np.log(factors[rising] - 1), 1) if len(rising) > 1 else None
    if line is None or line[0] >= 0:
        raise InputError(
            f"An {tail} tail needs two or more factors above 1 that fall with age. Give "
            f"{setting('tail')} a factor instead."
        )
    return float(np.prod(1 + np.exp(np.polyval(line, place[len(factors) :]))))
