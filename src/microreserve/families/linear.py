"""The one loss as a function of the coefficients of a constant or linear body."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from microreserve.distributions import Law, Observations, log_likelihood

Tensors = Mapping[str, Tensor]


@dataclass(frozen=True)
class Output:
    """A named block of unconstrained numbers that a family turns into parameters.

    `driver` names the list of features that moves it: "features", "dispersion" or "shape". With
    "shared" it is one fitted value for all rows; with "global" it also stays, under a network,
    where the global fit put it.

    >>> Output("spread", driver="dispersion")
    Output(name='spread', size=1, driver='dispersion')
    """

    name: str
    size: int = 1
    driver: str = "features"


class Parametric(Protocol):
    """What the likelihood needs of a family."""

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Law: ...

    def log_prior(self, coefficients: Tensors) -> Tensor | float: ...


Kind = TypeVar("Kind", bound=Parametric)


def linear_outputs(
    outputs: Sequence[Output], coefficients: Tensors, designs: Tensors
) -> dict[str, Tensor]:
    """Each output's intercept plus its design times its slopes; with no design, the intercept."""
    values = {}
    for output in outputs:
        matrix, design = coefficients[output.name], designs.get(output.driver)
        values[output.name] = matrix[0] if design is None else matrix[0] + design @ matrix[1:]
    return values


class LinearLikelihood(Generic[Kind]):
    """The penalised log-likelihood and its derivatives in one flat vector of coefficients.

    The vector runs over outputs, then the numbers of an output, then intercept and slopes.
    `collapsed` saves time, for a caller that has `seen.collapsed()` at hand.
    """

    def __init__(
        self,
        family: Kind,
        seen: Observations,
        designs: Tensors,
        collapsed: list[Observations] | None = None,
    ) -> None:
        self.family, self.seen = family, seen
        drivers = {output.driver for output in family.outputs}
        self.designs = {driver: x for driver, x in designs.items() if driver in drivers}
        self.parts = [seen] if self.designs else collapsed or seen.collapsed()
        self._last: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None
        self.widths = [
            1 + (self.designs[output.driver].shape[1] if output.driver in self.designs else 0)
            for output in family.outputs
        ]

    def flatten(self, coefficients: Tensors) -> Tensor:
        """The flat vector; a matrix of intercepts alone gets slopes of 0."""
        blocks = []
        for output, width in zip(self.family.outputs, self.widths, strict=True):
            matrix = coefficients[output.name]
            blocks.append(pad(matrix.T, (0, width - len(matrix))).flatten())
        return torch.cat(blocks)

    def unflatten(self, point: Tensor) -> dict[str, Tensor]:
        """The matrix [1 + columns, size] of each output."""
        sized = list(zip(self.family.outputs, self.widths, strict=True))
        blocks = point.split([output.size * width for output, width in sized])
        return {
            output.name: block.view(output.size, width).T
            for (output, width), block in zip(sized, blocks, strict=True)
        }

    def outputs(self, coefficients: Tensors) -> dict[str, Tensor]:
        """The outputs of the rows."""
        return linear_outputs(self.family.outputs, coefficients, self.designs)

    def _total(self, outputs: Tensors, part: Observations) -> Tensor:
        return log_likelihood(self.family.distribution(outputs, part.exposure), part).sum()

    def log_likelihood(self, coefficients: Tensors) -> Tensor:
        """The total, without the penalty."""
        outputs = self.outputs(coefficients)
        return torch.stack([self._total(outputs, part) for part in self.parts]).sum()

    def objective(self, point: Tensor) -> Tensor:
        """The total, with the family's penalty."""
        coefficients = self.unflatten(point)
        return self.log_likelihood(coefficients) + self.family.log_prior(coefficients)

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, its gradient and its Hessian.

        Rows are independent, so one backward pass for each output, not for each coefficient,
        gives every row's curvature; the designs do the rest.
        """
        point = point.detach()
        if self._last and torch.equal(point, self._last[0]):  # a fit's review asks again
            return self._last[1]
        with torch.enable_grad():
            terms = [self._part_derivatives(point, part) for part in self.parts]
            leaf = point.clone().requires_grad_()
            if isinstance(prior := self.family.log_prior(self.unflatten(leaf)), Tensor) or prior:
                prior = prior + 0 * leaf.sum()
                slope, curvature = _two_derivatives(prior, leaf)
                terms.append((prior.detach(), slope, torch.stack(curvature)))
        value, gradient, hessian = (torch.stack(each).sum(0) for each in zip(*terms, strict=True))
        self._last = point.clone(), (value, gradient, (hessian + hessian.T) / 2)
        return self._last[1]

    @cached_property
    def _with_intercepts(self) -> dict[str, Tensor]:
        return {driver: pad(x, (1, 0), value=1) for driver, x in self.designs.items()}

    def _part_derivatives(self, point: Tensor, part: Observations) -> tuple[Tensor, Tensor, Tensor]:
        outputs, rows = self.family.outputs, len(part)
        values = self.outputs(self.unflatten(point))
        flat = torch.cat([values[o.name].expand(rows, o.size) for o in outputs], 1).requires_grad_()
        split = flat.split([output.size for output in outputs], 1)
        total = self._total({o.name: x for o, x in zip(outputs, split, strict=True)}, part)
        slope, curvature = _two_derivatives(total, flat)
        ones = flat.new_ones(rows, 1)
        columns = [
            self._with_intercepts.get(o.driver, ones) for o in outputs for _ in range(o.size)
        ]
        gradient = torch.cat([slope[:, j] @ x for j, x in enumerate(columns)])
        blocks: list[list[Tensor]] = []
        for i, left in enumerate(columns):
            upper = [
                (left * curvature[i][:, j, None]).T @ columns[j] for j in range(i, len(columns))
            ]
            blocks.append([row[i].T for row in blocks] + upper)
        return total.detach(), gradient, torch.cat([torch.cat(row, 1) for row in blocks])


def _two_derivatives(total: Tensor, inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The gradient, and the gradient of the sum of each of its last-dimension slices."""
    (slope,) = torch.autograd.grad(total, inputs, create_graph=True)
    if not slope.requires_grad:
        return slope, [torch.zeros_like(slope)] * slope.shape[-1]
    return slope.detach(), [
        torch.autograd.grad(column.sum(), inputs, retain_graph=True, materialize_grads=True)[0]
        for column in slope.unbind(-1)
    ]
