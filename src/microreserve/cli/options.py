"""Options that several commands share. A command's Config inherits the groups that it takes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator

from microreserve.cli.config import BaseConfig, Day, Flag, InputFile, option
from microreserve.errors import InputError, unknown

if TYPE_CHECKING:
    from microreserve.data import Claims, Policies, Table

Read = TypeVar("Read", bound="Table")
LAYOUT = ("decimal", "encoding")
ROWS = ("date_format", "strict", "policy_id")  # for claims and policies alike
MONTHS = "january february march april may june july august september october november december"


def month_of_year(value: Any) -> Any:
    if not isinstance(value, str) or value.isdigit():
        return value
    for number, name in enumerate(MONTHS.split(), start=1):
        if value.lower() in (name, name[:3]):
            return number
    raise unknown("month", value, MONTHS.split())


def _none_is_false(value: Any) -> Any:
    return False if isinstance(value, str) and value.lower() == "none" else value


OrNone = BeforeValidator(_none_is_false)  # `--count none` is Python's `count=False`
Column = Annotated[str | Literal[False] | None, OrNone]


class ReadingFiles(BaseConfig):
    """How to read any table."""

    sheet: str | None = option(None, "--sheet", "NAME", "The sheet of a workbook.")
    date_format: str | None = option(
        None, "--date-format", "FORMAT", "How dates are written, if unclear: %d/%m/%Y, say."
    )
    decimal: Literal[".", ","] | None = option(
        None, "--decimal", "MARK", "The decimal mark, if unclear: a point or a comma."
    )
    encoding: str | None = option(
        None, "--encoding", "NAME", "The encoding of a text file, if unclear: cp1251, say."
    )
    categorical: tuple[str, ...] = option(
        (), "--categorical", "COL", "A column whose numbers are codes; repeatable."
    )
    strict: bool = option(False, "--strict", "", "Refuse a bad row rather than set it aside.")

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of these keys that differ from their defaults, as arguments for a reader."""
        return self.model_dump(include=set(keys), exclude_defaults=True)

    def read_table(self, path: Path, **saved: Any) -> Table:
        """The table in `path`. The user's options override the reader's `saved` arguments."""
        from microreserve.data import read_table

        return self._read(read_table, path, saved | self.given(*LAYOUT, "sheet", "categorical"))

    def _read(self, reader: Callable[..., Read], path: Path, arguments: dict[str, Any]) -> Read:
        """Read a file and note how. All the columns that it lacks are reported together."""
        from microreserve.data.files.columns import UnknownColumnError, matching

        wanted = self._model_columns()
        try:
            table = reader(path, **arguments)
        except UnknownColumnError as error:
            error.names += [x for x in wanted if not matching([*error.known, *error.names], x)]
            raise
        headers = [*table.frame, *(x for x in table.options.values() if isinstance(x, str))]
        if lacking := [name for name in wanted if not matching(headers, name)]:
            raise UnknownColumnError(lacking, table.frame, table.name)
        self._read_as.append(f"Read {table._summary()}.")
        return table

    def _model_columns(self) -> list[str]:
        """The features and segments, unless they may be in a second file."""
        if any(getattr(self, key, None) for key in ("policies", "transactions")):
            return []
        keys = [key for key, flag in self.markers(Flag) if flag.metavar == "COL"]
        lists = [getattr(self, key) for key in keys if self.holds(key, tuple)]
        return list(dict.fromkeys(name for names in lists for name in names))


class ReadingClaims(ReadingFiles):
    """How to read claims and policies."""

    accident: str | None = option(
        None, "--accident", "COL", "The accident dates.  [default: accident_date]"
    )
    report: str | None = option(
        None, "--report", "COL", "The report dates.  [default: report_date]"
    )
    amount: str | None = option(
        None, "--amount", "COL", "The amounts.  [default: amount, if there is one]"
    )
    claim_id: Column = option(
        None, "--claim-id", "COL", "Rows that share it are one claim.  [default: claim_id, or none]"
    )
    close: Column = option(
        None, "--close", "COL", "The dates of closing.  [default: close_date, or none]"
    )
    count: Column = option(
        None, "--count", "COL", "The number of claims that each row stands for, or none."
    )
    policies: InputFile | None = option(
        None, "--policies", "FILE", "The policies, with policy_id, start_date and end_date."
    )
    policy_id: str | None = option(
        None, "--policy-id", "COL", "The policy, in both files.  [default: policy_id]"
    )
    since: Day | None = option(None, "--since", "DATE", "The first accident date to use.")
    reported_since: Annotated[Day | Literal[False] | None, OrNone] = option(
        None, "--reported-since", "DATE", "The file lacks all earlier reports; none if it is whole."
    )
    # The columns and the sheet of the policies, where they do not have the default names.
    policy_start: str | None = None
    policy_end: str | None = None
    policy_limit: str | None = None
    policy_exposure: str | None = None
    policy_categorical: tuple[str, ...] = ()
    policy_sheet: str | None = None

    def read_claims(self, path: Path, **saved: Any) -> Claims:
        """The claims in `path`. The user's options override the reader's `saved` arguments."""
        from microreserve.data import read_claims

        columns = ("accident", "report", "amount", "claim_id", "close", "count", "categorical")
        keys = (*columns, "since", "reported_since", "sheet")
        return self._read(read_claims, path, saved | self.given(*keys, *LAYOUT, *ROWS))

    def read_policies(self, **saved: Any) -> Policies | None:
        """The policies, if a file of them was named."""
        from microreserve.data import read_policies

        keys = ("start", "end", "limit", "exposure", "categorical", "sheet")
        own = self.given(*(f"policy_{key}" for key in keys))
        if self.policies is None:
            if own:
                raise InputError(f"{min(own)} describes a file of policies: pass --policies too.")
            return None
        named = {key.removeprefix("policy_"): value for key, value in own.items()}
        return self._read(read_policies, self.policies, saved | named | self.given(*LAYOUT, *ROWS))


class Featuring(BaseConfig):
    features: tuple[str, ...] = option(
        (), "--feature", "COL", "A column for the model to use; repeatable. No other is used."
    )


class Segmenting(BaseConfig):
    by: tuple[str, ...] = option((), "--by", "COL", "A column to split results by; repeatable.")


class Ranging(BaseConfig):
    level: float = option(
        0.9, "--level", "P", "The chance that a range holds the outcome.", gt=0, lt=1
    )


class Forecasting(Segmenting, Ranging):
    """What to forecast, and how to lay it out."""

    valuation: Day | None = option(
        None, "--valuation", "DATE", "The valuation date.  [default: the last report]"
    )
    horizon: int | None = option(
        None, "--horizon", "DAYS", "Only reports within so many days.  [default: to ultimate]", ge=1
    )
    grain: Literal["year", "quarter", "month"] = option(
        "year", "--grain", "PERIOD", "The accident periods: year, quarter or month."
    )
    year_end: Annotated[int, BeforeValidator(month_of_year)] = option(
        12, "--year-end", "MONTH", "The last month of the financial year.", ge=1, le=12
    )


class Distributing(BaseConfig):
    """Where many fits run; pass both keys to `map_jobs`."""

    jobs: int = option(1, "--jobs", "N", "Fits to run at once; -1 for one on each core.", ge=-1)
    scheduler: str | None = option(
        None, "--scheduler", "ADDRESS", "Run the fits on the Dask cluster at this address."
    )
