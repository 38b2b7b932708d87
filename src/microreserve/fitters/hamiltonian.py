"""Hamiltonian Monte Carlo whose chains move in step, so that one gradient serves them all.

On a small posterior torch spends its time on calls and not on sums, so eight chains cost little
more than one. NUTS cannot do this, since each of its chains takes a path of its own length.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from microreserve.fitters.nuts import Laplace, Posterior, Slope, laplace, refine, traced

_PATH = 3.6  # the longest, in posterior standard deviations; pi crosses a normal posterior
_MOST_LEAPS = 24
_SEARCH = 150  # steps towards the mode; the warm-up does the rest
_ACCEPTANCE = 0.85
_JITTER = (0.3, 1.0)  # each chain's step is a random part of the longest, to cross narrow places
_DIVERGENCE = 1000  # an error in the energy, as in Stan


def growing_posterior(
    slope: Slope, start: Tensor, *, draws: int, warmup: int, chains: int
) -> Iterator[Posterior]:
    """The posterior again and again, with `draws` more in each chain every time.

    `slope` takes points [chains, parameters]. The chains start about the mode nearest `start`.
    Over `warmup` steps they improve its curvature as the mass matrix, and tune the step size.
    """

    def slope_at_one(point: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = slope(point.repeat(chains, 1))
        return values[0], gradients[0]

    slope = traced(slope, start.repeat(chains, 1))
    run = _Chains(slope, laplace(slope_at_one, start, steps=_SEARCH), chains)
    for length in (warmup // 8, warmup // 4, warmup // 2):
        points, gradients = (x[:, length // 4 :].flatten(0, 1) for x in run.advance(length, True))
        run.guess = refine(run.guess, points, gradients)
    run.advance(warmup // 8, True)
    kept = []
    while True:
        kept.append(run.advance(draws, False)[0])
        yield Posterior(torch.cat(kept, 1), run.divergences)


class _Chains:
    def __init__(self, slope: Slope, guess: Laplace, count: int) -> None:
        self.slope, self.guess, self.step, self.divergences = slope, guess, 0.25, 0
        points = guess.sample(count).lerp(guess.centre, 0.5)
        possible = slope(points)[0].isfinite()
        self.points = points.where(possible[:, None], guess.centre)
        self.values, self.gradients = slope(self.points)

    def advance(self, length: int, tuning: bool) -> tuple[Tensor, Tensor]:
        """The next points and their gradients, each [chains, length, parameters]."""
        points, gradients = [], []
        for done in range(length):
            error = self._move()
            if tuning:
                acceptance = float((-error).clamp(max=0).exp().mean())
                self.step *= math.exp(2 * (acceptance - _ACCEPTANCE) / math.sqrt(done + 2))
            else:
                self.divergences += int((error > _DIVERGENCE).sum())
            points.append(self.points)
            gradients.append(self.gradients)
        return torch.stack(points, 1), torch.stack(gradients, 1)

    def _move(self) -> Tensor:
        """One path of each chain, accepted or not; returns the errors in their energies."""
        factor, points, gradients = self.guess.factor, self.points, self.gradients
        step = self.step * torch.empty_like(self.values).uniform_(*_JITTER)[:, None]
        momentum = torch.randn_like(points)
        energy = self.values + momentum.square().sum(1) / 2
        for leap in range(min(math.ceil(_PATH / self.step), _MOST_LEAPS)):
            momentum = momentum - (step if leap else step / 2) * (gradients @ factor)
            points = points + step * (momentum @ factor.T)
            values, gradients = self.slope(points)
        momentum = momentum - step / 2 * (gradients @ factor)
        error = values + momentum.square().sum(1) / 2 - energy
        error = error.where(error.isfinite(), math.inf)  # a path that overflowed has diverged
        accepted = torch.rand_like(error).log() < -error
        self.points = points.where(accepted[:, None], self.points)
        self.gradients = gradients.where(accepted[:, None], self.gradients)
        self.values = values.where(accepted, self.values)
        return error
