"""The LightningModule."""

import copy
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from microreserve.distributions import Law, Observations, log_likelihood
from microreserve.errors import FitError, InputError
from microreserve.families import Family, Fit
from microreserve.nn.body import EmbeddingMLP
from microreserve.nn.checkpoint import payload, plain, trained_weights, without_weights
from microreserve.nn.data import LawData as LawData
from microreserve.nn.data import Rows as Rows
from microreserve.nn.head import Head, LawNetwork
from microreserve.nn.settings import Network

Export = Callable[[LawNetwork], tuple[str, dict[str, Any]]]
_KEY = "law_module"  # in a checkpoint: what `load_from_checkpoint` builds the module from
_SMALLEST_STEP = 1e-4


class LawModule(lightning.LightningModule):
    """Trains a body and a family's head on the one loss.

    It logs `train_loss`, `val_loss` and `test_loss`, and predicts the mean of each row.

    Args:
        body: Any module that gives `out_features` activations.
        start: A global fit; a function that gives one; or a family, to be fitted to the rows of
            the `LawData`. The first process alone fits, and sends the result to the rest.
        settings: The warm start, the optimiser and the penalty.
        out_features: The width of the body, unless it has an attribute of that name.
        drivers: Which outputs of the family the body moves.
        export: Gives the kind and state of a whole model, so that Lightning's checkpoints open
            with `microreserve.load`.

    >>> from microreserve.families import Exponential
    >>> fit = Exponential().fit_global(Observations.of([1.0, 2.0, 6.0]))
    >>> module = LawModule(nn.Linear(2, 4), fit)
    >>> round(module(torch.rand(1, 2)).mean.item(), 3)  # the warm start
    3.0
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
        self.learning_rate = self.settings.learning_rate  # where `Tuner.lr_find` looks for it
        self._width: Any = out_features or body.out_features
        self._pending: tuple[nn.Module, Any] | None = body, start
        self._shared = isinstance(start, Fit)  # whether every process has the global fit
        if isinstance(start, Fit):
            self._warm_start(start)
        elif callable(start) and _is_first_process():
            self._warm_start(start())

    def _warm_start(self, fit: Fit) -> None:
        if self._pending:
            head = Head(self._width, fit, self.settings.warm_start, self.drivers)
            self.network, self._pending = LawNetwork(self._pending[0], head), None

    def start_from(self, seen: Observations) -> None:
        """Make the global fit if that is still to do, and send it to the other processes."""
        if self._shared:
            return
        state = None
        if self.trainer.is_global_zero:
            if self._pending:
                start = self._pending[1]
                self._warm_start(start.fit_global(seen) if isinstance(start, Family) else start())
            state = self.network.head.fit.state()
        shared: Any = self.trainer.strategy.broadcast(state)
        self._warm_start(Fit.from_state(shared))
        self._shared = True

    # A family is fitted in the processes that `ddp_spawn` and `ddp_fork` start, and they hand back
    # a state_dict alone. Its metadata carry the fit, from which the head can be built.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not self._pending and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["fit"] = plain(self.network.head.fit.state())

    def _load_from_state_dict(self, weights: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if self._pending and "fit" in metadata:
            self._warm_start(Fit.from_state(metadata["fit"]))
        super()._load_from_state_dict(weights, prefix, metadata, *rest)

    def setup(self, stage: str) -> None:
        """Take the scale of the loss from the data."""
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError("A likelihood needs more than 16 bits: use precision='bf16-mixed'.")
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, LawData):
            self.start_from(data.rows.seen)
            self._mean_weight = float(data.rows.seen.weight.mean())
            self._total_weight = float(data.training.seen.weight.sum())
        elif stage == "fit" or self._pending:
            raise InputError("Give the trainer a LawData: trainer.fit(module, datamodule=data).")

    def forward(self, features: Any, exposure: Tensor | None = None) -> Law:
        """The distribution of each row."""
        return self.network(features, exposure)

    def _loss(self, batch: Rows) -> Tensor:
        """The total over the rows."""
        return -log_likelihood(self(batch.features, batch.seen.exposure), batch.seen).sum()

    def _record(self, name: str, total: Tensor, batch: Rows) -> None:
        """Log a loss, to be averaged over the epoch and the processes by weight."""
        if not self.trainer.barebones:
            weight: Any = batch.seen.weight.sum().clamp(min=1e-30)
            options: dict[str, Any] = {"on_step": False, "on_epoch": True, "sync_dist": True}
            self.log(
                name, total.detach() / weight, name == "val_loss", batch_size=weight, **options
            )

    def training_step(self, batch: Rows, index: int) -> Tensor:
        """The loss, plus a normal prior of precision `penalty` on weights and embeddings."""
        total = self._loss(batch)
        self._record("train_loss", total, batch)
        squares = sum(p.square().sum() for p in self.parameters() if p.dim() > 1)
        # Over a fixed mean weight, so that the mean over batches or processes is the whole loss.
        loss = total / (len(batch) * self._mean_weight)
        return loss + self.settings.penalty * squares / (2 * self._total_weight)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        """Log the loss of rows: of a `LawData`, or a pair of features and their values."""
        rows = _as_rows(batch)
        self._record("val_loss", self._loss(rows), rows)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        """As `validation_step`."""
        rows = _as_rows(batch)
        self._record("test_loss", self._loss(rows), rows)

    def predict_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """The mean of each row. The batch may also be features alone."""
        if isinstance(batch, Rows):
            return self(batch.features, batch.seen.exposure).mean
        return self(batch[0] if isinstance(batch, list | tuple) else batch).mean

    def on_train_epoch_end(self) -> None:
        """Stop a run that has broken down, rather than save it."""
        if any(type(each).__name__ == "_LRCallback" for each in vars(self.trainer)["callbacks"]):
            return  # `Tuner.lr_find` raises the step until it does, and then restores the weights
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise FitError("The network's weights are no longer finite: lower the learning rate.")

    def configure_optimizers(self) -> Any:
        """Adam, its step halved on a plateau of the validation loss (section 3.3).

        Without validation the training loss takes its place, and without logs the step is fixed.
        """
        settings, trainer = self.settings, self._trainer
        first, second = map(float, settings.betas)  # torch refuses whole numbers
        adam = torch.optim.Adam(self.parameters(), self.learning_rate, (first, second))
        if trainer and trainer.barebones:
            return adam
        waits = settings.plateau - 1  # torch halves after one epoch more than its patience
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(
            adam, "min", 0.5, waits, threshold=1e-6, threshold_mode="abs", min_lr=_SMALLEST_STEP
        )
        schedule = {"scheduler": halving, "monitor": "val_loss", "strict": False}
        if trainer and trainer.limit_val_batches == 0:
            schedule["monitor"] = "train_loss"
        elif trainer:
            schedule["frequency"] = trainer.check_val_every_n_epoch or 1
        return {"optimizer": adam, "lr_scheduler": schedule}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add how to build the module and, for `microreserve.load`, the whole model.

        Both use the checkpoint's own `state_dict`, which a callback may have averaged.
        """
        if not self.trainer.is_global_zero:
            return
        network, weights = copy.deepcopy(self.network), trained_weights(checkpoint)
        network.load_state_dict(weights)
        recipe = {"settings": self.settings.state(), "width": self._width}
        recipe |= {"fit": network.head.fit.state(), "drivers": list(self.drivers)}
        if isinstance(network.body, EmbeddingMLP):
            recipe["network"] = network.state()
        added = {_KEY: plain(recipe)} | (payload(*self.export(network)) if self.export else {})
        checkpoint.update(without_weights(added, weights))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **given: Any) -> Self:
        """As Lightning's. A body of your own must be given again, as `body=`."""
        if "start" not in given:
            checkpoint = torch.load(checkpoint_path, "cpu", weights_only=True)
            if hasattr(checkpoint_path, "seek"):
                checkpoint_path.seek(0)
            given = given | _arguments(checkpoint, given)
        return super().load_from_checkpoint(checkpoint_path, *args, **given)


