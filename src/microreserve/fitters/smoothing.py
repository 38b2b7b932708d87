"""A Poisson regression on smooth terms and shocks, averaged over how much of each there is.

Every coefficient has a normal prior. A term's prior scale is one of a few values, 0 among them,
and a shock is one column picked from many, or none. Near its mode the likelihood is normal, so
the coefficients integrate out, and a Gibbs sampler over those choices mixes in a few sweeps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from microreserve.errors import FitError

# From coefficients: the log mean of each cell, and its Jacobian [cells, coefficients].
LogMean = Callable[[np.ndarray], np.ndarray]
Jacobian = Callable[[np.ndarray], np.ndarray]

_SLOTS = 4  # shocks that may be present at once
_SHOCK_CHANCE = 0.2  # that a slot is in use
_SHOCK_SCALES = np.array([0.2, 0.7])
_SWEEPS = (6, 40)  # before and after the likelihood is expanded again, about their mean
_DRAWS = 24  # in each sweep
DRAWS = _SWEEPS[-1] * _DRAWS


@dataclass(frozen=True)
class Term:
    """So many coefficients that share a prior scale: one of `scales`, with these odds.

    With no scales, the coefficients are instead possible shocks, and `odds` has one for each.
    """

    size: int
    scales: Sequence[float] = ()
    odds: Sequence[float] | np.ndarray | None = None


@dataclass(frozen=True)
class Posterior:
    """The coefficients' mean, draws of them, and the variance of a count over its mean."""

    mean: np.ndarray
    draws: np.ndarray
    dispersion: float


def smooth(
    counts: np.ndarray,
    log_mean: LogMean,
    jacobian: Jacobian,
    terms: Sequence[Term],
    random: np.random.Generator,
    dispersion: float | None = None,
) -> Posterior:
    """The posterior. Unless given, the dispersion is Pearson's about a loose fit, at least 1."""
    chain = _Chain(terms, random)
    point, freedom = _mode(counts, log_mean, jacobian, chain.variances)
    if dispersion is None:
        fitted = np.exp(log_mean(point))
        weight = fitted / (fitted + 2)  # cells that expect little say little
        pearson = np.sum((counts - fitted) ** 2 / (fitted + 2)) / max(weight.sum() - freedom, 1)
        dispersion = max(float(pearson), 1.0) if weight.sum() > 1.5 * freedom else 1.0
    for sweeps in _SWEEPS:
        information, score = _expand(counts, np.exp(log_mean(point)), jacobian(point), point)
        means, draws = zip(
            *(chain.sweep(information / dispersion, score / dispersion) for _ in range(sweeps)),
            strict=True,
        )
        point = np.mean(means, 0)
    return Posterior(point, np.concatenate(draws), dispersion)


