import copy
import os
import runpy
import subprocess
import sys
from pathlib import Path

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

from microreserve.errors import InputError
from microreserve.loading import load
from microreserve.nn import EmbeddingMLP, LawData, LawModule, Network
from microreserve.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
SCRIPT = Path(__file__).with_name("two_processes.py")


def prepare(book, start=None, **settings):
    torch.manual_seed(0)
    body = EmbeddingMLP(book.encoder.width, book.encoder.levels, Network(**settings))
    return LawModule(body, start or book.fit), LawData(book.features, book.seen)


def trainer(**options):
    plain = {"logger": False, "enable_checkpointing": "callbacks" in options, "accelerator": "cpu"}
    return lightning.Trainer(enable_progress_bar=False, **plain | options)


def test_the_split_is_whole_and_every_training_row_is_served_once(book):
    data = LawData(book.features, book.seen, validation=0.25, batch_size=400)
    served = [[batch.seen.value.lower for batch in data.train_dataloader()]]
    served.append([batch.seen.value.lower for batch in data.val_dataloader()])
    assert [[len(batch) for batch in part] for part in served] == [[500, 500, 500], [500]]
    assert torch.equal(torch.cat(served[0] + served[1]).sort()[0], book.seen.value.lower.sort()[0])


def test_a_users_own_trainer_logger_and_callbacks(book, tmp_path):
    module, data = prepare(book, book.fit.family)
    best, log = ModelCheckpoint(tmp_path, monitor="val_loss"), CSVLogger(tmp_path)
    own = trainer(max_epochs=4, logger=log, callbacks=[best, EarlyStopping("val_loss")])
    own.fit(module, datamodule=data)
    assert module.network.head.fit.log_likelihood == book.fit.log_likelihood
    losses = pd.read_csv(Path(log.log_dir) / "metrics.csv").groupby("epoch").first()
    assert len(losses) == 4 and losses["train_loss"].iloc[-1] < book.fit.loss - 0.3
    assert "state_dict" in torch.load(best.best_model_path, weights_only=True)
    (again,) = own.validate(module, data, ckpt_path="best", verbose=False)
    assert again["val_loss"] == pytest.approx(losses["val_loss"].min())


