"""A user's training script, which test_module.py runs in one process and in two."""

import os
import sys
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from microreserve.distributions import Observations
from microreserve.families import get_family
from microreserve.nn import LawData, LawModule, Network


class Record(lightning.Callback):
    def __init__(self):
        self.gradients, self.rows = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.rows.append(batch.seen.value.lower)

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients.append(torch.cat([each.grad.flatten() for each in module.parameters()]))


def run(folder, processes):
    torch.manual_seed(0)
    x = torch.randn(400, 2, dtype=torch.float64)
    y = (x[:, 0] + torch.randn(400)).exp()
    seen = Observations.of(y, window_upper=y.max() * 2, weight=torch.rand(400).double())
    fits, record = [], Record()

    def global_fit():
        fits.append(os.getpid())
        return get_family("gamma").fit_global(seen)

    body = torch.nn.Linear(2, 3, dtype=torch.float64)
    module = LawModule(body, global_fit, Network(warm_start="glorot"), out_features=3)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=processes,
        strategy="ddp" if processes > 1 else "auto",
        max_epochs=3,
        logger=CSVLogger(folder, "log"),
        callbacks=[record, ModelCheckpoint(folder / "checkpoints", monitor="val_loss")],
        enable_progress_bar=False,
    )
    writes, save = [], trainer.strategy.checkpoint_io.save_checkpoint
    trainer.strategy.checkpoint_io.save_checkpoint = lambda *a, **k: writes.append(save(*a, **k))
    trainer.fit(module, datamodule=LawData(x, seen, batch_size=80 // processes))
    found = {"fits": len(fits), "writes": len(writes), **trainer.callback_metrics, **vars(record)}
    found = {key: value for key, value in found.items() if not callable(value)}
    torch.save(found, folder / f"rank{trainer.global_rank}.pt")
    trainer.strategy.barrier()


if __name__ == "__main__":
    # The two meet through a file, since torch's own meeting point listens on every interface.
    folder, rank = Path(sys.argv[1]), int(os.environ["LOCAL_RANK"])
    meeting = folder.with_suffix(".store").as_uri()
    torch.distributed.init_process_group("gloo", meeting, rank=rank, world_size=2)
    run(folder, 2)
    torch.distributed.destroy_process_group()
