"""What a triangle's posterior draws say of its parameters and of its fit."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Observations, log_likelihood
from microreserve.fitters import nuts
from microreserve.triangles.noise import Draws, Structure


def fitted_cells(model: Structure, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means, and the normal scores of the cells under their posterior laws."""
    law, shift = model.cells(_thinned(draws, model))
    centre = law.icdf(0.5) if model.errors == "generalized-t" else law.mean
    seen = _observations(model, shift).value
    below, above = (tail.exp().mean((0, 1)) for tail in _both_ends(law, seen))
    score = torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
    tables = np.full((2, *model.modelled.shape), np.nan)
    tables[:, model.modelled] = torch.stack([(centre - shift).mean(0) * model.unit, score]).cpu()
    return tables[0], tables[1]


def summarise(named: Draws, chains: int) -> pd.DataFrame:
    """A row for each parameter, with a 95% interval and the sampler's diagnostics."""
    values = torch.stack(list(named.values()), -1).cpu()
    low, high = np.quantile(values.numpy(), [0.025, 0.975], axis=0)
    r_hat, size = nuts.convergence(values.unflatten(0, (chains, -1)))
    columns = {"mean": values.mean(0), "sd": values.std(0), "low": low, "high": high}
    columns |= {"r_hat": r_hat, "effective_sample_size": size}
    return pd.DataFrame(columns, pd.Index(list(named), name="parameter"))


def _thinned(draws: Draws, model: Structure) -> Draws:
    """Evenly spaced draws: at most a million values over all the cells."""
    every = math.ceil(len(draws["shapes"]) * model.modelled.sum() / 1e6)
    return {name: values[::every] for name, values in draws.items()}


def _observations(model: Structure, shift: Tensor) -> Observations:
    """The modelled cells as the intervals that they were rounded from, in the laws' terms."""
    values = model.tensor(model.triangle.cumulative[model.modelled] / model.unit) + shift
    half = model.rounding / model.unit / 2
    return Observations.of((values - half).clamp(min=0), values + half)


def _both_ends(law: Any, seen: Any) -> tuple[Tensor, Tensor]:
    lower, upper, _ = torch.broadcast_tensors(seen.lower, seen.upper, law.blank())
    return law.log_tails(torch.stack([lower, upper]))


def criteria(model: Structure, draws: Draws) -> dict[str, float]:
    """DIC and WAIC of the modelled cells."""

    def pointwise(chosen: Draws) -> Tensor:
        law, shift = model.cells(chosen)
        jacobian = 0.0 if model.rounding else math.log(model.unit)
        return log_likelihood(law, _observations(model, shift)) - jacobian

    mean = {name: values.mean(0, keepdim=True) for name, values in draws.items()}
    return nuts.information_criteria(pointwise(_thinned(draws, model)), pointwise(mean))
