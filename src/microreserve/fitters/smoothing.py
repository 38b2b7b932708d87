"""A log-linear regression whose coefficients are smooth curves, with credibility set by the data.

Each outcome y has mean mu = exp(offset + predictor(beta)) and variance

    Var y = dispersion * mu + (noise * mu)^2.

The coefficients are normal a priori, with the covariance K = sum of scale^2 * covariance over the
`Variation`s. Newton's method finds their mode. Near it the likelihood is normal, with curvature H,
so the evidence for a scale or a `Shock` has a closed form in A = (1 + H K)^-1 H and in
alpha = K^-1 beta. Scales follow MacKay's update, drawn a little towards their usual size:

    scale^2 <- (scale^4 alpha' C alpha + w usual^2) / (scale^2 trace(A C) + w).

A shock joins K when it is more likely than not, and leaves when it no longer is. In the end it
counts by its probability, so that one which barely got in moves the fit half as far.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from microreserve.errors import FitError

_ROUNDS = 200
_CALM_ROUNDS = 8  # before shocks are looked for, so that they do not stand in for a smooth curve
_SEARCH_ROUNDS = 45  # after these the prior stays as it is, and only the mode is sought
_DISPERSION_ROUNDS = (3, 6, 10, 15)
# Scales start at this times their usual size, and at no less than the second: from near 0 they
# hardly grow, whatever the evidence.
_GENEROUS, _LEAST_START = 3.0, 0.2
_USUAL_WEIGHT = 0.5  # w above: the usual size counts as half a coefficient
_LONGEST_STEP = 2.0  # in any log mean; Newton's step overshoots where mu is far below y
_SETTLED = 0.3, 0.1  # the step in beta, squared, and that in a scale: both in standard errors
_MOST_SHOCKS = 8
_LEAVES_AT = -3.5  # log odds of one place of a shock, which is one among dozens
_DISPERSIONS = (1, 1.1, 1.25, 1.5, 2, 3, 5, 8, 15, 30, 60, 120)
_NOISES = (0, 0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.7, 1)


class Predictor(Protocol):
    """A smooth function of `size` coefficients. J is its Jacobian where it was last called."""

    size: int

    def __call__(self, coefficients: Tensor, /) -> Tensor:
        """The value for each outcome."""

    def forward(self, step: Tensor) -> Tensor:
        """J step."""

    def backward(self, residuals: Tensor) -> Tensor:
        """J' residuals."""

    def curvature(self, weights: Tensor) -> Tensor:
        """J' diag(weights) J."""


class Columns:
    """The linear predictor of a matrix [outcomes, coefficients]."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.size = matrix, matrix.shape[1]

    def forward(self, step: Tensor) -> Tensor:
        return self.matrix @ step

    __call__ = forward

    def backward(self, residuals: Tensor) -> Tensor:
        return residuals @ self.matrix

    def curvature(self, weights: Tensor) -> Tensor:
        return (self.matrix.T * weights) @ self.matrix


@dataclass(frozen=True)
class Variation:
    """One way in which the coefficients at `place` vary: its covariance and its usual size."""

    place: slice
    covariance: Tensor
    usual: float
    learnt: bool = True


@dataclass(frozen=True)
class Shock:
    """A sudden change at one of several places, each with its prior `odds`.

    `shapes` is [places, dimensions, coefficients at `place`]; each dimension has a standard normal
    multiplier. With `falls`, only a negative one counts.
    """

    place: slice
    shapes: Tensor
    odds: Tensor
    falls: bool = False


@dataclass(frozen=True)
class Credibility:
    """What was learnt of the prior: each variation's scale, the shocks' places, and the noise."""

    scales: dict[str, float]
    shocks: frozenset[tuple[str, int]] = frozenset()
    dispersion: float = 1.0
    noise: float = 0.1


@dataclass(frozen=True)
class Smoothed:
    """The mode, with each shock by its probability; the covariance; and the prior chosen."""

    mode: Tensor
    covariance: Tensor
    credibility: Credibility

    def root(self) -> Tensor:
        """R with R'R = covariance: standard normal rows times R are draws of the error."""
        values, vectors = torch.linalg.eigh(self.covariance)
        kept = values > 1e-12 * values[-1]  # the rest are rounding in a singular matrix
        return (vectors[:, kept] * values[kept].sqrt()).T


