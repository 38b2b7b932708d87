"""What an auditor needs to repeat a run: its inputs' hashes, the versions and the seed."""

import hashlib
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from microreserve import __version__
from microreserve.report.blocks import Table

# Those whose release can change a figure, or how a file is read.
LIBRARIES = ("torch", "lightning", "pyro-ppl", "numpy", "scipy", "pandas", "pyarrow", "holidays")


def sha256(path: Path) -> str:
    """The hash of a file's bytes, as `sha256sum` gives it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def record(inputs: Mapping[str, Path], seed: int) -> dict[str, Any]:
    """The keys of a summary that say what it was made from."""
    versions = {"microreserve": __version__, "python": platform.python_version()}
    return {
        "seed": seed,
        "inputs": {
            key: {"file": path.name, "sha256": sha256(path)} for key, path in inputs.items()
        },
        "versions": versions | {name: version(name) for name in LIBRARIES},
    }


def record_table(summary: Mapping[str, Any]) -> Table:
    """The record, for the foot of a page."""
    rows = [(each["file"], f"SHA-256 {each['sha256']}") for each in summary["inputs"].values()]
    rows.append(("Seed", str(summary["seed"])))
    versions = ", ".join(f"{name} {number}" for name, number in summary["versions"].items())
    frame = pd.DataFrame(list(dict.fromkeys(rows)), columns=["Made from", "Value"])
    return Table(frame, f"With {versions}.")
