"""Mixed exponential regressions with varying dispersion, fitted by EM (Tzougas and Karlis)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions import mixed_exponential as laws
from microreserve.errors import InputError
from microreserve.families.base import EMFamily, Fit, Output, Tensors
from microreserve.families.baselines import DISPERSION, MEAN, Exponential
from microreserve.families.linear import LinearLikelihood
from microreserve.families.regular import RegularFamily, heavy_tail, moments, pack, take
from microreserve.fitters import mixed_exponential as steps
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.em import run_em
from microreserve.fitters.newton import newton, newton_step

# A move of a coefficient this large means that the EM's jumps have followed a ridge to a boundary,
# from which Newton's method cannot come back. It then starts from two plain steps instead.
_RUN_OFF = 15.0


class MixedExponential(EMFamily, RegularFamily):
    """Y = mean Z E, where E is a unit exponential and the mixing variable Z has mean 1."""

    outputs: tuple[Output, ...] = (MEAN, DISPERSION)

    @abstractmethod
    def mixing(self, outputs: Tensors) -> steps.Mixing:
        """The law of Z."""

    @abstractmethod
    def _match(self, variance: Tensor) -> dict[str, Tensor]:
        """The outputs, all but the mean, that give Z this variance."""

    def _mixing_start(self, seen: Observations, log_mean: Tensor) -> dict[str, Tensor]:
        # Var(Y / mean) = 1 + 2 Var Z (eq. 6); a sample may fall below 1, or be ruled by one claim.
        _, spread = moments(seen.typical / log_mean.exp(), seen)
        return self._match(((spread**2 - 1) / 2).clamp(0.05, 5))

    def start(self, seen: Observations) -> dict[str, Tensor]:
        start = Exponential().start(seen)
        return start | self._mixing_start(seen, start["mean"])

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        """Start, as in section 5, from the exponential regression and the variance about it."""
        if start is not None or MEAN.driver not in designs:
            return super().fit_linear(seen, designs, start)
        self.check(seen)
        slopes = Exponential().fit_linear(seen, designs).coefficients["mean"]
        rest = self._mixing_start(seen, slopes[0] + designs[MEAN.driver] @ slopes[1:, 0])
        return self.fit_from(
            seen, designs, {"mean": slopes} | {k: x[None] for k, x in rest.items()}
        )

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        """The EM, which is sure but slows down; by default, Newton's method then polishes."""
        likelihood = LinearLikelihood(self, seen, designs)
        point = likelihood.flatten(start)
        if self.fitter == "em":
            return self.finish(likelihood, self.em(likelihood, point, tolerance=1e-5))
        near = self.em(likelihood, point, tolerance=1.0 if designs else 0.05, iterations=20)
        if (near.point - point).abs().max() > _RUN_OFF:
            near = self.em(likelihood, point, iterations=2, accelerate=False)
        polish = newton(likelihood.objective, near.point, likelihood.derivatives)
        return self.finish(likelihood, near.then(polish))

    def em(self, likelihood: LinearLikelihood, start: Tensor, **settings: Any) -> Ascent:
        """The paper's EM from a flat vector of coefficients; `settings` go to `run_em`."""
        seen = likelihood.seen

        def step(point: Tensor) -> tuple[float, Tensor]:
            objective = float(likelihood.objective(point))
            if not math.isfinite(objective):
                return objective, point
            outputs = likelihood.outputs(likelihood.unflatten(point))
            mean, mixing = take(outputs, "mean")[0].exp(), self.mixing(outputs)
            expected = steps.expect(self.distribution(outputs), mean, mixing, seen)
            q = _QFunction(self, likelihood, expected)
            # Q has no cross terms, so one Newton step is eqs. 24 and 27 together.
            moved, _ = newton_step(q.objective, point, *q.derivatives(point), longest_step=5)
            return objective, moved

        return run_em(step, start, **settings)


class _QFunction(LinearLikelihood):
    """The expected log-likelihood of the complete data, in place of the observed one."""

    def __init__(
        self, family: MixedExponential, observed: LinearLikelihood, expected: steps.Expected
    ) -> None:
        vars(self).update(vars(observed), _last=None)
        self.mixing, self.expected, self.parts = family.mixing, expected, [observed.seen]
        if not self.designs:  # all rows share a law, so their totals serve as one row
            sums = (each.sum(-1, keepdim=True) for each in vars(expected).values())
            self.expected, self.parts = steps.Expected(*sums), [observed.seen[:1]]

    def _total(self, outputs: Tensors, part: Observations) -> Tensor:
        return self.expected.log_likelihood(take(outputs, "mean")[0], self.mixing(outputs))


