"""The result of a command, and the one way to write it."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from microreserve import __version__
from microreserve.estimator import Estimator
from microreserve.report.blocks import Block
from microreserve.report.folder import SUMMARY, replacing
from microreserve.report.page import render_page
from microreserve.report.tables import write_csv, write_workbook
from microreserve.text import show


@dataclass
class Run:
    """Everything that a command found."""

    title: str
    subtitle: str = ""
    summary: dict[str, Any] = field(default_factory=dict)  # summary.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # NAME.csv, and a sheet each
    page: Sequence[Block] = ()  # report.html
    terminal: Sequence[Block] = ()
    model: Estimator | None = None  # model.ckpt
    rejected: pd.DataFrame | None = None  # rejected.csv: the rows set aside
    workbook: str | None = None  # NAME.xlsx
    warnings: list[str] = field(default_factory=list)
    listings: dict[str, pd.DataFrame] = field(default_factory=dict)  # NAME.csv, too long for sheets
    totals: dict[str, Mapping[str, Any]] = field(default_factory=dict)  # a last row for some sheets
    meaning: Callable[[str, str], str] | None = None  # of a sheet's column, for the sheet "columns"


def write_run(run: Run, out: Path, config: str, inputs: Iterable[Path] = ()) -> dict[str, Any]:
    """Put the run and the text of its config in place of the last run in `out`; give its summary.

    The files appear all together or not at all. None of the `inputs` is touched, nor any file
    that an earlier run did not write.
    """
    tables = dict(run.tables)
    if run.rejected is not None:
        tables["rejected"] = run.rejected
    summary = _plain({"version": __version__, **run.summary, "warnings": run.warnings})
    with replacing(out, inputs) as stage:
        (stage / "config.yaml").write_text(config, "utf-8")
        for name, frame in (tables | run.listings).items():
            write_csv(stage / f"{name}.csv", frame)
        if run.model is not None:
            run.model.save(stage / "model.ckpt")
        if run.workbook:
            sheets = {"summary": pd.DataFrame(flatten(summary).items(), columns=["key", "value"])}
            sheets |= tables
            if run.meaning:
                sheets["columns"] = _explained(run.meaning, {"summary": summary, **tables})
            write_workbook(stage / f"{run.workbook}.xlsx", sheets, run.totals)
        if run.page:
            page = render_page(run.title, run.subtitle, run.page, run.warnings)
            (stage / "report.html").write_text(page, "utf-8")
        summary["files"] = sorted([SUMMARY, *(path.name for path in stage.iterdir())])
        (stage / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _explained(meaning: Callable[[str, str], str], sheets: Mapping[str, Any]) -> pd.DataFrame:
    rows = [(sheet, name, meaning(sheet, name)) for sheet in sheets for name in sheets[sheet]]
    return pd.DataFrame(rows, columns=["sheet", "column", "meaning"])


def flatten(nested: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Single values under dotted keys; the items of a list count from 1."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, list):
            value = dict(enumerate(value, start=1))
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def _plain(value: Any) -> Any:
    """Strict JSON, which has no numbers that are not finite: those become "inf" or "nan"."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else show(value)
