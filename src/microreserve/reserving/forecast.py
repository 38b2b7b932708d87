"""The claims not yet reported: their number and cost, in total and in any view."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from microreserve.data.calendar import DAY, calendar_periods
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, setting, worded
from microreserve.reserving import diagnostics, ladder, review
from microreserve.reserving.profile import feature_profile
from microreserve.reserving.unreported.amounts import filled
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.rows import Rows, total_paths

if TYPE_CHECKING:
    from microreserve.reserving.model import ReserveModel

SLOWER = 1.1  # the factor on every wait, in `sensitivities`
_LAST_ROW = 0.005  # a run-off ends with one row for the rest, once this share is left


class Forecast:
    """The reports to come within `horizon` days of the `valuation`, or to ultimate.

    `ReserveModel.forecast` makes one, from its `model`. Means are exact sums, so no view changes a
    total. `warnings` are sentences on what is doubtful. The views only arrange what `unreported`
    has estimated from the `snapshot` of the claims.
    """

    def __init__(
        self, model: "ReserveModel", unreported: Unreported, horizon: int | None, paths: int
    ) -> None:
        self.model, self.unreported, self.snapshot = model, unreported, unreported.snapshot
        self.valuation, self.horizon, self._paths = self.snapshot.valuation, horizon, paths
        self._features = model.encoder_.names
        self.warnings: list[str] = []
        self.inputs: tuple[Any, ...] = ()  # the claims, policies and transactions, as read

    def expected(self) -> dict[str, Tensor]:
        """The means of `totals` as tensors, from the current weights of the model's `parts_`.

        They have a gradient in every part. The accidents, the calendar, the balance and the
        grouping of claims are held as this forecast found them: a slower delay law leaves more of
        the same accidents unreported. (With policies, what is held is the accidents for each
        claim that the frequency law expects.)
        """
        return self.unreported.current().totals()

    @cached_property
    def paths(self) -> pd.DataFrame:
        """Simulated totals, one row for each path: `ibnr_count` and any `ibnr_amount`."""
        outcomes = total_paths(self.unreported, self._paths)
        return pd.DataFrame({f"ibnr_{name}": x.cpu().numpy() for name, x in outcomes.items()})

    def totals(self, level: float = 0.9) -> dict[str, float]:
        """`reported`, `ibnr_count` and any `ibnr_amount`, which are those of `Unreported.totals`.

        The last two come with `_low` and `_high` at this `level`, `_sd` and `_beyond_history`.
        """
        means = {key: float(x) for key, x in self.unreported.totals().items()}
        totals: dict[str, float] = {"reported": self.snapshot.reported}
        for key in (f"ibnr_{name}" for name in self.unreported.pending):
            totals |= ranged(key, means[key], self.paths[key].to_numpy(), level)
            totals[f"{key}_beyond_history"] = means[f"{key}_beyond_history"]
        return totals

    def risk(self, levels: Sequence[float] = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)) -> pd.DataFrame:
        """At each level, the value at risk and the mean of the outcomes beyond it (CTE)."""
        table: dict[str, Any] = {"level": list(levels)}
        for level in levels:
            range_ends(level)
        for key, outcomes in self.paths.items():
            values = np.quantile(outcomes, levels, method="inverted_cdf")
            excess = [(outcomes - value).clip(lower=0).mean() for value in values]
            table |= {f"{key}_var": values, f"{key}_cte": values + excess / (1 - np.array(levels))}
        return pd.DataFrame(table)

    def table(
        self, by: Sequence[str] = (), grain: str = "year", year_end: int = 12, level: float = 0.9
    ) -> pd.DataFrame:
        """A row for every accident period and segment, beside Chain Ladder.

        Args:
            by: The columns whose values make the segments.
            grain: The accident periods: "year", "quarter" or "month".
            year_end: The last month of the financial year.
            level: The chance that a range holds the outcome.
        """
        snapshot = self.snapshot
        starts, segment, labels = snapshot.layout(listed(by), grain, year_end)
        rows = Rows(self.unreported, snapshot.edges(starts), segment)
        figures = {"reported": self._sums(rows, snapshot.counts).astype(int)}
        figures |= rows.figures(range_ends(level), self._paths)
        for name, future in self._ladder(
            ladder.table_grain(snapshot, grain, year_end), segment
        ).items():
            figures[name] = self._sums(rows, future)
        for name in labels.columns[labels.nunique() > 1]:
            announce(self._segment_notes(name))
        return keyed(starts, labels, figures)

    def _segment_notes(self, name: str) -> list[str]:
        """A sentence if the model cannot tell the segments of this column apart."""
        if name not in self._features:
            return [
                f'"{name}" is not a feature, so its segments are taken to be reported equally fast '
                "and to cost the same. If they differ, name it in "
                f"{setting('features', flag='--feature')}."
            ]
        if self.model.network is None:
            return [
                f'With {worded("network=None", "--no-network")} the segments of "{name}" are taken '
                "to be reported equally fast. If they are not, a slow one gets too little of the "
                "unreported claims' count and cost."
            ]
        return []

    def means(self, starts: Any, by: Sequence[str] = ()) -> pd.DataFrame:
        """The table without ranges or Chain Ladder, for periods with any first days `starts`."""
        segment, labels = self.snapshot.segments(listed(by))
        rows = Rows(
            self.unreported, self.snapshot.edges(starts).clip(max=self.snapshot.span), segment
        )
        figures = {"reported": self._sums(rows, self.snapshot.counts).astype(int)}
        return keyed(starts, labels, figures | {f"ibnr_{k}": x for k, x in rows.means.items()})

    def _sums(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """The sum of the reported claims' values in each row of a table."""
        period = np.searchsorted(rows.edges[1:], self.snapshot.accident, "right")
        return np.bincount(period * rows.segments + rows.segment, values, rows.size)

    def _ladder(self, grain: str, segment: np.ndarray | None) -> dict[str, np.ndarray]:
        snapshot, costs = self.snapshot, self.unreported.costs
        run = partial(ladder.chain_ladder, snapshot, grain, self.horizon, segment)
        future = {"chain_ladder_count": run()}
        if costs is not None and "amount" in snapshot.frame:
            amounts = filled(snapshot, costs.severity.scales.limit)
            if np.isfinite(amounts).all():
                future["chain_ladder_amount"] = run(amounts)
        return future

    def chain_ladder(self, by: Sequence[str] = ()) -> pd.DataFrame:
        """Chain Ladder's total at each grain, on all claims and on each segment of `by` apart.

        `suits` marks the grain that suits this book's delays. Weeks are shown only if they do.
        `periods` is the length of the history: under two, the total means little.
        """
        snapshot, suited = self.snapshot, ladder.suited_grain(self.snapshot)
        splits = {"all claims": None} | (
            {"by segment": snapshot.segments(listed(by))[0]} if by else {}
        )
        return pd.DataFrame(
            {"grain": grain, "factors": split}
            | {key: x.sum() for key, x in self._ladder(grain, codes).items()}
            | {"periods": round(ladder.history_in(snapshot, grain), 1), "suits": grain == suited}
            for split, codes in splits.items()
            for grain in dict.fromkeys([*snapshot.clock.grains, suited])
        )

    def difference(self) -> pd.DataFrame:
        """The steps from Chain Ladder's count, at the grain that suits the delays, to ours.

        Each `step` adds so many `claims`: for the speed of reporting, the mix of quick and slow
        claims, the level of the newest accidents, and the tail beyond the history.
        """
        return review.difference(self.unreported, self.horizon)

    def run_off(self, grain: str = "year", year_end: int = 12) -> pd.DataFrame:
        """The expected reports of each coming period. The last row holds all that is later."""
        snapshot, until = self.snapshot, self.unreported.until
        ahead = snapshot.clock.last_day(snapshot.first + min(until, 2 * snapshot.span) - 1)
        starts = calendar_periods(
            self.valuation + DAY, ahead, snapshot.clock.months(grain), year_end
        )
        starts = starts.where(starts > self.valuation, self.valuation + DAY)
        reports = self.unreported.between(
            np.append(snapshot.ticks(starts).clip(snapshot.span), until)
        )
        table = pd.DataFrame({f"ibnr_{k}": x.sum((0, 1)).cpu().numpy() for k, x in reports.items()})
        left = table["ibnr_count"][::-1].cumsum()[::-1]
        last = int((left >= _LAST_ROW * left[0]).sum())
        table = table.groupby(np.minimum(table.index, last)).sum()
        return pd.concat([pd.Series(starts[: len(table)], name="reported_from"), table], axis=1)

    def profile(self) -> pd.DataFrame:
        """How the unreported claims differ from all claims, by feature (Fung et al., table 4)."""
        unreported, mix = self.unreported, self.unreported.mix
        pending = {name: mix.total(x).cpu().numpy() for name, x in unreported.pending.items()}
        stands_for = {k: x * pending[k].sum(1)[mix.member] for k, x in unreported.shares().items()}
        bands = unreported.pattern.bands * self.snapshot.clock.days
        days = pending["count"] @ ((bands[1:] + bands[:-1] - self.snapshot.clock.days) / 2)
        return feature_profile(
            self.snapshot, self._features, stands_for, mix.share * days[mix.member]
        )

    def sensitivities(self) -> pd.DataFrame:
        """Each figure and its change if reporting is 10% slower, with more accidents behind it.

        The other assumptions move the dates or the prices of payments, and need transactions.
        """
        now, slow = self.unreported.pending, self.unreported.slowed(SLOWER).pending
        row: dict[str, Any] = {"assumption": "reporting 10% slower"}
        for name in now:
            row[f"ibnr_{name}"] = float(slow[name].sum())
            row[f"ibnr_{name}_change"] = float(slow[name].sum() - now[name].sum())
        return pd.DataFrame([row])

    def open_claims(self, level: float = 0.9) -> pd.DataFrame:
        """Each open claim's reserve, in a forecast with transactions."""
        raise needs_transactions("open_claims")

    def cash_flows(self, grain: str = "year", year_end: int = 12) -> pd.DataFrame:
        """The payments of each coming period, in a forecast with transactions."""
        raise needs_transactions("cash_flows")

    def movement(
        self, previous: Any, by: Sequence[str] = (), grain: str = "year", year_end: int = 12
    ) -> pd.DataFrame:
        """From a `previous` forecast's reserve to this one's, in forecasts with transactions."""
        raise needs_transactions("movement")

    def accidents(self) -> pd.DataFrame:
        """The estimate of the claims that happened in each day, week or month of the file.

        For each `date`: those `reported`, how many of them the model `fitted`, and the `ultimate`
        number, whose difference from the fitted is unreported.
        """
        return diagnostics.accidents(self.unreported)

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        """Tables of the fit beside the claims, by name; those that do not apply are left out.

        They are `delays`, `calendar`, `shocks`, `replays`, and `amounts_by_quantile`, `_delay` and
        `_date`.
        """
        return diagnostics.tables(self.unreported)

    def __repr__(self) -> str:
        means = ", ".join(f"ibnr_{k}={x.sum():,.1f}" for k, x in self.unreported.pending.items())
        return f"<Forecast at {self.valuation:%Y-%m-%d}: {means}>"


