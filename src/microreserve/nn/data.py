"""Rows for a Lightning `Trainer`: the data set, its split and its loaders."""

import math
from typing import Any, Self

import lightning
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torch.utils.data._utils.collate import default_collate_fn_map

from microreserve.data.features import Features
from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.nn.rows import group_numbers, split
from microreserve.nn.settings import Network

_BATCHES = 12  # in an epoch, by default
_FEWEST_ROWS, _MOST_ROWS = 256, 8192  # in such a batch
EVALUATED_ROWS = 16_384  # at once, where no gradient is kept


class Rows(Dataset):
    """Features and observations of the same rows: a data set, and a batch of it."""

    def __init__(self, features: Any, seen: Observations) -> None:
        self.features, self.seen = features, seen

    def __len__(self) -> int:
        return len(self.seen)

    def __getitem__(self, rows: Any) -> Self:
        rows = torch.as_tensor(rows, device=self.seen.weight.device)
        return type(self)(self.features[rows], self.seen[rows])

    __getitems__ = __getitem__  # a loader then takes a batch in one indexing

    def to(self, device: torch.device, non_blocking: bool = False) -> Self:
        """The same on another device."""
        return type(self)(self.features.to(device), self.seen.to(device))


def _as_is(batch: Any, **_: Any) -> Any:
    return batch


def _stacked(rows: list[Features], **_: Any) -> Features:
    return Features(*(torch.stack([vars(row)[key] for row in rows]) for key in vars(rows[0])))


# So that a plain `DataLoader` can batch these; torch documents the map as the way to do that.
default_collate_fn_map[Rows], default_collate_fn_map[Features] = _as_is, _stacked


class LawData(lightning.LightningDataModule):
    """A seeded split of the rows into `training` and `validation`, served in batches.

    `trainer.test` takes the held-out rows too, and `trainer.predict` all `rows`, in their order.

    Args:
        features: What `ConditionalLaw.encode` gives, or any tensor with a row for each value.
        seen: The observations.
        validation: The share of the rows that is held out.
        batch_size: Rows in a step of each process; by default a twelfth, from 256 to 8,192.
        seed: Fixes the split and the order of the batches.
        groups: A label for each row. Rows that share one are held out together.

    >>> data = LawData(torch.rand(10, 2), Observations.of(torch.rand(10)), validation=0.3)
    >>> len(data.training), len(data.validation)
    (7, 3)
    """

    def __init__(
        self,
        features: Any,
        seen: Observations,
        *,
        validation: float = 0.2,
        batch_size: int | None = None,
        seed: int = 0,
        groups: Any = None,
    ) -> None:
        super().__init__()
        if len(features) != len(seen) or len(seen) < 2:
            raise InputError("A network needs two rows or more, and features for each of them.")
        self.rows, self.seed = Rows(features, seen), int(seed)
        self.groups = group_numbers(groups, len(seen))
        self.held_out, self.trained_on = split(self.groups, validation, seed)
        self.validation, self.training = self.rows[self.held_out], self.rows[self.trained_on]
        wanted = batch_size or min(max(len(self.training) // _BATCHES, _FEWEST_ROWS), _MOST_ROWS)
        # Batches of one size, since a short last one would take a noisy step.
        self.batch_size = math.ceil(len(self.training) / max(len(self.training) // wanted, 1))

    @classmethod
    def of(
        cls, features: Any, seen: Observations, settings: Network, groups: Any, seed: int
    ) -> Self:
        """With the split and the batches of a network's settings."""
        share, size = settings.validation, settings.batch_size
        return cls(features, seen, validation=share, batch_size=size, seed=seed, groups=groups)

    def setup(self, stage: str) -> None:
        """Give the module its weights, if it lacks them, before any callback copies it."""
        module = self.trainer and self.trainer.lightning_module
        if start := getattr(module, "start_from", None):
            start(self.rows.seen)

    def train_dataloader(self) -> DataLoader:
        """This process's share of the training rows, in batches of `batch_size`."""
        trainer = self.trainer
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        # Its order depends on the seed and the epoch alone, so a resumed run goes on unchanged.
        order: Any = DistributedSampler(self.training, processes, rank, seed=self.seed)
        return self._loader(self.training, self.batch_size, sampler=order)

    def val_dataloader(self) -> DataLoader:
        """The held-out rows."""
        return self._loader(self.validation, EVALUATED_ROWS)

    test_dataloader = val_dataloader

    def predict_dataloader(self) -> DataLoader:
        """All rows."""
        return self._loader(self.rows, EVALUATED_ROWS)

    def _loader(self, rows: Rows, size: int, **options: Any) -> DataLoader:
        generator = torch.Generator().manual_seed(self.seed)  # or the loader draws on the user's
        return DataLoader(rows, batch_size=size, collate_fn=_as_is, generator=generator, **options)
