"""The LightningModule and the DataModule."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from microreserve.distributions import Law, Observations, log_likelihood
from microreserve.errors import FitError, InputError
from microreserve.families import Family, Fit
from microreserve.nn.checkpoint import payload
from microreserve.nn.head import Head, LawNetwork
from microreserve.nn.rows import group_numbers, split
from microreserve.nn.settings import Network

Export = Callable[[LawNetwork], tuple[str, dict[str, Any]]]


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


def _as_is(batch: Any) -> Any:
    return batch


class LawData(lightning.LightningDataModule):
    """A seeded split of the rows into training and validation, served in batches.

    `features` is `Features`, or any tensor with a row for each observation. With no
    `batch_size`, an epoch has about 12 batches, of 256 to 8,192 rows.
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
        wanted = batch_size or min(max(len(self.training) // 12, 256), 8192)
        # Batches of one size, since a short last one would take a noisy step.
        self.batch_size = math.ceil(len(self.training) / max(len(self.training) // wanted, 1))

    @classmethod
    def of(
        cls, features: Any, seen: Observations, settings: Network, groups: Any, seed: int
    ) -> Self:
        """With the split and the batches of a network's settings."""
        share, size = settings.validation, settings.batch_size
        return cls(features, seen, validation=share, batch_size=size, seed=seed, groups=groups)

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    def train_dataloader(self) -> DataLoader:
        """This process's share of the training rows, in batches of `batch_size`."""
        trainer = self.trainer
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        # Its order depends on the seed and the epoch alone, so a resumed run goes on unchanged.
        order: Any = DistributedSampler(self.training, processes, rank, seed=self.seed)
        return self._loader(self.training, self.batch_size, sampler=order)

    def val_dataloader(self) -> DataLoader:
        """The held-out rows."""
        return self._loader(self.validation, 16384)

    def _loader(self, rows: Rows, size: int, **options: Any) -> DataLoader:
        return DataLoader(rows, size, collate_fn=_as_is, generator=self._generator(), **options)


class LawModule(lightning.LightningModule):
    """Trains a body and a family's head on the one loss; logs `train_loss` and `val_loss`.

    `body` is any module that gives `out_features` activations. `start` is a global fit; or a
    family to fit to the rows of the `LawData`, or a function that gives the fit: the first
    process alone then fits, and sends the result to the rest. `export` gives the kind and state
    of a whole model, so that Lightning's checkpoints open with `microreserve.load`.
    """

    network: LawNetwork

    def __init__(
        self,
        body: nn.Module,
        start: Fit | Family | Callable[[], Fit],
        settings: Network | None = None,
        *,
        out_features: int | None = None,
        drivers: Sequence[str] = ("features",),
        export: Export | None = None,
    ) -> None:
        super().__init__()
        self.settings, self.drivers, self.export = settings or Network(), drivers, export
        self._width: Any = out_features or body.out_features
        self._pending = None
        if isinstance(start, Fit):
            self._warm_start(body, start)
        else:
            self._pending = body, start

    def _warm_start(self, body: nn.Module, fit: Fit) -> None:
        head = Head(self._width, fit, self.settings.warm_start, self.drivers)
        self.network, self._pending = LawNetwork(body, head), None

    def setup(self, stage: str) -> None:
        """Take the scale of the loss from the data, and fit the family if that is still to do."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, LawData):
            raise InputError("Give the trainer a LawData: trainer.fit(module, datamodule=data).")
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError("A likelihood needs more than 16 bits: use precision='bf16-mixed'.")
        self._mean_weight = float(data.rows.seen.weight.mean())
        self._total_weight = float(data.training.seen.weight.sum())
        if self._pending:
            body, start = self._pending
            state = None
            if self.trainer.is_global_zero:
                seen = data.rows.seen
                state = (start.fit_global(seen) if isinstance(start, Family) else start()).state()
            shared: Any = self.trainer.strategy.broadcast(state)
            self._warm_start(body, Fit.from_state(shared))

    def forward(self, features: Any, exposure: Tensor | None = None) -> Law:
        """The distribution of each row."""
        return self.network(features, exposure)

    def _loss(self, batch: Rows) -> Tensor:
        # Over a fixed mean weight, so that the mean over batches or processes is the whole loss.
        law = self(batch.features, batch.seen.exposure)
        return -log_likelihood(law, batch.seen).mean() / self._mean_weight

    def training_step(self, batch: Rows, index: int) -> Tensor:
        """The loss, plus a normal prior of precision `penalty` on weights and embeddings."""
        loss = self._loss(batch)
        self.log(
            "train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch), sync_dist=True
        )
        squares = sum(p.square().sum() for p in self.parameters() if p.dim() > 1)
        return loss + self.settings.penalty * squares / (2 * self._total_weight)

    def validation_step(self, batch: Rows, index: int) -> None:
        """Log the loss of the held-out rows."""
        loss = self._loss(batch)
        self.log("val_loss", loss, prog_bar=True, batch_size=len(batch), sync_dist=True)

    def on_train_epoch_end(self) -> None:
        """Stop a run that has broken down, rather than save it."""
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise FitError("The network's weights are no longer finite: lower the learning rate.")

    def configure_optimizers(self) -> Any:
        """Adam, its step halved on a plateau of the validation loss (section 3.3)."""
        settings = self.settings
        first, second = map(float, settings.betas)  # torch refuses whole numbers
        adam = torch.optim.Adam(self.parameters(), settings.learning_rate, (first, second))
        waits = settings.plateau - 1  # torch halves after one epoch more than its patience
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(
            adam, "min", 0.5, waits, threshold=1e-6, threshold_mode="abs", min_lr=1e-4
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": halving, "monitor": "val_loss"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the whole model, as `microreserve.load` reads it."""
        if self.export and self.trainer.is_global_zero:
            checkpoint.update(payload(*self.export(self.network)))
