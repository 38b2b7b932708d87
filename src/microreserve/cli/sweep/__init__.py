"""The `sweep` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

from microreserve.cli.sweep.config import Config as Config

if TYPE_CHECKING:
    from microreserve.report import Run


def run(config: Config) -> Run:
    from microreserve.cli.sweep.trials import plan, run_trials
    from microreserve.report.sweep import sweep_report

    outcomes, redone = run_trials(plan(config), config)
    return sweep_report(outcomes, redone, config.rank_by, config.best)
