"""The command line: options from each command's config, and errors as one message."""

import gc
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from inspect import Parameter, Signature, getdoc
from pathlib import Path
from types import FrameType
from typing import Annotated, Any, NoReturn

import typer

from microreserve import __version__
from microreserve.cli.commands import COMMANDS, FAILURES, command, configure, execute, explain
from microreserve.cli.config import BaseConfig, Flag
from microreserve.cli.sections import make_limits
from microreserve.cli.settings import Settings, merged, read_assignment, read_settings
from microreserve.errors import InputError, command_wording
from microreserve.text import printable

# Imports make millions of lasting objects, and at Python's 700 the search for cycles among them
# takes a tenth of a run.
_OBJECTS_A_COLLECTION = 200_000


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit: 0 when done, 1 after a failed fit, 2 for bad input."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_overview)
    for name in arguments[:1] if arguments[0] in COMMANDS else COMMANDS:
        text = getdoc(command(name).Config) or ""
        app.command(name, help=text, short_help=text.partition("\n")[0])(_callback(name))
    typer.main.get_command(app).main(arguments, prog_name="microreserve")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"microreserve {__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Claims reserving on the single claim: the number and cost of claims not yet reported.

    Try "microreserve demo", then "microreserve reserve --help" for a file of your own.
    """


def _callback(name: str) -> Callable[..., None]:
    """A function whose signature gives typer the command's options, all as unchecked text."""
    schema: type[BaseConfig] = command(name).Config
    flags = {f"{key}__{flag.key}": (key, flag) for key, flag in schema.markers(Flag)}

    def callback(config: str | None, assignments: list[str], debug: bool, **given: Any) -> None:
        options = [
            {key: {flag.key: value} if flag.key else value}
            for place, (key, flag) in flags.items()
            if (value := given[place]) not in (None, [], (), False)
        ]
        with _plainly(debug):
            _run(name, config or given.get("file"), merged(*options), assignments or [])

    # A command's own options come first, and those of every command last.
    owners = [vars(each).get("__annotations__", {}) for each in schema.__mro__]
    order = [key for keys in owners for key in keys] + list(schema.model_fields)
    places = sorted(flags, key=lambda place: order.index(flags[place][0]))
    parameters = [_option(place, schema, *flags[place]) for place in places]
    if name == "sweep":
        parameters.append(_parameter("file", str, Flag("", "CONFIG", "The sweep, in YAML.")))
    parameters += [
        _parameter("config", str, Flag("--config", "FILE", "Settings in YAML. Options win.")),
        _parameter("assignments", list[str], Flag("--set", "KEY=VALUE", _other_keys(schema))),
        _parameter("debug", bool, Flag("--debug", "", "Show tracebacks and libraries' warnings.")),
    ]
    callback.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {each.name: each.annotation for each in parameters}
    return callback


def _other_keys(schema: type[BaseConfig]) -> str:
    flagged = {key for key, flag in schema.markers(Flag) if not flag.key}
    keys = [
        key + ".*" * schema.holds(key, dict) for key in schema.model_fields if key not in flagged
    ]
    return f"Set any config key; repeatable. Keys with no option: {', '.join(sorted(keys))}."


def _option(place: str, schema: type[BaseConfig], key: str, flag: Flag) -> Parameter:
    field = schema.model_fields[key]
    default = field.default.get(flag.key) if flag.key else field.default
    hidden = key in schema.unlisted
    if field.annotation is bool:
        return _parameter(place, bool, flag, hidden=hidden)
    # A list of numbers is given once, with commas, and its metavar shows that.
    repeatable = schema.holds(key, tuple) and "," not in flag.metavar
    if isinstance(default, tuple):
        default = ",".join(map(str, default))
    note = "  [required]" if field.is_required() else f"  [default: {default}]"
    if default in (None, ""):
        note = ""
    return _parameter(place, list[str] if repeatable else str, flag, note, hidden)


def _parameter(
    place: str, kind: Any, flag: Flag, note: str = "", hidden: bool = False
) -> Parameter:
    shown: dict[str, Any] = {"metavar": flag.metavar or None, "help": flag.help + note}
    if flag.name:
        default = typer.Option(None, flag.name, show_default=False, hidden=hidden, **shown)
    else:
        default = typer.Argument(None, show_default=False, **shown)
    return Parameter(place, Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _run(name: str, file: str | None, options: Settings, assignments: list[str]) -> None:
    schema: type[BaseConfig] = command(name).Config
    given = merged(options, *(schema.normalised(read_assignment(each)) for each in assignments))
    files = [Path(file).expanduser()] if file else []
    # Only the command line can raise the limits on a config file.
    with make_limits(given.get("limits", {})):
        stored = [schema.normalised(read_settings(path), path.parent) for path in files]
    config = configure(name, merged(*stored, given))
    run = execute(name, config, files)

    from microreserve.report.terminal import render_text

    _say(render_text(run.terminal))
    for warning in run.warnings:
        _say(f"\nWarning: {warning}", error=True)
    page = f"; open {config.out / 'report.html'}" if run.page else ""
    _say(f"\nResults are in {config.out}{page}")


@contextmanager
def _plainly(debug: bool) -> Iterator[None]:
    """No library noise and no traceback; a request to end the process is taken as Ctrl-C is."""
    handler, usual = signal.signal(signal.SIGTERM, _terminate), gc.get_threshold()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        with warnings.catch_warnings(), command_wording():
            if not debug:
                warnings.simplefilter("ignore")
                logging.disable(logging.CRITICAL)
            yield
    except KeyboardInterrupt:
        _stop("Stopped. Earlier results are intact.", 128 + signal.SIGINT)
    except FAILURES as error:
        if debug:
            import traceback

            traceback.print_exc()
        _stop(f"Error: {explain(error)}", 2 if isinstance(error, InputError) else 1)
    finally:
        gc.set_threshold(*usual)
        logging.disable(logging.NOTSET)
        signal.signal(signal.SIGTERM, handler)


def _terminate(number: int, frame: FrameType | None) -> None:
    sys.exit(128 + number)


def _stop(message: str, status: int) -> NoReturn:
    _say(message, error=True)
    sys.exit(status)


def _say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)
