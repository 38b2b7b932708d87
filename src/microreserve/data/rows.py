"""Notice a listing in which a row is not a claim, but several claims or a part of one."""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from microreserve.data.files.columns import all_differ, counted, fold, quoted, strings
from microreserve.data.files.grid import Grid
from microreserve.data.files.layout import holds_dates
from microreserve.data.records import TOLERANCE, identifiers
from microreserve.data.repeats import EVALUATION, NEARLY_ALL, combined
from microreserve.errors import InputError, setting

_CLAIM = "(claim|clm|file|case|loss|schadens?|sinistre|siniestro|sinistro|schade|dossier)"
_NUMBER = "(number|num|numero|no|n°|nr|nbr?|nummer|id|identifier|code|ref|reference|key|#)"
_CLAIM_NUMBER = re.compile(rf"({_CLAIM}{_NUMBER}|{_NUMBER}(de|du)?{_CLAIM})(\(.*\))?|claim")
_PAYMENT = re.compile("pay|pmt|trans|txn|movement|seq|zahlung|paiement")
# Headers of counts, folded. Those that can only mean a count, and those that may.
_CLAIMS = "(claims|clms|cases|losses|reports|incidents|records|rows|sinistres|schäden|schaeden)"
_COUNT = "(count|counts|cnt|anzahl|aantal|nombre)"
_HOW_MANY = "(number|num|no|nr|nbr?|n|#|qty|quantity)(of|de)?"
_WORD = f"({_CLAIM}|{_CLAIMS}|{_COUNT}|record|row|incident|reported|notified|new|total|sum|of|der?)"
_SURELY_COUNT = re.compile(f"{_WORD}*({_COUNT}|{_HOW_MANY}{_WORD}*{_CLAIMS}){_WORD}*")
_MAYBE_COUNT = re.compile(f"{_WORD}*({_CLAIMS}|n|nbr?|number|freq|frequency|qty|quantity|weight)")

_SCREENED = 50_000  # rows, about, on which columns are first tried
_FORTNIGHT = 14  # days of accidents that are screened together
_ENOUGH = 10  # cases, before a pattern is taken for more than chance
_CLEARLY = 0.2  # a share, or a correlation, that chance does not explain
_FEW_LEVELS = 100  # of a column by which claims may have been added up


class Rows:
    """The rows in use, the `others` among their columns, and what these say of a row.

    A *cell* is a pair of an accident date and a report date.
    """

    def __init__(
        self, grid: Grid, rows: np.ndarray, dates: list[np.ndarray], others: list[str]
    ) -> None:
        self.grid, self.rows, self.dates, self.others = grid, rows, dates, others
        self.accidents, self.reports = (days[rows].view(np.int64) for days in dates)

    def screened(self) -> "Rows":
        """Whole fortnights of accidents from all over a large file."""
        every = len(self.rows) // _SCREENED + 1
        chosen = (self.accidents - self.accidents.min()) // _FORTNIGHT % every == 0
        return Rows(self.grid, self.rows[chosen], self.dates, self.others)

    def column(self, name: str) -> pd.Series:
        """A column's cells in these rows."""
        cells = self.grid.frame[name]
        return cells if len(cells) == len(self.rows) else cells.take(self.rows)

    def codes(self, name: str) -> np.ndarray:
        """A number for each distinct value of a column, and -1 where it is missing."""
        return pd.factorize(identifiers(self.column(name)))[0]

    def whole_numbers(self, name: str) -> np.ndarray | None:
        """A column's values, if nearly all are blank or whole from 0; the rest count as 1."""
        text = strings(self.column(name)).to_pandas()
        whole = text.str.fullmatch(r"(0|[1-9]\d{0,8})([.,]00?)?|\d{1,3}[,. ]\d{3}", na=False)
        if whole.sum() <= (1 - TOLERANCE) * text.count():
            return None
        return text.where(whole, "1").str.replace(r"[.,]00?$|\D", "", regex=True).to_numpy(int)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each row's cell."""
        return combined(self.accidents, self.reports)

    def beside_another(self, segment: np.ndarray) -> np.ndarray:
        """Which rows have another of their segment in a cell next to theirs."""
        ranks = [np.unique(days, return_inverse=True)[1] for days in (self.accidents, self.reports)]
        steps = [(ranks, step) for step in ((1, 0), (0, 1), (1, 1))]
        found = np.zeros(len(segment), bool)
        for axes, step in [*steps, ([self.accidents, self.reports], (7, 7))]:
            moved = (np.append(axis, axis + by) for axis, by in zip(axes, step, strict=True))
            here, beside = combined(np.tile(segment, 2), *moved).reshape(2, -1)
            found |= np.isin(beside, here)
        return found

    @cached_property
    def crowding(self) -> float:
        """The share of cells that have a filled one beside them."""
        first = np.unique(self.cells, return_index=True)[1]
        return self.beside_another(np.zeros_like(self.cells))[first].mean()

    @cached_property
    def heaped(self) -> bool:
        """Whether rows share their cell far more often than its crowding would explain."""
        shared = np.bincount(self.cells) > 1
        often = shared.sum() >= _ENOUGH and shared.mean() > _CLEARLY
        return bool(often and shared.mean() > self.crowding + _CLEARLY)


