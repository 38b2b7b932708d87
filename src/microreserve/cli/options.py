"""Options that several commands share. A command's Config inherits the groups that it takes."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from microreserve.cli.config import BaseConfig, Day, InputFile, option
from microreserve.errors import unknown

MONTHS = "january february march april may june july august september october november december"


def _month(value: Any) -> Any:
    if not isinstance(value, str) or value.isdigit():
        return value
    for number, name in enumerate(MONTHS.split(), start=1):
        if value.lower() in (name, name[:3]):
            return number
    raise unknown("month", value, MONTHS.split())


class ReadingFiles(BaseConfig):
    """How to read any table."""

    sheet: str | None = option(None, "--sheet", "NAME", "The sheet of a workbook.")
    date_format: str | None = option(
        None, "--date-format", "FORMAT", "How dates are written, if unclear: %d/%m/%Y, say."
    )
    categorical: tuple[str, ...] = option(
        (), "--categorical", "COL", "A column whose numbers are codes; repeatable."
    )
    strict: bool = option(False, "--strict", "", "Refuse a bad row rather than set it aside.")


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
    policies: InputFile | None = option(
        None, "--policies", "FILE", "The policies, with policy_id, start_date and end_date."
    )
    since: Day | None = option(None, "--since", "DATE", "The first accident date to use.")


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
    year_end: Annotated[int, BeforeValidator(_month)] = option(
        12, "--year-end", "MONTH", "The last month of the financial year.", ge=1, le=12
    )


class Distributing(BaseConfig):
    """Where many fits run; pass both keys to `map_jobs`."""

    jobs: int = option(1, "--jobs", "N", "Fits to run at once; -1 for one on each core.", ge=-1)
    scheduler: str | None = option(
        None, "--scheduler", "ADDRESS", "Run the fits on the Dask cluster at this address."
    )
