import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from microreserve.data.features import Encoder
from microreserve.distributions import Observations, loss
from microreserve.errors import InputError
from microreserve.families import TGLRMoE
from microreserve.nn import ConditionalLaw, LawData, LawModule, Network, training
from microreserve.nn.checkpoint import read_checkpoint, write_checkpoint
from microreserve.nn.design import Design, ExtendedEncoder
from microreserve.nn.training import _gain

BRIEF = {"epochs": 2, "fallback": False}


def own(activation=nn.Tanh, width=8):
    return nn.Sequential(nn.LazyLinear(width), nn.LazyBatchNorm1d(), activation(), nn.Dropout(0.1))


def curve(bend, rows=1500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, rows), "line": rng.choice(["a", "b"], rows)})
    logs = frame["x"] + bend * frame["x"] ** 2 + (frame["line"] == "b")
    return frame, Observations.of(np.exp(rng.normal(logs, 0.5)))


def fitted(bend=0, features=("x", "line"), **options):
    return ConditionalLaw.fit("lognormal", *curve(bend), features, **options)


def reloaded(law, tmp_path, body=None):
    write_checkpoint(tmp_path / "law.ckpt", "law", law.state())
    return ConditionalLaw.from_state(read_checkpoint(tmp_path / "law.ckpt")[1], body, "delay")


@pytest.mark.parametrize(
    ("bend", "linear", "body"), [(0, True, "linear"), (1, True, "network"), (0, False, "network")]
)
def test_a_network_must_beat_the_linear_law_and_not_just_a_constant(bend, linear, body):
    law = fitted(bend, network=Network(), linear=linear)
    assert law.body_name == body and (law.gain > law.gain_error) == (body == "network")
    assert any("did not beat the linear" in note for note in law.notes) == (body == "linear")
    lowest = law.history["val_loss"].min()
    assert law.validation_loss == pytest.approx(lowest + law.gain * (body == "linear"), rel=1e-6)
    assert law.converged
    assert law.global_fit.log_likelihood == pytest.approx(fitted(bend, []).estimate.log_likelihood)


def test_coefficients_are_those_of_least_squares():
    frame, seen = curve(0)
    table = fitted(features=["x"]).coefficients(frame, seen)
    slopes, covariance = np.polyfit(frame["x"], seen.value.lower.log(), 1, cov=True)
    row = table[table["term"] == "x"].iloc[0]
    assert row["estimate"] == pytest.approx(slopes[0], abs=1e-4)  # of an error of 0.016
    assert row["std_error"] == pytest.approx(covariance[0, 0] ** 0.5, rel=2e-3)


def test_a_criterion_drops_features_that_do_nothing():
    frame, seen = curve(0)
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    laws = [ConditionalLaw.fit("gamma", frame, seen, x, criterion="bic") for x in ("noise", "x")]
    assert [law.body_name for law in laws] == ["constant", "linear"]


@pytest.mark.parametrize(
    "options",
    [
        {"features": []},
        {"features": {"features": ["x"], "dispersion": ["line"]}},
        {"network": Network(**BRIEF)},
        {"network": Network(body=own(), **BRIEF)},
    ],
    ids=["constant", "linear", "mlp", "own"],
)
def test_every_body_is_differentiable_and_comes_back_unchanged(options, tmp_path):
    (frame, seen), law = curve(0), fitted(**options)
    again = reloaded(law, tmp_path, own())
    assert (again.notes, again.gain, again.body_name) == (law.notes, law.gain, law.body_name)
    for each in (law, again):
        inputs = each.encode(frame)[torch.arange(100)].to("cpu")
        assert torch.equal(each(inputs).mean, law(frame[:100]).mean)
        loss(each(inputs), seen[:100]).backward()
        assert all(x.grad.abs().sum() > 0 and x.dtype == torch.float64 for x in each.parameters())
        with torch.no_grad():
            assert not any(x.requires_grad for x in each.outputs(inputs).values())


