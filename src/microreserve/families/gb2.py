"""The GB2 family and its special cases, with the mean as the regressed quantity (Dong and Chan)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations, gamma, gb2, generalized_t
from microreserve.families.base import Output, Tensors
from microreserve.families.regular import RegularFamily, heavy_tail, moments, pack, take

# The limiting laws lie at infinite shapes, where log-gamma's rounding would pass for likelihood.
_LARGEST = 1e4
# As a grows and p shrinks, the density gets a corner, on which Newton's method cannot settle.
_SMALLEST_P = 0.01

_MEAN, _A = Output("mean"), Output("a", driver="dispersion")
_P, _TAIL = Output("p", driver="shape"), Output("tail", driver="shape")


def _shape(output: Tensor) -> Tensor:
    """The inverse of a log link that levels off at the largest shape."""
    return _LARGEST * torch.sigmoid(output - math.log(_LARGEST))


def _link(shape: Tensor) -> Tensor:
    return shape.log() - torch.log1p(-shape / _LARGEST)


class _BetaPrime(RegularFamily):
    """A GB2 law with a > 0 and a finite mean: its tail index a q is 1 plus a positive number."""

    def _shapes(self, outputs: Tensors) -> tuple[Tensor, Tensor, Tensor]:
        """a, p and q. Without a "p", p is 1; without a "tail", q is 1, and a is the tail index."""
        given = {output.name: _shape(outputs[output.name][..., 0]) for output in self.outputs[1:]}
        one = given["a"].new_ones(())
        p = _SMALLEST_P + given["p"] if "p" in given else one
        if "tail" not in given:
            return 1 + given["a"], p, one
        return given["a"], p, (1 + given["tail"]) / given["a"]

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        a, p, q = self._shapes(outputs)
        b = torch.exp(take(outputs, "mean")[0] - gb2.log_unit_moment(a, p, q))
        return gb2.GB2(a, b, p, q, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        a, p, q = law.upright()
        shapes = {
            "a": a if _TAIL in self.outputs else a - 1,
            "p": p - _SMALLEST_P,
            "tail": a * q - 1,
        }
        return pack(
            mean=law.mean.log(), **{o.name: _link(shapes[o.name]) for o in self.outputs[1:]}
        )

    def start(self, seen: Observations) -> dict[str, Tensor]:
        """The log-logistic law with the logs' moments, its tail made light enough for a mean."""
        location, spread = moments(seen.typical.log(), seen)
        a = (math.pi / math.sqrt(3) / spread).clamp(1.3, _LARGEST / 10)
        return self.inverse(gb2.GB2(a, location.exp(), 1.0, 1.0))

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        a, _, q = self._shapes(outputs)
        return heavy_tail(self.name, a * q)


@dataclass(frozen=True)
class GB2(_BetaPrime):
    """The GB2 law, with log links for the mean, a, p, and the tail index a q less 1.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = GB2().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    100
    """

    name = "gb2"
    outputs = (_MEAN, _A, _P, _TAIL)


@dataclass(frozen=True)
class BurrXII(_BetaPrime):
    """GB2 with p = 1.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = BurrXII().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    100
    """

    name = "burr-xii"
    outputs = (_MEAN, _A, _TAIL)


@dataclass(frozen=True)
class BurrIII(_BetaPrime):
    """GB2 with q = 1, so that a is the tail index; the log link is for a - 1.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = BurrIII().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    100
    """

    name = "burr-iii"
    outputs = (_MEAN, _A, _P)


@dataclass(frozen=True)
class LogLogistic(_BetaPrime):
    """GB2 with p = q = 1, so that a is the tail index; the log link is for a - 1.

    >>> from microreserve.distributions import Observations
    >>> fit = LogLogistic().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    938
    """

    name = "log-logistic"
    outputs = (_MEAN, _A)


class _PowerGamma(RegularFamily):
    """The limit of GB2 as q grows. Without an output "p", p is 1."""

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        mean, a = take(outputs, "mean", "a")
        a = a.exp()
        p = _shape(take(outputs, "p")[0]) if _P in self.outputs else a.new_ones(())
        log_scale = mean + p.lgamma() - (p + 1 / a).lgamma()
        return gamma.GeneralizedGamma(p, log_scale, a, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        links = pack(mean=law.mean.log(), a=law.power.log(), p=_link(law.shape))
        return {output.name: links[output.name] for output in self.outputs}

    def start(self, seen: Observations) -> dict[str, Tensor]:
        """The Weibull law with the logs' moments."""
        location, spread = moments(seen.typical.log(), seen)
        a = math.pi / math.sqrt(6) / spread
        return self.inverse(gamma.GeneralizedGamma(1.0, location + 0.5772 / a, a))


@dataclass(frozen=True)
class GeneralizedGamma(_PowerGamma):
    """Stacy's law of b G^(1 / a), G gamma of shape p, with log links for the mean, a and p.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = GeneralizedGamma().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    100
    """

    name = "generalized-gamma"
    outputs = (_MEAN, _A, _P)


@dataclass(frozen=True)
class Weibull(_PowerGamma):
    """The generalised gamma law with p = 1.

    >>> from microreserve.distributions import Observations
    >>> fit = Weibull().fit_global(Observations.of([120.0, 340.0, 410.0, 800.0, 2500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).mean))
    835
    """

    name = "weibull"
    outputs = (_MEAN, _A)


@dataclass(frozen=True)
class GeneralizedT(RegularFamily):
    """McDonald and Newey's generalised t for the log of the amount, whose centre is `location`.

    The scale and q have log links, and so has p - 1: with p below 1 the density has a cusp, and
    the likelihood a peak at every row.

    >>> from microreserve.distributions import Observations
    >>> amounts = [100 * (k / (100 - k)) ** 0.7 for k in range(1, 100)]
    >>> fit = GeneralizedT().fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).icdf(0.5)))
    100
    """

    name = "generalized-t"
    outputs = (
        Output("location"),
        Output("dispersion", driver="dispersion"),
        _P,
        Output("q", driver="shape"),
    )

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        location, spread, p, q = take(outputs, "location", "dispersion", "p", "q")
        return generalized_t.LogGeneralizedT(
            location, spread.exp(), 1 + _shape(p), _shape(q), validate_args=False
        )

    def inverse(self, law: Any) -> dict[str, Tensor]:
        return pack(
            location=law.loc, dispersion=law.scale.log(), p=_link(law.p - 1), q=_link(law.q)
        )

    def start(self, seen: Observations) -> dict[str, Tensor]:
        """Student's t with 10 degrees of freedom and the logs' moments."""
        location, spread = moments(seen.typical.log(), seen)
        return self.inverse(generalized_t.LogGeneralizedT(location, 1.265 * spread, 2.0, 5.0))

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        return ("The generalized-t law has an infinite mean: use quantiles or limited means.",)
