"""Put each claim's rows in order, and turn their amounts into payments and case reserves.

A movement read as a balance, or the reverse, gives a reserve that is wrong many times over. So
each column is held against what it was said to be.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from microreserve.data.files.columns import counted, strings
from microreserve.data.files.grid import Grid
from microreserve.errors import InputError, setting

HALF_CENT = 0.005  # a smaller balance is nil
_ENOUGH = 20  # steps from one row of a claim to its next, to judge a column by
_RARE = 0.05  # paid to date falls in fewer of its steps than this; payments fall in about half
_COMMON = 0.25  # a share of steps or rows that no real ledger explains as exceptions
_MONTH = np.timedelta64(25, "D")  # the least gap between loss runs
_TIME = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AaPp])?"


def evaluations(days: np.ndarray) -> np.ndarray | None:
    """The dates of a loss run, or of payments by period: a few, far apart, that claims share."""
    dates = np.sort(pd.unique(days))
    if len(dates) == 0 or len(days) < 5 * len(dates):
        return None
    return dates if len(dates) == 1 or np.median(np.diff(dates)) >= _MONTH else None


def in_order(
    grid: Grid,
    columns: dict[str, str],
    rows: np.ndarray,
    ids: pd.Series,
    days: np.ndarray,
    amounts: dict[str, np.ndarray],
) -> np.ndarray:
    """The rows by claim and date. Within a day, they go by any time, and then as the file does."""
    claim, days = pd.factorize(ids.iloc[rows])[0], days[rows].view(np.int64)
    listed = np.argsort(claim, kind="stable")
    steps = np.diff(days[listed])[np.diff(claim[listed]) == 0]
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    keys = [rows if forward >= backward else -rows]
    times = _times(grid.frame[columns["date"]].iloc[rows])
    shuffled = min(forward, backward) > _RARE * (forward + backward)
    balances = {role: x[rows] for role, x in amounts.items() if role != "paid"}
    if shuffled:  # payments raise what is paid to date, and run the case reserve down
        keys += [x if role == "paid_to_date" else -x for role, x in reversed(balances.items())]
    order = np.lexsort([*keys, times, days, claim])
    tied = np.all([np.diff(key[order]) == 0 for key in (claim, days, times)], axis=0)
    tied &= np.any([np.abs(np.diff(x[order])) > 0 for x in balances.values()], axis=0)
    if tied.any() and shuffled:
        grid.notes.append(
            f"{grid.place(rows[order][tied.argmax()])} shares its claim and day with a row of "
            f"another balance ({counted(int(tied.sum()), 'such row')}), and the file is in no "
            "order. The lowest case reserve was taken as the day's last; sort the file to be sure."
        )
    return rows[order]


def _times(cells: pd.Series) -> np.ndarray:
    """The seconds into its day of each date; 0 where none is written."""
    if cells.dtype.kind == "M":
        return (cells - cells.dt.normalize()).dt.total_seconds().to_numpy()
    text = strings(cells).to_pandas()
    if not text.str.contains(":", regex=False).any():
        return np.zeros(len(cells))
    parts = text.str.extract(_TIME)
    hours, minutes, seconds = parts[[0, 1, 2]].astype(float).fillna(0).to_numpy().T
    hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * parts[3].isin(["P", "p"]))
    return (hours * 60 + minutes) * 60 + seconds


@dataclass(frozen=True)
class Histories:
    """The `rows` of a grid in order, with the `claim` and the day of each."""

    grid: Grid
    columns: dict[str, str]
    rows: np.ndarray
    claim: np.ndarray
    days: np.ndarray

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether a row has an earlier one of its claim."""
        return np.diff(self.claim, prepend=-1) == 0

    def before(self, values: np.ndarray) -> np.ndarray:
        """The value on the claim's previous row; 0 on its first."""
        return np.where(self.follows, np.roll(values, 1), 0)

    def amounts(self, cells: dict[str, np.ndarray], named_paid: bool) -> dict[str, np.ndarray]:
        """`paid` and any `case_reserve` of each row, from the grid's columns in their roles."""
        given = {role: values[self.rows] for role, values in cells.items()}
        if "paid" in given:
            paid = np.nan_to_num(given["paid"])
            self._check_payments(paid, named_paid)
            to_date = pd.Series(paid).groupby(self.claim).cumsum().to_numpy()
        else:
            to_date = np.nan_to_num(self._carried(given["paid_to_date"]))
            self._check_paid_to_date(to_date)
            paid = (to_date - self.before(to_date)).round(8)
        if not paid.any():
            raise InputError(f"{self.grid.name} holds no payment. Check the column of amounts.")
        if paid.sum() < 0:
            raise InputError(
                f"The payments in {self.grid.name} add up to {paid.sum():,.2f}. Write payments as "
                "positive amounts, and recoveries as negative ones."
            )
        if "incurred" in given:
            role, reserve = "incurred", (self._carried(given["incurred"]) - to_date).round(8)
        elif "case_reserve" in given:
            role, reserve = "case_reserve", self._blanks_filled(given["case_reserve"])
        else:
            return {"paid": paid}
        reserve = np.where(np.abs(reserve) >= HALF_CENT, reserve, 0)
        if not reserve.any():
            self.grid.notes.append(
                f'By "{self.columns[role]}" no claim in {self.grid.name} ever has a case reserve, '
                "so the column is not used."
            )
            return {"paid": paid}
        self._check_reserves(role, given[role], reserve)
        return {"paid": paid, "case_reserve": reserve}

    def _carried(self, balances: np.ndarray) -> np.ndarray:
        """A blank balance is the claim's last one."""
        return pd.Series(balances).groupby(self.claim).ffill().to_numpy()

    def _blanks_filled(self, reserve: np.ndarray) -> np.ndarray:
        """A blank is no change; but nil where no 0 is ever written, and blanks end histories."""
        blank = np.isnan(reserve)
        lapses = blank & (self.before(np.nan_to_num(reserve)) != 0)
        resumed = ~blank & (self.before(blank & ~np.isnan(self._carried(reserve))) != 0)
        if not lapses.any():
            return np.nan_to_num(reserve)
        nil = not (reserve == 0).any() and resumed.sum() < _COMMON * lapses.sum()
        self.grid.notes.append(
            f'{self._place(lapses)}: "{self.columns["case_reserve"]}" is blank after a balance '
            f"({counted(int(lapses.sum()), 'such row')}), which was read as "
            f"{'nil' if nil else 'no change'}. If that is wrong, fill in the blanks."
        )
        return np.nan_to_num(reserve if nil else self._carried(reserve))

    def _place(self, mask: np.ndarray) -> str:
        return self.grid.place(self.rows[mask.argmax()])

    def _steps(self, values: np.ndarray) -> np.ndarray | None:
        """The changes that follow a value other than nil, if there are enough to judge by."""
        before = self.before(np.nan_to_num(values))
        steps = (values - before)[(before != 0) & ~np.isnan(values)]
        return steps if len(steps) >= _ENOUGH else None

    def _check_payments(self, paid: np.ndarray, named: bool) -> None:
        column, steps = self.columns["paid"], self._steps(paid)
        if steps is not None and (steps < 0).mean() < _RARE:
            doubt = (
                f'In {self.grid.name}, "{column}" hardly ever falls from one row of a claim to the '
                f"next. If it is all that is paid so far, pass {setting('paid_to_date', column)}"
            )
            loss_run = evaluations(self.days) is not None and (steps == 0).mean() > _COMMON
            if not named:
                raise InputError(f"{doubt}; if it is each payment, {setting('paid', column)}.")
            if loss_run and "incurred" in self.columns:
                raise InputError(f"{doubt}, as suits a loss run.")
            self.grid.notes.append(f"{doubt}. It was read as each payment.")
        twice = self.grid.frame.iloc[self.rows[self._same_day & (paid != 0)]]
        if len(twice) and (twice := twice.duplicated()).any():
            self.grid.notes.append(
                f"{self.grid.place(twice.idxmax())} repeats another payment in every column "
                f"({counted(int(twice.sum()), 'such row')}). All of them are counted."
            )

    @cached_property
    def _same_day(self) -> np.ndarray:
        """Whether a row shares its claim and its day with another."""
        again = self.follows & (self.days == np.roll(self.days, 1))
        return again | np.roll(again, -1)

    def _check_paid_to_date(self, to_date: np.ndarray) -> None:
        column, steps = self.columns["paid_to_date"], self._steps(to_date)
        if steps is not None and (steps < 0).mean() > _COMMON:
            raise InputError(
                f'In {self.grid.name}, "{column}" falls on {(steps < 0).mean():.0%} of the rows '
                "that follow a payment, so it is not all that is paid so far. If it is each "
                f"payment, pass {setting('paid', column)}. If a claim has a row for each kind of "
                "cover, add those up."
            )
        self._require_history("paid_to_date", to_date)
        if self._same_day.any() and evaluations(self.days) is not None:
            self.grid.notes.append(
                f"{self._place(self._same_day)} shares its claim and date with another row "
                f"({counted(int(self._same_day.sum()), 'such row')}). The last is taken as the "
                "claim's balance; if they are parts of it, add them up."
            )

    def _check_reserves(self, role: str, given: np.ndarray, reserve: np.ndarray) -> None:
        negative, column = reserve < 0, self.columns[role]
        if negative.any():
            found = (
                f'{self._place(negative)}: by "{column}" the case reserve is '
                f"{reserve[negative.argmax()]:,.2f} ({counted(int(negative.sum()), 'such row')})."
            )
            if negative.sum() > _COMMON * (reserve != 0).sum():
                raise InputError(
                    f"{found} Give balances, not changes: {setting('case_reserve')} is what is "
                    f"held after each row, and {setting('incurred')} is that plus all that is paid."
                )
            self.grid.notes.append(f"{found} Negative case reserves are kept as they are.")
        self._require_history(role, given)

    def _require_history(self, role: str, balances: np.ndarray) -> None:
        """Today's balance, repeated on every row, would show the past what came later."""
        changes = self.follows & (np.abs(self.before(balances) - balances) > 0)
        if self._steps(balances) is not None and not changes.any():
            raise InputError(
                f'In {self.grid.name}, "{self.columns[role]}" is the same on every row of a '
                "claim, so it is the latest balance and not that on the day of the row. Export "
                "its history"
                + ("." if role == "paid_to_date" else f", or pass {setting(role, False)}.")
            )
