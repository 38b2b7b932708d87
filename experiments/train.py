"""Train a network under your own Trainer, then load it and predict. Copy and edit this.

    python experiments/train.py                                  # the delay of simulated claims
    python experiments/train.py claims.csv --feature line --part severity --accelerator gpu
    python experiments/train.py claims.csv --feature line --config configs/paper_network.yaml
    python experiments/train.py --config results/regress/config.yaml      # any regression

To go on with a run that was interrupted, give the same command with --resume.
"""

import argparse
from pathlib import Path

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

import microreserve as mr
from microreserve.cli.commands import command, configure
from microreserve.cli.settings import merged, read_settings

NETWORK = {"hidden": [32, 16], "precision": "float32"}  # unless there is a config

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("claims", nargs="?", help="a file (default: the config's, or simulated claims)")
parser.add_argument("--config", type=Path, help="one of `reserve` or `regress`; options win")
parser.add_argument("--part", choices=["delay", "severity", "regression"], help="default: delay")
parser.add_argument("--target", help="the column to model, for a regression")
parser.add_argument("--feature", action="append", help="a column to use; repeatable")
parser.add_argument("--valuation", help="the valuation date (default: the last report)")
parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "train")
parser.add_argument("--accelerator", default="cpu", choices=["cpu", "gpu"])
parser.add_argument("--devices", type=int, default=1, help="on each node; several train by DDP")
parser.add_argument("--nodes", type=int, default=1)
parser.add_argument("--precision", default="32-true", choices=["64-true", "32-true", "bf16-mixed"])
parser.add_argument("--epochs", type=int, help="default: the network's")
parser.add_argument("--seed", type=int)
parser.add_argument("--resume", action="store_true", help="go on from last.ckpt in --out")
parser.add_argument("--quick", action="store_true", help="few claims and two epochs")


def configured(options):
    """The part to train, and the settings of the command that fits such a model."""
    stored = read_settings(options.config) if options.config else {}
    regression = options.part == "regression" or options.target or "target" in stored
    part = options.part or ("regression" if regression else "delay")
    name, file = ("regress", "table") if regression else ("reserve", "claims")
    if options.config:
        stored = command(name).Config.normalised(stored, options.config.parent)
    elif part == "delay":  # leave out `counts_only` to have the cost too
        stored = {"network": NETWORK, "counts_only": True}
    else:
        stored = {"network" if regression else "severity_network": NETWORK}
    given = {file: options.claims, "features": options.feature}
    given |= {key: getattr(options, key) for key in ("target", "valuation", "seed")}
    settings = merged(stored, {key: value for key, value in given.items() if value is not None})
    if not settings.get(file):
        size, years = (1500, 3) if options.quick else (20_000, 10)
        book = mr.simulate("growth", claims=size, years=years, seed=settings.get("seed", 0))
        options.out.mkdir(parents=True, exist_ok=True)
        path = options.out / f"simulated-{rank_zero_only.rank}.csv"
        book.claims[book.claims["report_date"] <= book.valuation].to_csv(path, index=False)
        known = {"features": book.features} | ({"target": "amount"} if regression else {})
        settings = known | settings | {file: path}
    return part, configure(name, settings)


def main(options):
    # `prepare` gives a LightningModule that starts from the global fit, and a DataModule.
    part, config = configured(options)
    if part == "regression":
        given = (config.read(),)
        module, data = config.model().prepare(*given, config.target, **config.observed())
    else:
        given = config.read_claims(config.claims), config.valuation, config.read_policies()
        module, data = config.model(config.features).prepare(*given, part=part)

    best = ModelCheckpoint(options.out, "best", monitor="val_loss", enable_version_counter=False)
    last = ModelCheckpoint(options.out, "last", enable_version_counter=False)
    trainer = lightning.Trainer(
        accelerator=options.accelerator,
        devices=options.devices,
        num_nodes=options.nodes,
        strategy="ddp" if options.devices * options.nodes > 1 else "auto",
        precision=options.precision,  # of the body; the likelihood is always in float64
        max_epochs=2 if options.quick else options.epochs or module.settings.epochs,
        gradient_clip_val=1.0,
        logger=CSVLogger(options.out, "logs"),
        log_every_n_steps=1,
        callbacks=[EarlyStopping("val_loss", patience=module.settings.patience), best, last],
    )
    stopped = options.out / "last.ckpt" if options.resume else None
    trainer.fit(module, datamodule=data, ckpt_path=stopped)

    if trainer.is_global_zero:
        table = mr.load(best.best_model_path).predict(*given)
        name = "predictions.csv" if part == "regression" else "reserve.csv"
        table.to_csv(options.out / name, index=False)
        print(table.to_string(index=False, float_format="{:.1f}".format, max_rows=40))
        print(f"The best checkpoint is {best.best_model_path}")


if __name__ == "__main__":
    main(parser.parse_args())
