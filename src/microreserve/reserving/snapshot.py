"""What was known on the valuation date. Nothing else in a fit or a forecast reads the claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from microreserve.data import Claims, Policies, find_column, match_policies
from microreserve.data.calendar import DAY, Clock, as_days, calendar_periods, periods_back
from microreserve.data.features import labels
from microreserve.data.files.columns import matching
from microreserve.data.files.dates import parse_date
from microreserve.data.limits import check
from microreserve.errors import InputError, setting
from microreserve.reserving import priors

POLICY = "(row of the policy)"


@dataclass(frozen=True)
class Snapshot:
    """The claims reported by the valuation date, in an order that the file's does not affect.

    Time is counted in ticks: days, or the weeks or months of a file whose dates are no finer.
    They run from 0, that of the first accident, to `span - 1`, that of the valuation. `frame` has
    the columns of the claims and then those of their policies. For each of its rows, `lines` is
    the line in the file, `counts` the number of claims, and `accident` and `delay` are in ticks.
    """

    frame: pd.DataFrame
    lines: np.ndarray
    claims: Claims
    clock: Clock
    valuation: pd.Timestamp
    first: int
    accident: np.ndarray
    delay: np.ndarray
    counts: np.ndarray
    policies: Policies | None
    notes: list[str]
    cover_ends: pd.Timestamp | None = None

    @classmethod
    def of(
        cls,
        claims: Claims,
        valuation: Any = None,
        policies: Policies | None = None,
        features: Sequence[str] = (),
        cover_ends: Any = None,
    ) -> Self:
        """Nothing reported after the valuation gets past this."""
        clock = Clock.of(claims)
        valuation, notes = valuation_date(claims, clock, valuation)
        known = claims[(claims["report_date"] <= valuation).to_numpy()]
        frame = known.frame
        if policies is not None:
            known, rows = match_policies(known, policies)
            extra = [name for name in policies.frame if not matching(known.frame, name)]
            joined = policies.frame[extra].iloc[rows].reset_index(drop=True)
            frame = pd.concat([known.frame.assign(**{POLICY: rows}), joined], axis=1)
        names = [_column(frame, known, name) for name in features]
        if leaks := {"report_date", "amount"} & set(names):
            raise InputError(
                f'"{leaks.pop()}" is what the model forecasts, so it cannot be a feature. '
                "Leave it out."
            )
        keys = ["accident_date", "report_date", *names, *matching(frame, "amount")[:1]]
        keys += ["policy_id"] if policies is not None else []
        keys += ["count"] if known.options.get("count") else []
        order = np.lexsort([_sortable(frame[key]) for key in reversed(keys)])
        frame = frame.iloc[order].reset_index(drop=True)
        accident, report = clock.tick(frame["accident_date"]), clock.tick(frame["report_date"])
        first = int(accident.min())
        delay = np.maximum(report - accident, 0)  # the reader lets a week be named by either end
        times = clock, valuation, first, accident - first, delay
        snapshot = cls(
            frame, known.lines[order], known, *times, known.counts[order], policies, notes
        )
        return snapshot if cover_ends is None else snapshot._in_run_off(cover_ends)

    def _in_run_off(self, cover_ends: Any) -> Self:
        day = parse_date(cover_ends, setting("cover_ends"), None)
        if (late := np.flatnonzero(self.accident > self.ticks(day))).size:
            raise InputError(
                f"{self.claims.name}, line {self.lines[late[-1]]}: the accident on "
                f"{self.frame['accident_date'].iloc[late[-1]]:%Y-%m-%d} is after the cover ended "
                f"on {day:%Y-%m-%d}; {len(late):,} rows are like this. Correct them, or pass a "
                f"later {setting('cover_ends')}."
            )
        return replace(self, cover_ends=day)

    def before(self, day: pd.Timestamp) -> Self:
        """What was known on an earlier day."""
        return self.of(self.claims, day, self.policies, cover_ends=self.cover_ends)

    def __len__(self) -> int:
        return len(self.accident)

    @property
    def reported(self) -> int:
        """The number of claims."""
        return int(self.counts.sum())

    @property
    def since(self) -> int:
        """The first tick whose reports the file holds: 0, unless it is cut by report date."""
        day = self.claims.reported_since
        return 0 if day is None else max(int(self.ticks(day)), 0)

    @property
    def covered(self) -> np.ndarray:
        """For each tick, whether accidents could happen in it."""
        last = self.span if self.cover_ends is None else self.ticks(self.cover_ends)
        return np.arange(self.span) <= last

    @property
    def span(self) -> int:
        """The number of ticks from the first accident to the valuation."""
        return int(self.clock.tick(self.valuation)) - self.first + 1

    @property
    def start(self) -> pd.Timestamp:
        """The first day of tick 0."""
        return pd.Timestamp(self.clock.first_day(self.first))

    def column(self, name: str) -> str:
        """The column of `frame` that a user's name means."""
        return _column(self.frame, self.claims, name)

    def periods(self, months: int, year_end: int | None = None) -> pd.DatetimeIndex:
        """The first day of each period; with no year end, counted back from the valuation."""
        first = self.clock.last_day(self.first)  # a tick belongs to the period in which it ends
        if year_end is None:
            return periods_back(first, self.valuation, months)
        return calendar_periods(first, self.valuation, months, year_end)

    def ticks(self, dates: Any) -> np.ndarray:
        """The tick in which each date falls."""
        return self.clock.tick(dates) - self.first

    def edges(self, starts: Any) -> np.ndarray:
        """For periods with these first days, the first tick of each and then `span`."""
        return np.append(self.ticks(starts).clip(0), self.span)

    def until(self, horizon: int | None) -> float:
        """The first tick past a horizon in days."""
        if horizon is None:
            return np.inf
        if not horizon >= 1 or horizon != int(horizon):
            raise InputError(
                f"The horizon must be a whole number of days from 1, not {horizon}. "
                "Leave it out to forecast to ultimate."
            )
        if horizon < 0.9 * self.clock.days:  # 28 days pass for a month
            raise InputError(
                f"The dates give only the {self.clock.unit}: pass a longer {setting('horizon')}."
            )
        return self.span + round(horizon / self.clock.days)

    def segments(self, by: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
        """The number of each claim's segment, and the labels of the segments, in order."""
        names = list(dict.fromkeys(self.column(name) for name in by))
        if not names:
            return np.zeros(len(self), int), pd.DataFrame(index=[0])
        codes = np.zeros(len(self), int)
        for keys in (_sortable(self.frame[name]) for name in names):
            _, first, codes = np.unique(codes * (keys.max() + 1) + keys, True, True)
        named = {name: labels(self.frame[name].iloc[first]).astype(str) for name in names}
        return codes, pd.DataFrame(named).reset_index(drop=True)

    def layout(
        self, by: Sequence[str], grain: str, year_end: int
    ) -> tuple[pd.DatetimeIndex, np.ndarray, pd.DataFrame]:
        """The periods and `segments` of a table."""
        starts = self.periods(self.clock.months(grain), year_end)
        codes, named = self.segments(by)
        check("output_rows", len(starts) * len(named), "The table by period and segment")
        return starts, codes, named

    def require_enough(self) -> None:
        """Refuse a history from which no delay can be learnt."""
        when = f"by {self.valuation:%Y-%m-%d}"
        if self.reported < priors.FEWEST_CLAIMS:
            raise InputError(
                f"Too few claims: {self.reported} were reported {when}, and a fit needs "
                f"{priors.FEWEST_CLAIMS}. Give a longer history, or a later {setting('valuation')}."
            )
        least = priors.FEWEST_DAYS if self.clock.unit == "day" else priors.FEWEST_PERIODS
        if self.span < least:
            raise InputError(
                f"Too short a history: it has {self.span} {self.clock.unit}s {when}, and a fit "
                f"needs {least}. Give earlier accidents, or a later {setting('valuation')}."
            )


def _column(frame: pd.DataFrame, claims: Claims, name: str) -> str:
    """The file's own headers still serve for the columns that were renamed."""
    renamed = [claims.options[role] for role in ("accident", "report", "amount", "policy_id")]
    if not matching(frame, name) and matching([each for each in renamed if each], name):
        return claims.column(name)
    return find_column(frame.drop(columns=POLICY, errors="ignore"), name)


def _sortable(column: pd.Series) -> np.ndarray:
    values = column if column.dtype.kind in "fiuM" else labels(column)
    return pd.factorize(values, sort=True, use_na_sentinel=False)[0]


def longest_silence(claims: Claims, count: int) -> pd.Timedelta:
    """The longest gap between the last so many days with a report."""
    days = np.unique(as_days(claims["report_date"]))[-count:]
    return int(np.diff(days).max(initial=0)) * DAY


def valuation_date(claims: Claims, clock: Clock, given: Any) -> tuple[pd.Timestamp, list[str]]:
    """The valuation, which must end a tick and lie among the reports, and notes on it."""
    reports = np.sort(claims["report_date"].to_numpy())
    if not len(reports):
        raise InputError(f"{claims.name} has no claims.")
    first, last = pd.Timestamp(reports[0]), pd.Timestamp(reports[-1])
    end = clock.last_day(clock.tick(last))
    if claims.resolution["report_date"] == clock.unit or end - last < 7 * DAY:  # nearly whole
        last = end
    wanted = last if given is None else parse_date(given, setting("valuation"), None)
    valuation, notes = clock.last_day(clock.tick(wanted + DAY) - 1), []
    if valuation < first:
        raise InputError(
            f"The valuation date {wanted:%Y-%m-%d} is before the first claim was reported, on "
            f"{first:%Y-%m-%d}. Pass a later {setting('valuation')}."
        )
    if valuation != wanted:
        notes.append(
            f"Some dates give only the {clock.unit}, so the valuation is at the end of the last "
            f"whole one, {valuation:%Y-%m-%d}, not at {wanted:%Y-%m-%d}."
        )
    # A silence is read as reporting that has stopped; far more likely, the file is older.
    usual = longest_silence(claims, priors.SILENCE_LOOKBACK)
    refused, doubted = (days * DAY for days in priors.SILENCE_DAYS)
    if (silence := valuation - last) > max(priors.SILENCE_MULTIPLE * usual, refused):
        raise InputError(
            f"The valuation date {wanted:%Y-%m-%d} is well after the last report, on "
            f"{last:%Y-%m-%d}. Give a newer file, or pass {setting('valuation', last)}."
        )
    if silence > max(usual, doubted):
        notes.append(
            f"Nothing was reported in the {silence.days} days to the valuation date. If the file "
            f"was drawn earlier, the forecast is wrong: pass {setting('valuation', last)}."
        )
    return valuation, notes