@dataclass(frozen=True)
class Prior:
    """The variations and the possible shocks, by name."""

    variations: Mapping[str, Variation]
    shocks: Mapping[str, Shock] = field(default_factory=dict)

    def covariance(self, chosen: Credibility, like: Tensor) -> Tensor:
        """K."""
        total = like.new_zeros(len(like), len(like))
        for name, each in self.variations.items():
            total[each.place, each.place] += (
                chosen.scales.get(name, each.usual) ** 2 * each.covariance
            )
        for name, where in sorted(chosen.shocks):
            shock = self.shocks[name]
            total[shock.place, shock.place] += shock.shapes[where].T @ shock.shapes[where]
        return total

    def rescaled(self, scales: dict[str, float], a: Tensor, alpha: Tensor) -> tuple[dict, float]:
        """The scales after MacKay's update, and their largest move in standard errors."""
        new, move = {}, 0.0
        for name, scale in scales.items():
            each = self.variations[name]
            freedom = scale**2 * float((a[each.place, each.place] * each.covariance).sum())
            squares = scale**4 * float(alpha[each.place] @ each.covariance @ alpha[each.place])
            squares += _USUAL_WEIGHT * each.usual**2
            new[name] = math.sqrt(squares / (freedom + _USUAL_WEIGHT))
            move = max(move, math.log(new[name] / scale) ** 2 * freedom)
        return new, math.sqrt(move)

    def reshocked(self, present: frozenset, a: Tensor, alpha: Tensor) -> frozenset:
        """The shocks without the least likely, if it is unlikely; or else with the likeliest."""
        staying = {
            key: float(self._log_odds(key[0], key[1], a, alpha, -1)) for key in sorted(present)
        }
        if staying and min(staying.values()) < _LEAVES_AT:
            return present - {min(staying, key=lambda key: staying[key])}
        best, evidence = None, 0.0
        for name in self.shocks if len(present) < _MOST_SHOCKS else ():
            odds = self._odds_of_another(name, present, a, alpha)
            if (anywhere := float(odds.logsumexp(0))) > evidence:
                best, evidence = (name, int(odds.argmax())), anywhere
        return present if best is None else present | {best}

    def doubted(self, present: frozenset, k: Tensor, a: Tensor, alpha: Tensor) -> Tensor:
        """The sum over shocks of P(no such shock) * (the mode with it - the mode without it).

        Without the shapes S, and with G = (1 - S A S')^-1, A gains A S' G S A and alpha gains
        A S' G S alpha. The mode loses (1 - K A) S' G S alpha.
        """
        doubted = torch.zeros_like(alpha)
        for name, where in sorted(present):
            shock = self.shocks[name]
            shapes = alpha.new_zeros(shock.shapes.shape[1], len(alpha))
            shapes[:, shock.place] = shock.shapes[where]
            pulled = a @ shapes.T
            gain = torch.linalg.inv(torch.eye(len(shapes)).to(a) - shapes @ pulled)
            size = gain @ shapes @ alpha
            without = a + pulled @ gain @ pulled.T, alpha + pulled @ size
            odds = self._odds_of_another(name, present - {(name, where)}, *without).logsumexp(0)
            doubted += torch.sigmoid(-odds) * (shapes.T - k @ pulled) @ size
        return doubted

    def _odds_of_another(self, name: str, present: frozenset, a: Tensor, alpha: Tensor) -> Tensor:
        """The log odds of one more shock of this kind, at each place."""
        odds = self._log_odds(name, slice(None), a, alpha, 1)
        odds[[where for kind, where in present if kind == name]] = -math.inf
        return odds

    def _log_odds(
        self, name: str, where: int | slice, a: Tensor, alpha: Tensor, sign: int
    ) -> Tensor:
        """Of a shock against none. `sign` is 1 for one that is not in K, and -1 for one that is."""
        shock = self.shocks[name]
        shapes = shock.shapes[where]
        pull = shapes @ alpha[shock.place]
        precision = sign * shapes @ a[shock.place, shock.place] @ shapes.mT
        precision.diagonal(0, -2, -1).add_(1)
        evidence = (pull * torch.linalg.solve(precision, pull)).sum(-1) - sign * precision.logdet()
        odds = evidence / 2 + shock.odds[where].log()
        return odds.masked_fill(pull[..., 0] > 0, -math.inf) if shock.falls else odds