def _arguments(checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Those of the `LawModule` that wrote a checkpoint, unless others are given."""
    if _KEY not in checkpoint:
        raise InputError(
            "The checkpoint does not say how its module was built. Pass body= and start=, or open "
            "it with microreserve.load."
        )
    recipe, body = checkpoint[_KEY], given.get("body")
    settings = Network.from_state(recipe["settings"], body)
    if body is None and ("network" not in recipe or recipe["network"]["settings"].get("body")):
        raise InputError("The module had a body of your own: pass one like it, as body=.")
    if "network" in recipe and not isinstance(body, EmbeddingMLP):
        state = recipe["network"] | {"weights": trained_weights(checkpoint)}
        body = LawNetwork.from_state(state, body).body.requires_grad_().train()
    saved = {"settings": settings, "out_features": recipe["width"], "drivers": recipe["drivers"]}
    return saved | given | {"body": body, "start": Fit.from_state(recipe["fit"])}


def _as_rows(batch: Any) -> Rows:
    if isinstance(batch, Rows):
        return batch
    if not (isinstance(batch, list | tuple) and len(batch) == 2):
        raise InputError("A batch must be rows of a LawData, or a pair of features and values.")
    features, seen = batch
    if not isinstance(seen, Observations):
        seen = Observations.of(seen.double().reshape(len(features)))
    return Rows(features, seen)


def _is_first_process() -> bool:
    """As the launcher's environment has it, before there is a Trainer to ask."""
    return not getattr(rank_zero_only, "rank", 0) and os.environ.get("NODE_RANK", "0") == "0"
