"""Read what an earlier run booked, from the files that it wrote."""

from pathlib import Path
from typing import Any

import pandas as pd

from microreserve.cli.options import Forecasting
from microreserve.cli.settings import read_settings
from microreserve.data.calendar import MONTHS
from microreserve.errors import InputError
from microreserve.loading import load
from microreserve.report.folder import read_summary
from microreserve.report.record import sha256
from microreserve.reserving.movement import Booked, require_sequel
from microreserve.reserving.snapshot import Snapshot
from microreserve.text import not_a_formula

_AMOUNTS = ("reserve", "rbns_amount", "paid", "case_reserve")


def read_booked(folder: Path, view: Forecasting, snapshot: Snapshot) -> Booked:
    """The close in `folder`, if a movement laid out as `view` can lead from it to these claims."""
    if view.horizon:
        raise InputError("A movement is of the whole reserve: leave out --horizon.")
    if not folder.is_dir():
        raise InputError(f"--previous {folder} is no folder. Name the --out of the earlier run.")
    by, claims = list(map(snapshot.column, view.by)), snapshot.frame
    summary = read_summary(folder)
    if summary.get("command") not in ("reserve", "predict", "demo") or "ibnr_count" not in summary:
        raise InputError(f"--previous {folder} holds no results of reserve or predict.")
    if "reserve" not in summary or summary["horizon"]:
        raise InputError(
            f"The run in {folder} is not of the whole reserve. Make it again, with --transactions "
            "and without --horizon."
        )
    months = MONTHS[summary["grain"]]
    fits = MONTHS[view.grain] >= months and (view.year_end - summary["year_end"]) % months == 0
    if not fits or not set(by) <= set(summary["by"]):
        options = [f"--grain {summary['grain']} --year-end {summary['year_end']}"]
        options += [f'--by "{name}"' for name in summary["by"]]
        raise InputError(
            f"The run in {folder} booked its reserve with {' '.join(options)}, which cannot be "
            "split any finer. Pass the same, or make that run again with today's layout."
        )
    table = _table(folder / "reserve.csv", pd.DataFrame())
    booked = _table(folder / "reported_claims.csv", claims)
    for found, key in ((table, "reserve"), (booked, "rbns_amount")):
        if key not in found or not abs(found[key].sum() - summary[key]) <= 1e-6 * abs(summary[key]):
            raise InputError(f"The tables in {folder} no longer add up to its summary.json.")
    settings = read_settings(folder / "config.yaml")
    model: Any = load(_checkpoint(folder, summary, settings), device=view.device)
    valuation = pd.Timestamp(summary["valuation"])
    previous = Booked(valuation, model, settings.get("inflation"), table, booked)
    if "claim_id" in claims:  # without it, the ledger has its own message
        require_sequel(previous, claims, snapshot.valuation)
    return previous


def _checkpoint(folder: Path, summary: dict[str, Any], settings: dict[str, Any]) -> Path:
    """The run's own model, or that which `predict` was given."""
    if "checkpoint" not in summary["inputs"]:
        return folder / "model.ckpt"
    path = Path(settings["checkpoint"])
    if not path.is_file() or sha256(path) != summary["inputs"]["checkpoint"]["sha256"]:
        raise InputError(f"The run in {folder} used {path}, which has since changed or gone.")
    return path


def _table(path: Path, like: pd.DataFrame) -> pd.DataFrame:
    """A table as it was before it was written: users' labels are text, without any apostrophe."""

    def bare(text: str) -> str:
        return text[1:] if not_a_formula(text[1:]) == text else text

    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
        table = table.rename(columns=bare)
        for name, cells in table.items():
            if name in ("origin", "accident_date", "report_date"):
                table[name] = pd.to_datetime(cells).dt.as_unit("us")
            elif name == "open":
                table[name] = cells == "True"
            elif name in _AMOUNTS or (name in like and like[name].dtype == float):
                table[name] = cells.astype(float)
            else:
                table[name] = cells.map(bare, na_action="ignore").astype(cells.dtype)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not as the earlier run wrote it: {error}") from error
    return table