def test_a_resumed_run_ends_exactly_where_an_unbroken_one_does(book, tmp_path):
    whole, data = prepare(book)
    trainer(max_epochs=4).fit(whole, datamodule=data)
    first, data = prepare(book)
    trainer(max_epochs=2, callbacks=[ModelCheckpoint(tmp_path, "last")]).fit(first, data)
    resumed, data = prepare(book, book.fit.family)
    trainer(max_epochs=4).fit(resumed, data, ckpt_path=tmp_path / "last.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("precision", ["64-true", "32-true", "bf16-mixed"])
def test_the_likelihood_stays_in_float64_whatever_the_trainers_precision(book, precision):
    double, own = trainer(max_epochs=3), trainer(max_epochs=3, precision=precision)
    module, data = prepare(book, precision="float32")
    double.fit(copy.deepcopy(module).double(), data)
    own.fit(module, data)
    assert module(book.features).mean.dtype == torch.float64
    assert_close(own.callback_metrics, double.callback_metrics, rtol=0, atol=2e-3)


def test_a_trainer_that_would_spoil_the_loss_is_refused(book):
    module, data = prepare(book)
    with pytest.raises(InputError, match="bf16-mixed"):
        trainer(precision="bf16-true").fit(module, data)
    with pytest.raises(InputError, match="LawData"):
        trainer().fit(module, data.train_dataloader())


@pytest.mark.parametrize(("default", "used"), [("meta", "cpu"), ("cpu", "meta")])
def test_a_step_leaves_no_stray_tensor_and_reads_no_value(book, default, used):
    # Meta tensors have no values: a stray one spoils the loss, and reading one fails.
    module, data = prepare(book, warm_start="glorot")
    trainer(max_epochs=0).fit(module, data)
    module.to(used).log = lambda *arguments, **options: None
    with torch.device(default):
        batch = module.transfer_batch_to_device(data.training[[3, 5]], torch.device(used), 0)
        module.training_step(batch, 0).backward()
    assert {each.grad.device.type for each in module.parameters()} == {used}


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_train_as_one_with_one_global_fit_and_one_writer(tmp_path):
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_PORT": "0"}
    command = [sys.executable, SCRIPT, tmp_path / "two"]
    started = [subprocess.Popen(command, env=loopback | {"LOCAL_RANK": rank}) for rank in "01"]
    try:
        assert [process.wait(300) for process in started] == [0, 0]
    finally:
        for process in started:
            process.kill()
    runpy.run_path(SCRIPT)["run"](tmp_path / "one", 1)
    alone, *ranks = map(torch.load, sorted(tmp_path.glob("*/rank*.pt")))

    assert len(alone["gradients"]) == 12 and len(ranks) == 2
    for rank in ranks:
        assert_close(rank["gradients"], alone["gradients"], rtol=1e-10, atol=1e-12)
        assert_close(rank["val_loss"], alone["val_loss"])
    shares = torch.cat([rank["rows"][-1] for rank in ranks])
    assert torch.equal(shares.sort()[0], alone["rows"][-1].sort()[0])
    assert [(rank["fits"], rank["writes"]) for rank in ranks] == [(1, alone["writes"]), (0, 0)]
    files = [
        sorted(path.relative_to(folder) for path in folder.glob("*/**/*"))
        for folder in (tmp_path / "one", tmp_path / "two")
    ]
    assert files[0] == files[1] != []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_users_trainer_on_a_gpu_agrees_with_the_cpu(book):
    modules = {}
    for accelerator in ("cpu", "cuda"):
        modules[accelerator], data = prepare(book)
        trainer(max_epochs=2, accelerator=accelerator, devices=1).fit(modules[accelerator], data)
    assert_close(modules["cuda"].state_dict(), modules["cpu"].state_dict(), rtol=1e-5, atol=1e-7)


def test_the_training_script_resumes_to_the_same_reserve(tmp_path):
    script = runpy.run_path(Path(__file__).parents[2] / "experiments" / "train.py")
    claims = simulate("growth", claims=600, years=2).claims
    claims[claims["report_date"] < "2025-01-01"].to_csv(tmp_path / "claims.csv", index=False)
    given = [tmp_path / "claims.csv", "--feature", "channel"]
    for out, *rest in [("whole", 2), ("broken", 1), ("broken", 2, "--resume")]:
        arguments = map(str, [*given, "--out", tmp_path / out, "--epochs", *rest])
        script["main"](script["parser"].parse_args(arguments))
    resumed = pd.read_csv(tmp_path / "broken" / "logs" / "version_1" / "metrics.csv")
    assert set(resumed["epoch"]) == {1}
    whole, broken = (pd.read_csv(tmp_path / out / "reserve.csv") for out in ("whole", "broken"))
    pd.testing.assert_frame_equal(whole, broken, check_exact=True)


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
@pytest.mark.parametrize(
    ("part", "config"),
    [
        ("severity", "claims: claims.csv\nseverity_network.hidden: 3\nseverity.components: 2"),
        (None, "table: claims.csv\ntarget: amount\nfamily: lognormal\nhidden: [3]"),
    ],
    ids=["severity", "regression"],
)
def test_the_training_script_takes_a_config_and_trains_any_part(tmp_path, part, config):
    script = runpy.run_path(Path(__file__).parents[2] / "experiments" / "train.py")
    claims = simulate("growth", claims=400, years=2).claims
    claims[claims["report_date"] < "2025-01-01"].to_csv(tmp_path / "claims.csv", index=False)
    (tmp_path / "config.yaml").write_text(config)
    given = ["--config", tmp_path / "config.yaml", "--feature", "channel", "--out", tmp_path]
    arguments = [*given, "--epochs", 1, *(["--part", part] if part else [])]
    script["main"](script["parser"].parse_args(map(str, arguments)))
    model = load(tmp_path / "best.ckpt")
    law = model.parts_[part] if part else model.law_
    trained = torch.load(tmp_path / "best.ckpt")["state_dict"]["network.head.weight"]
    assert trained.shape[1] == 3 and trained.any() and torch.equal(law.body.head.weight, trained)
