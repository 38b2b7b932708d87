"""Checkpoints and configs of format 1 open in every release. Never write those files again."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

import microreserve as mr
from microreserve.cli.commands import command, configure
from microreserve.loading import KINDS
from microreserve.reserving.snapshot import Snapshot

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


def test_a_reserve_s_laws_come_back_unchanged():
    """The values are those that the release of format 1 gives for three of the claims."""
    model = mr.load(FOLDER / "reserve" / "model.ckpt")
    snapshot = Snapshot.of(mr.read_claims(FOLDER / "claims.csv"), features=model.features)
    rows, severity = [0, 150, 330], model._severity
    frame = severity.period.timed(snapshot).iloc[rows]
    waiting = model.parts_["delay"](frame).log_sf(29.5).exp()
    assert waiting.tolist() == pytest.approx(
        [0.5261717565701294, 0.5185201350135545, 0.541531483450841], rel=1e-9
    )
    time = severity.period.time(snapshot, snapshot.accident[rows])
    means = severity.mean(frame, snapshot.delay[rows], time)
    assert means.tolist() == pytest.approx(
        [3420.7772002867655, 2298.3674115421886, 1920.9440913160624], rel=1e-9
    )
    assert model.frequency_["factor"].tolist() == pytest.approx(
        [1.5235530177189598, 0.7945310931156612, 0.7888964736498658], rel=1e-9
    )
