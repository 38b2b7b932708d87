"""Read and check the payments and case reserves of claims."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from microreserve.data.balances import Histories, in_order
from microreserve.data.claims import Column
from microreserve.data.files.columns import counted, matching, quoted
from microreserve.data.files.dates import Dates, possible
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.resolution import period_bounds
from microreserve.data.records import (
    Records,
    Sieve,
    identifiers,
    rejected_rows,
    require_distinct,
    timestamps,
)
from microreserve.data.span import placeholders
from microreserve.data.table import announce
from microreserve.errors import InputError, setting

_AMOUNTS = ("paid", "paid_to_date", "case_reserve", "incurred")
_DEFAULTS = {"case_reserve": "case_reserve", "close": "close_date"}


@dataclass(frozen=True, eq=False, repr=False)
class Transactions(Records):
    """The checked payments and case reserves that `read_transactions` gives.

    Attributes:
        frame: `claim_id`, `date`, `paid` (a movement), and if the file has them `case_reserve`
            (the balance after the row) and `close_date`; each claim's rows are in order.
        lines: Where each row is in the file.
        rejected: The rows set aside, with their line and the reason.
        warnings: What should be checked.

    >>> rows = {"claim_id": [7, 7], "date": ["2024-02-01", "2024-03-09"], "paid": [500, -80]}
    >>> float(read_transactions(pd.DataFrame(rows))["paid"].sum())
    420.0
    """

    balances: bool = False  # whether the file gave what was paid to date

    _roles: ClassVar[dict[str, str]] = {"claim_id": "claim_id", "date": "date", "paid": "paid"}

    def _summary(self) -> str:
        text = f"{counted(len(self), 'row')} from {self.name}"
        if len(self):
            first, last = self.frame["date"].agg(["min", "max"])
            text += f", {first:%Y-%m-%d} to {last:%Y-%m-%d}"
        paid = "paid to date" if self.balances else "each payment"
        reserves = "with" if "case_reserve" in self else "without"
        return f"{text}, read as {paid}, {reserves} case reserves; {len(self.rejected):,} set aside"


def read_transactions(
    source: Source | Transactions,
    *,
    claim_id: str = "claim_id",
    date: str = "date",
    paid: str | None = None,
    paid_to_date: str | None = None,
    case_reserve: Column = None,
    incurred: Column = None,
    close: Column = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Transactions:
    """Read dated payments, or a loss run at each period's end, from a file or a DataFrame.

    Args:
        source: A path, an open file or a DataFrame. It may be the listing of claims itself.
        claim_id, date: The columns of the claim, and of the day of payment or evaluation.
        paid, paid_to_date: The column of each payment (a recovery is negative), or else that of
            all that is paid so far. By default, whichever of these two names is there.
        case_reserve, incurred: The column of the case reserve after the row, or else that of paid
            plus case reserve. By default `case_reserve`, if it is there; False ignores it.
        close: The day of closing as the row knew it. By default `close_date`, if it is there.
        date_format, decimal, encoding, sheet: How the file is written, where that is unclear.
        strict: Refuse any bad row. Otherwise up to 5% of the rows go to `rejected`.

    >>> import io
    >>> text = "No,As at,Paid,Incurred\\nA1,2023-12-31,200,1000\\nA1,2024-12-31,950,950"
    >>> columns = {"claim_id": "No", "date": "As at", "paid_to_date": "Paid"}
    >>> read_transactions(io.StringIO(text), incurred="Incurred", **columns).frame
      claim_id       date   paid  case_reserve
    0       A1 2023-12-31  200.0         800.0
    1       A1 2024-12-31  750.0           0.0
    """
    if isinstance(source, Transactions):
        return source
    named: dict[str, Any] = {
        "claim_id": claim_id,
        "date": date,
        "paid": paid,
        "paid_to_date": paid_to_date,
        "case_reserve": case_reserve,
        "incurred": incurred,
        "close": close,
    }
    form: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    grid = read_grid(source, expect=[claim_id, date], **form)
    columns = _columns(grid, named)
    dates = grid.dates(columns["date"], date_format=date_format)
    ids, days = identifiers(grid.frame[columns["claim_id"]]), _last_days(dates)

    sieve = Sieve(len(ids), grid.place)
    sieve.add_misplaced(grid)
    sieve.add(
        ids.isna().to_numpy(),
        lambda _: f'"{columns["claim_id"]}" is missing',
        "Fill in the claim on every row.",
    )
    amounts = {role: _money(grid, columns[role], sieve) for role in _AMOUNTS if role in columns}
    # One listing gives a claim on which nothing has moved a row with no date and no amount.
    empty = np.isnat(days) & ~np.nan_to_num(list(amounts.values())).any(axis=0)
    sieve.considered = ~empty | sieve.bad
    sieve.add_bad_dates(grid.frame[columns["date"]], days)
    sieve.add_placeholders(grid.frame[columns["date"]], days)
    reasons = sieve.settle(strict, grid.notes)
    if not sieve.kept.any():
        raise InputError(f'{grid.name} has no row with a date in "{columns["date"]}".')

    rows = in_order(grid, columns, np.flatnonzero(sieve.kept), ids, days, amounts)
    histories = Histories(grid, columns, rows, pd.factorize(ids.iloc[rows])[0], days[rows])
    frame = pd.DataFrame({"claim_id": ids.array[rows], "date": timestamps(days[rows])})
    frame = frame.assign(**histories.amounts(amounts, named_paid=paid is not None))
    if "close" in columns:
        closed = grid.dates(columns["close"], date_format=date_format, order=dates.order)
        ends = _last_days(closed)
        real = possible(ends) & ~np.isin(ends, placeholders(ends))
        frame["close_date"] = timestamps(np.where(real, ends, np.datetime64("NaT"))[rows])
    announce(grid.notes)
    return Transactions(
        frame,
        grid.lines[rows],
        grid.name,
        grid.notes,
        {**named, "date_format": date_format, "strict": strict, **form},
        rejected_rows(grid.frame[sieve.bad], grid.lines[sieve.bad], reasons),
        {"date": dates.resolution[0]},
        balances="paid_to_date" in columns,
    )


def _columns(grid: Grid, named: dict[str, Any]) -> dict[str, str]:
    """The header in each role: one for what is paid, and at most one for the case reserve."""
    for pair in (_AMOUNTS[:2], _AMOUNTS[2:]):
        if all(named[role] for role in pair):
            raise InputError(f"Pass {setting(pair[0])} or {setting(pair[1])}, not both.")
    named = dict(named)
    free = [name for name in grid.frame if not matching(filter(None, named.values()), name)]
    if not named["paid"] and not named["paid_to_date"]:
        role = next((role for role in _AMOUNTS[:2] if matching(free, role)), None)
        if role is None:
            raise InputError(
                f'{grid.name} has no column "paid". Name that of each payment with '
                f"{setting('paid')}, or that of all paid so far with {setting('paid_to_date')}. "
                f"Its columns are: {', '.join(list(grid.frame)[:30])}."
            )
        named[role] = role
    for role, default in _DEFAULTS.items():
        replaced = role == "case_reserve" and named["incurred"]
        if named[role] is None and not replaced and matching(free, default):
            named[role] = default
    unasked = named["case_reserve"] is None and named["incurred"] is None
    for name in matching(free, "incurred") if unasked else ():
        grid.notes.append(
            f'{grid.name} is read without case reserves. If "{name}" is paid plus case reserve '
            f"on the day of each row, pass {setting('incurred', name)}."
        )
    columns = grid.columns(named)
    require_distinct(grid, columns)
    return columns


def _last_days(dates: Dates) -> np.ndarray:
    """What is written as a month, a quarter or a year is known by the end of it."""
    days, written = dates.days[0], dates.written[0]
    return np.where(np.isnat(days), days, period_bounds(days, written)[1])


def _money(grid: Grid, column: str, sieve: Sieve) -> np.ndarray:
    """A column of amounts, NaN where blank. A row whose amount cannot be read is set aside."""
    numbers = grid.numbers(column)
    sieve.add(
        numbers.unreadable | np.isinf(numbers.values),
        lambda row: f'"{column}" ({quoted(grid.frame[column].iloc[row])}) is not a number',
        "Check that this is the right column, and correct such cells.",
    )
    if len(numbers.currencies) > 1:
        grid.notes.append(
            f'"{column}" mixes {" and ".join(numbers.currencies)}. Nothing was converted.'
        )
    return numbers.values