@dataclass(frozen=True)
class Pareto(MixedExponential):
    """Inverse gamma mixing. The dispersion, its tail index, is `dispersion_floor` + exp(output).

    A floor of 1 keeps the mean finite, and 2 the variance; 0 is the paper's log link.

    With `fitter="em"` the EM runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = Pareto().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    104
    """

    name = "pareto"
    dispersion_floor: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        floor = self.dispersion_floor
        if not (isinstance(floor, int | float) and 0 <= floor <= 2):
            raise InputError(f"family.dispersion_floor must be from 0 to 2, not {floor!r}.")

    def mixing(self, outputs: Tensors) -> steps.InverseGammaMixing:
        return steps.InverseGammaMixing(
            self.dispersion_floor + take(outputs, "dispersion")[0].exp()
        )

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, phi = take(outputs, "mean")[0].exp(), self.mixing(outputs).phi
        # A floor below 1 lets the tail index fall to where there is no such law.
        phi = phi.masked_fill(phi <= 1, math.nan)
        return laws.ExponentialInverseGamma(mean, phi, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=(law.dispersion - self.dispersion_floor).log())

    def _match(self, variance: Tensor) -> dict[str, Tensor]:
        return pack(dispersion=(2 + 1 / variance - self.dispersion_floor).log())

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        return heavy_tail(self.name, self.mixing(outputs).phi)


@dataclass(frozen=True)
class EIG(MixedExponential):
    """Inverse Gaussian mixing, with log links; Var Z = 1 / dispersion^2.

    With `fitter="em"` the EM runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = EIG().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    105
    """

    name = "eig"

    def mixing(self, outputs: Tensors) -> steps.InverseGaussianMixing:
        return steps.InverseGaussianMixing(take(outputs, "dispersion")[0].exp())

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, phi = take(outputs, "mean", "dispersion")
        return laws.ExponentialInverseGaussian(mean.exp(), phi.exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=law.dispersion.log())

    def _match(self, variance: Tensor) -> dict[str, Tensor]:
        return pack(dispersion=-variance.log() / 2)


@dataclass(frozen=True)
class ELN(MixedExponential):
    """Lognormal mixing, with log links; the dispersion is the standard deviation of log Z.

    With `fitter="em"` the EM runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = ELN().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    106
    """

    name = "eln"

    def mixing(self, outputs: Tensors) -> steps.LogNormalMixing:
        return steps.LogNormalMixing(take(outputs, "dispersion")[0].exp())

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, phi = take(outputs, "mean", "dispersion")
        return laws.ExponentialLogNormal(mean.exp(), phi.exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=law.dispersion.log())

    def _match(self, variance: Tensor) -> dict[str, Tensor]:
        return pack(dispersion=variance.log1p().log() / 2)


@dataclass(frozen=True)
class EGIG(MixedExponential):
    """Generalised inverse Gaussian mixing, by its mean; at order -1/2 it is the "eig" family.

    The mean and the dispersion, sqrt(mu phi), have log links, and the order, nu, has none.

    With `fitter="em"` the EM runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = EGIG().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    104
    """

    name = "egig"
    outputs = (MEAN, DISPERSION, Output("order", driver="shape"))

    def mixing(self, outputs: Tensors) -> steps.GIGMixing:
        spread, order = take(outputs, "dispersion", "order")
        return steps.GIGMixing((2 * spread).exp(), order)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, spread, order = take(outputs, "mean", "dispersion", "order")
        half = (mean + self.mixing(outputs).normalisers()[1]) / 2
        mu, phi = (spread + half).exp(), (spread - half).exp()
        return laws.ExponentialGIG(mu, phi, order, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=(law.mu * law.phi).log() / 2, order=law.nu)

    def _match(self, variance: Tensor) -> dict[str, Tensor]:
        return pack(dispersion=-variance.log() / 2, order=torch.full_like(variance, -0.5))
