"""Replace one run's files by another's, in a folder that may hold the user's files too.

A run's summary lists its files. New files are staged in a hidden folder. Then the old files move
out, their summary first, and the new ones move in, their summary last. So the folder never shows
files of two runs, and shows a summary only beside all of its files. A swap that is cut short is
undone: at once if the process lives, and otherwise by the next run.
"""

import errno
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from microreserve.errors import InputError

SUMMARY = "summary.json"
NEW, OLD = ".microreserve-new", ".microreserve-old"


def check_folder(out: Path, inputs: Iterable[Path], names: Iterable[str]) -> None:
    """Refuse now, before any fit, a folder that cannot take a run with files of these names."""
    with _explained(out):
        nearest = next(folder for folder in (out, *out.parents) if os.path.lexists(folder))
        # Not `tempfile`, which on Windows retries almost without end where access is denied.
        probe = nearest / f"{NEW}-{secrets.token_hex(8)}"
        probe.touch(exist_ok=False)
        probe.unlink()
        if nearest == out:
            with _locked(out):
                _recover(out)
                _earlier_files(out, inputs, names)


@contextmanager
def replacing(out: Path, inputs: Iterable[Path]) -> Iterator[Path]:
    """An empty folder whose files, a summary among them, replace the run in `out` on success."""
    with _explained(out):
        out.mkdir(parents=True, exist_ok=True)
        with _locked(out):
            _recover(out)
            try:
                (out / NEW).mkdir()
                yield out / NEW
                _swap(out, inputs)
            finally:
                _recover(out)


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the run in this folder; empty if there is none of ours."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (FileNotFoundError, IsADirectoryError, ValueError):
        return {}
    ours = isinstance(summary, dict) and {"version", "warnings", "files"} <= summary.keys()
    return summary if ours and isinstance(summary["files"], list) else {}


def _files(folder: Path, listed_in: Path) -> list[str]:
    """The files in `folder` that a summary lists, with the summary's own name last."""
    listed = read_summary(listed_in).get("files", [])
    found = [path.name for path in folder.iterdir() if path.name in listed and not path.is_dir()]
    return sorted(found, key=lambda name: name == SUMMARY)


def _earlier_files(out: Path, inputs: Iterable[Path], names: Iterable[str]) -> list[str]:
    earlier, inputs = _files(out, out), list(inputs)
    for name in {*earlier, *names}:
        path = out / name
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is an input, and would be replaced. Choose another --out.")
        if name not in earlier and os.path.lexists(path):
            raise InputError(
                f"{path} was not written by an earlier run, and would be overwritten. "
                "Move it, or choose another --out."
            )
    return earlier


def _swap(out: Path, inputs: Iterable[Path]) -> None:
    names = _files(out / NEW, out / NEW)
    for name in names:
        with (out / NEW / name).open("r+b") as file:
            os.fsync(file.fileno())
    earlier = _earlier_files(out, inputs, names)
    (out / OLD).mkdir()
    try:
        _move(earlier[::-1], out, out / OLD)
        _move(names, out / NEW, out)
    except PermissionError as error:  # Windows moves no file that is open in Excel
        _undo(out)
        kept = next(x for n in count(1) if not os.path.lexists(x := out / f"new-{n}"))
        (out / NEW).rename(kept)
        raise InputError(
            f"Cannot replace {error.filename or out}, which may be open in another program. The "
            f"earlier results are intact, and the new ones are in {kept}."
        ) from error


def _undo(out: Path) -> None:
    new, old = out / NEW, out / OLD
    if old.exists() and (new / SUMMARY).exists():
        _move([name for name in _files(out, new) if not (new / name).exists()], out, new)
        _move(_files(old, old), old, out)


def _recover(out: Path) -> None:
    _undo(out)
    for folder in (out / OLD, out / NEW):
        if folder.exists():
            shutil.rmtree(folder)


def _move(names: list[str], source: Path, target: Path) -> None:
    for name in names:
        (source / name).replace(target / name)


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """Make runs that write to one folder take turns, where the system can lock one."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError as error:  # network file systems
            if error.errno not in (errno.EBADF, errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
                raise
        yield
    finally:
        os.close(handle)


@contextmanager
def _explained(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror or error}. Earlier results there are intact. "
            "Mend that, or choose another --out."
        ) from error
