"""Read and check policies, and find the one that covers each claim."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from microreserve.data.claims import Claims
from microreserve.data.files.columns import counted, matching, quoted
from microreserve.data.files.dates import LAST
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.resolution import period_bounds
from microreserve.data.records import (
    Records,
    Sieve,
    assemble,
    identifiers,
    optional_column,
    rejected_rows,
    require_distinct,
    timestamps,
)
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, setting


@dataclass(frozen=True, eq=False, repr=False)
class Policies(Records):
    """The checked periods of cover that `read_policies` gives.

    Attributes:
        frame: `policy_id`, `start_date`, `end_date` (inclusive), any `limit` and `exposure`, and
            the file's other columns.
        lines, rejected, warnings: As for `Claims`.

    >>> rows = {"policy_id": ["A1"], "start_date": ["2024-03-01"], "end_date": ["2025-02-28"]}
    >>> len(read_policies(pd.DataFrame(rows)))
    1
    """

    _roles: ClassVar[dict[str, str]] = {
        "policy_id": "policy_id",
        "start": "start_date",
        "end": "end_date",
        "limit": "limit",
        "exposure": "exposure",
    }

    def _summary(self) -> str:
        return f"{counted(len(self), 'cover')} from {self.name}; {len(self.rejected):,} set aside"


def read_policies(
    source: Source | Policies,
    *,
    policy_id: str = "policy_id",
    start: str = "start_date",
    end: str = "end_date",
    limit: str | Literal[False] | None = None,
    exposure: str | Literal[False] | None = None,
    categorical: Sequence[str] = (),
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Policies:
    """Read a file or a DataFrame with one row for each policy or renewal.

    Args:
        source: A path, an open file or a DataFrame.
        policy_id: The column that the claims are matched by.
        start, end: The columns of the first and last day of cover. A blank end, or one in the
            year 9999, means that the cover is still running.
        limit, exposure: They default to the columns of those names, if there are such; False
            ignores them.
        categorical: Columns whose numbers are codes.
        date_format, decimal, encoding, sheet: How the file is written, where that is unclear.
        strict: Refuse any bad row. Otherwise up to 5% of the rows go to `rejected`.

    >>> rows = {"Policy": ["A1"], "From": ["1 Mar 2024"], "To": ["28 Feb 2025"]}
    >>> policies = read_policies(pd.DataFrame(rows), policy_id="policy", start="from", end="to")
    >>> str(policies["end_date"][0].date())
    '2025-02-28'
    """
    if isinstance(source, Policies):
        return source
    saved: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    grid = read_grid(source, expect=[policy_id, start, end], **saved)
    grid.columns(
        {}, [x for x in (policy_id, start, end, limit, exposure, *listed(categorical)) if x]
    )
    key, *dated = (grid.column(name) for name in (policy_id, start, end))
    roles = {
        "start_date": dated[0],
        "end_date": dated[1],
        "policy_id": key,
        "limit": optional_column(grid, limit, "limit", "limit"),
        "exposure": optional_column(grid, exposure, "exposure", "exposure"),
    }
    require_distinct(grid, roles)
    ids = identifiers(grid.frame[key])
    sieve = Sieve(len(ids), grid.place)
    sieve.add_misplaced(grid)
    sieve.add(ids.isna().to_numpy(), lambda _: f'"{key}" is missing', "Fill in the identifiers.")
    starts, ends = _cover(grid, dated, date_format, sieve)
    values = {"policy_id": ids, "start_date": timestamps(starts), "end_date": timestamps(ends)}
    for role in ("limit", "exposure"):
        if column := roles[role]:
            values[role] = _size(grid, column, role, sieve)
    reasons, kept = sieve.settle(strict, grid.notes), sieve.kept
    frame = assemble(grid, roles, values, listed(categorical), kept)
    grid.notes += _overlaps(grid, frame, np.flatnonzero(kept))
    announce(grid.notes)
    options = {
        "policy_id": policy_id,
        "start": start,
        "end": end,
        "limit": limit,
        "exposure": exposure,
        "categorical": listed(categorical),
        "date_format": date_format,
        "strict": strict,
        **saved,
    }
    rejected = rejected_rows(grid.frame[sieve.bad], grid.lines[sieve.bad], reasons)
    resolution = {"start_date": "day", "end_date": "day"}
    return Policies(frame, grid.lines[kept], grid.name, grid.notes, options, rejected, resolution)


def _cover(
    grid: Grid, columns: list[str], date_format: str | None, sieve: Sieve
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of cover. Policies do start on the 1st, so that is an exact day."""
    cells = [grid.frame[column] for column in columns]
    dates = grid.dates(*columns, date_format=date_format)
    starts, ends = dates.days
    ends = period_bounds(ends, dates.written[1])[1] if dates.written[1] != "week" else ends + 6
    running = ends >= np.datetime64("2999")
    running[np.isnat(ends)] = identifiers(cells[1][np.isnat(ends)]).isna()
    ends = np.where(running, LAST, ends)
    for column, days in zip(cells, (starts, ends), strict=True):
        sieve.add_bad_dates(column, days)
    sieve.add(
        ends < starts,
        lambda row: f'"{columns[1]}" ({ends[row]}) is before "{columns[0]}" ({starts[row]})',
        f"Check that the two columns are not swapped, and any {setting('date_format')}.",
    )
    if (running := running & sieve.kept).any():
        grid.notes.append(
            f"{grid.place(int(running.argmax()))} has no real end date "
            f"({counted(int(running.sum()), 'such row')}). Such cover is taken as still running."
        )
    return starts, ends


