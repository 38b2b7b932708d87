"""The classical families, parametrised as in Tzougas and Karlis (eqs. 41 to 51) and in gamlss."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations, counts, gamma, inverse_gaussian, normal
from microreserve.distributions.likelihood import refuse_rows
from microreserve.families.base import Fit, Output, Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.families.regular import RegularFamily, moments, pack, take
from microreserve.fitters.newton import newton

MEAN, DISPERSION = Output("mean"), Output("dispersion", driver="dispersion")


def _totals(seen: Observations, exposure: Tensor | None) -> tuple[Tensor, Tensor]:
    """The weighted totals of the values and of the exposure, for starting a fit."""
    known = seen.typical >= 0
    sizes = seen.weight if exposure is None else seen.weight * exposure
    return seen.weight[known] @ seen.typical[known], sizes[known].sum()


def _check_counts(seen: Observations, name: str) -> None:
    none = seen.value.lower.clamp(min=0).ceil() > seen.value.upper
    refuse_rows(none, f"is not a count (0, 1, 2, ...), as the {name} family requires")


def _least_squares(seen: Observations, design: Tensor) -> dict[str, Tensor]:
    """A normal regression's coefficients, which without truncation are already the best."""
    design, share = (
        torch.nn.functional.pad(design, (1, 0), value=1),
        seen.weight / seen.weight.sum(),
    )
    weighted, values = design.T * share, seen.value.lower
    slopes = torch.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ values)
    spread = (share @ (values - design @ slopes) ** 2).sqrt()
    # A perfect fit would otherwise start where the likelihood is infinite.
    spread = torch.maximum(spread, 1e-8 * moments(values, seen)[1])
    return {"mean": slopes[:, None], "dispersion": spread.log().view(1, 1)}


class _Classical(RegularFamily):
    """A family whose rough start is so near its global fit that a regression needs no other."""

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        if start is not None or seen.value.form != "points" or seen.window.form != "everything":
            return super().fit_linear(seen, designs, start)
        self.check(seen)
        return self.fit_from(seen, designs, {name: x[None] for name, x in self.start(seen).items()})


@dataclass(frozen=True)
class Exponential(_Classical):
    """The exponential law, with a log link for its mean.

    >>> from microreserve.distributions import Observations
    >>> fit = Exponential().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    834
    """

    name = "exponential"
    outputs = (MEAN,)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        return gamma.Gamma(1.0, take(outputs, "mean")[0].exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log())

    def start(self, seen: Observations) -> dict[str, Tensor]:
        total, count = _totals(seen, None)
        return pack(mean=(total / count).log())


@dataclass(frozen=True)
class Gamma(_Classical):
    """The gamma law, with log links for its mean and its coefficient of variation.

    >>> from microreserve.distributions import Observations
    >>> fit = Gamma().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    834
    """

    name = "gamma"
    outputs = (MEAN, DISPERSION)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, spread = take(outputs, "mean", "dispersion")
        return gamma.Gamma((-2 * spread).exp(), (mean + 2 * spread).exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=-law.shape.log() / 2)

    def start(self, seen: Observations) -> dict[str, Tensor]:
        mean, _ = moments(seen.typical, seen)
        centre, spread = moments(seen.typical.log(), seen)
        # Thom's approximation to the best shape. Below the logs' bound, the gap is rounding.
        gap = torch.maximum(mean.log() - centre, spread.clamp(max=0.1) ** 2 / 4)
        shape = (1 + torch.sqrt(1 + 4 * gap / 3)) / (4 * gap)
        return pack(mean=mean.log(), dispersion=-shape.log() / 2)


@dataclass(frozen=True)
class InverseGaussian(_Classical):
    """The inverse Gaussian law, with log links; its variance is dispersion^2 mean^3.

    >>> from microreserve.distributions import Observations
    >>> fit = InverseGaussian().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    834
    """

    name = "inverse-gaussian"
    outputs = (MEAN, DISPERSION)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, spread = take(outputs, "mean", "dispersion")
        return inverse_gaussian.InverseGaussian(mean.exp(), spread.exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.mean.log(), dispersion=law.dispersion.log())

    def start(self, seen: Observations) -> dict[str, Tensor]:
        mean, _ = moments(seen.typical, seen)
        square, _ = moments(torch.exp(-seen.typical.log()), seen)
        _, spread = moments(seen.typical.log(), seen)
        # Below the bound that the logs give, the difference is rounding.
        variance = torch.maximum(square - 1 / mean, spread**2 / mean / 2)
        return pack(mean=mean.log(), dispersion=variance.log() / 2)


