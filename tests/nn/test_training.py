import math
import os
import signal
from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from microreserve.distributions import Observations, loss
from microreserve.errors import FitError, InputError
from microreserve.families import get_family
from microreserve.nn import EmbeddingMLP, Head, LawData, LawModule, LawNetwork, Network
from microreserve.nn.training import train

BRIEF = Network(epochs=2, fallback=False)


@pytest.fixture(scope="module")
def trained(book):
    return train(*book.parts, Network())


def log_median(network, book, line, age):
    features = book.encoder.encode(pd.DataFrame({"line": [line], "age": [age]}))
    return float(network(features).icdf(torch.tensor(0.5, dtype=torch.float64)).log())


@pytest.mark.parametrize(
    ("line", "age", "truth"),
    [
        ("home", 45, 0.0),
        ("motor", 54, 1.3),
        (None, 45, -1.0),
        ("home", math.nan, 0.8),
        ("rare 7", 45, 2.0),
        ("never seen", 45, 2.0),  # goes with the rare levels
    ],
)
def test_ordinary_missing_rare_and_unseen_values_are_learnt(trained, book, line, age, truth):
    assert log_median(trained.network, book, line, age) == pytest.approx(truth, abs=0.2)


def test_training_stops_early_at_its_best_epoch(trained, book):
    losses = [epoch["val_loss"] for epoch in trained.history]
    held = LawData(book.features, book.seen).validation
    assert losses.index(min(losses)) < len(losses) - 1 < 100
    assert loss(trained.network(held.features), held.seen) == pytest.approx(min(losses), rel=1e-6)
    constant = book.fit.family.distribution(book.fit.outputs)
    assert trained.gain == pytest.approx(loss(constant, held.seen).item() - min(losses), rel=1e-5)


def test_a_network_with_nothing_to_learn_gives_way_to_the_global_fit(book):
    unrelated = book.features[torch.randperm(2000, generator=torch.Generator().manual_seed(0))]
    result = train(book.fit, unrelated, book.encoder.levels, book.seen, Network())
    assert result.network is None and result.gain < result.gain_error


def test_a_float32_body_trains_as_well_under_a_float64_likelihood(trained, book):
    single = train(*book.parts, Network(precision="float32"))
    assert {each.dtype for each in single.network.body.parameters()} == {torch.float32}
    assert loss(single.network(book.features), book.seen).dtype == torch.float64
    assert single.gain == pytest.approx(trained.gain, abs=0.01)
    restored = LawNetwork.from_state(single.network.state())
    assert torch.equal(restored(book.features).mean, single.network(book.features).mean)


@pytest.mark.parametrize("weights", ["zero", "scaled-uniform", "glorot", "cold"])
def test_the_ways_to_start_the_output_layer(book, weights):
    head = Head(400, book.fit, weights)
    bias = torch.cat([book.fit.outputs[output.name] for output in head.driven])
    assert_close(head.bias, bias * (weights != "cold"))
    glorot = torch.full_like(bias, math.sqrt(6 / (400 + len(bias))))
    bound = {"zero": 0 * bias, "scaled-uniform": 0.1 * bias.abs()}.get(weights, glorot)
    assert_close(head.weight.amax(1), bound, rtol=0.03, atol=0)
    assert_close(head.weight.amin(1), -bound, rtol=0.03, atol=0)


def test_the_erlang_shapes_and_the_tail_shape_keep_their_global_values(book):
    family = get_family("bdegp", atoms=0, shapes=(1, 3), threshold=6.0, bandwidth=2.0)
    fit = family.fit_global(book.seen)
    law = train(fit, *book.parts[1:], BRIEF).network(book.features)
    assert_close(law.tail_shape.unique(), fit.outputs["tail_shape"].sigmoid())
    assert law.scale.std() > 0


def test_restarts_differ_and_the_lowest_score_is_kept(book):
    settings = replace(BRIEF, restarts=3)
    held = LawData(book.features, book.seen).validation
    result = train(*book.parts, settings)
    lowest = pd.DataFrame(result.history).groupby("restart")["val_loss"].min()
    assert lowest.nunique() == 3
    assert loss(result.network(held.features), held.seen) == pytest.approx(lowest.min())
    scores = iter([math.nan, 2.0, 1.0])
    chosen = train(*book.parts, settings, score=lambda network: next(scores)).network
    assert loss(chosen(held.features), held.seen) == pytest.approx(lowest[3])


def test_the_seed_alone_fixes_the_result_and_the_callers_stream_is_left_alone(book):
    before = torch.get_rng_state()
    first = train(*book.parts, BRIEF, seed=1).history
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(3)
    with torch.device("meta"):
        assert train(*book.parts, BRIEF, seed=1).history == first
    assert train(*book.parts, BRIEF, seed=2).history != first


def test_the_unit_of_the_weights_does_not_matter_without_a_penalty(book):
    settings = replace(BRIEF, penalty=0)
    heavy = Observations.of(book.seen.value.lower, weight=1000.0)
    gain = train(*book.parts[:3], heavy, settings).gain
    assert gain == pytest.approx(train(*book.parts, settings).gain)


def test_a_bar_is_shown_in_a_terminal_and_nothing_elsewhere(book, capfd, monkeypatch, recwarn):
    monkeypatch.setenv("SLURM_NTASKS", "4")  # which Lightning would take for four of its own
    train(*book.parts, BRIEF)
    assert capfd.readouterr() == ("", "") and not recwarn
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    train(*book.parts, BRIEF)
    shown = capfd.readouterr()
    assert "Training the network" in shown.err and not shown.out


def test_ctrl_c_comes_through_and_works_again_afterwards(book, monkeypatch):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(LawModule, "_loss", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        train(*book.parts, BRIEF)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


def test_a_run_that_breaks_down_is_a_failed_fit(book):
    with pytest.raises(FitError, match="learning rate"):
        train(*book.parts, Network(learning_rate=1e6))


@pytest.mark.parametrize(
    "bad", [{"hidden": (0,)}, {"activation": "sigmod"}, {"betas": (1, 0)}, {"validation": 1}]
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(InputError, match=f"network.{next(iter(bad))}"):
        Network(**bad)


def test_depth_width_and_activation_are_settings():
    body = EmbeddingMLP(2, [9], Network(hidden=(7, 3), activation="tanh", embedding=5))
    assert [tuple(layer.weight.shape) for layer in body.layers[::2]] == [(7, 7), (3, 7)]
    assert all(isinstance(layer, torch.nn.Tanh) for layer in body.layers[1::2])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_training_on_a_gpu_agrees_with_the_cpu(book):
    seen = book.seen.to("cuda")
    fit = book.fit.family.fit_global(seen)
    result = train(fit, book.features.to("cuda"), book.encoder.levels, seen, BRIEF)
    assert all(each.is_cuda for each in result.network.parameters())
    assert result.gain == pytest.approx(train(*book.parts, BRIEF).gain, rel=1e-6)