def needs_transactions(what: str) -> InputError:
    """The error for something that a model of the unreported claims alone cannot give."""
    return InputError(
        f"{what} needs the claims' payments and their dates: fit and forecast with "
        f"{setting('transactions')}."
    )


def keyed(starts: Any, labels: pd.DataFrame, figures: dict[str, np.ndarray]) -> pd.DataFrame:
    """A table of figures, with the origin and the segment of each row."""
    if clash := sorted({"origin", *figures} & set(labels)):
        raise InputError(f'The table has its own column "{clash[0]}": rename yours to use it.')
    keys = pd.DataFrame({"origin": starts}).merge(labels, how="cross")
    return pd.concat([keys, pd.DataFrame(figures)], axis=1)


def range_ends(level: float) -> tuple[float, float]:
    """The levels of the two ends of a central range."""
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.9, not {level}.")
    return (1 - level) / 2, (1 + level) / 2


def ranged(key: str, mean: float, outcomes: np.ndarray, level: float) -> dict[str, float]:
    """A mean with the range and the deviation of its outcomes. The range always holds the mean."""
    low, high = np.quantile(outcomes, range_ends(level), method="inverted_cdf").tolist()
    ends = {f"{key}_low": min(low, mean), f"{key}_high": max(high, mean)}
    return {key: mean, **ends, f"{key}_sd": float(outcomes.std())}
