"""Train the delay network under your own Trainer, then load it and predict. Copy and edit this.

    python experiments/train.py                                  # simulated claims, on the CPU
    python experiments/train.py claims.csv --feature line --accelerator gpu --devices 4

To go on with a run that was interrupted, give the same command with --resume.
"""

import argparse
from pathlib import Path

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import microreserve as mr

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("claims", nargs="?", help="a file of claims (default: simulated ones)")
parser.add_argument("--feature", action="append", default=[], help="a column to use; repeatable")
parser.add_argument("--valuation", help="the valuation date (default: the last report)")
parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "train")
parser.add_argument("--accelerator", default="cpu", choices=["cpu", "gpu"])
parser.add_argument("--devices", type=int, default=1, help="on each node; several train by DDP")
parser.add_argument("--nodes", type=int, default=1)
parser.add_argument(
    "--precision",
    default="32-true",
    choices=["64-true", "32-true", "bf16-mixed"],
    help="of the body; the likelihood is always in float64",
)
parser.add_argument("--epochs", type=int, default=100)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--resume", action="store_true", help="go on from last.ckpt in --out")
parser.add_argument("--quick", action="store_true", help="few claims and two epochs")


def main(options):
    claims, features, valuation = options.claims, options.feature, options.valuation
    if claims is None:
        size, years = (1500, 3) if options.quick else (20_000, 10)
        portfolio = mr.simulate("growth", claims=size, years=years, seed=options.seed)
        claims = portfolio.claims[portfolio.claims["report_date"] <= portfolio.valuation]
        features = features or portfolio.features
    claims = mr.read_claims(claims)

    # A LightningModule that starts from the global fit, and a DataModule. Counts only: leave out
    # `severity=None` to have the cost too.
    network = mr.Network(hidden=(32, 16), precision="float32", warm_start="zero")
    model = mr.ReserveModel(features, network=network, severity=None, seed=options.seed)
    module, data = model.prepare(claims, valuation=valuation)

    best = ModelCheckpoint(options.out, "best", monitor="val_loss", enable_version_counter=False)
    last = ModelCheckpoint(options.out, "last", enable_version_counter=False)
    trainer = lightning.Trainer(
        accelerator=options.accelerator,
        devices=options.devices,
        num_nodes=options.nodes,
        strategy="ddp" if options.devices * options.nodes > 1 else "auto",
        precision=options.precision,
        max_epochs=2 if options.quick else options.epochs,
        gradient_clip_val=1.0,
        logger=CSVLogger(options.out, "logs"),
        log_every_n_steps=1,
        callbacks=[EarlyStopping("val_loss", patience=network.patience), best, last],
    )
    stopped = options.out / "last.ckpt" if options.resume else None
    trainer.fit(module, datamodule=data, ckpt_path=stopped)

    if trainer.is_global_zero:
        reserve = mr.load(best.best_model_path).predict(claims, valuation=valuation)
        reserve.to_csv(options.out / "reserve.csv", index=False)
        print(reserve.to_string(index=False, float_format="{:.1f}".format))
        print(f"The best checkpoint is {best.best_model_path}")


if __name__ == "__main__":
    main(parser.parse_args())
