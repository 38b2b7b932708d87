"""What users of Lightning expect of a module and its data."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning.pytorch.tuner import Tuner
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import microreserve as mr
from microreserve.distributions import Observations, loss
from microreserve.nn import LawData, LawModule

pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore::microreserve.MicroreserveWarning", "error::RuntimeWarning"
)


def trainer(**options):
    plain = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu", "max_epochs": 2}
    return lightning.Trainer(enable_progress_bar=False, **plain | options)


def regression(book, **settings):
    frame = book.frame.assign(
        amount=book.seen.value.lower.numpy(), weight=1.0 + book.frame.index % 3
    )
    model = mr.Regression("lognormal", ["line", "age"], network=mr.Network(**settings))
    return model.prepare(frame, "amount", weight="weight")


@pytest.fixture(scope="module")
def pickled(book):
    return pickle.dumps(regression(book))


@pytest.fixture
def prepared(pickled):
    return pickle.loads(pickled)


def held_out_loss(module, data):
    with torch.no_grad():
        return float(loss(module(data.validation.features), data.validation.seen))


@pytest.mark.parametrize(
    "options",
    [
        {"check_val_every_n_epoch": 2, "max_epochs": 3},
        {"limit_val_batches": 0},
        {"barebones": True},
        {"val_check_interval": 2},
        {"accumulate_grad_batches": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_ordinary_options(prepared, options):
    before = held_out_loss(*prepared)  # it has its weights before setup
    trainer(**options).fit(*prepared)
    assert held_out_loss(*prepared) < before - 0.05


def test_test_and_predict_with_the_data_or_a_plain_loader(prepared):
    module, data = prepared
    trainer().fit(module, data)
    means = module(data.rows.features).mean.detach()
    for rows in (data, data.val_dataloader(), DataLoader(data.validation, batch_size=150)):
        (found,) = trainer().test(module, rows, verbose=False)
        assert found["test_loss"] == pytest.approx(held_out_loss(module, data), rel=1e-6)
    for rows in (data, DataLoader(data.rows, 900), DataLoader(data.rows.features, 900)):
        assert_close(torch.cat(trainer().predict(module, rows)), means)


def test_a_body_of_ones_own_on_plain_tensors(tmp_path):
    x, y = torch.rand(50, 2), torch.rand(50)
    module, own = LawModule(torch.nn.Linear(2, 3), mr.families.Gamma()), trainer()
    own.fit(module, LawData(x, Observations.of(y.double())))
    own.save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(mr.InputError, match="body="):
        LawModule.load_from_checkpoint(tmp_path / "own.ckpt")
    again = LawModule.load_from_checkpoint(tmp_path / "own.ckpt", body=torch.nn.Linear(2, 3))
    pairs = DataLoader(TensorDataset(x, y), 20)
    (found,) = trainer().test(again, pairs, verbose=False)
    assert found["test_loss"] == pytest.approx(-module(x).log_prob(y).mean().item(), abs=1e-6)
    assert_close(torch.cat(trainer().predict(again, pairs)), module(x).mean)


def test_the_learning_rate_finder(prepared, tmp_path):
    module, data = prepared
    before, own = held_out_loss(module, data), trainer(default_root_dir=tmp_path, max_epochs=5)
    found = Tuner(own).lr_find(module, datamodule=data, min_lr=1e-4, max_lr=100, num_training=30)
    assert module.learning_rate == found.suggestion() and held_out_loss(module, data) == before
    own.fit(module, data)
    assert own.optimizers[0].defaults["lr"] == found.suggestion()
    assert held_out_loss(module, data) < before


@pytest.mark.parametrize("own", [False, True])
def test_an_averaged_checkpoint_holds_its_weights_once(book, tmp_path, own):
    def body():
        return torch.nn.Sequential(torch.nn.LazyLinear(4), torch.nn.Tanh()) if own else None

    (module, data), last = regression(book, body=body()), ModelCheckpoint(tmp_path)
    trainer(callbacks=[WeightAveraging(), last], enable_checkpointing=True).fit(module, data)
    path, means = last.best_model_path, module(data.rows.features).mean.detach()

    def loaded():
        return mr.load(path, bodies={"regression": body()}).predict(book.frame)["mean"]

    assert np.allclose(loaded(), means, rtol=1e-12)
    again = LawModule.load_from_checkpoint(path, body=body())
    assert_close(again(data.rows.features).mean, means)
    assert all(each.requires_grad for each in again.parameters())
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["state_dict"]["network.head.bias"] += 1
    torch.save(checkpoint, path)
    assert np.allclose(loaded(), means * np.e)


def test_a_reserves_module_has_the_same_habits(tmp_path):
    book = mr.simulate("growth", claims=400, years=2)
    claims = book.claims[book.claims["report_date"] <= book.valuation]
    model, last = mr.ReserveModel(["channel"], severity=None), ModelCheckpoint(tmp_path)
    module, data = pickle.loads(pickle.dumps(model.prepare(claims)))
    before, own = held_out_loss(module, data), {"callbacks": [WeightAveraging(), last]}
    trainer(enable_checkpointing=True, check_val_every_n_epoch=2, **own).fit(module, data)
    (found,) = trainer().test(module, data, verbose=False)
    assert found["test_loss"] == pytest.approx(held_out_loss(module, data), rel=1e-6) != before
    assert torch.cat(trainer().predict(module, data)).shape == (len(data.rows),)
    for again in (
        mr.load(last.best_model_path).parts_["delay"],
        LawModule.load_from_checkpoint(last.best_model_path),
    ):
        assert held_out_loss(again, data) == pytest.approx(held_out_loss(module, data), rel=1e-12)


def test_a_later_process_makes_no_fit_until_it_finds_itself_alone(book, monkeypatch):
    fits, fit = [], mr.families.LogNormal.fit_linear
    counted = lambda *given: fits.append(1) or fit(*given)  # noqa: E731
    monkeypatch.setattr(mr.families.LogNormal, "fit_linear", counted)
    monkeypatch.setenv("NODE_RANK", "1")
    module, data = regression(book)
    monkeypatch.delenv("NODE_RANK")
    assert not fits
    trainer(callbacks=[WeightAveraging()]).fit(module, data)
    assert fits == [1] and held_out_loss(module, data) < book.fit.loss


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_processes_that_lightning_starts_hand_back_their_weights(tmp_path):
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_PORT": "0"}
    script = Path(__file__).with_name("started_processes.py")
    subprocess.run([sys.executable, script, tmp_path], env=loopback, check=True, timeout=600)
    gains = torch.load(tmp_path / "gains.pt")
    assert list(gains) == ["fork", "family", "spawn"] and min(gains.values()) > 0.1
    assert gains["fork"] == pytest.approx(gains["spawn"])
