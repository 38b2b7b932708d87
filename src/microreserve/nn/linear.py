"""The linear body; with no features, the constant one."""

from dataclasses import replace

from torch import Tensor, nn

from microreserve.families import Fit
from microreserve.families.linear import linear_outputs
from microreserve.nn.design import Design


class Linear(nn.Module):
    """Each output of a family as its intercept plus slopes times the design of its driver."""

    def __init__(self, fit: Fit, design: Design) -> None:
        super().__init__()
        self._fit, self.family, self.design = fit, fit.family, design
        # Prefixed, since an output may be named like an attribute of a module.
        for name, matrix in fit.coefficients.items():
            self.register_parameter(f"output_{name}", nn.Parameter(matrix.detach().clone()))

    @property
    def coefficients(self) -> dict[str, Tensor]:
        """The parameter [1 + columns, size] of each output, the intercept first."""
        return {name: getattr(self, f"output_{name}") for name in self._fit.coefficients}

    @property
    def fit(self) -> Fit:
        """The fit that it came from, with the coefficients as they are now."""
        now = {name: matrix.detach() for name, matrix in self.coefficients.items()}
        return replace(self._fit, coefficients=now)

    def outputs(self, inputs: Tensor) -> dict[str, Tensor]:
        """The family's unconstrained outputs, for what `Design.encode` gave."""
        return linear_outputs(self.family.outputs, self.coefficients, self.design.split(inputs))
