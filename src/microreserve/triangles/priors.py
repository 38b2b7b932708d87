"""The priors of the default Bayesian model, and the parameters that they give.

Amounts are in units of a typical ultimate. Time is in stages: a stage is one development, or a
ninth of the triangle if it has more than ten, so that a prior means the same at any grain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from microreserve.triangles.development import development_factors, pairs
from microreserve.triangles.noise import Draws, Structure


class Normal(NamedTuple):
    """A normal prior, with the unit of its mean and standard deviation, and the reason for them."""

    mean: float
    sd: float
    unit: str
    reason: str


PRIORS = {
    # The development pattern: the log factors scatter about a curve t^power exp(decay t).
    "curve level": Normal(0, 1.5, "log of a ratio to Chain Ladder's early log factors", "Vague"),
    "curve power": Normal(-1, 1, "power of age", "Even payments give -1"),
    "curve decay": Normal(-0.2, 0.3, "log, a stage", "From no decay to halving at each stage"),
    "roughness": Normal(
        -2.7, 1, "log of its excess over the least", "Factors lie 6% to 50% off it"
    ),
    # The noise of a cell.
    "noise level": Normal(0, 1.5, "log of a ratio to Chain Ladder's early misses", "Vague"),
    "noise trend": Normal(-0.1, 0.15, "log, a stage", "Noise dies a little faster than Poisson's"),
    "noise walk": Normal(0, 0.2, "log, a stage", "Late developments have too few cells alone"),
    "first noise": Normal(-1.6, 1, "log of a part of the first cell", "From 3% to 150%"),
    "volume power": Normal(0.6, 0.15, "power of the ultimate", "Mack has 0.5, and a fixed CV 1"),
    "p": Normal(0.5, 1, "log of its excess over the least shape", "The lower tail is the thinner"),
    "q": Normal(-0.3, 1, "log of its excess over the least shape", "Large payments happen"),
    # Each origin's expected ultimate, and how much it counts beside what has been paid.
    "level": Normal(0, 0.5, "log of a ratio to the Cape Cod ultimate", "Vague"),
    "level trend": Normal(0, 0.1, "log, a stage", "Books grow, and loss ratios drift"),
    "level volatility": Normal(-1.75, 0.8, "logit of a part of its most", "From 2% to 25%"),
    "credibility": Normal(-0.7, 2, "log of a share of the ultimate", "Chain Ladder to Cape Cod"),
    # Departures from Chain Ladder. A volatility is near nil in most books, and large in a few.
    "speed volatility": Normal(-6, 2.5, "logit of a part of its most", "One book in ten has 1%"),
    "speed trend": Normal(0, 1, "volatilities a stage", "Settlement mostly changes one way"),
    "speed walk": Normal(0, 0.5, "volatilities a stage", "A lone first cell says little of speed"),
    "calendar volatility": Normal(-4.5, 2, "logit of a part of its most", "One in ten has 4%"),
    "pace volatility": Normal(-3.5, 2, "logit of a part of its most", "One book in ten has 4%"),
    # Case reserves.
    "case level": Normal(-0.3, 1, "log of a multiple of what is unpaid", "They omit late reports"),
    "case trend": Normal(0, 0.2, "log, a stage", "Late claims may be held high or low"),
    "case walk": Normal(0, 0.3, "log, a stage", "As for the trend"),
    "case weight": Normal(0.5, 1, "logit", "They say somewhat more than payments do"),
    "case memory": Normal(1, 1, "logit", "A high case reserve mostly stays high"),
    "case weight trend": Normal(0, 0.2, "logit, a stage", "Either weight may change with age"),
    "case release": Normal(0.3, 0.3, "part of an unexpected payment", "Some was merely early"),
    "strength volatility": Normal(-1.75, 0.9, "logit of a part of its most", "From 1% to 25%"),
}
# The standard deviation of a walk's log change in one stage is at most:
_MOST_VOLATILITY = {"level": 0.5, "speed": 0.15, "calendar": 0.3, "pace": 0.15, "strength": 0.5}
# Without these two, the effects can fit a column exactly, at a sharp edge of the density. The
# sharper the edge, the less a large payment counts towards the mean.
_LEAST_ERROR = 0.02  # of a payment or a case reserve, as a part of its mean
_LEAST_SHAPE = 0.75
_LEAST_ROUGHNESS = 0.05  # no pattern is exactly the curve
_EARLY = 5  # the stages on which levels are centred, since they hold most of the cells
_LEAST_LOG_FACTOR = 0.002  # a stage; it keeps a factor of 1 from taking the curve's centre to 0
_SLACK = 0.03  # how far the other parts may move a log factor; it changes the sampling, not the law


@dataclass(frozen=True)
class Term:
    """A normal vector: `mean + loadings @ independent standard normal numbers`."""

    mean: np.ndarray
    loadings: np.ndarray

    def __add__(self, other: "Term | float") -> "Term":
        if isinstance(other, Term):
            return Term(self.mean + other.mean, np.hstack([self.loadings, other.loadings]))
        return Term(self.mean + other, self.loadings)


def _term(name: str | None, covariates: ArrayLike = 1.0) -> Term:
    """Each column of covariates times a number with this prior; without a name, a standard one."""
    columns = np.c_[covariates]
    mean, sd = PRIORS[name][:2] if name else (0, 1)
    return Term(mean * columns.sum(1), sd * columns)


def _walk(times: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A random walk as columns: one shock a stage, and a mean of 0 over the rows `centre`."""
    times = times - times[0]
    shocks = (times[:, None] - np.arange(np.ceil(times.max() - 1e-9))).clip(0, 1)
    return shocks - shocks[centre].mean(0)