def has_claim_numbers(rows: Rows) -> bool:
    """Whether a column is headed as the claim's number, and never repeats."""
    return any(_is_unique(rows.column(name)) for name in _numbered(rows))


def _numbered(rows: Rows) -> list[str]:
    return [name for name in rows.others if _CLAIM_NUMBER.fullmatch(fold(name))]


def check_repeats(rows: Rows) -> list[str]:
    """Refuse a listing with a row for each payment or evaluation; a few repeats get a note."""
    numbered, sample = _numbered(rows), rows.screened()
    likely = [name for name in rows.others if name not in numbered and _ties_rows(sample, name)]
    for name in [*numbered, *sorted(likely, key=lambda name: -sample.codes(name).max())]:
        if _ties_rows(rows, name, name in numbered):
            raise InputError(
                f"{rows.grid.name}: {_repeats(rows, name)}, with the same dates. If a row is a "
                f"payment or an evaluation, pass {setting('claim_id', name)} to count each claim "
                f"once. If each row is a claim, pass {setting('claim_id', False)}."
            )
    if sample.heaped:
        return [_heaps(rows, sample)]
    return [
        f"{_repeats(rows, name)}. Each row counts as a claim; to count each value once, pass "
        f"{setting('claim_id', name)}."
        for name in numbered[:1]
        if rows.codes(name).max() > _FEW_LEVELS or rows.codes(name).max() > len(rows.rows) / 2
    ]


def _is_unique(cells: pd.Series) -> bool:
    text = strings(cells).drop_null()
    return 2 * len(text) > len(cells) and (
        all_differ(text) or identifiers(cells).dropna().is_unique
    )


def _repeats(rows: Rows, name: str) -> str:
    values = identifiers(rows.column(name)).dropna()
    again = values[values.duplicated()]
    example = f", such as {quoted(again.iloc[0])}" if len(again) else ""
    return f'"{name}" repeats an earlier value in {counted(len(again), "row")}{example}'


def _ties_rows(rows: Rows, name: str, numbered: bool = False) -> bool:
    """Whether a column repeats as a claim's number would: often, and with the same dates."""
    codes = rows.codes(name)
    known = codes >= 0
    if known.sum() - (codes.max() + 1) <= TOLERANCE * len(codes):
        return False
    # The report date beside a payment may be the payment's, but only a header can tell that.
    codes, dates = codes[known], (rows.accidents if numbered else rows.cells)[known]
    first = np.unique(codes, return_index=True)[1]
    repeated = np.bincount(codes) > 1
    scattered = np.bincount(codes, dates != dates[first][codes]) > 0
    if scattered.sum() > (1 - NEARLY_ALL) * repeated.sum():
        return False
    if numbered:
        return True
    if repeated.sum() < max(_ENOUGH, TOLERANCE * len(first)) / 2 or holds_dates(rows.column(name)):
        return False  # one storm is no pattern
    # Where cells are crowded, a column that only restates the dates repeats with them.
    restates = len(first) <= rows.cells.max() + 1 and rows.crowding > 1 / 2 and not rows.heaped
    return not restates and np.bincount(dates).max() < len(dates) / 2


