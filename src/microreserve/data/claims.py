"""Read and check a listing of claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from microreserve.data.files.columns import counted
from microreserve.data.files.dates import parse_date
from microreserve.data.files.grid import Grid, Source, read_grid
from microreserve.data.files.resolution import PERIODS
from microreserve.data.listing import Listing
from microreserve.data.records import Records
from microreserve.data.span import accidents_before, reports_before
from microreserve.data.table import announce, listed
from microreserve.errors import setting

Column = str | Literal[False] | None  # a header, no column, or the default header if it is there


@dataclass(frozen=True, eq=False, repr=False)
class Claims(Records):
    """The checked claims that `read_claims` gives.

    Attributes:
        frame: `accident_date`, `report_date`, any of `amount`, `policy_id`, `claim_id`,
            `close_date` and `count`, and the file's other columns.
        lines: Where each row is in the file.
        rejected: The rows set aside, with their line and the reason.
        reported_since: The date before which the file holds no reports, or None.
        warnings: What should be checked.

    >>> rows = {"accident_date": ["2024-01-05"], "report_date": ["2024-02-01"], "claims": [3]}
    >>> claims = read_claims(pd.DataFrame(rows), count="claims")
    >>> len(claims), claims.counts.tolist()
    (1, [3])
    """

    rows_before_since: int = 0  # of either `since`; left out on request, so not in `rows_read`
    reported_since: pd.Timestamp | None = None
    rows_merged: int = 0  # into an earlier row of the same claim

    _roles: ClassVar[dict[str, str]] = {
        "accident": "accident_date",
        "report": "report_date",
        "amount": "amount",
        "policy_id": "policy_id",
        "claim_id": "claim_id",
        "close": "close_date",
        "count": "count",
    }

    @property
    def counts(self) -> np.ndarray:
        """The number of claims that each row stands for: 1 or more."""
        if self.options.get("count"):
            return self.frame["count"].to_numpy()
        return np.ones(len(self), np.int64)

    @property
    def rows_read(self) -> int:
        """The rows used, those merged into them, and those set aside."""
        return super().rows_read + self.rows_merged

    def _summary(self) -> str:
        text = f"{counted(int(self.counts.sum()), 'claim')} from {self.name}"
        if column := self.options.get("count"):
            text += f', counted by "{column}" in {counted(len(self), "row")}'
        if len(self):
            first, last = self.frame["accident_date"].min(), self.frame["report_date"].max()
            since = f" from {self.reported_since:%Y-%m-%d}" if self.reported_since else ""
            text += (
                f", dated by the {max(self.resolution.values(), key=PERIODS.index)}: "
                f"accidents from {first:%Y-%m-%d}, reports{since} to {last:%Y-%m-%d}"
            )
        if "amount" in self.frame:
            text += f', amounts in "{self.options["amount"] or "amount"}"'
        return f"{text}; {counted(len(self.rejected), 'row')} set aside"


def read_claims(
    source: Source | Grid | Claims,
    *,
    accident: str = "accident_date",
    report: str = "report_date",
    amount: Column = None,
    policy_id: Column = None,
    claim_id: Column = None,
    close: Column = None,
    count: Column = None,
    since: object = None,
    reported_since: object = None,
    categorical: Sequence[str] = (),
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Claims:
    """Read and check a listing of claims, from a file or a DataFrame.

    Args:
        source: A path, an open file or a DataFrame.
        accident, report: The columns of the two dates.
        amount, policy_id, claim_id, close: Further columns. They default to `amount`,
            `policy_id`, `claim_id` and `close_date`, if there are such; False ignores them.
            Rows with the same `claim_id` are one claim. A close date may be blank.
        count: The column that gives each row's number of claims; `amount` is then their total.
            False says that no column does, however it looks.
        since: The first accident date to use.
        reported_since: The date before which the file holds no reports. By default it is found
            from the dates; False says that the file is whole.
        categorical: Columns whose numbers are codes.
        date_format, decimal, encoding, sheet: How the file is written, where that is unclear.
        strict: Refuse any bad row. Otherwise up to 5% of the rows go to `rejected`.

    >>> import io
    >>> text = "Loss;Notified;Cost\\n28.02.2024;04.03.2024;1.250,00\\n01.03.2024;02.03.2024;80,50"
    >>> claims = read_claims(io.StringIO(text), accident="loss", report="notified", amount="cost")
    >>> claims["amount"].tolist()
    [1250.0, 80.5]
    """
    start = _day(since, "since", date_format)
    cut = _day(reported_since, "reported_since", date_format)
    if isinstance(source, Claims):
        return _narrowed(source, start, cut)
    named: dict[str, Any] = {
        "accident": accident,
        "report": report,
        "amount": amount,
        "policy_id": policy_id,
        "claim_id": claim_id,
        "close": close,
        "count": count,
    }
    form: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    grid = read_grid(source, expect=[accident, report], **form)
    listing = Listing(grid, named, Claims._roles, listed(categorical), date_format, strict)
    listing.sift(start)
    listing.read_values()
    listing.merge_repeats()
    listing.check_rows()
    found = None if reported_since is False else listing.cut_reports(cut)
    frame = listing.frame()
    announce(grid.notes)
    options = {
        **named,
        "since": start and f"{start:%Y-%m-%d}",
        "reported_since": f"{cut:%Y-%m-%d}" if cut else reported_since,
        "categorical": listed(categorical),
        "date_format": date_format,
        "strict": strict,
        **form,
    }
    return Claims(
        frame,
        grid.lines[listing.kept],
        grid.name,
        grid.notes,
        options,
        listing.rejected,
        dict(zip(("accident_date", "report_date"), listing.dates.resolution, strict=True)),
        listing.rows_before_since,
        found,
        listing.rows_merged,
    )


def _day(value: object, name: str, date_format: str | None) -> pd.Timestamp | None:
    if value is None or value is False:
        return None
    return parse_date(value, setting(name), date_format)


def _narrowed(claims: Claims, since: pd.Timestamp | None, cut: pd.Timestamp | None) -> Claims:
    """Claims that were read already, without the accidents and the reports before these dates."""
    for option, day, column, before in (
        ("since", since, "accident_date", accidents_before),
        ("reported_since", cut, "report_date", reports_before),
    ):
        if day is None:
            continue
        days = claims.frame[column].to_numpy().astype("M8[D]")
        early = before(days, day, claims.resolution[column], claims.name)
        if early.any() or option == "reported_since":
            claims = replace(
                claims[~early],
                options=claims.options | {option: f"{day:%Y-%m-%d}"},
                rows_before_since=claims.rows_before_since + int(early.sum()),
            )
    return replace(claims, reported_since=max(cut, claims.reported_since or cut)) if cut else claims