def share_paid(log_factors: np.ndarray) -> np.ndarray:
    """The share of the ultimate that is paid by the end of each development."""
    return np.exp(-np.append(log_factors[::-1].cumsum()[::-1], 0.0))


class Walks:
    """Effects that are `volatility * columns @ standard normal numbers`, each with its own columns.

    Where the data fix an effect, those numbers would have to shrink as its volatility grows: a
    funnel for the sampler. So they are written in units of their rough posterior deviations, as if
    each of the effect's values were seen with an error of `resolution`.
    """

    def __init__(self, model: Structure, columns: dict[str, np.ndarray], resolution: float) -> None:
        axes = [np.linalg.svd(each, full_matrices=False)[:2] for each in columns.values()]
        self.sizes = {name: len(each) for name, each in columns.items()}
        self.loadings = torch.block_diag(*(model.tensor(axis * sd).T for axis, sd in axes))
        self.signal = self.loadings.norm(dim=1) / resolution
        self.most = model.tensor([_MOST_VOLATILITY[name] for name in columns])
        self.walk_of = model.tensor([k for k, (_, sd) in enumerate(axes) for _ in sd]).long()
        volatilities = [
            _term(f"{name} volatility", one)
            for name, one in zip(columns, np.eye(len(columns)), strict=True)
        ]
        self.terms = {
            "volatilities": sum(volatilities[1:], volatilities[0]),
            "shocks": _term(None, np.eye(len(self.loadings))),
        }

    def unpack(self, logits: Tensor, standard: Tensor) -> tuple[Draws, Tensor]:
        """Effects and volatilities; and twice minus their log prior, less that of `standard`."""
        volatilities = self.most * logits.sigmoid()
        volatility = volatilities.index_select(-1, self.walk_of)
        precision = 1 + (volatility * self.signal).square()
        shocks = standard * precision.rsqrt()
        effects = ((volatility * shocks) @ self.loadings).split(list(self.sizes.values()), -1)
        draws = dict(zip(self.sizes, effects, strict=True))
        names = [f"{name}_volatility" for name in self.sizes]
        draws |= dict(zip(names, volatilities.split(1, -1), strict=True))
        return draws, (shocks.square() + precision.log() - standard.square()).sum(-1)


