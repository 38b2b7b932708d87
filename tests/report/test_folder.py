import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from microreserve.errors import InputError
from microreserve.report.folder import check_folder, replacing

EARLIER, LATER = ["a.csv", "b.csv", "stale.csv"], ["a.csv", "b.csv", "fresh.csv"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")


def write(out, tag, names, inputs=()):
    with replacing(out, inputs) as stage:
        for name in names:
            (stage / name).write_text(tag)
        summary = {"version": tag, "warnings": [], "files": [*names, "summary.json"]}
        (stage / "summary.json").write_text(json.dumps(summary))


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", "earlier", EARLIER)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


def test_a_run_replaces_all_of_the_last_and_nothing_else(out):
    write(out, "later", LATER)
    assert {path.name for path in out.iterdir()} == {*LATER, "summary.json", "notes.txt"}
    assert (out / "a.csv").read_text() == "later" and (out / "notes.txt").read_text() == "mine"


def test_inputs_and_the_users_files_are_never_replaced(out, tmp_path):
    before = contents(out)
    (tmp_path / "link.csv").symlink_to(out / "stale.csv")
    with pytest.raises(InputError, match=r"stale\.csv is an input"):
        write(out, "later", LATER, [tmp_path / "link.csv"])
    with pytest.raises(InputError, match="not written by an earlier run"):
        write(out, "later", ["notes.txt"])
    assert contents(out) == before and len(list(out.iterdir())) == len(before)


def test_a_summary_can_name_only_files_in_its_own_folder(out, tmp_path):
    (tmp_path / "outside.txt").write_text("mine")
    listed = ["../outside.txt", str(tmp_path / "outside.txt"), "summary.json"]
    (out / "summary.json").write_text(json.dumps({"version": "", "warnings": [], "files": listed}))
    write(out, "later", [])
    assert (tmp_path / "outside.txt").read_text() == "mine"


def test_a_folder_that_cannot_be_made_is_refused_and_a_check_makes_none(out):
    with pytest.raises(InputError, match="Cannot write"):
        check_folder(out / "notes.txt" / "below", [], [])
    check_folder(out / "new" / "deeper", [], [])
    assert not (out / "new").exists()


@pytest.mark.parametrize("step", range(8))
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_error_at_any_move_restores_the_earlier_run(out, monkeypatch, step, error):
    before, moves, replace = contents(out), iter(range(100)), Path.replace

    def failing(source, target):
        if next(moves) == step:
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((KeyboardInterrupt, InputError)):
        write(out, "later", LATER)
    assert contents(out) == before and len(list(out.iterdir())) == len(before)


def test_a_file_open_in_excel_does_not_cost_the_new_results(out, monkeypatch):
    before, replace = contents(out), Path.replace

    def as_on_windows(source, target):
        if source == out / "b.csv":
            raise PermissionError(13, "used by another process", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    for kept in "new-1", "new-2":
        with pytest.raises(InputError, match=rf"b\.csv, which may be open.*{kept}"):
            write(out, "later", LATER)
        assert contents(out) == before and contents(out / kept)["a.csv"] == b"later"


def test_a_folder_that_denies_access_is_refused_at_the_first_try(out, monkeypatch):
    tries = []

    def denied(path, *_):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr("os.name", "nt")  # where tempfile would try again
    monkeypatch.setattr("os.open", denied)
    with pytest.raises(InputError, match="Access is denied"):
        try:
            check_folder(out, [], [])
        finally:
            monkeypatch.undo()
    assert len(tries) == 1


KILLED_AT_EACH_STEP = """
import itertools, os, runpy, signal, sys
from pathlib import Path
test = runpy.run_path(sys.argv[1])
for step in itertools.count():
    out = Path(sys.argv[2]) / str(step)
    test["write"](out, "earlier", test["EARLIER"])
    if not os.fork():
        events = itertools.count()
        def hook(event, arguments):
            if event.startswith(("os.", "open", "shutil.")) and next(events) == step:
                signal.raise_signal(signal.SIGKILL)
        sys.addaudithook(hook)
        test["write"](out, "later", test["LATER"])
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@posix
def test_a_kill_at_any_step_leaves_no_mix_and_loses_no_run(tmp_path):
    command = [sys.executable, "-c", KILLED_AT_EACH_STEP, __file__, tmp_path]
    subprocess.run(command, check=True, timeout=120)
    endings = []
    for out in tmp_path.iterdir():
        seen = contents(out)
        assert len({b"later" in content for content in seen.values()}) <= 1
        assert "summary.json" not in seen or len(seen) == 4
        check_folder(out, [], [])
        tag = json.loads((out / "summary.json").read_text())["version"]
        names = {"earlier": EARLIER, "later": LATER}[tag]
        assert {path.name for path in out.iterdir()} == {*names, "summary.json"}
        assert {(out / name).read_text() for name in names} == {tag}
        endings.append(tag)
    assert endings.count("earlier") > 15 and endings.count("later") > 1


def capped(out, claims, file_bytes=2**30):
    """Start `simulate` with caps on its memory, its CPU time and the size of its files."""
    import resource

    def cap():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes,) * 2)

    command = [sys.executable, "-m", "microreserve", "simulate", "--claims", str(claims)]
    return subprocess.Popen(
        [*command, "--out", out], stderr=subprocess.PIPE, text=True, preexec_fn=cap
    )


@posix
def test_a_disk_that_fills_leaves_the_earlier_run(out):
    before = contents(out)
    process = capped(out, 2000, file_bytes=200_000)
    message = process.communicate(timeout=120)[1]
    assert process.returncode == 2 and "Cannot write" in message and "Traceback" not in message
    assert contents(out) == before and len(list(out.iterdir())) == len(before)


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_command_stopped_while_writing_leaves_the_earlier_run(out, stop):
    before = contents(out)
    process = capped(out, 100_000)
    while not (out / ".microreserve-new" / "claims.csv").exists():
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.01)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 128 + stop
    assert contents(out) == before and len(list(out.iterdir())) == len(before)
