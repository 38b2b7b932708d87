"""How well any law fits any observations: quantile residuals, and tests on them."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import log_mass
from microreserve.fitters.seeds import own_stream
from microreserve.special.logspace import log_add, log_subtract

_MOST_REPEATS = 1_000_000


def repeats(seen: Observations) -> tuple[Tensor, Tensor]:
    """The rows, and their weights, once a row of whole weight is taken that many times."""
    rows, weight = torch.arange(len(seen), device=seen.weight.device), seen.weight
    if weight.frac().any() or weight.sum() > max(_MOST_REPEATS, len(seen)):
        return rows[weight > 0], weight[weight > 0]
    rows = rows.repeat_interleave(weight.long())
    return rows, weight.new_ones(len(rows))


@torch.no_grad()
def quantile_residuals(
    law: Law, seen: Observations, seed: int = 0, rows: Tensor | None = None
) -> np.ndarray:
    """Each value's place in its law, given its window, on the scale of a standard normal.

    A value on an atom, or known only to an interval, gets a uniform draw from the places that it
    covers (Dunn and Smyth). With `rows`, there is a residual, and a draw, for each of those.
    """
    value, window = seen.value, seen.window
    below = law.log_between(window.lower, value.lower)
    above = law.log_between(value.upper, window.upper)
    if law.has_atoms:
        below, above = (
            log_subtract(side, torch.minimum(side, law.log_atom(end)))
            for side, end in ((below, value.lower), (above, value.upper))
        )
    covered = law.log_atom(value.lower)
    if value.form != "points":
        covered = torch.where(value.lower == value.upper, covered, log_mass(law, value))
    places = torch.stack([below, covered, above]).cpu()
    below, covered, above = places if rows is None else places[:, rows.cpu()]
    share = torch.from_numpy(own_stream(seed).random(len(below)))
    below, above = log_add(below, covered + share.log()), log_add(above, covered + (-share).log1p())
    smaller = (torch.minimum(below, above) - log_add(below, above)).numpy()
    # A value on the very edge of its window has nothing beyond it: it gets the place of the
    # most extreme of so many values.
    smaller = np.where(smaller == -math.inf, -math.log(2 * len(smaller) + 2), smaller)
    return np.where((below < above).numpy(), 1, -1) * special.ndtri_exp(smaller)


def goodness_of_fit(residuals: np.ndarray, weight: np.ndarray | None = None) -> pd.DataFrame:
    """The Kolmogorov-Smirnov, chi-squared and Anderson-Darling tests that residuals are normal.

    The p-values take the law as given, so on the rows to which it was fitted they are too high.
    With weights, the sample's size is Kish's.
    """
    order = residuals.argsort()
    share = np.ones(len(order)) if weight is None else weight[order]
    z, share = residuals[order], share / share.sum()
    size, levels, after = 1 / (share @ share), special.ndtr(z), share.cumsum()
    before = after - share
    distance = max((after - levels).max(), (levels - before).max())
    cells = min(max(round(size) // 20, 2), 200)  # Fung et al. use 200, of equal probability
    found = np.bincount(np.minimum(levels * cells, cells - 1).astype(int), share, cells)
    chi = size * cells * ((found - 1 / cells) ** 2).sum()
    middle = (before + after) / 2
    logs = middle * special.log_ndtr(z) + (1 - middle) * special.log_ndtr(-z)
    darling = size * (-1 - 2 * share @ logs)
    tests = [
        ("Kolmogorov-Smirnov", distance, stats.kstwo.sf(distance, max(round(size), 1))),
        (f"Chi-squared, {cells} cells", chi, stats.chi2.sf(chi, cells - 1)),
        ("Anderson-Darling", darling, anderson_darling_sf(darling)),
    ]
    return pd.DataFrame(tests, columns=["test", "statistic", "p_value"])


def anderson_darling_sf(statistic: float) -> float:
    """The tail of the statistic's limiting law, the sum of chi-squares over j (j + 1).

    It is Smirnov's alternating series of integrals, each between two zeros of the product of
    1 - x / (j (j + 1)), which is -cos(pi sqrt(x + 1/4)) / (pi x).
    """
    if statistic < 0.03:
        return 1.0
    k = np.arange(1, 40)[:, None]
    low, high = (2 * k - 1) * 2 * k, 2 * k * (2 * k + 1)
    angle = (np.arange(200) + 0.5) * math.pi / 200
    x = (low + high) / 2 - (high - low) / 2 * np.cos(angle)
    product = np.cos(math.pi * np.sqrt(x + 0.25)) / (math.pi * x)
    heights = np.exp(-statistic * x / 2) / x / np.sqrt(product) * (high - low) / 2 * np.sin(angle)
    return float(((-1.0) ** (k + 1) * heights).sum() / 200)
