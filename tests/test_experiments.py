import os
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
# The other files there are modules that the scripts import.
SCRIPTS = sorted(path.name for path in EXPERIMENTS.glob("*.py") if "--quick" in path.read_text())


def test_every_script_has_a_quick_size():
    runnable = [path.name for path in EXPERIMENTS.glob("*.py") if "__main__" in path.read_text()]
    assert SCRIPTS and set(runnable) <= set(SCRIPTS)


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_quick_size_runs(name, tmp_path, monkeypatch, capfd):
    # A copy starts with no results to resume from, and overwrites none of a full study.
    copy = tmp_path / "experiments"
    shutil.copytree(EXPERIMENTS, copy, ignore=shutil.ignore_patterns("results", "__pycache__"))
    shutil.copytree(EXPERIMENTS.parent / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(copy)
    monkeypatch.setattr(sys, "argv", [str(copy / name), "--quick"])
    try:
        runpy.run_path(str(copy / name), run_name="__main__")
    except SystemExit as stop:
        if "MICRORESERVE_DATA" in str(stop.code) and not os.environ.get("MICRORESERVE_DATA"):
            pytest.skip(str(stop.code))
        assert not stop.code
    finally:
        torch.set_num_threads(1)
        for module in copy.glob("*.py"):
            sys.modules.pop(module.stem, None)
    assert capfd.readouterr().out.strip()
