"""The transformed gamma logit-weighted mixture of experts of Fung, Badescu and Lin."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.distributions.mixture import Mixture
from microreserve.distributions.scaled import Scaled
from microreserve.distributions.transformed_gamma import box_cox
from microreserve.errors import InputError, setting
from microreserve.families.base import EMFamily, Fit, Output, Tensors
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.ascent import Ascent, joined
from microreserve.fitters.gated.ecm import climb, polish
from microreserve.fitters.gated.experts import PIVOT, expert_law
from microreserve.fitters.gated.likelihood import GatedLikelihood, Prior
from microreserve.fitters.gated.search import Search, clustered_moments
from microreserve.fitters.gated.terms import (
    SLOTS,
    Coefficients,
    Designs,
    bin_width,
    in_unit,
    terms_of,
)
from microreserve.fitters.starts import weighted_quantiles

_ROWS_AN_EXPERT = 10  # the fewest, where their number is chosen
_RISE_A_ROW = 1e-5  # in an iteration of the ECM, below which it leaves the bins


@dataclass(frozen=True)
class TGLRMoE(EMFamily):
    """A mixture of gammas for ((1 + y / unit)^power - 1) / power, its weights moved by features.

    `components`, `power` and `unit` are found from the data unless given; `unit=1` is the paper's
    form. With `move_experts`, the features move each expert's location too.

    The number of experts is chosen by `criterion`, up to `max_components`, with `starts` starts for
    each. `intercept_prior`, `slope_prior` and `expert_prior` are the scales of eq. 4.3's penalty.
    With `fitter="em"` the ECM runs alone, with no polish by Newton's method.

    >>> from microreserve.distributions import Observations
    >>> amounts = [80.0, 90.0, 95.0, 110.0, 900.0, 1100.0, 1200.0, 1500.0]
    >>> fit = TGLRMoE(components=2, fitter="em").fit_global(Observations.of(amounts))
    >>> round(float(fit.family.distribution(fit.outputs).cdf(400.0)), 1)
    0.5
    """

    components: int | None = None
    power: float | None = None
    unit: float | None = None
    move_experts: bool = False
    criterion: Literal["aic", "bic"] = "bic"
    max_components: int = 10
    starts: int = 3
    intercept_prior: float = 3.0
    slope_prior: float = 2.0
    expert_prior: float = 500.0

    name = "tg-lrmoe"

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("components", "max_components", "starts"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, int) and 1 <= value <= 50):
                raise InputError(f"family.{key} must be a whole number from 1 to 50, not {value}.")
        for key in ("unit", "intercept_prior", "slope_prior", "expert_prior"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"family.{key} must be above 0 and finite, not {value}.")
        if self.power is not None and not 0 <= self.power <= 10:
            raise InputError(f"family.power must be from 0 to 10, not {self.power}.")
        if self.criterion not in ("aic", "bic"):
            raise InputError(f'family.criterion must be "aic" or "bic", not "{self.criterion}".')

    @property
    def _count(self) -> int:
        return self.components or 2

    @property
    def _prior(self) -> Prior:
        return Prior(self.intercept_prior, self.slope_prior, self.expert_prior)

    @property
    def outputs(self) -> tuple[Output, ...]:
        """Logits against the last expert, and the parameters of `fitters.gated.experts`."""
        outputs = (
            Output("gating", self._count - 1),
            Output("location", self._count, "features" if self.move_experts else "shared"),
            Output("shape", self._count, "dispersion"),
            Output("power", int(self.power is None), "global"),
        )
        return tuple(output for output in outputs if output.size)

    def _complete(self, given: Tensors) -> Coefficients:
        """Outputs or coefficients with the power, and with centred logits for all the experts."""
        like = given["shape"]
        blank = like.new_zeros((1,) * (like.dim() - 1) + (0,))
        logits = torch.nn.functional.pad(given.get("gating", blank), (0, 1))
        root = given["power"] if self.power is None else like.new_full((1,), self.power**0.5)
        return {**given, "gating": logits - logits.mean(-1, keepdim=True), "power": root}

    def _reduced(self, complete: Tensors) -> Coefficients:
        """The inverse of `_complete`, with the experts in order of location."""
        order = complete["location"][0].argsort()
        ordered = {slot: complete[slot][:, order] for slot in SLOTS}
        ordered["gating"] = ordered["gating"][:, :-1] - ordered["gating"][:, -1:]
        ordered["power"] = complete["power"].abs()
        return {output.name: ordered[output.name] for output in self.outputs}

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Mixture:
        given = self._complete(outputs)
        experts = expert_law(given["location"], given["shape"], given["power"])
        scaled = Scaled(experts, self.unit or 1.0, validate_args=False)
        return Mixture(scaled, logits=given["gating"], validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        experts = law.components[0].base
        pivot = box_cox(torch.full_like(experts.power, PIVOT), experts.power)
        outputs = {
            "gating": law.logits[..., :-1] - law.logits[..., -1:],
            "location": (experts.shape * experts.scale / pivot).log(),
            "shape": experts.shape.log(),
            "power": torch.atleast_1d(experts.power).sqrt(),
        }
        return {output.name: outputs[output.name] for output in self.outputs}

    def log_prior(self, coefficients: Tensors) -> Tensor:
        return self._prior.log_density(self._complete(coefficients))

    def start(self, seen: Observations) -> dict[str, Tensor]:
        """The clustered method of moments."""
        values = seen.typical / (self.unit or 1.0)
        power = 0.2 if self.power is None else self.power
        found = clustered_moments(values[values > 0], seen.weight[values > 0], self._count, power)
        return {name: matrix[0] for name, matrix in self._reduced(found).items()}

    def fit_global(self, seen: Observations) -> Fit:
        return self.fit_linear(seen, {})

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        """Without `start`, the number of experts is chosen with the features in place."""
        if start is not None:
            return super().fit_linear(seen, designs, start)
        self.check(seen)
        family = self._with_unit(seen)
        rows = max(len(seen), int(seen.weight.sum()))
        most = min(self.max_components, max(rows // _ROWS_AN_EXPERT, 1))
        counts = range(self.components or 1, (self.components or most) + 1)
        search = Search(self.power, self._prior, self.starts)
        mode, tried = search.run(*family._prepared(seen, designs), counts, self.criterion)
        family = replace(family, components=mode.experts)
        fit = family._climb(seen, designs, family._reduced(mode.coefficients), mode.ascent)
        return replace(fit, tried=tried if len(counts) > 1 else ())

    def fit_from(self, seen: Observations, designs: Tensors, start: Tensors) -> Fit:
        return self._climb(seen, designs, start)

    def _climb(
        self, seen: Observations, designs: Tensors, start: Tensors, begun: Ascent | None = None
    ) -> Fit:
        """The ECM to the top on binned values; then it, or Newton's method, on the rows."""
        rows, slots = self._prepared(seen, designs)
        binned, exact = (
            GatedLikelihood(terms_of(rows, slots, width), self._count, self.power, self._prior)
            for width in (bin_width(rows), 0.0)
        )
        point = exact.flatten(self._complete(start))
        ascent = climb(binned, point, 0.01 + (_RISE_A_ROW * len(rows) if designs else 0), 30)
        if not exact.objective(ascent.point) >= exact.objective(point) - 1:
            ascent = climb(exact, point, 1.0, 30)  # an expert is narrower than the bins
        if self.fitter == "em":
            ascent = ascent.then(climb(exact, ascent.point, 1e-4, 1000))
        else:
            ascent = ascent.then(polish(exact, ascent.point))
        likelihood = LinearLikelihood(self, seen, designs)
        ascent = begun.then(ascent) if begun else ascent
        fit = self.finish(
            likelihood,
            ascent.mapped(lambda x: likelihood.flatten(self._reduced(exact.unflatten(x)))),
        )
        # The ascent was in the internal unit, in which densities are larger by that factor.
        top = fit.log_likelihood + float(self.log_prior(fit.coefficients))
        return replace(fit, history=joined(fit.history, (top,)))

    def _with_unit(self, seen: Observations) -> Self:
        known = (seen.typical > 0) & seen.typical.isfinite() & (seen.weight > 0)
        if not known.any():
            raise InputError("The tg-lrmoe family needs at least one positive value to fit.")
        median = weighted_quantiles(seen.typical[known], seen.weight[known], [0.5])
        return replace(self, unit=self.unit or float(median) / PIVOT)

    def _prepared(self, seen: Observations, designs: Tensors) -> tuple[Observations, Designs]:
        """The rows that count, in the internal unit, and the design of each slot."""
        kept = seen.weight > 0
        drivers = "features", "features" if self.move_experts else "shared", "dispersion"
        chosen = [designs[driver][kept] if driver in designs else None for driver in drivers]
        if self.components == 1:
            chosen[0] = None
        return in_unit(seen[kept], self.unit or 1.0), chosen

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        average = {
            name: torch.atleast_2d(value.detach()).mean(0) for name, value in outputs.items()
        }
        law, notes = self.distribution(average), []
        if average["shape"].max() > math.log(20 * self.expert_prior):
            masses = setting("point_masses", flag="--set family.point_masses")
            notes.append(
                "An expert of the tg-lrmoe fit has closed in on one value. If that is a fixed "
                f"settlement, name it in {masses}."
            )
        mend = "Use limited means, or set family.power to 0.1 or more."
        grid = (self.unit or 1.0) * 2 ** average["shape"].new_tensor(range(-40, 80)).div(2)
        quartile = grid[(law.cdf(grid[:-1]) < 0.75).sum()]  # roughly, which is far quicker
        if (mean := law.mean).isinf():
            notes.append(f"The tg-lrmoe fit has so heavy a tail that its mean is infinite. {mend}")
        elif law.limited_mean(1e4 * quartile) < 0.8 * mean:
            notes.append(f"The mean of the tg-lrmoe fit rests on the far end of its tail. {mend}")
        return tuple(notes)
