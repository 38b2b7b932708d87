"""Bounds on the size of a job, so that a slip is refused before it fills the memory."""

from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Self

from microreserve.errors import InputError, worded


@dataclass(frozen=True)
class Limits:
    """The largest job that is accepted, within a `with` block.

    Args:
        rows, columns: Of one input.
        file_mb: Of an input or a checkpoint, once unpacked.
        levels: Of one categorical feature.
        history_years: From the first accident to the last report.
        output_rows: Of one table of results.
        paths: Simulated for one range.
        config_bytes, config_depth: The size and the nesting of a config.

    >>> with Limits(rows=50_000_000):
    ...     in_force().rows
    50000000
    """

    rows: int = 10_000_000
    columns: int = 5_000
    file_mb: int = 2_000
    levels: int = 50_000
    history_years: int = 120
    output_rows: int = 1_000_000
    paths: int = 10_000_000
    config_bytes: int = 100_000
    config_depth: int = 12

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, bool) or not isinstance(value, int) or value < 1:
                raise InputError(
                    f"limits.{field.name} must be a whole number from 1, not {value!r}."
                )

    def __enter__(self) -> Self:
        _ENTERED.set((*_ENTERED.get(), self))
        return self

    def __exit__(self, *error: object) -> None:
        _ENTERED.set(_ENTERED.get()[:-1])


_ENTERED: ContextVar[tuple[Limits, ...]] = ContextVar("limits", default=())
_UNITS = {
    "file_mb": "MB once unpacked",
    "history_years": "years of history",
    "output_rows": "rows of output",
    "paths": "simulated paths",
    "config_bytes": "bytes",
    "config_depth": "levels of nesting",
}


def in_force() -> Limits:
    """The limits of the innermost `with` block, or the defaults."""
    entered = _ENTERED.get()
    return entered[-1] if entered else Limits()


def check(limit: str, size: float, subject: str = "The request") -> None:
    """Refuse a size past the named limit, as in `check("levels", n, 'The feature "zip"')`."""
    most = getattr(in_force(), limit)
    if size > most:
        mend = worded(f"`with Limits({limit}=N)`", f"--set limits.{limit}=N")
        raise InputError(
            f"{subject} has more than the limit of {most:,} {_UNITS.get(limit, limit)}. If that "
            f"is meant, raise it by {mend}."
        )
