"""Training as the estimators do it: early stopping, restarts, and the choice among them."""

import copy
import logging
import math
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from microreserve.data.features import Features
from microreserve.distributions import Law, Observations, log_likelihood
from microreserve.families import Fit
from microreserve.fitters.seeds import seeded
from microreserve.nn.body import EmbeddingMLP
from microreserve.nn.data import EVALUATED_ROWS, LawData
from microreserve.nn.head import LawNetwork
from microreserve.nn.module import LawModule
from microreserve.nn.settings import Network
from microreserve.progress import progress

# Of more rows than these, an epoch takes a fresh sample, and its check a fixed one. A network this
# small settles long before it has passed over millions of rows a dozen times.
_EPOCH_ROWS, _CHECKED_ROWS = 250_000, 130_000
# For an epoch to count as progress: its gain in the held-out loss, and the share that is of all the
# gain since the first epoch. The last hundredth would take half of the time.
_LEAST_GAIN, _LEAST_SHARE = 1e-4, 0.01


@dataclass(frozen=True)
class Training:
    """The chosen network, or None if it should give way to its rival, and how it went.

    `gain` is its held-out log-likelihood less the rival's, for each unit of weight.
    `loss` is the held-out loss of the one that is kept.
    `history` has the restart, epoch, training loss and validation loss of every epoch.
    """

    network: LawNetwork | None
    gain: float
    gain_error: float
    loss: float
    history: list[dict[str, float]]


class _KeepBest(lightning.Callback):
    """Stop when the validation loss stalls, and go back to the weights at its lowest."""

    def __init__(self, patience: int, advance: Callable[[str], None]) -> None:
        self.patience, self.advance, self.lowest, self.waited = patience, advance, math.inf, 0
        self.weights: dict[str, Any] = {}
        self.losses: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        losses = {
            name: float(trainer.callback_metrics[name]) for name in ("train_loss", "val_loss")
        }
        self.losses.append({"epoch": trainer.current_epoch + 1, **losses})
        least = max(_LEAST_GAIN, _LEAST_SHARE * (self.losses[0]["val_loss"] - self.lowest))
        self.waited = 0 if losses["val_loss"] < self.lowest - least else self.waited + 1
        if losses["val_loss"] < self.lowest or not self.weights:
            self.lowest, self.weights = losses["val_loss"], copy.deepcopy(module.state_dict())
        trainer.should_stop = self.waited >= self.patience
        self.advance(f"epoch {len(self.losses)}, held-out loss {self.lowest:.4f}")


def train(
    start: Fit,
    features: Features,
    levels: Sequence[int],
    seen: Observations,
    settings: Network,
    *,
    drivers: Sequence[str] = ("features",),
    groups: Any = None,
    seed: int = 0,
    score: Callable[[LawNetwork], float] | None = None,
    rival: Callable[[Tensor], Callable[[Tensor], Law]] | None = None,
) -> Training:
    """Train an `EmbeddingMLP` on the device of the data, with a progress bar in a terminal.

    Of several restarts, the one with the lowest `score` is kept; by default, validation loss.
    It must then beat the global fit on the held-out rows, or else a `rival`. That is given the
    numbers of the training rows, and returns the law of any other rows by their numbers.
    """
    device = seen.weight.device
    data = LawData.of(features, seen, settings, groups, seed)
    networks, scores, history = [], [], []
    for restart in range(settings.restarts):
        task = "Training the network" + f", start {restart + 1}" * (settings.restarts > 1)
        with seeded(int(seed) * 1000 + restart), _contained(), progress(task) as advance:
            body = EmbeddingMLP(features.numbers.shape[1], levels, settings)
            module = LawModule(body, start, settings, drivers=drivers)
            best = _KeepBest(settings.patience, advance)
            _trainer(device, settings.epochs, data, best).fit(module, datamodule=data)
        module.load_state_dict(best.weights)
        networks.append(module.network.to(device).requires_grad_(False).eval())
        scores.append(score(networks[-1]) if score and settings.restarts > 1 else best.lowest)
        history += [{"restart": restart + 1, **losses} for losses in best.losses]
    ranked = [math.inf if math.isnan(each) else each for each in scores]
    network = networks[ranked.index(min(ranked))]

    def constant(rows: Tensor) -> Law:
        return start.family.distribution(start.outputs, seen[rows].exposure)

    def trained(rows: Tensor) -> Law:
        return network(features[rows], seen[rows].exposure)

    with progress("Checking the network on held-out rows"):
        other = rival(data.trained_on.to(device)) if rival else constant
        ours, theirs = (_held_out(law, data) for law in (trained, other))
    gain, error = _gain(ours - theirs, data)
    # Early stopping keeps the luckiest epoch, so a gain within its error is no gain.
    kept = gain > error or gain == math.inf or (not settings.fallback and math.isfinite(gain))
    loss = -float((ours if kept else theirs).sum())
    return Training(network if kept else None, gain, error, loss, history)


@torch.no_grad()
def _held_out(law: Callable[[Tensor], Law], data: LawData) -> Tensor:
    """Each held-out row's part in their log-likelihood for a unit of weight."""
    seen = data.rows.seen
    parts = data.held_out.to(seen.weight.device).split(EVALUATED_ROWS)
    each = torch.cat([log_likelihood(law(rows), seen[rows]) for rows in parts])
    return each / data.validation.seen.weight.sum()


def _gain(gains: Tensor, data: LawData) -> tuple[float, float]:
    """The sum of the held-out rows' gains, and its standard error.

    The rows of a group are not independent, so the error is that of the groups' totals.
    """
    weight = data.validation.seen.weight
    surprise = gains - gains.sum() * weight / weight.sum()
    totals = data.groups[data.held_out].bincount(surprise.cpu())
    return float(gains.sum()), float(totals.norm())


def _trainer(
    device: torch.device, epochs: int, data: LawData, best: _KeepBest
) -> lightning.Trainer:
    sampled = len(data.training) > _EPOCH_ROWS
    return lightning.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        max_epochs=epochs,
        limit_train_batches=math.ceil(_EPOCH_ROWS / data.batch_size) if sampled else 1.0,
        limit_val_batches=math.ceil(_CHECKED_ROWS / EVALUATED_ROWS),
        callbacks=[best],
        plugins=[LightningEnvironment()],  # one process, also inside a SLURM or MPI job
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
    )


@contextmanager
def _contained() -> Iterator[None]:
    """Without Lightning's advice, which is meant for those who build the Trainer themselves.

    The first weights and the order of the rows are drawn on the CPU, whatever the default device.
    """
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    handler = signal.getsignal(signal.SIGINT)
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), on_cpu:
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit:  # Lightning answers Ctrl-C by ignoring the next, and leaving the program
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
    finally:
        logger.setLevel(level)
