"""A family maps unconstrained outputs to a distribution, and knows how to fit itself."""

import dataclasses
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import FitError, InputError, unknown
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.em import Ascent
from microreserve.fitters.newton import newton

Tensors = Mapping[str, Tensor]

FAMILIES: dict[str, type["Family"]] = {}


@dataclass(frozen=True)
class Output:
    """A named block of unconstrained numbers that a family turns into parameters.

    `driver` names the list of features that moves it: "features", "dispersion" or "shape". With
    "shared" it is one fitted value for all rows; with "global" it also stays, under a network,
    where the global fit put it.
    """

    name: str
    size: int = 1
    driver: str = "features"


@dataclass(frozen=True)
class Fit:
    """A family, with its settings resolved, and the coefficients of each of its outputs.

    Each matrix of coefficients is [1 + columns of the design, size], the intercept first. The
    log-likelihood is without any penalty; `history` is the objective, with it.
    """

    family: "Family"
    coefficients: dict[str, Tensor]
    log_likelihood: float
    weight: float
    converged: bool
    notes: tuple[str, ...] = ()
    history: tuple[float, ...] = ()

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
        return start.family.fit_from(seen, designs, start.coefficients)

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
        return Fit(self, coefficients, total, weight, ascent.converged, notes, ascent.history)

    def state(self) -> dict[str, Any]:
        """The name and the settings; `get_family(**state)` is the inverse."""
        settings: dict[str, Any] = vars(self) if dataclasses.is_dataclass(self) else {}
        return {"name": self.name, **settings}


def get_family(name: "str | Family", **settings: Any) -> Family:
    """The family of that name, with those settings. A family is returned as it is."""
    if isinstance(name, Family):
        return name
    if name not in FAMILIES:
        raise unknown("family", name, sorted(FAMILIES))
    kind = FAMILIES[name]
    known = list(inspect.signature(kind).parameters)
    for key in settings.keys() - known:
        if not known:
            raise InputError(f'The {name} family has no settings, so "{key}" cannot be set.')
        raise unknown(f"setting of the {name} family,", key, known)
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()})
