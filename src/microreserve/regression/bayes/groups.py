"""The groups of a GB2 mixture under its posterior: who is in which, and how they differ."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from microreserve.distributions import Observations
from microreserve.distributions.likelihood import log_mass
from microreserve.families import GB2, Family, GB2Mixture, PointMasses
from microreserve.families.base import Tensors
from microreserve.nn.design import Term

Quantities = dict[tuple[str, str], Tensor]  # draws, under the group and the name of a quantity


def grouped(family: Family) -> GB2Mixture | None:
    """The mixture that the family is, or has beside its point masses."""
    base = getattr(family, "base", family)
    return base if isinstance(base, GB2Mixture) else None


def log_membership(family: Family, outputs: Tensors, seen: Observations) -> Tensor:
    """[rows, groups]: the log chance of each group, given the value. A point mass tells nothing."""
    single = replace(family, base=GB2()) if isinstance(family, PointMasses) else GB2()
    shares, terms = pad(outputs["share"], (0, 1)), []
    for group, logit in enumerate(shares):
        own = {output.name: outputs[output.name][..., [group]] for output in GB2().outputs}
        terms.append(logit + log_mass(single.distribution({**outputs, **own}), seen.value))
    return torch.stack(terms, -1).log_softmax(-1)


def group_quantities(family: GB2Mixture, coefficients: Tensors, terms: list[Term]) -> Quantities:
    """From coefficients [draws, 1 + columns, size]: shares, shapes and the mean's regression.

    The typical claim has average numbers and the commonest level of each category.
    """
    law: Any = family.distribution({name: matrix[:, 0] for name, matrix in coefficients.items()})
    groups, slopes = law.components[0], coefficients["mean"][:, 1:].unbind(1)
    named = {"share": law.probs, "log mean of the typical claim": coefficients["mean"][:, 0]}
    named |= {
        f"slope of {name}": x / scale for (name, _, scale), x in zip(terms, slopes, strict=True)
    }
    named |= {"a": groups.a, "p": groups.p, "q": groups.q, "tail index": groups.tail_index}
    return {
        (str(group + 1), name): draws[:, group]
        for group in range(family.components)
        for name, draws in named.items()
    }


def differences(quantities: Quantities) -> Quantities:
    """Each quantity of each group, less that of each group before it."""
    groups, names = (dict.fromkeys(part) for part in zip(*quantities, strict=True))
    return {
        (f"{second} - {first}", name): quantities[second, name] - quantities[first, name]
        for first, second in combinations(groups, 2)
        for name in names
    }
