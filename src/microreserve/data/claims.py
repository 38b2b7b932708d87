"""Read and check a listing of claims."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from microreserve.data.files.columns import counted, fold, matching, quoted, strings
from microreserve.data.files.dates import Dates, parse_date, parse_dates, possible
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.resolution import heaping, precedes, tally
from microreserve.data.limits import check
from microreserve.data.records import (
    TOLERANCE,
    Records,
    Sieve,
    assemble,
    identifiers,
    money,
    optional_column,
    rejected_rows,
    require_distinct,
    timestamps,
)
from microreserve.data.table import announce, listed
from microreserve.errors import InputError

_CLAIM_NUMBER = re.compile(
    r"(claim|clm)(number|num|no|nr|nbr|id|ref|reference|key|#)|schaden(nummer|nr)"
)
_YEAR = np.timedelta64(366, "D")


@dataclass(frozen=True, eq=False, repr=False)
class Claims(Records):
    """One row for each claim: `accident_date`, `report_date`, any `amount` and `policy_id`."""

    rows_before_since: int = 0  # left out on request, so not part of `rows_read`

    _roles: ClassVar[dict[str, str]] = {
        "accident": "accident_date",
        "report": "report_date",
        "amount": "amount",
        "policy_id": "policy_id",
    }

    def _summary(self) -> str:
        text = f"{counted(len(self), 'claim')} from {self.name}"
        if len(self):
            first, last = self.frame["accident_date"].min(), self.frame["report_date"].max()
            text += f", accidents from {first:%Y-%m-%d}, reports to {last:%Y-%m-%d}"
        return f"{text}; {len(self.rejected):,} set aside"


def read_claims(
    source: Source | Claims,
    *,
    accident: str = "accident_date",
    report: str = "report_date",
    amount: str | Literal[False] | None = None,
    policy_id: str | Literal[False] | None = None,
    since: object = None,
    categorical: Sequence[str] = (),
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Claims:
    """Read a file or a DataFrame with one row for each claim.

    `amount` and `policy_id` default to the columns of those names, if there are such; False
    ignores them. `since` keeps the accidents from that date on. Bad rows go to `rejected`, unless
    they are over 5% or `strict` is set: then the source is refused.
    """
    start = None if since is None else parse_date(since, "--since", date_format)
    if isinstance(source, Claims):
        return source if start is None else _from_date(source, start)
    saved: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    grid = read_grid(source, expect=[accident, report], **saved)
    dated = [grid.column(accident, "--accident"), grid.column(report, "--report")]
    roles = {
        "accident_date": dated[0],
        "report_date": dated[1],
        "amount": optional_column(grid, amount, "amount", "--amount"),
        "policy_id": optional_column(grid, policy_id, "policy_id", "--policy-id"),
    }
    require_distinct(grid, roles)
    dates = parse_dates([grid.frame[column] for column in dated], date_format, grid.place)
    grid.notes += dates.notes
    sieve = _sift(grid, dated, dates, start)
    reasons, kept = sieve.settle(strict, grid.notes), sieve.kept
    accidents, reports = (days[kept] for days in dates.days)
    span = (reports.max() - accidents.min()).astype(int) / 365.25
    check("history_years", span, f"{grid.name}, with accidents from {accidents.min()},")

    values: dict[str, Any] = dict(zip(roles, map(timestamps, dates.days), strict=False))
    if roles["amount"]:
        values["amount"] = money(grid, roles["amount"], kept, strict)
    if roles["policy_id"]:
        values["policy_id"] = identifiers(grid.frame[roles["policy_id"]])
    others = [name for name in grid.frame if name not in [*roles.values(), *grid.repeated]]
    numbered = [name for name in others if _CLAIM_NUMBER.fullmatch(fold(name))]
    frame = assemble(grid, roles, values, [*listed(categorical), *numbered], kept)
    for name in [*numbered, *matching(others, "claim")][:1]:
        grid.notes += _repeats(grid.frame[name][kept])
    grid.notes += _coarseness(dated, [accidents, reports], dates.resolution)
    grid.notes += _cut_by_report(accidents, reports)
    grid.notes += _strays(grid, np.flatnonzero(kept), accidents, reports)
    announce(grid.notes)
    options = {
        "accident": accident,
        "report": report,
        "amount": amount,
        "policy_id": policy_id,
        "since": None if start is None else f"{start:%Y-%m-%d}",
        "categorical": listed(categorical),
        "date_format": date_format,
        "strict": strict,
        **saved,
    }
    return Claims(
        frame,
        grid.lines[kept],
        grid.name,
        grid.notes,
        options,
        rejected_rows(grid.frame[sieve.bad], grid.lines[sieve.bad], reasons),
        dict(zip(roles, dates.resolution, strict=False)),
        rows_before_since=int((~sieve.considered).sum()),
    )


def _before(accidents: np.ndarray, since: pd.Timestamp, resolution: str, name: str) -> np.ndarray:
    start = np.full_like(accidents, np.datetime64(since.date()))
    early = precedes(accidents, start, resolution.replace("week", "day")) & possible(accidents)
    if early.any() and not (possible(accidents) & ~early).any():
        raise InputError(
            f"{name} has no accident from {since:%Y-%m-%d} on: the last is on "
            f"{accidents[early].max()}. Pass an earlier --since."
        )
    return early


def _from_date(claims: Claims, since: pd.Timestamp) -> Claims:
    accidents = claims.frame["accident_date"].to_numpy().astype("M8[D]")
    early = _before(accidents, since, claims.resolution["accident_date"], claims.name)
    if not early.any():
        return claims
    return replace(
        claims[~early],
        options=claims.options | {"since": f"{since:%Y-%m-%d}"},
        rows_before_since=claims.rows_before_since + int(early.sum()),
    )


def _sift(grid: Grid, columns: list[str], dates: Dates, since: pd.Timestamp | None) -> Sieve:
    accidents, reports = dates.days
    sieve = Sieve(len(accidents), grid.place)
    sieve.add_misplaced(grid)
    if since is not None:
        sieve.considered = ~_before(accidents, since, dates.resolution[0], grid.name) | sieve.bad
    for column, days in zip(columns, dates.days, strict=True):
        sieve.add_bad_dates(grid.frame[column], days)
    sieve.add(
        dates.backwards(),
        lambda row: f'"{columns[1]}" ({reports[row]}) is before "{columns[0]}" ({accidents[row]})',
        "Check that --accident and --report are not swapped, and any --date-format.",
    )
    # A report mistyped into the future would become the default valuation date. Simulated files
    # run into the future too, but without a leap.
    usual = _bulk(reports[sieve.kept])
    if usual is not None:
        sieve.add(
            reports > max(usual[1], np.datetime64("today") + 1),
            lambda row: f'"{columns[1]}" ({reports[row]}) is in the future',
            "Correct the dates.",
        )
    return sieve


def _bulk(days: np.ndarray, gap: np.timedelta64 = _YEAR) -> tuple[Any, Any] | None:
    """The first and last date, without the few that a long gap parts from all the others."""
    if len(days) < 1 / TOLERANCE:
        return None
    dates, counts = tally(days)
    breaks = np.flatnonzero(np.diff(dates) > gap) + 1
    before, few = counts.cumsum()[breaks - 1], TOLERANCE * len(days)
    first = breaks[before <= few].max(initial=0)
    return dates[first], dates[breaks[before >= len(days) - few].min(initial=len(dates)) - 1]


def _strays(grid: Grid, rows: np.ndarray, accidents: np.ndarray, reports: np.ndarray) -> list[str]:
    notes = []
    if (usual := _bulk(accidents, 10 * _YEAR)) and accidents.min() < usual[0]:
        notes.append(
            f"{grid.place(rows[accidents.argmin()])}: the accident on {accidents.min()} is over "
            f"ten years before the rest, which start on {usual[0]}. If it is a slip, correct it "
            f"or pass --since {usual[0]}."
        )
    if (usual := _bulk(reports)) and reports.max() > usual[1]:
        notes.append(
            f"{grid.place(rows[reports.argmax()])}: the report on {reports.max()} is over a year "
            f"after the rest, which end on {usual[1]}. If it is a slip, correct it or pass "
            "--valuation."
        )
    return notes


def _repeats(cells: pd.Series) -> list[str]:
    text = strings(cells).drop_null()
    if len(text.unique()) == len(text) or (numbers := identifiers(cells).dropna()).is_unique:
        return []
    repeated = numbers[numbers.duplicated()]
    return [
        f'"{cells.name}" repeats an earlier value in {counted(len(repeated), "row")}, such as '
        f"{quoted(repeated.iloc[0])}. Each row counts as one claim: if this is a listing of "
        "payments, reduce it to one row for each claim."
    ]


def _coarseness(columns: list[str], dates: list[np.ndarray], resolution: list[str]) -> list[str]:
    notes = []
    for column, days, period in zip(columns, dates, resolution, strict=True):
        if period != "day":
            notes.append(f'"{column}" gives only the {period}, and is not taken as an exact day.')
        elif heap := heaping(days):
            notes.append(
                f'{heap[0]:.0%} of "{column}" falls on {heap[1]} of a month. These are taken as '
                "exact days; if they stand for whole months, write the whole column as months."
            )
    return notes


def _sorted(days: np.ndarray) -> np.ndarray:
    dates, counts = tally(days)
    return np.repeat(dates.view(np.int64), counts)


def _cut_by_report(accidents: np.ndarray, reports: np.ndarray) -> list[str]:
    """Warn of a date before which many accidents should have been reported, and hardly any were."""
    ordered = _sorted(reports)
    starts = np.unique(ordered[: len(ordered) // 20 + 1])
    days = accidents.view(np.int64)
    delays, after = reports.view(np.int64) - days, days >= starts[-1]
    if after.any():
        delays = delays[after & (days <= np.median(days[after]))]
    due = np.searchsorted(_sorted(accidents), starts - np.quantile(delays, 0.75))
    # In a whole file three quarters of those due are there; a cut one may have a few strays.
    lacking = due - 10 * np.searchsorted(ordered, starts)
    if lacking.max() < 10:
        return []
    start = starts[lacking.argmax()].astype("M8[D]")
    return [
        f"Reports set in on {start}, but {(accidents < start).sum():,} accidents are earlier, back "
        f"to {accidents.min()}. The file seems cut by report date, so those accidents lack their "
        f"quick claims and delays will look too long. Pass --since {start}."
    ]
