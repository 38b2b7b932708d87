"""Zeros and fixed settlements, as point masses beside any continuous family."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.dirac import Dirac
from microreserve.distributions.likelihood import RowError
from microreserve.distributions.mixture import Mixture
from microreserve.errors import InputError
from microreserve.families.base import Family, Fit, Output, Tensors, get_family
from microreserve.families.linear import LinearLikelihood

MASS = "point_mass"
_DEVIATION = 10.0  # of the normal prior on each logit's coefficients, which keeps them finite


class _Choice(Family):
    """Which point mass a row is on, from 0, the last number being none: a multinomial logit."""

    def __init__(self, masses: int) -> None:
        self.masses = masses

    @property
    def outputs(self) -> tuple[Output, ...]:
        return (Output(MASS, self.masses),)

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law:
        logits = torch.nn.functional.pad(outputs[MASS], (0, 1))
        codes = torch.arange(self.masses + 1, dtype=logits.dtype, device=logits.device)
        return Mixture(Dirac(codes, validate_args=False), logits=logits, validate_args=False)

    def start(self, seen: Observations) -> dict[str, Tensor]:
        counts = torch.bincount(seen.typical.long(), seen.weight, self.masses + 1)
        counts = counts + 0.01 * seen.weight.mean()
        return {MASS: (counts[:-1] / counts[-1]).log()}

    def log_prior(self, coefficients: Tensors) -> Tensor:
        return -coefficients[MASS].square().sum() / (2 * _DEVIATION**2)


_Choice.name = "point mass"  # for messages; set here so that it is not registered


@dataclass(frozen=True)
class PointMasses(Family):
    """Each of `values` with a probability that moves with the features, and otherwise `base`.

    >>> from microreserve.distributions import Observations
    >>> fit = PointMasses("exponential").fit_global(Observations.of([0.0, 100.0, 200.0, 300.0]))
    >>> round(float(fit.family.distribution(fit.outputs).cdf(0.0)), 2)
    0.25
    """

    base: Any = "tg-lrmoe"  # a family, its name, or its state
    values: tuple[float, ...] = (0.0,)

    name = "point-masses"

    def __post_init__(self) -> None:
        base = get_family(**self.base) if isinstance(self.base, Mapping) else get_family(self.base)
        values = sorted({float(value) for value in self.values})
        if not values or not all(map(math.isfinite, values)):
            raise InputError(f"Point masses must be one or more finite numbers, not {self.values}.")
        if isinstance(base, PointMasses):
            base, values = base.base, sorted({*values, *base.values})
        object.__setattr__(self, "base", base)
        object.__setattr__(self, "values", tuple(values))

    @property
    def _choice(self) -> _Choice:
        return _Choice(len(self.values))

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The base's, then the log-odds of each point mass against it."""
        return (*self.base.outputs, *self._choice.outputs)

    @property
    def hidden_parameters(self) -> int:
        return self.base.hidden_parameters

    @property
    def has_em(self) -> bool:
        return self.base.has_em

    def with_fitter(self, fitter: str) -> Self:
        return replace(self, base=self.base.with_fitter(fitter))

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Mixture:
        logits = torch.nn.functional.pad(outputs[MASS], (0, 1))
        atoms = Dirac(logits.new_tensor(self.values), validate_args=False)
        rest = _OneComponent(self.base.distribution(_without_masses(outputs), exposure))
        return Mixture([atoms, rest], logits=logits, validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        odds = law.logits[..., :-1] - law.logits[..., -1:]
        return {**self.base.inverse(law.components[1].base), MASS: odds}

    def log_prior(self, coefficients: Tensors) -> Tensor:
        rest = self.base.log_prior(_without_masses(coefficients))
        return rest + self._choice.log_prior(coefficients)

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        return self.base.review(_without_masses(outputs))

    def state(self) -> dict[str, Any]:
        return {**super().state(), "base": self.base.state()}

    def _split(self, seen: Observations) -> tuple[Observations, Tensor]:
        """The choice that each row made, and whether that is the base."""
        codes = torch.full_like(seen.weight, len(self.values))
        for code, value in enumerate(self.values):
            codes[(seen.value.lower == value) & (seen.value.upper == value)] = code
        return Observations.of(codes, weight=seen.weight), codes == len(self.values)

    def check(self, seen: Observations) -> None:
        rest = self._split(seen)[1]
        if not seen.weight[rest].sum() > 0:
            raise InputError("Every value is on a point mass, so there is no distribution to fit.")
        try:
            self.base.check(seen[rest])
        except RowError as error:
            raise RowError(rest.nonzero()[error.rows, 0].tolist(), error.problem) from None

    def start(self, seen: Observations) -> dict[str, Tensor]:
        choices, rest = self._split(seen)
        return {**self.base.start(seen[rest]), **self._choice.start(choices)}

    def fit_global(self, seen: Observations) -> Fit:
        return self.fit_linear(seen, {})

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        """The two parts apart, which is exact unless an interval or a window ties them together."""
        if start is not None:
            return super().fit_linear(seen, designs, start)
        self.check(seen)
        rest = self._split(seen)[1]
        body = self.base.fit_linear(seen[rest], {name: x[rest] for name, x in designs.items()})
        return self._joined(seen, designs, body)

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        rest = self._split(seen)[1]
        kept = {name: x[rest] for name, x in designs.items()}
        body = self.base.fit_from(seen[rest], kept, _without_masses(start))
        return self._joined(seen, designs, body)

    def _joined(self, seen: Observations, designs: Tensors, body: Fit) -> Fit:
        family, (choices, _) = replace(self, base=body.family), self._split(seen)
        start = {MASS: self._choice.start(choices)[MASS][None]}
        choice = self._choice.fit_from(choices, designs, start)
        coefficients = {**body.coefficients, **choice.coefficients}
        tied, total = family._tied(seen, body), body.log_likelihood + choice.log_likelihood
        if tied:
            total = float(LinearLikelihood(family, seen, designs).log_likelihood(coefficients))
        added, by_em = total - body.log_likelihood, body.em_log_likelihood
        apart = replace(
            body,
            family=family,
            coefficients=coefficients,
            log_likelihood=total,
            weight=choice.weight,
            converged=body.converged and choice.converged,
            notes=body.notes + choice.notes,
            history=tuple(value + choice.history[-1] for value in body.history),
            em_log_likelihood=None if by_em is None else by_em + added,
        )
        if not tied:
            return apart
        fit = Family.fit_from(family, seen, designs, coefficients).after(apart)
        note = "Windows or ranges tie the point masses to the rest, so Newton's method finished."
        alone = getattr(self.base, "fitter", None) == "em"
        return replace(fit, notes=(*fit.notes, *[note] * alone), tried=body.tried)

    def _tied(self, seen: Observations, body: Fit) -> bool:
        """Whether some row is truncated, or may or may not be on a point mass."""
        value, window = seen.value, seen.window
        exposure = None if seen.exposure is None else seen.exposure[:1]
        law = body.family.distribution(body.outputs, exposure)
        start = float(window.lower.max())
        cut = start > self.values[0] or bool(law.log_cdf(start).max() > -math.inf)
        ranges = value.lower < value.upper
        open_to = (ranges & (value.lower <= x) & (x <= value.upper) for x in self.values)
        return (
            law.has_atoms
            or cut
            or bool(window.upper.isfinite().any())
            or any(map(torch.any, open_to))
        )


class _OneComponent(Law):
    """A law with a last batch dimension of one, as `Mixture` takes its components."""

    def __init__(self, base: Law) -> None:
        self.base, self.has_atoms = base, base.has_atoms
        super().__init__([base.blank()[..., None]], validate_args=False)

    def log_prob(self, value: Any) -> Tensor:
        return self.base.log_prob(value[..., 0])[..., None]

    def log_atom(self, value: Any) -> Tensor:
        return self.base.log_atom(value[..., 0])[..., None]

    def log_tails(self, value: Any) -> tuple[Tensor, Tensor]:
        below, above = self.base.log_tails(value[..., 0])
        return below[..., None], above[..., None]

    def log_between(self, lower: Any, upper: Any) -> Tensor:
        return self.base.log_between(lower[..., 0], upper[..., 0])[..., None]

    def limited_moment(self, limit: Any, order: int) -> Tensor:
        return self.base.limited_moment(limit[..., 0], order)[..., None]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.base.sample(sample_shape)[..., None]

    @property
    def mean(self) -> Tensor:
        return (self.base.mean + self.base.blank())[..., None]

    @property
    def variance(self) -> Tensor:
        return (self.base.variance + self.base.blank())[..., None]

    @property
    def tail_index(self) -> Tensor:
        return (self.base.tail_index + self.base.blank())[..., None]


def _without_masses(outputs: Tensors) -> dict[str, Tensor]:
    return {name: value for name, value in outputs.items() if name != MASS}


def find_pile_ups(seen: Observations, *, share: float = 0.02, most: int = 8) -> tuple[float, ...]:
    """Up to `most` exact values of `seen`, other than 0, that repeat far more than those nearby.

    A pile-up has at least `share` of the weight, ten rows, and five times the median weight of
    its twenty nearest values, so that amounts which are merely rounded make none.

    >>> from microreserve.distributions import Observations
    >>> find_pile_ups(Observations.of([*range(1, 200), *[1204.0] * 20]))
    (1204.0,)
    """
    value = seen.value
    exact = (value.lower == value.upper) & (value.lower != 0) & (seen.weight > 0)
    values, rows, counts = value.lower[exact].unique(return_inverse=True, return_counts=True)
    weights = torch.bincount(rows, seen.weight[exact])
    found = []
    for place in ((weights >= share * (1 - 1e-9) * weights.sum()) & (counts >= 10)).nonzero()[:, 0]:
        around = weights[max(place - 10, 0) : place + 11]
        if weights[place] >= 5 * around.median():
            found.append((-float(weights[place]), float(values[place])))
    return tuple(sorted(amount for _, amount in sorted(found)[:most]))


def with_point_masses(family: Family, seen: Observations, values: Sequence[float] = ()) -> Family:
    """The `family` with point masses at `values`, and at 0 if `seen` has zeros that it refuses.

    >>> from microreserve.distributions import Observations
    >>> from microreserve.families import Gamma
    >>> with_point_masses(Gamma(), Observations.of([0.0, 5.0, 9.0]), [9.0])
    PointMasses(base=Gamma(), values=(0.0, 9.0))
    """
    zeros = (seen.value.lower == 0) & (seen.value.upper == 0)
    if zeros.any():
        try:
            family.check(seen[zeros])
        except RowError:
            values = (0.0, *values)
    return PointMasses(family, tuple(values)) if len(values) else family
