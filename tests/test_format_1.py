"""Checkpoints and configs of format 1 open in every release. Never write those files again."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

import microreserve as mr
from microreserve.cli.commands import command, configure
from microreserve.loading import KINDS

FOLDER = Path(__file__).parent / "format_1"
RUNS = sorted(path.parent.name for path in FOLDER.glob("*/model.ckpt"))
SIMULATED = ("bayesian-gb2", "bayesian-gb2-anova")  # their draws may change


def test_every_kind_is_kept():
    assert set(KINDS) - set(RUNS) == {"bornhuetter-ferguson", "cape-cod"}  # which came later


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
@pytest.mark.parametrize("run", RUNS)
def test_a_checkpoint_predicts_as_it_did(run):
    model = mr.load(FOLDER / run / "model.ckpt")
    if isinstance(model, mr.ReserveModel):
        found = model.predict(FOLDER / "claims.csv", policies=FOLDER / "policies.csv.gz")
    elif isinstance(model, mr.Regression):
        found = model.predict(pd.read_csv(FOLDER / "claims.csv", nrows=5), [0.9])
    else:
        found = model.predict()
    kept = pd.read_csv(FOLDER / run / "predictions.csv").select_dtypes("number")
    if run == "reserve":  # its method was corrected since, so it may move within its old range
        for key in ("ibnr_count", "ibnr_amount"):
            assert found[key].between(kept[f"{key}_low"], kept[f"{key}_high"]).all()
        kept = kept.filter(regex="^(reported|chain_ladder)")
    elif run in SIMULATED:
        kept = kept.filter(regex="(reported|count|amount|reserve)$")
    rtol = 0.05 if run in SIMULATED else 1e-9
    pd.testing.assert_frame_equal(found[list(kept)], kept, check_dtype=False, rtol=rtol)


@pytest.mark.parametrize("run", RUNS)
def test_a_config_is_read_whole(run, monkeypatch):
    monkeypatch.chdir(FOLDER / run)
    kept = yaml.safe_load(Path("config.yaml").read_text())
    name = kept["command"]
    config = configure(name, command(name).Config.normalised(kept))
    config.check()
    found = config.model_dump(mode="json")
    assert all(found[key] == kept[key] for key in kept.keys() - {"format", "command"})
