"""The checkpoint format: tensors and plain values in one file that runs no code when loaded."""

import io
import pickle
import struct
import warnings
import zipfile
from collections.abc import Callable
from os import PathLike
from typing import Any

import torch

from microreserve.data.files.atomic import write_atomic
from microreserve.data.files.unpack import ARCHIVE_ERRORS, check_archive, read_bytes
from microreserve.errors import InputError

FORMAT = 2
KEY = "microreserve"
# In a Lightning checkpoint, this stands in place of the weights that its `state_dict` holds.
_ELSEWHERE, _PREFIX = "state_dict", "network."
_PLAIN = (type(None), bool, int, float, str)
# What torch's restricted unpickler raises on bytes that are not what they claim to be.
_LOAD_ERRORS = (*ARCHIVE_ERRORS, struct.error, LookupError, TypeError, AttributeError)


def payload(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds; a Lightning checkpoint may carry it beside its own keys."""
    return {KEY: {"format": FORMAT, "kind": kind, "state": plain(state)}}


def write_checkpoint(path: str | PathLike[str], kind: str, state: dict[str, Any]) -> None:
    """Save the state of a model of the given kind, whole or not at all."""
    buffer = io.BytesIO()
    torch.save(payload(kind, state), buffer)
    write_atomic(path, buffer.getbuffer())


def read_checkpoint(path: str | PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The kind and the state of a saved model, with its tensors on the CPU."""
    content = _unpickle(read_bytes(path), str(path))
    saved = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(saved, dict) or type(saved.get("format")) is not int or saved["format"] < 1:
        raise _foreign(str(path))
    if saved["format"] > FORMAT:
        raise InputError(
            f"{path} has checkpoint format {saved['format']}, from a newer microreserve; this one "
            f"reads up to format {FORMAT}. Upgrade microreserve."
        )
    if not isinstance(saved.get("kind"), str) or not isinstance(saved.get("state"), dict):
        raise damaged(str(path))
    assert isinstance(content, dict)
    weights = trained_weights(content)
    return saved["kind"], _swapped(saved["state"], lambda x: x == _ELSEWHERE, weights)


def trained_weights(checkpoint: dict[str, Any]) -> dict[str, torch.Tensor]:
    """Those of the network in a Lightning checkpoint."""
    weights = checkpoint.get("state_dict")
    items = weights.items() if isinstance(weights, dict) else ()
    return {k.removeprefix(_PREFIX): v for k, v in items if str(k).startswith(_PREFIX)}


def without_weights(state: Any, weights: dict[str, torch.Tensor]) -> Any:
    """A state that refers to these weights of a Lightning checkpoint, which so holds them once."""

    def same(other: Any) -> bool:
        return (
            isinstance(other, dict)
            and other.keys() == weights.keys()
            and all(torch.equal(other[name], x.cpu()) for name, x in weights.items())
        )

    return _swapped(state, same, _ELSEWHERE)


def _swapped(state: Any, chosen: Callable[[Any], bool], new: Any) -> Any:
    """With `new` in place of the chosen weights of the networks in a state."""
    if not isinstance(state, dict):
        return state
    if "drivers" in state and chosen(state.get("weights")):
        return state | {"weights": new}
    return {key: _swapped(value, chosen, new) for key, value in state.items()}


def damaged(name: str) -> InputError:
    """The error for a checkpoint that is not whole."""
    return InputError(f"{name} is cut off or damaged. Copy it again, or fit the model again.")


def _foreign(name: str) -> InputError:
    return InputError(f"{name} is not a microreserve checkpoint. Name the model.ckpt of a run.")


def _unpickle(data: bytes, name: str) -> object:
    if not b"PK\x03\x04".startswith(data[:4]):
        raise _foreign(name)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_archive(archive, name)
            members = {member.partition("/")[2] for member in archive.namelist()}
            # torch does not look at the checksums, so a flipped bit would load as a new weight.
            if archive.testzip() is not None or any(m.external_attr & 16 for m in archive.filelist):
                raise damaged(name)
        if "data.pkl" not in members or "constants.pkl" in members:  # the second is TorchScript
            raise _foreign(name)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{name} holds objects other than tensors and plain values, so it is not a "
            "microreserve checkpoint. It was not loaded, and no code in it was run."
        ) from error
    except (*_LOAD_ERRORS, AssertionError) as error:
        raise damaged(name) from error


def plain(value: Any, where: str = "state") -> Any:
    """A copy that is sure to load again. Types are matched exactly: numpy's float64 would not."""
    if isinstance(value, torch.Tensor):
        return value.detach().to("cpu", copy=True)
    if type(value) in _PLAIN:
        return value
    if isinstance(value, dict):
        return {plain(k, f"a key of {where}"): plain(v, f"{where}.{k}") for k, v in value.items()}
    if isinstance(value, list | tuple):
        items = [plain(item, f"{where}[{index}]") for index, item in enumerate(value)]
        return items if isinstance(value, list) else tuple(items)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        return plain(value.item(), where)
    raise TypeError(f"{where} is a {type(value).__name__}, not a tensor or a plain value.")
