"""Repeatable random numbers that leave the caller's own stream as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Within it, torch draws from this seed, on every device."""
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        yield


def own_stream(seed: int) -> np.random.Generator:
    """Draws for the rows of a table, unrelated to any that made the table from the same seed."""
    return np.random.default_rng([seed, *b"microreserve"])
