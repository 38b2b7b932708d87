import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import torch

import microreserve as mr
from microreserve.loading import KINDS
from microreserve.nn.checkpoint import payload, read_checkpoint, write_checkpoint

WEIGHTS = torch.linspace(0, 1, 50, dtype=torch.float64)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.ckpt"
    write_checkpoint(path, "mack", {"weights": WEIGHTS, "plain": [None, (1, "a"), np.float64(2)]})
    return path


def test_round_trip(path):
    kind, state = read_checkpoint(path)
    assert (kind, state["plain"]) == ("mack", [None, (1, "a"), 2.0])
    torch.testing.assert_close(state["weights"], WEIGHTS, rtol=0, atol=0)
    assert torch.load(path, weights_only=True)["microreserve"]["format"] == 2


def test_a_trainer_checkpoint_may_carry_the_payload(path):
    torch.save({"epoch": 3, **payload("reserve", {"a": 1})}, path)
    assert read_checkpoint(path) == ("reserve", {"a": 1})


def test_what_would_not_load_is_not_written(path):
    before = path.read_bytes()
    with pytest.raises(TypeError, match=r"state\.a\[0\] is a ndarray"):
        write_checkpoint(path, "mack", {"a": [np.zeros(2)]})
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"state_dict": {}}, "not a microreserve checkpoint"),
        (WEIGHTS, "not a microreserve checkpoint"),
        ({"microreserve": {"format": 3}}, "newer microreserve"),
        ({"microreserve": {"format": 1, "kind": "mack"}}, "damaged"),
        (payload("mack", {}), "damaged"),
        (payload("os.system", {}), "does not know"),
    ],
)
def test_foreign_and_newer_files(path, content, message):
    torch.save(content, path)
    with pytest.raises(mr.InputError, match=message):
        mr.load(path)


@pytest.mark.parametrize("save", [torch.save, lambda x, path: path.write_bytes(pickle.dumps(x))])
def test_no_code_is_run(path, save):
    marker = path.with_name("ran")

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    save({"microreserve": Touch()}, path)
    with pytest.raises(mr.InputError, match="not a microreserve checkpoint"):
        mr.load(path)
    assert not marker.exists()


def test_a_cut_off_file(path):
    whole = path.read_bytes()
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(mr.InputError, match="cut off"):
            read_checkpoint(path)


def test_a_changed_bit_never_changes_the_model(path):
    whole, rng = path.read_bytes(), random.Random(0)
    for at in range(len(whole)):
        changed = bytearray(whole)
        changed[at] ^= 1 << rng.randrange(8)
        path.write_bytes(changed)
        try:
            kind, state = read_checkpoint(path)
        except mr.InputError:
            continue
        assert (kind, state["plain"]) == ("mack", [None, (1, "a"), 2.0])
        assert torch.equal(state["weights"], WEIGHTS)


def test_an_oversized_file(path):
    write_checkpoint(path, "mack", {"weights": torch.zeros(300_000)})
    with mr.Limits(file_mb=1), pytest.raises(mr.InputError, match="file_mb=N"):
        mr.load(path)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_names_its_class(kind):
    assert getattr(mr, KINDS[kind]).kind == kind