def test_tuned_coefficients_are_the_ones_saved(tmp_path):
    frame, law = curve(0)[0], fitted()
    with torch.no_grad():
        next(law.parameters()).add_(1)
    assert_close(reloaded(law, tmp_path)(frame).mean, law(frame).mean)


def test_a_body_is_copied_and_must_be_given_again(tmp_path):
    body = nn.Sequential(nn.Linear(3, 8), nn.Tanh())
    before = copy.deepcopy(body.state_dict())
    law = fitted(network=Network(body=body, **BRIEF))
    assert_close(body.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(InputError, match=r'a Sequential.*bodies=\{"delay": body\}'):
        reloaded(law, tmp_path)
    with pytest.raises(InputError, match=r"not like.*size mismatch"):
        reloaded(law, tmp_path, nn.Sequential(nn.LazyLinear(5), nn.Tanh()))
    with pytest.raises(InputError, match="other outputs"):
        reloaded(law, tmp_path, nn.Sequential(nn.LazyLinear(8), nn.ReLU()))


@pytest.mark.parametrize(
    ("body", "message"),
    [(nn.Linear(7, 2), r"\[rows, 3\].*LazyLinear"), (nn.Flatten(0), r"gives \[9\]")],
)
def test_a_body_of_the_wrong_shape_is_refused(body, message):
    with pytest.raises(InputError, match=message):
        fitted(network=Network(body=body))


def test_settings_loaded_without_their_body_do_not_fit_another_network():
    settings = Network.from_state(Network(body=own()).state())
    with pytest.raises(InputError, match="loaded without it"):
        fitted(network=settings)


def test_groups_are_held_out_whole_and_count_once_in_the_error():
    seen = curve(1, 600)[1]
    claim = np.repeat(np.arange(600), 4)
    data = LawData(torch.tensor(claim), seen[claim], groups=claim)
    assert not set(data.training.features.tolist()) & set(data.validation.features.tolist())
    gains = torch.randn(600, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    once, repeated = (
        _gain(gains[each.validation.features] / len(each.validation), each)
        for each in (LawData(torch.arange(600), seen), data)
    )
    assert repeated == pytest.approx(once)


def test_a_sample_stands_in_for_many_rows():
    assert fitted(max_rows=500).estimate.weight == 500


def test_scaled_columns_are_taken_as_they_are(tmp_path):
    frame, seen = curve(0)
    design = Design.whole(ExtendedEncoder.of(Encoder.fit(frame, ["line"]), ["x"]))
    fit = fitted().family.fit_linear(seen, design.matrices(frame, "cpu"))
    law = reloaded(ConditionalLaw.of(fit, design), tmp_path)
    assert law.encode(frame)[:, -1].tolist() == frame["x"].tolist()
    assert_close(law(frame).mean, fitted()(frame).mean, rtol=1e-5, atol=0)


def test_an_epoch_of_very_many_rows_takes_a_sample(monkeypatch):
    steps, step = [], LawModule.training_step
    monkeypatch.setattr(LawModule, "training_step", lambda *x: steps.append(1) or step(*x))
    monkeypatch.setattr(training, "_EPOCH_ROWS", 300)
    law = fitted(1, network=Network(batch_size=100, epochs=10))
    assert len(steps) == 30 and law.body_name == "network"


def test_a_misspelt_driver_is_refused():
    with pytest.raises(InputError, match='Did you mean "dispersion"'):
        fitted(features={"disperson": ["x"]})


def test_a_family_whose_outputs_the_fit_settles():
    frame, seen = curve(0, 300)
    assert ConditionalLaw.fit("bdegp", frame, seen, ["x"], linear=False).family.shapes
    law = ConditionalLaw.fit(TGLRMoE(components=1), frame, seen, ["x"], network=Network())
    assert law.body_name == "constant" and "one component" in law.notes[-1]
