"""Find a command, check its config, run it and write what it found.

A command is a module of this package with a `Config` and `run(config) -> Run`.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from microreserve.cli.config import FORMAT, BaseConfig
from microreserve.cli.sections import check_device, make_limits
from microreserve.cli.settings import Settings, to_yaml
from microreserve.errors import FitError, InputError, MicroreserveWarning, unknown

if TYPE_CHECKING:
    from microreserve.report import Run

COMMANDS = (
    "demo",
    "reserve",
    "predict",
    "backtest",
    "regress",
    "cluster",
    "triangle",
    "simulate",
    "sweep",
)

# What a run can raise, by its input, its numerics or a fault of ours.
FAILURES = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    ImportError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def command(name: object) -> ModuleType:
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    return import_module(f"{__package__}.{name}")


def configure(name: str, settings: Settings) -> BaseConfig:
    """The command's config, with every check made that needs no heavy import."""
    settings = dict(settings)
    if (found := settings.pop("format", FORMAT)) != FORMAT:
        raise InputError(
            f'This config has format "{found}", and this release reads format {FORMAT}. '
            "A newer microreserve may read it."
        )
    if (found := settings.pop("command", name)) != name:
        raise InputError(f'This config is for "microreserve {found}", not for "{name}".')
    make_limits(settings.get("limits", {}))
    return command(name).Config.checked({"out": f"results/{name}"} | settings)


def resolved(name: str, config: BaseConfig) -> str:
    """The text of config.yaml."""
    return to_yaml({"format": FORMAT, "command": name, **config.settings()})


def execute(name: str, config: BaseConfig, files: Sequence[Path] = ()) -> Run:
    """Run the command and write its results. `files` are inputs that the config does not name."""
    from microreserve.report import write_run
    from microreserve.report.blocks import Text
    from microreserve.report.folder import SUMMARY, check_folder
    from microreserve.report.record import record, record_table

    inputs = [*config.inputs(), *files]
    check_folder(config.out, inputs, (SUMMARY, "config.yaml", *config.outputs))
    made_from = record({key: path for key, path in config if path in config.inputs()}, config.seed)
    with make_limits(config.limits), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MicroreserveWarning)
        check_device(config.device)
        config.check()
        run: Run = command(name).run(config)
    raised = [str(each.message) for each in caught if each.category is MicroreserveWarning]
    for each in caught:
        if each.category is not MicroreserveWarning:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    kept = getattr(run.model, "warnings_", [])
    run.warnings = list(dict.fromkeys([*raised, *kept, *run.warnings]))
    run.summary = {"command": name, **run.summary, **made_from}
    if run.page:
        run.page = [*run.page, record_table(made_from)]
    if read_as := " ".join(dict.fromkeys(config._read_as)):
        run.summary.setdefault("read_as", read_as)
        run.terminal = [Text(read_as), *run.terminal]
    write_run(run, config.out, resolved(name, config), inputs)
    return run


def explain(error: BaseException) -> str:
    """The error in one message."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, FitError):
        return f"The fit failed. {error}"
    if isinstance(error, MemoryError):
        return "The run ran out of memory."
    return f"Unexpected {type(error).__name__}: {error}. Run again with --debug to see where."