def _heaps(rows: Rows, sample: Rows) -> str:
    """With no identifier: refuse if a column lists payments or evaluations, else give a note."""
    again = len(rows.rows) - rows.cells.max() - 1
    found = f"{again:,} of {len(rows.rows):,} rows repeat both dates of another, beyond any chance"
    for name in rows.others:
        codes = sample.codes(name)
        parts = combined(sample.cells, codes).max() - sample.cells.max()
        header = _PAYMENT.search(fold(name)) or EVALUATION.search(fold(name))
        if parts > (len(codes) - sample.cells.max()) / 2 and (
            header or holds_dates(rows.column(name))
        ):
            raise InputError(
                f'{rows.grid.name}: {found}, and differ in "{name}". If a row is a payment or an '
                f"evaluation, add the claim's number and name it with {setting('claim_id')}. If "
                f"each row is a claim, pass {setting('claim_id', False)}."
            )
    return (
        f"{found}. Each counts as a claim; if they are payments or copies, add the claim's number "
        f"and name it with {setting('claim_id')}."
    )


def check_counts(rows: Rows, candidates: list[str], identified: bool) -> None:
    """Refuse a listing in which one of these columns seems to count the claims of each row.

    Where each row is `identified` as a claim, only a header that can mean nothing else is heeded.
    """
    sample = rows.screened()
    whole = {name: x for name in candidates if (x := sample.whole_numbers(name)) is not None}
    found = [name for name, values in whole.items() if _surely_counts(sample, name, values)]
    if not found and not identified:
        found = [name for name in whole if _may_count(name, whole[name])] or _added_up(
            sample, whole
        )
    for name in found:
        values = rows.whole_numbers(name)
        if values is not None and values.sum() != len(values):
            raise InputError(
                f'{rows.grid.name}: "{name}" seems to count claims, and adds up to '
                f"{values.sum():,} in {counted(len(values), 'row')}. If so, pass "
                f"{setting('count', name)}. If each row is one claim, "
                f"pass {setting('count', False)}."
            )


def _bare(header: str) -> str:
    return re.sub(r"[()\[\]:]", "", fold(header))


def _surely_counts(rows: Rows, name: str, values: np.ndarray) -> bool:
    if not _SURELY_COUNT.fullmatch(_bare(name)):
        return False
    # Many zeros mark a history of claims, unless the values are flags or the rows a full table.
    if (values > 0).mean() >= NEARLY_ALL or values.max() == 1:
        return True
    return rows.crowding > NEARLY_ALL and _falls_with_delay(rows, values)


def _may_count(name: str, values: np.ndarray) -> bool:
    small = values.min() <= 1 and np.median(values) <= min(_ENOUGH, len(values) / _ENOUGH)
    return bool(_MAYBE_COUNT.fullmatch(_bare(name)) and small and (values > 0).mean() >= NEARLY_ALL)


def _added_up(rows: Rows, whole: dict[str, np.ndarray]) -> list[str]:
    """The columns that count, whatever their header, if claims were added up by cell and segment.

    No two rows then share a cell and a segment, though the cells around them are filled.
    """
    falling = [name for name, values in whole.items() if _falls_with_delay(rows, values)]
    if not falling:
        return []
    given = rows.accidents, rows.reports, rows.reports - rows.accidents
    segment = np.zeros_like(rows.cells)
    for name in set(rows.others) - set(falling):
        codes = rows.codes(name)
        if codes.max() < min(_FEW_LEVELS, len(codes) / _ENOUGH) and not _follows(codes, given):
            segment = combined(segment, codes)
    if combined(rows.cells, segment).max() + 1 < len(segment):
        return []
    if rows.beside_another(segment).sum() < max(2 * _ENOUGH, len(segment) / 2):
        return []
    counts = [name for name in falling if not _follows(whole[name], given)]
    return sorted(counts, key=lambda name: whole[name].mean())


def _follows(values: np.ndarray, keys: tuple[np.ndarray, ...]) -> bool:
    """Whether one of the keys alone gives the value."""
    return any(combined(key, values).max() == combined(key).max() for key in keys)


def _falls_with_delay(rows: Rows, values: np.ndarray) -> bool:
    delays = rows.reports - rows.accidents
    if np.ptp(values) == 0 or np.ptp(delays) == 0:
        return False
    return pd.Series(values).rank().corr(pd.Series(delays).rank()) < -_CLEARLY
