"""A mixture of GB2 regressions, for claims that fall into groups (Dong and Chan, section 5)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from microreserve.distributions import Observations, gb2
from microreserve.distributions.mixture import Mixture
from microreserve.errors import InputError, setting
from microreserve.families.base import Family, Fit, Output, Tensors
from microreserve.families.gb2 import GB2
from microreserve.families.linear import LinearLikelihood
from microreserve.families.regular import heavy_tail, moments
from microreserve.fitters.ascent import Ascent
from microreserve.fitters.newton import newton

_GROUP = GB2()
_SCREENING_ROWS = 2000
# Normal priors on the links. Without them a group could close in on one value, or drift away.
_SHAPE_CENTRES = {"a": math.log(2), "p": 0.0, "tail": 0.5}
_SHAPE_SPREAD, _INTERCEPT_SPREAD, _SLOPE_SPREAD = 1.5, 3.0, 1.0


@dataclass(frozen=True)
class GB2Mixture(Family):
    """Groups with fixed shares, each a GB2 law with its own shapes and regression for the mean.

    There are `components` groups, in the order of their intercepts, the lowest first. `starts`, at
    most 5, is how many ways of splitting the claims are tried.

    >>> from microreserve.distributions import Observations
    >>> fit = GB2Mixture(starts=1).fit_global(Observations.of([80.0, 95.0, 900.0, 1500.0]))
    >>> round(float(fit.family.distribution(fit.outputs).cdf(300.0)), 1)
    0.5
    """

    components: int = 2
    starts: int = 5

    name = "gb2-mixture"

    def __post_init__(self) -> None:
        if not (isinstance(self.components, int) and 2 <= self.components <= 10):
            raise InputError(
                f"family.components must be a whole number from 2 to 10, not {self.components}. "
                "For one group, use the gb2 family."
            )
        if self.starts not in range(1, 6):
            raise InputError(f"family.starts must be from 1 to 5, not {self.starts}.")

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The GB2 family's for each group, and the logits of the shares against the last."""
        each = (replace(output, size=self.components) for output in _GROUP.outputs)
        return (*each, Output("share", self.components - 1, "shared"))

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Mixture:
        groups = _GROUP.distribution({name: value[..., None] for name, value in outputs.items()})
        return Mixture(groups, logits=pad(outputs["share"], (0, 1)), validate_args=False)

    def inverse(self, law: Any) -> dict[str, Tensor]:
        each = {name: value[..., 0] for name, value in _GROUP.inverse(law.components[0]).items()}
        return {**each, "share": law.logits[..., :-1] - law.logits[..., -1:]}

    def log_prior(self, coefficients: Tensors) -> Tensor:
        """The same for every order of the groups, and in every currency; uniform in the shares."""
        apart = coefficients["mean"] - coefficients["mean"].mean(-1, keepdim=True)
        scores = [apart[0] / _INTERCEPT_SPREAD, apart[1:] / _SLOPE_SPREAD]
        for name, centre in _SHAPE_CENTRES.items():
            matrix = coefficients[name]
            scores += [(matrix[0] - centre) / _SHAPE_SPREAD, matrix[1:] / _SLOPE_SPREAD]
        shares = pad(coefficients["share"], (0, 1)).log_softmax(-1).sum()
        return shares - torch.cat([score.flatten() for score in scores]).square().sum() / 2

    def ordered(self, coefficients: Tensors) -> dict[str, Tensor]:
        """The same law with its groups in the order of their intercepts."""
        order = coefficients["mean"][0].argsort()
        logits = pad(coefficients["share"], (0, 1))[:, order]
        each = {output.name: coefficients[output.name][:, order] for output in _GROUP.outputs}
        return {**each, "share": logits[:, :-1] - logits[:, -1:]}

    def start(self, seen: Observations) -> dict[str, Tensor]:
        """Equal groups, from the smallest claims to the largest."""
        return {name: matrix[0] for name, matrix in next(self._starts(seen, {})).items()}

    def _starts(self, seen: Observations, designs: Tensors) -> Iterator[dict[str, Tensor]]:
        """Log-logistic regressions on rows split by their residual, its size, or the amount."""
        logs = seen.typical.log()
        _, overall = moments(logs, seen)
        known = logs.isfinite()
        logs, weight = logs[known], seen.weight[known]
        design = designs.get("features", seen.weight.new_zeros(len(seen), 0))[known]
        design = pad(design, (1, 0), value=1)

        def regress(weights: Tensor) -> Tensor:
            weighted = design.T * weights[..., None, :]
            inverse = torch.linalg.pinv(weighted @ design, hermitian=True)
            return (inverse @ weighted @ logs[:, None])[..., 0]

        residual = logs - design @ regress(weight)
        groups = torch.arange(self.components, device=logs.device)[:, None]
        splits = [(residual, 1.0), (residual, 0.4), (residual, 3.0), (residual.abs(), 1.0)]
        for key, skew in splits + [(logs, 1.0)] * ("features" in designs):
            order = key.argsort(stable=True)
            rank = ((weight[order].cumsum(0) - weight[order] / 2) / weight.sum())[order.argsort()]
            weights = weight * (((rank**skew * self.components).floor() == groups) + 0.05)
            slopes, mass = regress(weights), weights.sum(1)
            spread = ((weights * (logs - slopes @ design.T) ** 2).sum(1) / mass).sqrt()
            a = (math.pi / math.sqrt(3) / spread.clamp(min=overall / 100)).clamp(1.3, 1000)
            law = Mixture(gb2.GB2(a, slopes[:, 0].exp(), 1.0, 1.0), logits=mass.log())
            start = {name: value[None] for name, value in self.inverse(law).items()}
            yield start | {"mean": torch.cat([start["mean"], slopes.T[1:]])}

    def fit_global(self, seen: Observations) -> Fit:
        return self.fit_linear(seen, {})

    def fit_linear(self, seen: Observations, designs: Tensors, start: Fit | None = None) -> Fit:
        """Without `start`, several are tried on a sample of the rows, with their features."""
        if start is not None:
            return super().fit_linear(seen, designs, start)
        self.check(seen)
        rows = seen.weight.nonzero()[:, 0]
        shuffled = torch.randperm(
            len(rows), generator=torch.Generator().manual_seed(0), device="cpu"
        )
        rows = rows[shuffled[:_SCREENING_ROWS].to(rows.device)]
        sample = LinearLikelihood(self, seen[rows], {key: x[rows] for key, x in designs.items()})
        ends = [
            newton(sample.objective, sample.flatten(each), sample.derivatives, tolerance=1e-2)
            for each in islice(self._starts(seen, designs), self.starts)
        ]
        # Every row has a say in which end is best.
        whole = LinearLikelihood(self, seen, designs)
        best = max((end.point for end in ends), key=lambda point: float(whole.objective(point)))
        return self.fit_from(seen, designs, whole.unflatten(best))

    def finish(self, likelihood: LinearLikelihood, ascent: Ascent) -> Fit:
        point = likelihood.flatten(self.ordered(likelihood.unflatten(ascent.point)))
        return super().finish(likelihood, replace(ascent, point=point))

    def review(self, outputs: Tensors) -> tuple[str, ...]:
        law = self.distribution({name: torch.atleast_2d(x).mean(0) for name, x in outputs.items()})
        notes = heavy_tail(self.name, law.tail_index)
        low, high = law.components[0].icdf(law.tensor([[0.25], [0.75]]))
        if (high < 1.01 * low).any():
            masses = setting("point_masses", flag="--set family.point_masses")
            notes += (
                "A group of the gb2-mixture fit has closed in on one value. If that is a fixed "
                f"settlement, name it in {masses}.",
            )
        return notes
