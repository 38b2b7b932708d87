"""Standard errors, the table of coefficients and the information criteria."""

import math
from collections.abc import Mapping

import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import unknown
from microreserve.families import Family, Fit
from microreserve.families.linear import LinearLikelihood
from microreserve.nn.design import Design

CRITERIA = ("aic", "bic")


def criteria(log_likelihood: float, parameters: int, weight: float) -> dict[str, float]:
    """The deviance (-2 log L), AIC and BIC, where a weight counts as that many rows."""
    deviance = -2 * log_likelihood
    return {
        "deviance": deviance,
        "aic": deviance + 2 * parameters,
        "bic": deviance + math.log(max(weight, 1)) * parameters,
    }


def criterion_of(fit: Fit, name: str) -> float:
    """The "aic" or the "bic" of a constant or linear fit."""
    if name not in CRITERIA:
        raise unknown("criterion", name, CRITERIA)
    return criteria(fit.log_likelihood, count_parameters(fit), fit.weight)[name]


def count_parameters(fit: Fit) -> int:
    """The fitted numbers of a constant or linear body."""
    return sum(x.numel() for x in fit.coefficients.values()) + fit.family.hidden_parameters


def natural_units(family: Family, design: Design, like: Tensor) -> tuple[pd.DataFrame, Tensor]:
    """The output and term of each coefficient, and the matrix that undoes the features' scaling."""
    names, blocks = [], []
    for output in family.outputs:
        terms = design.terms(output.driver)
        block = torch.diag(like.new_tensor([1.0, *(1 / scale for _, _, scale in terms)]))
        block[0, 1:] = like.new_tensor([-centre / scale for _, centre, scale in terms])
        for number in range(1, output.size + 1):
            name = output.name if output.size == 1 else f"{output.name} {number}"
            names += [(name, term) for term in ("(intercept)", *(term[0] for term in terms))]
            blocks.append(block)
    return pd.DataFrame(names, columns=["output", "term"]), torch.block_diag(*blocks)


def coefficient_table(
    fit: Fit, design: Design, seen: Observations, designs: Mapping[str, Tensor]
) -> pd.DataFrame:
    """Estimates for each unit of a feature, with standard errors from the observed information."""
    likelihood = LinearLikelihood(fit.family, seen, designs)
    point = likelihood.flatten(fit.coefficients)
    table, unscale = natural_units(fit.family, design, point)
    estimate = unscale @ point
    error = standard_errors(likelihood.derivatives(point)[2], unscale)
    z = (estimate / error).masked_fill(error.isinf(), math.nan)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "z": z,
        "p_value": torch.erfc(z.abs() / math.sqrt(2)),
    }
    return table.assign(**{name: column.cpu().numpy() for name, column in columns.items()})


def standard_errors(hessian: Tensor, unscale: Tensor) -> Tensor:
    """Infinite for whatever moves along a direction in which the likelihood does not fall."""
    if not hessian.isfinite().all():
        return torch.full_like(hessian[0], math.inf)
    scale = hessian.diagonal().abs().sqrt().clamp(min=1e-30)
    values, vectors = torch.linalg.eigh(-hessian / scale / scale[:, None])
    loadings = (unscale / scale @ vectors).square()
    curved = values > 1e-10
    variance = loadings[:, curved] @ (1 / values[curved])
    loose = loadings[:, ~curved].sum(1) > 1e-4 * loadings.sum(1)
    return variance.sqrt().masked_fill(loose, math.inf)
