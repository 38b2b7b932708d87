"""The steps from a file's cells to its claims, each of which accounts for the rows it leaves."""

import re
from typing import Any

import numpy as np
import pandas as pd

from microreserve.data.files.columns import counted, fold, matching, quoted
from microreserve.data.files.dates import possible
from microreserve.data.files.grid import Grid
from microreserve.data.files.resolution import precedes
from microreserve.data.limits import check
from microreserve.data.records import (
    Sieve,
    assemble,
    identifiers,
    money,
    rejected_rows,
    require_distinct,
    timestamps,
)
from microreserve.data.repeats import Repeats, claim_numbers, row_dates
from microreserve.data.rows import Rows, check_counts, check_repeats, has_claim_numbers
from microreserve.data.span import (
    accidents_before,
    bulk,
    coarseness,
    placeholders,
    report_cut,
    reports_before,
    strays,
)
from microreserve.errors import InputError, setting

_NAT = np.datetime64("NaT", "D")
_RESERVED = ("amount", "policy_id", "claim_id", "close_date")  # never the name of another column
_KEPT_AS_TEXT = re.compile(  # claim numbers, even if they are all digits
    r"(claim|clm)(number|num|no|nr|nbr|id|ref|reference|key|#)|schaden(nummer|nr)"
)
_MOST_IN_A_ROW = 1e9  # claims; a larger number is an amount or an identifier


