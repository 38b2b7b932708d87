"""A sweep's runs: check them all, then make those that are not yet made."""

import hashlib
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from microreserve.cli.commands import FAILURES, command, configure, execute, explain, resolved
from microreserve.cli.config import BaseConfig
from microreserve.cli.sections import check_device
from microreserve.cli.settings import Settings, merged
from microreserve.cli.sweep import simulated
from microreserve.cli.sweep.config import Config
from microreserve.errors import InputError
from microreserve.parallel import map_jobs
from microreserve.progress import progress
from microreserve.report import Run, write_run
from microreserve.report.folder import read_summary
from microreserve.report.record import sha256
from microreserve.report.sweep import Outcome


@dataclass(frozen=True)
class Trial:
    name: str  # of the command
    config: BaseConfig
    point: Settings  # the values of the varied keys
    portfolio: Path | None  # the folder of the simulated claims that it reads


def plan(sweep: Config) -> list[Trial]:
    """Every run, checked, in a folder named after its config and its data."""
    name = sweep.base.get("command")
    if name in (None, "sweep"):
        raise InputError('base needs a command other than sweep, such as "command: backtest".')
    varied = merged(sweep.grid, sweep.random, *filter(None, sweep.variants.values()))
    if "out" in {*varied, *sweep.base} or varied.get("command", name) != name:
        raise InputError("A sweep runs one command, and chooses each run's out itself.")
    schema: type[BaseConfig] = command(name).Config
    base = merged(
        sweep.model_dump(include={"seed", "device", "limits"}), schema.normalised(sweep.base)
    )
    digest = cache(sha256)

    def placed(name: str, settings: Settings, folder: str) -> BaseConfig:
        config = configure(name, settings)
        config.check()
        if not sweep.scheduler:
            check_device(config.device)
        elif getattr(config, "scheduler", None):
            raise InputError("Give a scheduler to the sweep or to its runs, not to both.")
        files = {key: digest(value) for key, value in config if value in config.inputs()}
        described = {"command": name, **config.settings(), **files, "jobs": 1, "scheduler": None}
        key = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:12]
        return config.model_copy(update={"out": sweep.out.absolute() / folder / key})

    @cache
    def supplied(folder: Path) -> Settings:
        return simulated.inputs(schema, folder, sweep.pass_on)

    def trial(point: Settings) -> Trial:
        variant = sweep.variants.get(point.get("variant", "")) or {}
        varied = [{key: value} for key, value in point.items() if key != "variant"]
        layers = map(schema.normalised, [variant, *varied])
        settings, folder = merged({"simulate": sweep.simulate}, base, *layers), None
        if (portfolio := settings.pop("simulate")) is not None:
            if (key := simulated.input_key(schema)) is None or key in settings:
                raise InputError(
                    "simulate stands in for the claims of reserve or backtest, or for the table of "
                    "regress or cluster."
                )
            if not isinstance(portfolio, dict):
                raise InputError("simulate is a section, with keys such as scenario.")
            source = placed("simulate", {"seed": settings["seed"]} | portfolio, "portfolios")
            if not _finished(source):
                execute("simulate", source)
            settings, folder = supplied(source.out) | settings, source.out
        return Trial(str(name), placed(str(name), settings, "runs"), point, folder)

    trials: dict[Path, Trial] = {}
    for point in sweep.points():
        try:
            planned = trial(point)
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in point.items())
            raise InputError(f"In the run with {where or 'the base config'}: {error}") from error
        trials.setdefault(planned.config.out, planned)
    return list(trials.values())


def run_trials(trials: list[Trial], sweep: Config) -> tuple[list[Outcome], int]:
    """Each run's outcome, and how many had to be made now."""
    waiting = [trial for trial in trials if not _finished(trial.config)]
    with progress("Runs", len(waiting)) as advance:
        map_jobs(_attempt, waiting, jobs=sweep.jobs, scheduler=sweep.scheduler, progress=advance)
    outcomes = []
    for trial in trials:
        folder = trial.config.out
        if not (summary := read_summary(folder)):
            raise InputError(
                f"Some runs left nothing in {sweep.out}. Do all workers share that folder?"
            )
        if trial.portfolio:
            summary["truth"] = simulated.against_truth(folder, summary, trial.portfolio)
        outcomes.append(Outcome(trial.point, folder, summary))
    return outcomes, len(waiting)


def _finished(config: BaseConfig) -> bool:
    summary = read_summary(config.out)
    whole = summary and all((config.out / name).exists() for name in summary["files"])
    return bool(whole) and "error" not in summary


def _attempt(trial: Trial) -> None:
    """Make one run in silence; a failure becomes its summary."""
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            execute(trial.name, trial.config)
    except FAILURES as error:
        failed = Run("", summary={"command": trial.name, "error": explain(error)})
        write_run(failed, trial.config.out, resolved(trial.name, trial.config))
