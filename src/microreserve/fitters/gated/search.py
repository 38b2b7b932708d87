"""Starts for a gated mixture, and the choice of its number of experts (Fung et al., 4.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import FitError
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.gated.ecm import climb
from microreserve.fitters.gated.experts import log_transform
from microreserve.fitters.gated.likelihood import GatedLikelihood, Prior
from microreserve.fitters.gated.terms import (
    SLOTS,
    Coefficients,
    Designs,
    Term,
    bin_width,
    terms_of,
    thinned,
)
from microreserve.fitters.starts import kmeans, weighted_quantiles

_TOLERANCE = 0.2  # the rise at which the ECM stops, while modes are only being compared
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
class Mode:
    """A fitted mixture: its log-likelihood without the penalty, and the ECM's way there."""

    coefficients: Coefficients
    log_likelihood: float
    parameters: int
    ascent: Ascent

    @property
    def experts(self) -> int:
        return self.coefficients["shape"].shape[1]


@dataclass(frozen=True)
class Search:
    """Adds experts one at a time, on at most `SEARCH_ROWS` rows with their values binned."""

    power: float | None
    prior: Prior
    starts: int

    def run(
        self, seen: Observations, designs: Designs, counts: range, criterion: str
    ) -> tuple[Mode, tuple[tuple[int, int, float], ...]]:
        """The best mode for the number of experts, among `counts`, that the criterion prefers.

        With it comes each number that was tried, as `Fit.tried` holds them.
        """
        linear, whole = any(design is not None for design in designs), (seen, designs)
        total = float(seen.weight.sum())
        price = 1.0 if criterion == "aic" else max(math.log(total) / 2, 1.0)
        if linear:
            seen, designs = thinned(seen, designs, SEARCH_ROWS)
        width, share = bin_width(seen), float(seen.weight.sum()) / total
        plain = terms_of(seen, [None] * 3, width)
        full = terms_of(seen, designs, width) if linear else None
        # Thinned rows show only their share of an expert's gain, but all of its overfitting.
        tried, best = self._grow(plain, full, counts, 1 + (price - 1) * share)
        chosen = self._exchange(full or plain, best)

        def beside(mode: Mode) -> tuple[int, int, float]:
            more = mode.parameters - chosen.parameters
            gain = (mode.log_likelihood - chosen.log_likelihood - more) / share + more
            return mode.experts, more, gain

        record = tuple(beside(chosen if mode is best else mode) for mode in tried)
        if linear and len(whole[0]) > 2 * POLISH_ROWS:
            terms = terms_of(*thinned(*whole, POLISH_ROWS), width)
            closer = self._best(terms, [chosen.coefficients])
            chosen = replace(closer, ascent=chosen.ascent.then(closer.ascent))
        return chosen, record

    def _grow(
        self, plain: Sequence[Term], full: Sequence[Term] | None, counts: range, price: float
    ) -> tuple[list[Mode], Mode]:
        """A mode for each number of experts until more do not pay their price; and the best."""

        def score(mode: Mode) -> float:
            return mode.log_likelihood - price * mode.parameters

        values, weight = _typical(plain)
        tried: list[Mode] = []
        smaller: Coefficients | None = None
        mode: Mode | None = None
        for count in range(1, counts.stop):
            starts = self._starts(values, weight, count, smaller)
            pooled = self._best(plain, starts)
            smaller = pooled.coefficients
            if full:
                # A mixture that the features call for need not show in the pooled amounts.
                others = [starts[0], *self._splits(mode.coefficients, 1)] if mode else []
                mode = self._best(full, [pooled.coefficients, *others])
            else:
                mode = pooled
            if count in counts:
                tried.append(mode)
                best = max(tried, key=score)
                clear = score(mode) < score(best) - price * mode.parameters / count / 3
                if clear or best.experts < count - 1:  # a clear loss, or two small ones
                    break
        return tried, best

    def _exchange(self, terms: Sequence[Term], mode: Mode) -> Mode:
        """Add an expert and drop another, for as long as that finds a better mode."""
        problem = GatedLikelihood(terms, mode.experts, self.power, self.prior)
        for _ in range(self.starts if mode.experts > 2 else 0):
            larger = self._best(terms, self._splits(mode.coefficients, self.starts))
            starts = [without(larger.coefficients, expert) for expert in range(larger.experts)]
            starts.sort(key=lambda start: -float(problem.objective(problem.flatten(start))))
            found = self._best(terms, starts[: self.starts])
            if found.log_likelihood < mode.log_likelihood + 1:
                break
            mode = found
        return mode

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

    def _best(self, terms: Sequence[Term], starts: Sequence[Coefficients]) -> Mode:
        """Race the starts for one iteration of the ECM, and take the winner to its top."""
        problem = GatedLikelihood(terms, starts[0]["shape"].shape[1], self.power, self.prior)
        points = [problem.flatten(start) for start in starts]
        points = [point for point in points if problem.objective(point).isfinite()]
        if not points:
            raise FitError("The tg-lrmoe likelihood is not finite at any of its starting values.")
        heats = [climb(problem, point, _TOLERANCE, 1) for point in points]
        top = max(heats, key=lambda heat: round(heat.objective, 5))
        if not top.converged:
            top = top.then(climb(problem, top.point, _TOLERANCE, 30))
        found = problem.unflatten(top.point)
        likelihood = top.objective - float(self.prior.log_density(found))
        return Mode(found, likelihood, len(top.point) - problem.widths[0], top)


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
