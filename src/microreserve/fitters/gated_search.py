"""Starts for a gated mixture, and the choice of its number of experts (Fung et al., 4.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import FitError
from microreserve.fitters.experts import log_transform
from microreserve.fitters.gated import SLOTS, Coefficients, GatedLikelihood, Prior, Term
from microreserve.fitters.gated_data import Designs, terms_of, thinned
from microreserve.fitters.starts import kmeans, weighted_quantiles

SEARCH_ROWS = 10_000
POLISH_ROWS = 50_000  # on which the winner is improved, to save steps on all the rows
_POWERS = (0.05, 0.5, 0.2, 1.0)  # tried in turn by the clustered starts


def clustered_moments(values: Tensor, weight: Tensor, count: int, power: float) -> Coefficients:
    """k-means on the logs; the transformed moments of each cluster then give an expert."""
    logs = values.log()
    levels = (torch.arange(count, dtype=logs.dtype, device=logs.device) + 0.5) / count
    centres = weighted_quantiles(logs, weight, levels)
    membership = kmeans(logs[:, None], centres[:, None], weight, rounds=8, blur=1e-3)
    t = log_transform(values, power).exp()
    mass, first, second = (membership @ t**order for order in range(3))
    mean = first / mass
    shape = (1 / (second / mass / mean**2 - 1).clamp(1 / 500, 5)).log()
    start = {"gating": mass.log() - mass.log().mean(), "location": mean.log(), "shape": shape}
    start["power"] = mean.new_full((1,), math.sqrt(power))
    return {name: value[None] for name, value in start.items()}


def split(fitted: Coefficients, expert: int, across: bool) -> Coefficients:
    """One expert made two: side by side, or with `across` a narrow one inside a broad one."""
    wider = {slot: torch.cat([fitted[slot], fitted[slot][:, [expert]]], 1) for slot in SLOTS}
    pair, sides = [expert, -1], fitted["power"].new_tensor([-1.0, 1.0])
    wider["gating"][0, pair] -= math.log(2)
    if across:
        wider["shape"][0, pair] += 0.7 * sides
    else:
        wider["location"][0, pair] += (
            0.6 * sides * (-wider["shape"][0, -1] / 2).exp().clamp(max=1.5)
        )
        wider["shape"][0, pair] += 0.4
    # At exactly 0 the power has no slope, and would stay there.
    return {**wider, "power": fitted["power"].abs().clamp(min=0.1)}


def without(fitted: Coefficients, expert: int) -> Coefficients:
    """The mixture less one expert."""
    kept = [each for each in range(fitted["shape"].shape[1]) if each != expert]
    return fitted | {slot: fitted[slot][:, kept] for slot in SLOTS}


@dataclass(frozen=True)
class Search:
    """Adds experts one at a time, on at most `SEARCH_ROWS` rows with their values binned."""

    power: float | None
    prior: Prior
    starts: int

    def run(
        self, seen: Observations, designs: Designs, counts: range, criterion: str
    ) -> Coefficients:
        """The best start, for the number of experts among `counts` that the criterion prefers."""
        linear = any(design is not None for design in designs)
        total = float(seen.weight.sum())
        price = 1.0 if criterion == "aic" else max(math.log(total) / 2, 1.0)
        whole = seen, designs
        if linear:
            seen, designs = thinned(seen, designs, SEARCH_ROWS)
        logs, share = seen.typical.clamp(min=1e-12).log(), seen.weight / seen.weight.sum()
        width = max(float(share @ (logs - share @ logs) ** 2) ** 0.5 / 20, 1e-6)
        plain = terms_of(seen, [None] * 3, width)
        full = terms_of(seen, designs, width) if linear else plain
        # Thinned rows show only their share of an expert's gain, but all of its overfitting.
        price = 1 + (price - 1) * float(seen.weight.sum()) / total
        values, weight = _typical(plain)
        tried: list[tuple[float, Coefficients]] = []
        pooled = fitted = None
        for count in range(1, counts.stop):
            starts = self._starts(values, weight, count, pooled)
            pooled, score, size = self._best(plain, starts, 0.01)
            if linear:
                # A mixture that the features call for need not show in the pooled amounts.
                starts = [pooled, *([starts[0]] if fitted else [])]
                starts += self._splits(fitted, 1) if fitted else []
                fitted, score, size = self._best(full, starts, 0.2)
            if count in counts:
                tried.append((score - price * size, fitted or pooled))
                best = max(range(len(tried)), key=lambda k: tried[k][0])
                # Stop after a clear loss, or after two small ones.
                if (
                    best < len(tried) - 2
                    or tried[-1][0] < tried[best][0] - price * size / count / 3
                ):
                    break
        chosen = self._exchange(full, max(tried, key=lambda each: each[0])[1])
        if linear and len(whole[0]) > 2 * POLISH_ROWS:
            problem = GatedLikelihood(
                terms_of(*thinned(*whole, POLISH_ROWS), width),
                chosen["shape"].shape[1],
                self.power,
                self.prior,
            )
            return problem.unflatten(problem.maximise(problem.flatten(chosen), tolerance=0.1).point)
        return chosen

    def _exchange(self, terms: Sequence[Term], fitted: Coefficients) -> Coefficients:
        """Add an expert and drop another, for as long as that finds a better mode."""
        count = fitted["shape"].shape[1]
        if count < 3:
            return fitted
        fitted, score, _ = self._best(terms, [fitted], 0.2)
        for _ in range(self.starts):
            larger = self._best(terms, self._splits(fitted, self.starts), 0.2)[0]
            starts = [without(larger, expert) for expert in range(count + 1)]
            problem = GatedLikelihood(terms, count, self.power, self.prior)
            starts.sort(key=lambda start: -float(problem.objective(problem.flatten(start))))
            found, reached, _ = self._best(terms, starts[: self.starts], 0.2)
            if reached < score + 1:
                break
            fitted, score = found, reached
        return fitted

    def _starts(
        self, values: Tensor, weight: Tensor, count: int, smaller: Coefficients | None
    ) -> list[Coefficients]:
        powers = _POWERS if self.power is None else [self.power]
        clusters = 1 if smaller is None else math.ceil(self.starts / 3)
        starts = [clustered_moments(values, weight, count, power) for power in powers[:clusters]]
        return starts + (self._splits(smaller, self.starts - len(starts)) if smaller else [])

    def _splits(self, smaller: Coefficients, count: int) -> list[Coefficients]:
        """Splits of the experts that hold the most weight and spread, first."""
        order = (smaller["gating"][0] - smaller["shape"][0] / 2).argsort(descending=True).tolist()
        ways = [(expert, across) for expert in order for across in (False, True)]
        return [split(smaller, *way) for way in ways[:count]]

    def _best(
        self, terms: Sequence[Term], starts: Sequence[Coefficients], tolerance: float
    ) -> tuple[Coefficients, float, int]:
        """Race the starts for a few steps; give the winner, its log-likelihood and its size."""
        count = starts[0]["shape"].shape[1]
        problem = GatedLikelihood(terms, count, self.power, self.prior)
        points = [problem.flatten(start) for start in starts]
        points = [point for point in points if problem.objective(point).isfinite()]
        if not points:
            raise FitError("The tg-lrmoe likelihood is not finite at any of its starting values.")
        steps = int(problem.widths == [1, 1, 1])
        heats = [
            problem.maximise(point, ecm_steps=steps, tolerance=tolerance, iterations=4)
            for point in points
        ]
        top = max(heats, key=lambda heat: round(heat.objective, 5))
        if not top.converged:
            top = problem.maximise(top.point, tolerance=tolerance, iterations=40)
        found = problem.unflatten(top.point)
        likelihood = top.objective - float(self.prior.log_density(found))
        return found, likelihood, len(top.point) - problem.widths[0]


def _typical(terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """One number for each value of a pooled likelihood, and its weight."""
    values, weights = [], []
    for term in terms:
        if term.latent and term.interval:
            lower, upper = term.interval.lower.clamp(min=0), term.interval.upper
            middle = torch.where(upper.isinf(), lower, (lower + upper) / 2)
            values.append(middle[middle > 0])
            weights.append(term.weight[middle > 0])
    return torch.cat(values), torch.cat(weights)
