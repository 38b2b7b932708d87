"""Signs of life in a terminal; nothing in a pipe, a log or a worker."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import count

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from microreserve.text import printable

# Tasks within tasks share one display, since two would draw over each other.
_DISPLAY: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def progress(task: str, steps: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar for so many steps, or a pulse. Call what it gives after each step, with any note."""
    with ExitStack() as stack:
        display = _DISPLAY.get()
        if display is None:
            display = _display()
            if not display.disable:  # older releases of rich print a line even then
                stack.enter_context(display)
            stack.callback(_DISPLAY.reset, _DISPLAY.set(display))
        number = display.add_task(printable(task), total=steps, note="")
        stack.callback(display.remove_task, number)
        counter = count(1)

        def advance(note: str = "") -> None:
            done = next(counter)
            display.update(number, completed=done, note=note or (steps and f"{done}/{steps}") or "")

        yield advance


def _display() -> Progress:
    console = Console(file=sys.stderr)
    shown = console.is_terminal and multiprocessing.current_process().name == "MainProcess"
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(24),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        disable=not shown,
    )
