"""Run one of the shipped sweeps for a study, and read what it found."""

import contextlib
import io
import json
from pathlib import Path

import pandas as pd

from microreserve.cli import main

CONFIGS = Path(__file__).parents[1] / "configs"


def sweep(config, folder, changes, jobs=1):
    """Its results.csv, with each run's `folder`. `changes` are those of `--set`, by dotted key.

    Finished runs are kept in `folder`, so a stopped study resumes.
    """
    arguments = ["sweep", str(CONFIGS / config), "--out", str(folder), "--jobs", str(jobs)]
    for key, value in changes.items():
        arguments += ["--set", f"{key}={json.dumps(value, default=str)}"]
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise
    runs = pd.read_csv(folder / "results.csv", dtype={"run": str})
    if (runs["status"] == "failed").any():
        raise SystemExit(f"Some runs failed: see {folder / 'results.csv'}.")
    return runs.assign(folder=[folder / "runs" / name for name in runs["run"]])


def without(*variants):
    """The changes that leave these variants out."""
    return {f"variants.{name}": None for name in variants}
