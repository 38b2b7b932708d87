"""A user's script under `ddp_fork` and `ddp_spawn`, which test_habits.py runs."""

import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.strategies import DDPStrategy

import microreserve as mr
from microreserve.distributions import loss
from microreserve.nn import EmbeddingMLP, LawModule


class ThroughAFile(DDPStrategy):
    """Its processes meet in a file, since torch's own meeting point listens on every interface."""

    def setup_distributed(self):
        self.set_world_ranks()
        place = {"rank": self.global_rank, "world_size": self.world_size}
        torch.distributed.init_process_group("gloo", self.meeting.as_uri(), **place)


def trained(module, data, method, folder):
    strategy = ThroughAFile(start_method=method)
    strategy.meeting = folder.with_suffix(".store")
    options = {"logger": False, "enable_progress_bar": False, "default_root_dir": folder}
    trainer = lightning.Trainer(
        accelerator="cpu", devices=2, strategy=strategy, max_epochs=4, **options
    )
    trainer.fit(module, data)
    with torch.no_grad():
        gain = module.network.head.fit.loss - loss(module(data.rows.features), data.rows.seen)
    return float(gain), trainer.checkpoint_callback.best_model_path


if __name__ == "__main__":
    folder, random = Path(sys.argv[1]), np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=400)})
    frame["y"] = random.lognormal(frame["x"], 0.5)
    model, gains = mr.Regression("lognormal", ["x"], network=mr.Network(batch_size=40)), {}
    for name in ("fork", "family", "spawn"):
        module, data = model.prepare(frame, "y")
        if name == "family":
            module = LawModule(EmbeddingMLP(1, []), mr.families.LogNormal())
        gains[name], path = trained(module, data, name.replace("family", "fork"), folder / name)
        if name != "family":
            means = module(data.rows.features).mean.detach()
            assert np.allclose(mr.load(path).predict(frame)["mean"], means)
    torch.save(gains, folder / "gains.pt")