@dataclass(frozen=True)
class LogNormal(_Classical):
    """The lognormal law: `location` is the mean of the log, and `dispersion` its log deviation.

    >>> from microreserve.distributions import Observations
    >>> fit = LogNormal().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    839
    """

    name = "lognormal"
    outputs = (Output("location"), DISPERSION)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        location, spread = take(outputs, "location", "dispersion")
        return normal.LogNormal(location, spread.exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(location=law.loc, dispersion=law.scale.log())

    def start(self, seen: Observations) -> dict[str, Tensor]:
        location, spread = moments(seen.typical.log(), seen)
        return pack(location=location, dispersion=spread.log())


@dataclass(frozen=True)
class Gaussian(_Classical):
    """The normal law, with its mean in the data's own units and a log link for its deviation.

    >>> from microreserve.distributions import Observations
    >>> fit = Gaussian().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    834
    """

    name = "gaussian"
    outputs = (MEAN, DISPERSION)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, spread = take(outputs, "mean", "dispersion")
        return normal.Normal(mean, spread.exp(), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.loc, dispersion=law.scale.log())

    def start(self, seen: Observations) -> dict[str, Tensor]:
        mean, spread = moments(seen.typical, seen)
        return pack(mean=mean, dispersion=spread.log())

    def check(self, seen: Observations) -> None:
        """Any number will do."""

    def units(self, outputs: Tensors) -> dict[str, Tensor | float]:
        return {"mean": outputs["dispersion"].exp()}

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        likelihood = LinearLikelihood(self, seen, designs)
        if MEAN.driver in designs and len(start["mean"]) == 1 and seen.value.form == "points":
            start = _least_squares(seen, designs[MEAN.driver])
        # The mean has the data's units, so no length of step is too long for it.
        point = likelihood.flatten(start)
        ascent = newton(likelihood.objective, point, likelihood.derivatives, longest_step=math.inf)
        return self.finish(likelihood, ascent)


@dataclass(frozen=True)
class Poisson(_Classical):
    """Counts, with a log link for the mean of each unit of exposure.

    >>> from microreserve.distributions import Observations
    >>> fit = Poisson().fit_global(Observations.of([0, 1, 5], exposure=[0.5, 0.5, 2.0]))
    >>> round(float(fit.outputs["mean"].exp()), 3)
    2.0
    """

    name = "poisson"
    outputs = (MEAN,)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        rate = take(outputs, "mean")[0].exp()
        return counts.Poisson(rate if exposure is None else rate * exposure, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(mean=law.rate.log())

    def start(self, seen: Observations) -> dict[str, Tensor]:
        total, exposure = _totals(seen, seen.exposure)
        return pack(mean=((total + 0.1) / exposure).log())

    def check(self, seen: Observations) -> None:
        _check_counts(seen, self.name)


@dataclass(frozen=True)
class Binomial(_Classical):
    """Successes, with a logit link; the exposure is the number of trials, by default one.

    >>> from microreserve.distributions import Observations
    >>> fit = Binomial().fit_global(Observations.of([1, 4], exposure=10))
    >>> round(float(fit.outputs["probability"].sigmoid()), 3)
    0.25
    """

    name = "binomial"
    outputs = (Output("probability"),)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        trials = 1.0 if exposure is None else exposure
        return counts.Binomial(trials, take(outputs, "probability")[0], validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(probability=law.logits)

    def start(self, seen: Observations) -> dict[str, Tensor]:
        total, trials = _totals(seen, seen.exposure)
        return pack(probability=((total + 0.1) / ((trials - total).clamp(min=0) + 0.1)).log())

    def check(self, seen: Observations) -> None:
        _check_counts(seen, self.name)
        trials = torch.ones_like(seen.weight) if seen.exposure is None else seen.exposure
        refuse_rows(trials.frac() > 0, "has an exposure that is not a whole number of trials")
        refuse_rows(
            seen.value.lower > trials,
            "has more successes than trials (the exposure, which is 1 unless given)",
        )
