"""The ranking of a sweep's runs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from microreserve.errors import FitError, InputError, unknown
from microreserve.report.blocks import Block, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.run import Run, flatten
from microreserve.report.style import BLUE, LIGHT, new_figure

# What to rank by if nothing is named: the first of these that all runs give, or else that some do.
SCORES = ("rmse", "validation_loss", "bic", "waic", "truth.rmse")
# Keys that change the question or the luck rather than the model; rankings average over them.
REPEATS = ("seed", "scenario", "simulate", "valuation", "valuations", "claims", "table", "file")
MOST_PLOTTED = 20


@dataclass(frozen=True)
class Outcome:
    point: dict[str, Any]
    folder: Path
    summary: dict[str, Any]


def sweep_report(outcomes: list[Outcome], made: int, score: str | None, best: str | None) -> Run:
    """A row for each run, and a ranking of the settings by their mean score."""
    keys = list(outcomes[0].point)
    results = pd.DataFrame([_row(outcome) for outcome in outcomes])
    for name in ("warnings", "checkpoint", "error"):  # last, also after a figure that few runs give
        results[name] = results.pop(name)
    failed = results[results["status"] == "failed"]
    if len(failed) == len(results):
        raise FitError(f"So did every run of the sweep. The first: {failed['error'].iloc[0]}")
    figures = [name for name in results.select_dtypes("number") if name not in [*keys, "warnings"]]
    if score is not None and score not in figures:
        raise InputError(f"{unknown('figure to rank by', score, figures)} The runs are kept.")
    given = [name for name in SCORES if name in figures]
    whole = [name for name in given if results[name].drop(failed.index).notna().all()]
    score = score or next(iter(whole + given), None)

    run = Run(
        f"Sweep of {outcomes[0].summary['command']}",
        f"Varying {', '.join(keys) or 'nothing'}.",
        {"runs": len(results), "made": made, "failed": len(failed), "rank_by": score},
        {"results": results},
    )
    stats = [
        Stat("Runs", len(results), f"{len(results) - made} kept from before, {len(failed)} failed")
    ]
    if score is None:
        run.warnings.append(f"Nothing is ranked. Set rank_by to one of: {', '.join(figures)}.")
        opening: list[Block] = [Table(results[["run", *keys, *figures[:4]]])]
        plots: list[Block] = []
    else:
        lowest = best == "lowest" or (best is None and "likelihood" not in score)
        settings = [key for key in keys if key.split(".")[0] not in REPEATS] or keys
        ranking, results = _rank(results, settings or ["run"], score, lowest)
        run.tables = {"results": results, "ranking": ranking}
        winner = results.iloc[0]
        folder = next(each.folder for each in outcomes if each.folder.name == winner["run"])
        checkpoint = str(folder / "model.ckpt") if winner["checkpoint"] else None
        run.summary |= {
            "best_run": winner["run"],
            "best_config": str(folder / "config.yaml"),
            "best_checkpoint": checkpoint,
        }
        stats.append(Stat(f"Best mean {score}", ranking[score].iloc[0], _label(winner, settings)))
        opening = [
            Table(ranking, f"The {'lowest' if lowest else 'highest'} mean {score} ranks first."),
            Text(f"Best checkpoint: {checkpoint}" if checkpoint else f"Best run: {folder}"),
        ]
        plots = [_plot(ranking, results, settings, score)]

    if len(failed):
        run.warnings.append(f"{len(failed)} of {len(results)} runs failed; results.csv says why.")
    if warned := int((results["warnings"] > 0).sum()):
        run.warnings.append(f"{warned} of the runs gave warnings; see each one's summary.json.")
    shown = ["run", *keys, "status", *([score] if score else figures[:4]), "warnings"]
    run.terminal = [Headline(stats), *opening]
    run.page = [*run.terminal, *plots, Heading("Every run"), Table(results[shown])]
    if len(failed):
        run.page = [*run.page, Heading("Failed runs"), Table(failed[["run", *keys, "error"]])]
    return run


def _row(outcome: Outcome) -> dict[str, Any]:
    summary, name = outcome.summary, outcome.folder.name
    point = {
        key: json.dumps(value) if isinstance(value, list | dict | None) else value
        for key, value in outcome.point.items()
    }
    figures = {
        # A figure with the name of a varied key keeps a column of its own.
        f"summary.{key}" if key in point else key: float(value) if isinstance(value, str) else value
        for key, value in flatten(summary).items()
        if isinstance(value, int | float) or value in ("inf", "-inf", "nan")
    }
    return {
        "run": name,
        **point,
        "status": "failed" if "error" in summary else "done",
        **figures,
        "warnings": len(summary["warnings"]),
        "checkpoint": f"runs/{name}/model.ckpt" if "model.ckpt" in summary["files"] else "",
        "error": summary.get("error", ""),
    }


def _rank(
    results: pd.DataFrame, settings: list[str], score: str, lowest: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The settings, best first, and the runs in that order with their setting's rank.

    A setting that lacks a score for some runs ranks after those that have all of theirs, since
    its mean may leave out the hardest.
    """
    groups = results.groupby(settings, sort=False)[score]
    ranking = groups.agg(**{score: "mean"}, standard_error="sem", runs="size", unscored="count")
    ranking["unscored"] = ranking["runs"] - ranking["unscored"]
    ranking = ranking.reset_index().sort_values(["unscored", score], ascending=[True, lowest])
    ranks = ranking.index.to_numpy().argsort() + 1
    ranking.insert(0, "rank", np.arange(len(ranking)) + 1)
    results = results.copy()
    results.insert(0, "rank", ranks[groups.ngroup()])
    return ranking, results.sort_values(["rank", score], ascending=[True, lowest])


def _label(row: pd.Series, settings: list[str]) -> str:
    return ", ".join(f"{key} = {row[key]}" for key in settings)


def _plot(ranking: pd.DataFrame, results: pd.DataFrame, settings: list[str], score: str) -> Plot:
    top = ranking.head(MOST_PLOTTED)
    runs = results[results["rank"] <= MOST_PLOTTED]
    figure, axes = new_figure(height=1.0 + 0.32 * len(top))
    axes.scatter(runs[score], runs["rank"], color=LIGHT, s=24)
    axes.scatter(top[score], top["rank"], color=BLUE, marker="D", s=34)
    axes.set_yticks(top["rank"], [_label(row, settings)[:70] for row in top.to_dict("records")])
    axes.set(xlabel=score, ylim=(len(top) + 0.6, 0.4))
    return Plot(figure, "The best settings: each run, and the mean as a diamond.")
