"""The table of a mixture's components."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions.mixture import Mixture
from microreserve.families import Family
from microreserve.families.point_masses import PointMasses
from microreserve.families.tg_lrmoe import TGLRMoE

_ROWS = 2000  # over which a mean that the features move is averaged


def component_table(family: Family, outputs: Mapping[str, Tensor], weight: Tensor) -> pd.DataFrame:
    """Each component's average weight and its mean; empty for a family that is no mixture."""
    return pd.DataFrame(list(_components(family, outputs, weight / weight.sum())))


def _components(
    family: Family, outputs: Mapping[str, Tensor], share: Tensor
) -> Iterator[dict[str, Any]]:
    law = family.distribution(outputs)
    if not isinstance(law, Mixture):
        return
    shares = share[:, None] * law.probs
    if isinstance(family, PointMasses):
        for value, weight in zip(family.values, shares.sum(0).tolist(), strict=False):
            yield {"component": "point mass", "weight": weight, "mean": value}
        if parts := list(_components(family.base, outputs, shares[:, -1])):
            yield from parts
        else:
            mean = (shares[:, -1] * family.base.distribution(outputs).mean).sum()
            weight = float(shares[:, -1].sum())
            yield {"component": family.base.name, "weight": weight, "mean": float(mean) / weight}
    elif isinstance(family, TGLRMoE):
        step = max(len(share) // _ROWS, 1)
        some = {name: x[::step] if x.dim() > 1 else x for name, x in outputs.items()}
        scaled: Any = family.distribution(some).components[0]
        within = shares[::step] / shares[::step].sum(0)
        columns = {"mean": scaled.mean, **{x: getattr(scaled.base, x) for x in ("shape", "scale")}}
        averages = {name: (within * x).sum(0) for name, x in columns.items()}
        power = float(torch.atleast_1d(scaled.base.power)[0])
        for j, weight in enumerate(shares.sum(0).tolist()):
            figures = {name: float(x[j]) for name, x in averages.items()}
            yield {"component": f"expert {j + 1}", "weight": weight, **figures, "power": power}
    elif len(law.components) == 1:
        means = (shares * law.components[0].mean).sum(0) / shares.sum(0)
        for j, (weight, average) in enumerate(zip(shares.sum(0), means, strict=True), 1):
            yield {"component": f"group {j}", "weight": float(weight), "mean": float(average)}
