"""The arithmetic of Mack's (1993, 1999) error, and of Merz and Wüthrich's (2008) over one year."""

from typing import NamedTuple

import numpy as np

from microreserve.errors import InputError
from microreserve.triangles.development import pairs, step_variances


class Steps(NamedTuple):
    """Each step's estimates, with the tail's last, and what each origin brings to it."""

    factor: np.ndarray
    sigma: np.ndarray
    factor_se: np.ndarray
    process: np.ndarray  # [origins, steps]: a step's own variance is this times sigma squared
    exposed: np.ndarray  # [origins, steps]: an error in its factor is multiplied by this


def step_errors(cells: np.ndarray, used: np.ndarray, factors: np.ndarray) -> dict[str, np.ndarray]:
    """`sigma` and `factor_se` for each of the factors, which end in the tail."""
    variance = _extrapolate(step_variances(cells, used))
    before = pairs(cells, used)[0]
    volume = before.sum(axis=0)
    scale = np.divide(np.abs(before).sum(axis=0), volume**2, out=0 * volume, where=volume != 0)
    errors = {"sigma": np.sqrt(variance), "factor_se": np.sqrt(variance * scale)}
    return {name: np.append(each, _at_tail(each, factors)) for name, each in errors.items()}


def run_off_errors(steps: Steps) -> np.ndarray:
    """Standard errors [origins and total, steps] of the cumulative value after each step."""
    process, exposed = _with_total(steps.process), _with_total(steps.exposed)
    return _carried(process * steps.sigma**2 + (exposed * steps.factor_se) ** 2, steps.factor)


def one_year_errors(steps: Steps, passed: np.ndarray) -> np.ndarray:
    """Standard errors [origins and total] of the change in the ultimate over the coming year.

    `passed` [origins, steps] is the part of each step to come that falls within that year. The
    origins that pass a step show their own outcome. They also move its factor, by their share of
    its volume, and so move the origins that have yet to reach it.
    """
    process, exposed = passed * steps.process, passed * steps.exposed
    noise, volume = process.sum(axis=0) * steps.sigma**2, exposed.sum(axis=0)
    surprise = noise + (volume * steps.factor_se) ** 2  # the variance of all that passes
    weight = steps.sigma**2 + np.abs(volume) * steps.factor_se**2
    pull = np.divide(steps.factor_se**2, weight, out=0 * weight, where=weight > 0)
    pull[-1] = 0.0  # the tail is not estimated afresh
    later = (steps.exposed - exposed) * pull
    own = process * steps.sigma**2 + (exposed * steps.factor_se) ** 2 + later**2 * surprise
    total = (1 + later.sum(axis=0)) ** 2 * surprise
    return _carried(np.vstack([own, total]), steps.factor)[:, -1]


def _with_total(table: np.ndarray) -> np.ndarray:
    return np.vstack([table, table.sum(axis=0)])


def _carried(variance: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Standard errors after each step, from the variance that each one adds."""
    for step in range(1, len(factors)):
        variance[:, step] += variance[:, step - 1] * factors[step] ** 2
    return np.sqrt(variance)


def _extrapolate(variances: np.ndarray) -> np.ndarray:
    """Fill the steps that cannot be measured by Mack's rule, min(b^2 / a, a, b) after a and b."""
    known = np.flatnonzero(~np.isnan(variances))
    if not len(known):
        raise InputError(
            "Mack's standard error needs two origins with a non-zero value at one development and "
            "a value at the next. Use the chain-ladder method for this triangle."
        )
    filled = variances.copy()
    filled[: known[0]] = filled[known[0]]
    for step in np.flatnonzero(np.isnan(filled)).tolist():
        a, b = filled[max(step - 2, 0)], filled[step - 1]
        filled[step] = min(b**2 / a, a, b) if a > 0 else 0.0
    return filled


def _at_tail(values: np.ndarray, factors: np.ndarray) -> float:
    """Log-linear `values` at the age where log-linear factors would be as large as the tail."""
    excess, tail = factors[:-1] - 1, abs(factors[-1] - 1)
    if tail == 0:
        return 0.0
    rising, positive = np.flatnonzero(excess > 0), np.flatnonzero(values > 0)
    if min(len(rising), len(positive)) > 1:
        slope, intercept = np.polyfit(rising, np.log(excess[rising]), 1)
        if slope < 0:
            age = np.clip((np.log(tail) - intercept) / slope, 0, 2 * len(values))
            return float(np.exp(np.polyval(np.polyfit(positive, np.log(values[positive]), 1), age)))
    return float(values[-1])