class Prior:
    """The parameters of one triangle's model, as a function of one vector that is nearly normal.

    Chain Ladder's `log_factors` give the units of the priors and their centres.
    """

    def __init__(self, model: Structure, log_factors: np.ndarray, floor: float) -> None:
        triangle, steps = model.triangle, len(log_factors)
        self.floor, self.stage = floor, min(1.0, 9 / steps)
        self.age = self.stage * np.arange(1, steps + 1)
        self.early = self.age <= max(_EARLY, self.age[model.modelled.any(0).argmax() - 1])
        paid, share = triangle.whole_periods / model.unit, share_paid(log_factors)
        seen = ~np.isnan(paid)
        origin, diagonal = np.nonzero(seen)[0], triangle.calendar[seen]
        starts = self.stage * triangle.calendar[:, 0]
        trend, by_origin = starts - starts[origin].mean(), _walk(starts, origin)
        by_diagonal = _walk(self.stage * np.arange(diagonal.max() + 1), diagonal)
        terms = self._pattern(log_factors) | {
            "noise": self._noise(paid),
            "first_noise": _term("first noise") + np.log(share[0]),
            "volume_power": _term("volume power"),
            "shapes": _term("p", [1, 0]) + _term("q", [0, 1]),
            "growth": _term("level", np.ones_like(trend)) + _term("level trend", trend),
            "credibility": _term("credibility"),
        }
        speed = _term("speed trend", trend) + _term("speed walk", by_origin)
        walks = {"level": by_origin, "speed": speed.loadings, "calendar": by_diagonal}
        if triangle.incurred is not None:
            terms |= self._case_reserves(paid, triangle.incurred / model.unit - paid)
            terms["case_shapes"] = terms["shapes"]
            walks |= {"pace": self.stage * by_diagonal, "strength": by_diagonal}
        miss = np.exp(terms["noise"].mean[self.early].mean())
        payment = np.abs(np.diff(share)[self.early]).mean() + floor
        self.walks = Walks(model, walks, miss / payment * self.stage)
        terms |= self.walks.terms
        self.sizes = {name: len(term.mean) for name, term in terms.items()}
        self.centre = torch.cat([model.tensor(term.mean) for term in terms.values()])
        self.loadings = torch.block_diag(*(model.tensor(t.loadings.T) for t in terms.values()))

        # The curve is negative where Chain Ladder falls and does not recover, as under salvage.
        self.sign = model.tensor(np.where((log_factors < 0) & (share[:-1] > 1), -1, 1))
        self.log_factors, self.share = model.tensor(log_factors), model.tensor(share[1:])
        self.cells = model.tensor(model.modelled[:, 1:].sum(0).clip(min=1e-3))
        self.early_mean = model.tensor(self.early / self.early.sum())[:, None]
        self.to_pattern = model.tensor(-np.tri(steps, steps + 1))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - values[self.early].mean()

    def _pattern(self, log_factors: np.ndarray) -> dict[str, Term]:
        typical = np.log(np.abs(log_factors[self.early]) + _LEAST_LOG_FACTOR * self.stage).mean()
        return {
            "curve": _term("curve level", np.ones_like(self.age))
            + _term("curve power", self._centred(np.log(self.age)))
            + _term("curve decay", self._centred(self.age))
            + typical,
            "roughness": _term("roughness"),
            "off_curve": _term(None, np.eye(len(self.age))),
        }

    def _noise(self, cells: np.ndarray) -> Term:
        before, after = pairs(cells)
        misses = np.abs(after - before * development_factors(cells))[:, self.early]
        count = np.isfinite(np.diff(cells))[:, self.early].sum()
        return (
            _term("noise level", np.ones_like(self.age))
            + _term("noise trend", self._centred(self.age))
            + _term("noise walk", _walk(self.age, self.early))
            + np.log(misses.sum() / max(count, 1) + self.floor)
        )

    def _case_reserves(self, paid: np.ndarray, case: np.ndarray) -> dict[str, Term]:
        age = np.append(0, self.age)
        early, ones = np.append(True, self.early), np.ones_like(age)
        trend = age - age[early].mean()
        first = np.abs(case[np.isfinite(case)][:1] if np.isnan(case[:, 0]).all() else case[:, 0])
        return {
            "case": _term("case level", ones)
            + _term("case trend", trend)
            + _term("case walk", _walk(age, early)),
            "case_weight": _term("case weight", ones) + _term("case weight trend", trend),
            "case_memory": _term("case memory", ones) + _term("case weight trend", trend),
            "case_release": _term("case release"),
            "case_noise": self._noise(paid + case),
            "first_case_noise": _term("first noise") + np.log(np.nanmean(first) + self.floor),
        }

    def unpack(self, points: Tensor) -> tuple[Draws, Tensor]:
        """The parameters at points [..., size], and minus their log prior density."""
        parts = (points @ self.loadings + self.centre).split(list(self.sizes.values()), -1)
        draws = dict(zip(self.sizes, parts, strict=True))
        curve = draws.pop("curve").exp()
        # As in a Poisson model, noise goes with the root of the share that the curve makes due.
        log_due = (curve @ self.to_pattern)[..., 1:] + (-(-curve).expm1()).log()
        log_root = (log_due - log_due @ self.early_mean) / 2
        for name in ("", "case_") if "case" in draws else ("",):
            draws[f"{name}noise"] = draws[f"{name}noise"] + log_root
            draws[f"{name}shapes"] = (draws[f"{name}shapes"].exp() + _LEAST_SHAPE).log()
        log_factors, penalty = self._log_factors(curve, draws.pop("off_curve"), draws)
        draws["pattern"] = log_factors @ self.to_pattern
        effects, of_walks = self.walks.unpack(draws.pop("volatilities"), draws.pop("shocks"))
        draws |= effects | {"level": effects["level"] + draws.pop("growth")}
        draws["least_error"] = torch.full_like(draws["credibility"], _LEAST_ERROR)
        return draws, (penalty + of_walks + points.square().sum(-1)) / 2

    def _log_factors(self, curve: Tensor, standard: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """Normal about the curve; and twice minus their log prior, less that of `standard`.

        Each is written as a distance from its rough posterior, a credibility mean of the curve and
        Chain Ladder's factor, so that one step size suits the sampler whatever the noise.
        """
        prior_variance = (curve * (draws["roughness"].exp() + _LEAST_ROUGHNESS)).square()
        link_variance = ((draws["noise"].exp() + self.floor) / self.share).square()
        ladder_variance = link_variance / self.cells + (_SLACK * self.log_factors).square()
        shrinkage = ladder_variance / (ladder_variance + prior_variance)
        curve = self.sign * curve
        gap = (1 - shrinkage) * (self.log_factors - curve)
        gap = gap + (prior_variance * shrinkage).sqrt() * standard
        penalty = gap.square() / prior_variance - shrinkage.log() - standard.square()
        return curve + gap, penalty.sum(-1)