def smooth(
    outcomes: Tensor,
    offset: Tensor,
    predictor: Predictor,
    prior: Prior,
    *,
    counts: bool = True,
    known: Credibility | None = None,
) -> Smoothed:
    """Fit the regression. Only `counts` have their dispersion and noise estimated.

    With `known`, the scales and the noise are those of another fit, and only shocks are sought.
    """
    learnt = {name: x.usual for name, x in prior.variations.items() if x.learnt}
    scales = {name: max(_GENEROUS * usual, _LEAST_START) for name, usual in learnt.items()}
    chosen = Credibility(scales) if counts else Credibility(scales, noise=0.0)
    chosen = replace(known, shocks=frozenset()) if known else chosen
    calm = 0 if known else _CALM_ROUNDS
    beta = outcomes.new_zeros(predictor.size)
    for number in range(_ROUNDS):
        mean = (offset + predictor(beta)).exp()
        if counts and not known and number in _DISPERSION_ROUNDS:
            chosen = _dispersed(chosen, outcomes, mean)
        spread = chosen.dispersion + chosen.noise**2 * mean
        weights = mean * (chosen.dispersion + chosen.noise**2 * outcomes) / spread**2
        h, k = predictor.curvature(weights), prior.covariance(chosen, beta)
        if not h.isfinite().all():
            break
        system = h @ k
        system.diagonal().add_(1)
        factors = torch.linalg.lu_factor(system)
        slope = predictor.backward((outcomes - mean) / spread) + h @ beta
        alpha = torch.linalg.lu_solve(*factors, slope[:, None])[:, 0]
        step = k @ alpha - beta
        longest = float(predictor.forward(step).max())
        beta = beta + step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        if number < 2 or longest > _LONGEST_STEP:
            continue
        a, before, move = torch.linalg.lu_solve(*factors, h), chosen, 0.0
        if calm <= number < _SEARCH_ROUNDS:
            chosen = replace(chosen, shocks=prior.reshocked(chosen.shocks, a, alpha))
        if not known and number < _SEARCH_ROUNDS:
            scales, move = prior.rescaled(chosen.scales, a, alpha)
            chosen = replace(chosen, scales=scales)
        settled = float(step @ h @ step) < _SETTLED[0] and move < _SETTLED[1]
        if settled and number >= calm and chosen.shocks == before.shocks:
            covariance, beta = k - k @ a @ k, beta - prior.doubted(before.shocks, k, a, alpha)
            return Smoothed(beta, (covariance + covariance.T) / 2, before)
    raise FitError("A smooth curve could not be fitted to these claims: its fit did not converge.")


def _dispersed(chosen: Credibility, counts: Tensor, mean: Tensor) -> Credibility:
    """The dispersion and the noise that the negative binomial likelihood prefers, in turn."""
    dispersions, noises = (mean.new_tensor(grid)[:, None] for grid in (_DISPERSIONS, _NOISES))
    seen, dispersion = counts > 0, chosen.dispersion

    def best(excess: Tensor) -> int:
        excess = excess + 1e-6  # the Poisson law is the limit, and has no finite size
        size = mean / excess
        rising = (counts[seen] + size[:, seen]).lgamma() - size[:, seen].lgamma()
        chance = counts[seen] * (excess / (1 + excess))[:, seen].log()
        return int(((rising + chance).sum(1) - (size * excess.log1p()).sum(1)).argmax())

    for _ in range(2):
        noise = _NOISES[best(dispersion - 1 + noises**2 * mean)]
        dispersion = _DISPERSIONS[best(dispersions - 1 + noise**2 * mean)]
    return replace(chosen, dispersion=float(dispersion), noise=float(noise))