def _size(grid: Grid, column: str, role: str, sieve: Sieve) -> np.ndarray:
    """A limit, which is missing or infinite where there is none, or an exposure."""
    numbers, cells = grid.numbers(column), grid.frame[column]
    values = numbers.values
    if role == "limit":
        unlimited = identifiers(cells).str.lower().isin(["unlimited", "no limit"]).to_numpy()
        values = np.where(unlimited, np.inf, values)
        bad, wanted = (numbers.unreadable & ~unlimited) | (values <= 0), "above zero, or blank"
    else:
        bad, wanted = ~np.isfinite(values) | (values < 0), "from zero up"
    sieve.add(
        bad,
        lambda row: f'"{column}" ({quoted(cells.iloc[row])}) is not a number {wanted}',
        f"Correct the column, or rename it if it is not the {role}.",
    )
    return values


def _days(table: Records, column: str) -> np.ndarray:
    return table.frame[column].to_numpy().astype("M8[D]")


def _overlaps(grid: Grid, frame: pd.DataFrame, rows: np.ndarray) -> list[str]:
    codes, distinct = pd.factorize(frame["policy_id"])
    if len(distinct) == len(frame):
        return []
    starts, ends = frame["start_date"].to_numpy(), frame["end_date"].to_numpy()
    order = np.lexsort((starts, codes))
    before, after = order[:-1], order[1:]
    # Many systems end a cover on the day that its renewal starts; that is no second cover.
    twice = after[(codes[before] == codes[after]) & (starts[after] < ends[before])]
    if len(twice) == 0:
        return []
    return [
        f"{grid.place(rows[twice.min()])} overlaps another cover of its policy "
        f"({counted(len(twice), 'such row')}). Each counts as exposure, and a claim goes to the "
        "one that started last."
    ]


def match_policies(claims: Claims, policies: Policies) -> tuple[Claims, np.ndarray]:
    """The claims that fall within their policy's cover, and the row of that cover for each.

    The others are set aside, under the same rule as any bad row.
    """
    if "policy_id" not in claims.frame:
        raise InputError(
            f'{claims.name} has no column "policy_id" to match the policies by. '
            f"Name it with {setting('policy_id')}."
        )
    ids, accidents = claims.frame["policy_id"], _days(claims, "accident_date")
    owner, distinct = pd.factorize(policies.frame["policy_id"])
    wanted = distinct.get_indexer(ids)
    first, last = period_bounds(accidents, claims.resolution["accident_date"])
    starts, ends = _days(policies, "start_date"), _days(policies, "end_date")
    covers = _covering(owner, starts, ends, wanted, first, last)

    sieve = Sieve(len(claims), lambda row: f"{claims.name}, line {claims.lines[row]}")
    sieve.add(ids.isna().to_numpy(), lambda _: "the policy is missing", "Fill in the policies.")
    sieve.add(
        wanted < 0,
        lambda row: f"policy {quoted(ids.iloc[row])} is not among those read from {policies.name}",
        "Check that both files write their identifiers alike, leading zeros included.",
    )
    sieve.add(
        covers < 0,
        lambda row: (
            f"the accident ({accidents[row]}) is outside the cover of policy "
            f"{quoted(ids.iloc[row])}"
        ),
        f"Check that the policies include every renewal, or pass {setting('since')}.",
    )
    notes: list[str] = []
    reasons = sieve.settle(claims.options["strict"], notes, earlier=len(claims.rejected))
    if not reasons:
        return claims, covers
    announce(notes)
    fields = claims.frame[sieve.bad].rename(columns=_headers(claims))
    added = rejected_rows(fields, claims.lines[sieve.bad], reasons)
    rejected = pd.concat([claims.rejected, added]).sort_values("line", ignore_index=True)
    matched = replace(claims[sieve.kept], rejected=rejected, warnings=claims.warnings + notes)
    return matched, covers[sieve.kept]


def _headers(claims: Claims) -> dict[str, str]:
    """The file's own header for each column that was renamed for its role."""
    return {
        column: header
        for option, column in claims._roles.items()
        for header in matching(claims.rejected.columns[2:], claims.options.get(option) or column)[
            :1
        ]
        if column in claims.frame
    }


def _covering(
    owner: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    wanted: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """For each claim, the latest cover of its policy that meets the days first to last, or -1."""

    def key(policy: np.ndarray, days: np.ndarray) -> np.ndarray:
        return policy.astype(np.int64) * 1_000_000 + days.astype(np.int64)

    order = np.lexsort((ends, starts, owner))
    reach = np.maximum.accumulate(key(owner, ends)[order])
    at = np.searchsorted(key(owner, starts)[order], key(wanted, last), side="right") - 1
    covered = np.flatnonzero((wanted >= 0) & (at >= 0))
    covered = covered[reach[at[covered]] >= key(wanted, first)[covered]]
    # Step back over short covers that lie within a longer one.
    pending = covered
    while len(pending := pending[ends[order[at[pending]]] < first[pending]]):
        at[pending] -= 1
    rows = np.full(len(wanted), -1)
    rows[covered] = order[at[covered]]
    return rows
