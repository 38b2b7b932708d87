"""Checkpoints and configs of format 2 open in every release. Never write those files again."""

from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import microreserve as mr
from microreserve.cli.commands import command, configure
from microreserve.loading import KINDS

FOLDER = Path(__file__).parent / "format_2"
RUNS = sorted(path.parent.name for path in FOLDER.glob("*/model.ckpt"))


def own_body():
    return torch.nn.Sequential(torch.nn.LazyLinear(3), torch.nn.Tanh())


def predicted(run):
    """What the stored model gives for the data beside it."""
    bodies = {"delay": own_body()} if run == "reserve-own-body" else None
    model = mr.load(FOLDER / run / "model.ckpt", bodies=bodies)
    if isinstance(model, mr.Regression):
        return model.predict(pd.read_csv(FOLDER / "claims.csv", nrows=5), [0.9])
    if not isinstance(model, mr.ReserveModel):
        return model.predict()
    given = {"policies": FOLDER / "policies.csv.gz"} if "frequency" in model.parts_ else {}
    if "settlement" in model.parts_:
        given["transactions"] = FOLDER / "transactions.csv.gz"
    return model.forecast(FOLDER / "claims.csv", paths=1000, **given).table()


def test_every_kind_is_kept():
    assert set(KINDS) <= set(RUNS)


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
@pytest.mark.parametrize("run", RUNS)
def test_a_checkpoint_predicts_as_it_did(run):
    found, kept = predicted(run), pd.read_csv(FOLDER / run / "predictions.csv")
    if run.startswith(("reserve", "bayesian-gb2")):  # ranges are drawn, and their draws may change
        kept = kept.filter(regex="(reported|count|amount|reserve)$")
    kept, rtol = kept.select_dtypes("number"), 0.05 if "gb2" in run or "reserve" in run else 1e-9
    pd.testing.assert_frame_equal(found[list(kept)], kept, check_dtype=False, rtol=rtol)


@pytest.mark.parametrize("run", [run for run in RUNS if (FOLDER / run / "config.yaml").exists()])
def test_a_config_is_read_whole(run, monkeypatch):
    monkeypatch.chdir(FOLDER / run)
    kept = yaml.safe_load(Path("config.yaml").read_text())
    config = configure(kept["command"], command(kept["command"]).Config.normalised(kept))
    config.check()
    found = config.model_dump(mode="json")
    assert all(found[key] == kept[key] for key in kept.keys() - {"format", "command"})