class Listing:
    """A file of claims while it is read. Every array has a place for each row of the grid.

    `named` has the user's column for each option, and `roles` the name that it gets.
    """

    def __init__(
        self,
        grid: Grid,
        named: dict[str, Any],
        roles: dict[str, str],
        categorical: list[str],
        date_format: str | None,
        strict: bool,
    ) -> None:
        self.grid, self.named, self.categorical = grid, named, categorical
        self.date_format, self.strict = date_format, strict
        found = grid.columns(named, categorical)
        self.columns = {roles[option]: column for option, column in found.items()}
        if named["amount"] is None and matching(grid.frame, "amount"):
            self.columns["amount"] = grid.column("amount", "amount")
        if named["policy_id"] is None and matching(grid.frame, "policy_id"):
            self.columns["policy_id"] = grid.column("policy_id", "policy_id")
        require_distinct(grid, self.columns)
        # These serve if they are there, but were not asked for: none is a reason to refuse a file.
        self.unasked = {}
        for option in ("claim_id", "close"):
            free = set(matching(grid.frame, roles[option])) - {*found.values(), *grid.repeated}
            if named[option] is None and len(free) == 1:
                self.unasked[roles[option]] = free.pop()
        self.spared = list(self.unasked.values())
        self.dated = [found["accident"], found["report"]]
        self.dates = grid.dates(*self.dated, date_format=date_format)
        self.accidents, self.reports = self.dates.days
        self.counts = np.broadcast_to(np.int64(1), len(grid.frame))
        self.values: dict[str, Any] = {}
        self.rows_before_since = self.rows_merged = 0

    def column(self, role: str) -> str | None:
        """The header that serves in a role."""
        return self.columns.get(role) or self.unasked.get(role)

    def others(self) -> list[str]:
        """The headers that have no role."""
        taken = {*self.columns.values(), *self.unasked.values(), *self.grid.repeated}
        return [name for name in self.grid.frame if name not in taken]

    def sift(self, since: pd.Timestamp | None) -> None:
        """Leave out the accidents before `since`, and set the bad rows aside."""
        grid, accidents, reports = self.grid, self.accidents, self.reports
        sieve = Sieve(len(accidents), grid.place)
        sieve.add_misplaced(grid)
        if since is not None:
            early = accidents_before(accidents, since, self.dates.resolution[0], grid.name)
            sieve.considered = ~early | sieve.bad
            self.rows_before_since = int((~sieve.considered).sum())
        if column := self.column("count"):
            self._read_counts(column, sieve)
        for column, days in zip(self.dated, self.dates.days, strict=True):
            sieve.add_bad_dates(grid.frame[column], days)
            sieve.add_placeholders(grid.frame[column], days)
        first, second = self.dated
        sieve.add(
            self.dates.backwards(),
            lambda row: f'"{second}" ({reports[row]}) is before "{first}" ({accidents[row]})',
            f"Check that {setting('accident')} and {setting('report')} are not swapped, and any "
            f"{setting('date_format')}.",
        )
        # A report mistyped into the future would become the default valuation date. Simulated
        # files run into the future too, but without a leap.
        if usual := bulk(reports[sieve.kept]):
            sieve.add(
                reports > max(usual[1], np.datetime64("today") + 1),
                lambda row: f'"{second}" ({reports[row]}) is in the future',
                "Correct the dates.",
            )
        reasons, self.kept = sieve.settle(self.strict, grid.notes), sieve.kept
        self.rejected = rejected_rows(grid.frame[sieve.bad], grid.lines[sieve.bad], reasons)
        if self.column("count") and sieve.bad.any():
            lost = counted(int(self.counts[sieve.bad].sum()), "claim")
            grid.notes.append(f"The rows set aside stand for {lost}.")
        start = accidents[self.kept].min()
        years = (reports[self.kept].max() - start).astype(int) / 365.25
        check("history_years", years, f"{grid.name}, with accidents from {start},")

    def _read_counts(self, column: str, sieve: Sieve) -> None:
        grid, values = self.grid, self.grid.numbers(column).values
        whole = (values >= 0) & (values <= _MOST_IN_A_ROW) & (values == values.round())
        self.counts = np.where(whole, values, 0).astype(np.int64)
        sieve.add(
            ~whole,
            lambda row: (
                f'"{column}" ({quoted(grid.frame[column].iloc[row])}) is no number of claims'
            ),
            f"Check that {setting('count')} names a column of whole numbers from 0.",
        )
        if (none := sieve.kept & (self.counts == 0)).any():
            sieve.considered &= ~none
            if not sieve.considered.any():
                raise InputError(f'{grid.name} holds no claims: "{column}" is 0 in every row.')
            grid.notes.append(f'"{column}" is 0 in {counted(int(none.sum()), "row")}, left out.')

    def check_rows(self) -> None:
        """Refuse rows that seem not to be a claim each, unless the user said what they are."""
        if self.column("count"):
            return
        others, policy = self.others(), self.column("policy_id")
        columns = [*others, policy] if policy else others
        rows = Rows(self.grid, np.flatnonzero(self.kept), self.dates.days, columns)
        identified = bool(self.column("claim_id")) or has_claim_numbers(rows)
        notes = [] if identified or self.named["claim_id"] is False else check_repeats(rows)
        if self.named["count"] is None:
            labels = set(map(self.grid.column, self.categorical))
            check_counts(rows, [name for name in others if name not in labels], identified)
        self.grid.notes += notes

    def read_values(self) -> None:
        """Read the other columns that have a role."""
        if column := self.column("amount"):
            self.values["amount"] = money(self.grid, column, self.kept, self.strict)
        for role in ("policy_id", "claim_id"):
            if column := self.column(role):
                self.values[role] = identifiers(self.grid.frame[column])
        if column := self.column("close_date"):
            try:
                self.values["close_date"] = timestamps(self._closings(column))
            except InputError as error:
                if "close_date" not in self.unasked:
                    raise
                self.grid.notes.append(f'"{column}" is not used as the close date. {error}')
                del self.unasked["close_date"]
        if self.column("count"):
            self.values["count"] = self.counts

    def _closings(self, column: str) -> np.ndarray:
        """The close dates. A blank or a placeholder says nothing, and no claim is lost for one."""
        grid, cells = self.grid, self.grid.frame[column]
        dates = grid.dates(column, date_format=self.date_format, order=self.dates.order)
        (days,) = dates.days
        unread = np.isnat(days) & self.kept
        unread[unread] = identifiers(cells[unread]).str.contains("[1-9A-Za-z]", na=False)
        real = possible(days) & ~np.isin(days, placeholders(days))
        early = precedes(days, self.reports, *dates.resolution, self.dates.resolution[1]) & real
        for bad, fault in (unread, "cannot be read as a date"), (early, "is before the report"):
            if (bad := bad & self.kept).any():
                row = int(bad.argmax())
                found = (
                    f'{grid.place(row)}: "{column}" ({quoted(cells.iloc[row])}) {fault} '
                    f"({counted(int(bad.sum()), 'such row')})."
                )
                if self.strict or bad.sum() > (real & ~bad & self.kept).sum():
                    raise InputError(
                        f"{found} Correct it, or name another with {setting('close')}."
                    )
                grid.notes.append(f"{found} Those claims are kept, without a close date.")
        return np.where(real & ~early, np.maximum(days, self.reports), _NAT)

    def merge_repeats(self) -> None:
        """Make one claim of the rows that share an identifier."""
        grid, rows, column = self.grid, np.flatnonzero(self.kept), self.column("claim_id")
        if column is None or self.column("count"):
            return
        claim, reused = claim_numbers(self.values["claim_id"][self.kept], self.accidents[rows])
        if reused:
            grid.notes.append(
                f'"{column}" has the same value for accidents on different dates, which are taken '
                "as different claims."
            )
        if claim.max() + 1 == len(rows):
            return
        dated_by, days = row_dates(grid, [self.dated[1], *self.others()], rows, claim)
        repeats = Repeats.of(claim, days if dated_by else self.reports[rows])
        first = rows[repeats.first]
        note = (
            f'"{column}" repeats, so {counted(len(rows), "row")} were read as '
            f"{counted(len(first), 'claim')}, each with the dates and features of its earliest row."
        )
        if "close_date" in self.values:
            self.values["close_date"][first] = repeats.latest(self.values["close_date"][rows])
        if header := self.column("amount"):
            amounts, how = repeats.amounts(self.values["amount"][rows], header, dated_by)
            if amounts is None:
                del self.values["amount"]
                note += (
                    f' "{header}" could be payments to add up or a balance to date, and is not '
                    f"used. Costs need {setting('transactions')}."
                )
            else:
                self.values["amount"][first] = amounts
                note += f' Its amount is {how} of "{header}".'
        grid.notes.append(f"{note} If each row is a claim, pass {setting('claim_id', False)}.")
        self.kept = np.zeros_like(self.kept)
        self.kept[first], self.rows_merged = True, len(rows) - len(first)

    def cut_reports(self, given: pd.Timestamp | None) -> pd.Timestamp | None:
        """The date before which the file holds no reports; any that it does hold are left out."""
        grid, kept, cut = self.grid, self.kept, given
        if cut is None:
            found = report_cut(self.accidents[kept], self.reports[kept], self.counts[kept])
            if found is None:
                return None
            cut, older = pd.Timestamp(found), self.counts[kept & (self.accidents < found)].sum()
            grid.notes.append(
                f"Reports set in on {found}, but {older:,} accidents are earlier, back to "
                f"{self.accidents[kept].min()}. The file is taken as cut by report date, and the "
                "delays as truncated on the left. Confirm or correct the date with "
                f"{setting('reported_since', cut)}; if the file is whole, pass "
                f"{setting('reported_since', False)}."
            )
        reports = np.where(kept, self.reports, _NAT)
        early = reports_before(reports, cut, self.dates.resolution[1], grid.name)
        if count := int(early.sum()):
            grid.notes.append(f"Left out: {counted(count, 'row')} reported before {cut:%Y-%m-%d}.")
        self.kept, self.rows_before_since = kept & ~early, self.rows_before_since + count
        return cut

    def frame(self) -> pd.DataFrame:
        """The claims, after a last look at their dates."""
        grid, kept = self.grid, self.kept
        accidents, reports = self.accidents[kept], self.reports[kept]
        grid.notes += coarseness(self.dated, [accidents, reports], self.dates.resolution)
        grid.notes += strays(grid, np.flatnonzero(kept), accidents, reports)
        dates = {
            "accident_date": timestamps(self.accidents),
            "report_date": timestamps(self.reports),
        }
        others = [name for name in grid.frame if name not in grid.repeated]
        numbered = [name for name in others if _KEPT_AS_TEXT.fullmatch(fold(name))]
        # A column that serves unasked also stays under its own header, if that is spelt otherwise.
        same = {role: name for role, name in self.unasked.items() if role == name}
        roles = dict.fromkeys(_RESERVED) | self.columns | same
        own = [name for name in self.spared if name not in _RESERVED]
        return assemble(grid, roles, dates | self.values, [*self.categorical, *numbered], kept, own)
