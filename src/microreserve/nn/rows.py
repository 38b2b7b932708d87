"""Seeded choices of rows, which keep the rows of a group together."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.errors import InputError


def group_numbers(groups: Any, rows: int) -> Tensor:
    """Each row's group, numbered from 0 on the CPU; with no `groups`, each row is its own."""
    if groups is None:
        return torch.arange(rows, device="cpu")
    numbers = pd.factorize(np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups))[0]
    if len(numbers) != rows or (numbers < 0).any():
        raise InputError(f"groups must have a label for each of the {rows:,} rows.")
    return torch.from_numpy(numbers)


def split(group: Tensor, share: float, seed: int) -> tuple[Tensor, Tensor]:
    """The rows of a random share of the groups, and the other rows. Neither is empty."""
    count = int(group.max()) + 1
    if count < 2:
        raise InputError("Rows cannot be held out unless there are two groups or more.")
    order = torch.randperm(count, generator=torch.Generator().manual_seed(int(seed)), device="cpu")
    places, rows = order.argsort()[group].sort(stable=True)
    chosen = places < min(max(round(share * count), 1), count - 1)
    return rows[chosen], rows[~chosen]


def sample(
    frame: pd.DataFrame, seen: Observations, groups: Any, most: int | None, seed: int
) -> tuple[pd.DataFrame, Observations, Any]:
    """The same three with about `most` rows, if they have more."""
    if most is None or len(seen) <= most:
        return frame, seen, groups
    group = group_numbers(groups, len(seen))
    rows = split(group, most / len(seen), seed)[0].sort()[0]
    return frame.iloc[rows.numpy()], seen[rows.to(seen.weight.device)], group[rows]