def _expand(
    counts: np.ndarray, fitted: np.ndarray, jacobian: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H and z of the log-likelihood z'b - b'Hb/2 that matches the Poisson one at a point."""
    root = jacobian * np.sqrt(fitted)[:, None]
    information = root.T @ root
    return information, information @ point + (counts - fitted) @ jacobian


def _mode(
    counts: np.ndarray, log_mean: LogMean, jacobian: Jacobian, variances: np.ndarray
) -> tuple[np.ndarray, float]:
    """The posterior mode by Fisher scoring, and its effective number of parameters."""
    active, point = np.flatnonzero(variances), np.zeros(len(variances))

    def objective(at: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            logs = log_mean(at)
            return (
                counts @ logs - np.exp(logs).sum() - np.sum(at[active] ** 2 / variances[active]) / 2
            )

    value = objective(point)
    for _ in range(60):
        slopes = jacobian(point)[:, active]
        information, score = _expand(counts, np.exp(log_mean(point)), slopes, point[active])
        factor = cholesky(information + np.diag(1 / variances[active]), lower=True), True
        step = np.zeros_like(point)
        step[active] = cho_solve(factor, score) - point[active]
        for length in 0.5 ** np.arange(30):
            if (reached := objective(point + length * step)) >= value:
                point = point + length * step
                break
        if (length == 1 and reached - value < 1) or abs(reached - value) < 1e-3:
            return point, float(np.trace(cho_solve(factor, information)))
        value = max(value, reached)
    raise FitError("The fit of the claims' trend did not converge.")


class _Chain:
    """The state of the sampler is the prior variance of every coefficient."""

    def __init__(self, terms: Sequence[Term], random: np.random.Generator) -> None:
        ends = np.cumsum([term.size for term in terms])
        placed = [(t, np.arange(end - t.size, end)) for t, end in zip(terms, ends, strict=True)]
        self.random, self.variances = random, np.zeros(ends[-1])
        self.smooth = [(t, at) for t, at in placed if len(t.scales) > 1 and t.size]
        for term, columns in placed:
            if term.scales:
                self.variances[columns] = term.scales[2 * len(term.scales) // 3] ** 2
        shocks = [(t.odds, at) for t, at in placed if not t.scales and t.size]
        self.shocks = np.concatenate([np.zeros(0, int), *(at for _, at in shocks)])
        self.shock_odds = np.concatenate([np.zeros(0), *(np.asarray(odds) for odds, _ in shocks)])
        self.slots: list[tuple[int, float]] = [(0, 0.0)] * (_SLOTS if shocks else 0)

    def _factor(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active = np.flatnonzero(self.variances)
        precision = information[np.ix_(active, active)] + np.diag(1 / self.variances[active])
        return active, cholesky(precision, lower=True, check_finite=False)

    def _explained(
        self, information: np.ndarray, score: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the terms now present explain of some columns, and the score left to those."""
        active, factor = self._factor(information)
        both = np.column_stack([information[np.ix_(active, columns)], score[active]])
        solved = solve_triangular(factor, both, lower=True, check_finite=False)
        return solved[:, :-1], score[columns] - solved[:, -1] @ solved[:, :-1]

    def _pick(self, log_odds: np.ndarray) -> int:
        return int(np.argmax(log_odds + self.random.gumbel(size=len(log_odds))))

    def sweep(self, information: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Redraw every choice; then the coefficients' mean given them, and some draws."""
        for slot, (column, variance) in enumerate(self.slots):
            self.variances[column] -= variance
            shared, left = self._explained(information, score, self.shocks)
            room = (information[self.shocks, self.shocks] - np.sum(shared**2, 0)).clip(0)
            odds = np.log(_SHOCK_CHANCE * self.shock_odds / self.shock_odds.sum() / 2)
            evidence = _evidence(_SHOCK_SCALES[:, None] ** 2, room, left) + odds
            evidence[:, self.variances[self.shocks] > 0] = -np.inf
            size, place = divmod(
                self._pick(np.append(evidence, np.log1p(-_SHOCK_CHANCE))), len(room)
            )
            self.slots[slot] = self.shocks[place], np.append(_SHOCK_SCALES, 0)[size] ** 2
            self.variances[self.slots[slot][0]] += self.slots[slot][1]
        for term, columns in self.smooth:
            self.variances[columns] = 0
            shared, left = self._explained(information, score, columns)
            room, axes = np.linalg.eigh(information[np.ix_(columns, columns)] - shared.T @ shared)
            variances = np.array(term.scales)[:, None] ** 2
            evidence = _evidence(variances, room.clip(0), left @ axes).sum(1)
            odds = 0 if term.odds is None else np.log(term.odds)
            self.variances[columns] = variances[self._pick(evidence + odds)]
        active, factor = self._factor(information)
        mean, draws = np.zeros(len(score)), np.zeros((_DRAWS, len(score)))
        mean[active] = cho_solve((factor, True), score[active])
        noise = self.random.standard_normal((len(active), _DRAWS // 2))
        draws[:, active] = solve_triangular(factor.T, np.hstack([noise, -noise])).T
        return mean, mean + draws


def _evidence(variance: np.ndarray, room: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The log Bayes factor for a coefficient with this prior variance, against none."""
    return (variance * score**2 / (1 + variance * room) - np.log1p(variance * room)) / 2
