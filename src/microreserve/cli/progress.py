"""Signs of life in a terminal; nothing in a pipe or a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(task: str, steps: int | None = None) -> Iterator[Callable[[], None]]:
    """A bar for so many steps, or a pulse. Call what it gives after each step."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(file=sys.stderr)
    label = "{task.description}" + (" {task.completed}/{task.total}" if steps else "")
    columns = (TextColumn(label, markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        number = bar.add_task(task, total=steps)
        yield lambda: bar.advance(number)
