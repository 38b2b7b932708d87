"""A family maps unconstrained outputs to a distribution, and knows how to fit itself."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import FitError, InputError, unknown
from microreserve.families.linear import LinearLikelihood
from microreserve.families.linear import Output as Output
from microreserve.families.linear import Tensors as Tensors
from microreserve.fitters.ascent import Ascent, joined
from microreserve.fitters.newton import newton

FAMILIES: dict[str, type["Family"]] = {}
FITTERS = ("auto", "em")


@dataclass(frozen=True)
class Fit:
    """A family, with its settings resolved, and the coefficients of each of its outputs.

    Each matrix of coefficients is [1 + columns of the design, size], the intercept first. The
    log-likelihood is without any penalty; `history` is the objective, with it, at the start and
    after each iteration. The first `em_steps` iterations were the EM's, and it ended at
    `em_log_likelihood`: without a penalty, and on the rows as they are. With no EM, that is None.
    If the number of components was chosen, `tried` has each number, with how many more parameters
    and how much more log-likelihood it had than this fit.

    >>> from microreserve.distributions import Observations
    >>> fit = get_family("exponential").fit_global(Observations.of([1.0, 2.0, 6.0]))
    >>> round(float(fit.outputs["mean"].exp()), 6), fit.converged
    (3.0, True)
    """

    family: "Family"
    coefficients: dict[str, Tensor]
    log_likelihood: float
    weight: float
    converged: bool
    notes: tuple[str, ...] = ()
    history: tuple[float, ...] = ()
    em_steps: int = 0
    em_log_likelihood: float | None = None
    tried: tuple[tuple[int, int, float], ...] = ()

    def __post_init__(self) -> None:
        if not math.isfinite(self.log_likelihood):
            raise FitError(f"The {self.family.name} fit ended at a likelihood that is not finite.")

    @property
    def outputs(self) -> dict[str, Tensor]:
        """The intercepts: for a global fit, the outputs of every row."""
        return {name: matrix[0] for name, matrix in self.coefficients.items()}

    @property
    def loss(self) -> float:
        """The negative log-likelihood for each unit of weight."""
        return -self.log_likelihood / self.weight

    def after(self, earlier: "Fit") -> Self:
        """This fit, with the record of the EM whose result was its start."""
        if self.em_steps or not earlier.em_steps:
            return self
        record: dict[str, Any] = {"history": joined(earlier.history, self.history)}
        record |= {key: getattr(earlier, key) for key in ("em_steps", "em_log_likelihood")}
        return dataclasses.replace(self, **record)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        return {**vars(self), "family": self.family.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        return cls(**{**state, "family": get_family(**state["family"])})


class Family(ABC):
    """Subclass it as a frozen dataclass whose fields are settings with plain values.

    Giving the subclass a `name` registers it. Outputs are tensors [..., size] that broadcast, so
    one that all rows share has no row dimension.

    >>> family = get_family("lognormal")
    >>> [output.name for output in family.outputs]
    ['location', 'dispersion']
    """

    name: ClassVar[str]
    # A delay of d whole days is the interval from d + day_start to d + day_start + 1.
    day_start: ClassVar[float] = 0.0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @property
    @abstractmethod
    def outputs(self) -> tuple[Output, ...]:
        """The blocks of numbers that `distribution` takes."""

    @abstractmethod
    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        """The law for these outputs, built with `validate_args=False`."""

    @abstractmethod
    def start(self, seen: Observations) -> dict[str, Tensor]:
        """Rough outputs, each [size], from which to fit."""

    def inverse(self, law: Any) -> dict[str, Tensor]:
        """The outputs that give this law."""
        raise NotImplementedError(f"The {self.name} family has no inverse map.")

    def check(self, seen: Observations) -> None:
        """Refuse rows that no member of the family can produce; by default, those not above 0."""
        refuse_rows(seen.value.upper <= 0, f"is not positive, as the {self.name} family requires")

    def log_prior(self, coefficients: Tensors) -> Tensor | float:
        """The penalty added to the log-likelihood; by default, none."""
        return 0.0

    def units(self, outputs: Tensors) -> dict[str, Tensor | float]:
        """The size of a large change in each output for which that is not 1."""
        return {}

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        """Sentences on what is doubtful about fitted outputs, such as a boundary."""
        return ()

    @property
    def hidden_parameters(self) -> int:
        """How many fitted numbers are settings, not outputs, and so count towards AIC and BIC."""
        return 0

    @property
    def has_em(self) -> bool:
        """Whether the family has an EM algorithm, and so takes `fitter="em"`."""
        return False

    def with_fitter(self, fitter: str) -> Self:
        """The family that makes all its fits by its EM alone ("em"); for "auto", this one."""
        if fitter not in FITTERS:
            raise unknown("fitter", fitter, FITTERS)
        if fitter == "em" and not self.has_em:
            raise InputError(
                f"The {self.name} family has no EM algorithm. {families_with('fitter')}"
            )
        return self

    def fit_global(self, seen: Observations) -> Fit:
        """One law for all rows. Settings left open are chosen here, and stand in `Fit.family`."""
        self.check(seen)
        return self.fit_from(seen, {}, {name: x[None] for name, x in self.start(seen).items()})

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        """Outputs linear in features, starting from the global fit unless `start` is given.

        `designs` maps a driver to its matrix [rows, columns], with no column for the intercept.
        """
        start = start or self.fit_global(seen)
        if not any(output.driver in designs for output in start.family.outputs):
            return start
        return start.family.fit_from(seen, designs, start.coefficients).after(start)

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        """Maximise from given coefficients (missing slopes are 0). Override it to use an EM."""
        likelihood = LinearLikelihood(self, seen, designs)
        ascent = newton(likelihood.objective, likelihood.flatten(start), likelihood.derivatives)
        return self.finish(likelihood, ascent)

    def finish(self, likelihood: LinearLikelihood, ascent: Ascent) -> Fit:
        """The fit at the end of an ascent, with notes on anything doubtful."""
        coefficients = likelihood.unflatten(ascent.point.detach())
        notes = self.review(likelihood.outputs(coefficients))
        if not ascent.converged:
            notes = (f"The {self.name} fit did not converge.", *notes)
        total = float(likelihood.log_likelihood(coefficients))
        weight = float(likelihood.seen.weight.sum())
        fit = Fit(self, coefficients, total, weight, ascent.converged, notes, ascent.history)
        if ascent.em_point is None:
            return fit
        if not torch.equal(ascent.em_point, ascent.point):
            total = float(likelihood.log_likelihood(likelihood.unflatten(ascent.em_point)))
        return dataclasses.replace(fit, em_steps=ascent.em_steps, em_log_likelihood=total)

    def state(self) -> dict[str, Any]:
        """The name and the settings; `get_family(**state)` is the inverse."""
        settings: dict[str, Any] = vars(self) if dataclasses.is_dataclass(self) else {}
        return {"name": self.name, **settings}


@dataclass(frozen=True)
class EMFamily(Family):
    """A family with an EM algorithm, and the setting `fitter`.

    With "auto" the EM climbs to near the maximum, and Newton's method polishes. With "em" it runs
    alone, to convergence.
    """

    fitter: str = dataclasses.field(default="auto", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.fitter not in FITTERS:
            raise unknown("fitter", self.fitter, FITTERS)

    @property
    def has_em(self) -> bool:
        return True

    def with_fitter(self, fitter: str) -> Self:
        return self if fitter == "auto" else dataclasses.replace(self, fitter=fitter)

    def state(self) -> dict[str, Any]:
        return {k: v for k, v in super().state().items() if (k, v) != ("fitter", "auto")}


def families_with(setting: str) -> str:
    """A sentence that names the families with this setting, if there are any."""
    names = [name for name, kind in FAMILIES.items() if setting in signature(kind).parameters]
    return f'The families that take "{setting}" are: {", ".join(sorted(names))}.' if names else ""


def get_family(name: "str | Family", **settings: Any) -> Family:
    """The family of that `name`, with those `settings`. A family is returned as it is.

    >>> get_family("pareto", dispersion_floor=2.0)
    Pareto(dispersion_floor=2.0)
    """
    if isinstance(name, Family):
        return name
    if name not in FAMILIES:
        raise unknown("family", name, sorted(FAMILIES))
    kind = FAMILIES[name]
    known = list(signature(kind).parameters)
    for key in settings.keys() - known:
        if others := families_with(key):
            raise InputError(f'The {name} family has no setting "{key}". {others}')
        if not known:
            raise InputError(f'The {name} family has no settings, so "{key}" cannot be set.')
        raise unknown(f"setting of the {name} family,", key, known)
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()})
