"""The claims not yet reported: their number and cost, in total and in any view."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from microreserve.data.calendar import DAY, calendar_periods
from microreserve.data.table import announce, listed
from microreserve.errors import FitError, InputError
from microreserve.fitters.seeds import seeded
from microreserve.reserving.amounts import paid
from microreserve.reserving.ladder import chain_ladder
from microreserve.reserving.outlook import Outlook
from microreserve.reserving.paths import Means, batches, quantile, simulate
from microreserve.reserving.pricing import Pricing
from microreserve.reserving.profile import feature_profile

_OUTCOMES = 4_000_000  # simulated for a table; with many rows, each gets fewer paths
_FEWEST_PATHS = 1_000
_OWN_SAMPLE = 2_000  # amounts that a segment needs to be given its own distribution


class Forecast:
    """The reports to come within `horizon` days of the `valuation`, or to ultimate.

    `ReserveModel.forecast` makes one. Means are exact sums, so no view changes a total.
    """

    def __init__(
        self, outlook: Outlook, pricing: Pricing | None, horizon: int | None, paths: int, seed: int
    ) -> None:
        self._outlook, self._pricing, self._history = outlook, pricing, outlook.history
        self._paths, self._seed = paths, seed
        self.valuation, self.horizon = self._history.valuation, horizon
        self.warnings: list[str] = []
        self._until = self._history.until(horizon)
        self._cells = self._between(self._history.span, self._until)
        self._shares = {"count": outlook.share}
        if pricing is not None:
            self._shares["amount"] = pricing.share(self._cells["count"])

    def _between(self, start: float, end: float) -> dict[str, np.ndarray]:
        cells = {"count": self._outlook.expected(start, end)}
        if self._pricing is not None:
            cells["amount"] = self._pricing.cost(cells["count"], start, end)
            if not np.isfinite(cells["amount"]).all():
                raise FitError("The expected cost of the unreported claims is not finite.")
        return cells

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._pricing.sample(self._cells["count"]) if self._pricing else None

    def _draws(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Stretches within one period and group: those two, and draws of their count and cost."""
        outlook, intensity, ticks = self._outlook, self._outlook.intensity, np.arange(edges[-1])
        period, block = np.searchsorted(edges, ticks, "right") - 1, intensity.block(ticks)
        starts = np.flatnonzero(np.diff((outlook.group + period + block).ravel(), prepend=-1))
        starts = np.union1d(starts, np.arange(len(outlook.group)) * len(ticks))
        pool, tick = np.divmod(starts, len(ticks))
        group, draws = outlook.group[pool, tick], []
        for name, cells in self._cells.items():
            sums, by_bin, rest = (
                np.add.reduceat(cells.reshape(-1, cells.shape[-1]), starts),
                1.0,
                1.0,
            )
            if name == "amount" and self._pricing is not None:
                by_group, by_delay, by_tick = self._pricing.errors()
                by_bin, rest = np.exp(by_delay), np.exp(by_group[:, group] + by_tick[:, tick]).T
            parts = zip(pool, block[tick], sums, strict=True)
            drawn = rest * np.stack([(intensity.draws[:, g, b] * by_bin) @ x for g, b, x in parts])
            draws.append(drawn * (sums.sum(1) / drawn.mean(1).clip(1e-300))[:, None])
        return period[tick], group, draws

    @cached_property
    def paths(self) -> pd.DataFrame:
        """Simulated totals, one row for each path: `ibnr_count` and any `ibnr_amount`."""
        count, *amount = (x.sum(0)[None] for x in self._draws(np.array([0, self._history.span]))[2])
        dispersion = self._outlook.intensity.dispersion
        means = Means(count, amount[0] if amount else None, np.zeros(1), dispersion)
        with seeded(self._seed):
            sample = self._sample and self._sample[0]
            outcomes = simulate(means, sample, self._paths, self._outlook.device)
        named = zip(self._cells, outcomes, strict=True)
        return pd.DataFrame({f"ibnr_{name}": x[0].cpu().numpy() for name, x in named})

    def totals(self, level: float = 0.9) -> dict[str, float]:
        """The means with their ranges and deviations, and what rests on delays never seen."""
        totals: dict[str, float] = {"reported": len(self._history)}
        for name, cells in self._cells.items():
            key, mean = f"ibnr_{name}", float(cells.sum())
            low, high = np.quantile(self.paths[key], _ends(level), method="inverted_cdf").tolist()
            totals |= {key: mean, f"{key}_low": min(low, mean), f"{key}_high": max(high, mean)}
            totals[f"{key}_sd"] = float(self.paths[key].std(ddof=0))
            totals[f"{key}_beyond_history"] = float(cells[..., -1].sum())
        return totals

    def risk(self, levels: Sequence[float] = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)) -> pd.DataFrame:
        """At each level, the value at risk and the mean of the outcomes beyond it (CTE)."""
        table: dict[str, Any] = {"level": list(levels)}
        for level in levels:
            _ends(level)
        for key, outcomes in self.paths.items():
            values = np.quantile(outcomes, levels, method="inverted_cdf")
            excess = [(outcomes - value).clip(lower=0).mean() for value in values]
            table |= {f"{key}_var": values, f"{key}_cte": values + excess / (1 - np.array(levels))}
        return pd.DataFrame(table)

    def table(
        self, by: Sequence[str] = (), grain: str = "year", year_end: int = 12, level: float = 0.9
    ) -> pd.DataFrame:
        """A row for every accident period and segment, beside Chain Ladder at that grain."""
        history = self._history
        starts, segment, labels = history.layout(listed(by), grain, year_end)
        edges = history.edges(starts)
        row = (np.searchsorted(edges, history.accident, "right") - 1) * len(labels) + segment
        size = len(starts) * len(labels)
        figures = {"reported": np.bincount(row, minlength=size)}
        figures |= self._rows(edges, segment, _ends(level))
        for name, future in self._ladder(grain, segment).items():
            figures[name] = np.bincount(row, future, size)
        if clash := sorted({"origin", *figures} & set(labels)):
            raise InputError(f'The table has its own column "{clash[0]}": rename yours to use it.')
        announce(
            f'"{name}" is not a feature, so its segments are taken to be reported equally fast '
            "and to cost the same. If they differ, pass it as a --feature too."
            for name in labels
            if name not in self._outlook.delay.encoder.names and labels[name].nunique() > 1
        )
        keys = pd.DataFrame({"origin": starts}).merge(labels, how="cross")
        return pd.concat([keys, pd.DataFrame(figures)], axis=1)

    def _ladder(self, grain: str, segment: np.ndarray | None) -> dict[str, np.ndarray]:
        history = self._history
        run = partial(chain_ladder, history, history.clock.months(grain), self.horizon, segment)
        future = {"chain_ladder_count": run()}
        if self._pricing is not None and "amount" in history.frame:
            amounts = paid(history.frame, self._pricing.severity.limit)
            if np.isfinite(amounts).all():
                future["chain_ladder_amount"] = run(amounts)
        return future

    def chain_ladder(self, by: Sequence[str] = ()) -> pd.DataFrame:
        """Chain Ladder's total at each grain, on all claims and on each segment apart."""
        splits = {"all claims": None} | (
            {"by segment": self._history.segments(listed(by))[0]} if by else {}
        )
        return pd.DataFrame(
            {"grain": grain, "factors": split}
            | {k: x.sum() for k, x in self._ladder(grain, codes).items()}
            for split, codes in splits.items()
            for grain in self._history.clock.grains
        )

    def _rows(
        self, edges: np.ndarray, segment: np.ndarray, ends: tuple[float, float]
    ) -> dict[str, np.ndarray]:
        """The mean and range of each period and segment, the segments running fastest."""
        outlook, segments = self._outlook, segment.max() + 1
        period, group, draws = self._draws(edges)
        size = (len(edges) - 1) * segments

        def spread_over_rows(share: np.ndarray, period: np.ndarray, group: np.ndarray) -> csr_array:
            shape = outlook.group.max() + 1, segments
            mix = csr_array((share, (outlook.member, segment)), shape)[group].tocoo()
            place = period[mix.row] * segments + mix.col, mix.row
            return csr_array((mix.data, place), (size, len(group)))

        mixes = [spread_over_rows(share, period, group) for share in self._shares.values()]
        means = [mix @ drawn.mean(1) for mix, drawn in zip(mixes, draws, strict=True)]
        # A segment's share is known only from the reported claims of its groups.
        pairs, pair = np.unique(np.stack([period, group]), axis=1, return_inverse=True)
        share, square = (spread_over_rows(outlook.share**k, *pairs) for k in (1, 2))
        variance = (square - square * share) @ np.bincount(pair.ravel(), draws[0].mean(1)) ** 2
        spread = np.abs(variance) / (means[0] ** 2).clip(1e-300)

        samples, owner = [self._sample and self._sample[0]], np.zeros(segments, int)
        if self._sample and segments > 1:
            amounts, among = self._sample[0], segment[self._sample[1]]
            large = np.flatnonzero(np.bincount(among) >= _OWN_SAMPLE)
            samples += [amounts[among == each] for each in large]
            owner[large] = 1 + np.arange(len(large))
        paths = min(self._paths, max(_OUTCOMES // size, _FEWEST_PATHS))
        bounds = np.zeros((len(means), 2, size))
        possible = means[0] > 0.1 * ends[0]  # a smaller mean gives no claim at all within the range
        with seeded(self._seed):
            for number, sample in enumerate(samples):
                wanted = np.flatnonzero(possible & (np.resize(owner, size) == number))
                for rows in batches(wanted, paths):
                    count, *cost = (mix[rows] @ x for mix, x in zip(mixes, draws, strict=True))
                    dispersion = outlook.intensity.dispersion
                    given = Means(count, cost[0] if cost else None, spread[rows], dispersion)
                    outcomes = simulate(given, sample, paths, outlook.device)
                    bounds[..., rows] = [[quantile(x, end) for end in ends] for x in outcomes]
        figures = {}
        for name, mean, (low, high) in zip(self._cells, means, bounds, strict=True):
            figures[f"ibnr_{name}"] = mean
            figures[f"ibnr_{name}_low"] = np.minimum(low, mean)
            figures[f"ibnr_{name}_high"] = np.maximum(high, mean)
        return figures

    def _by_period(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        """The means between these accident ticks."""
        return {
            name: np.diff(np.append(0, cells.sum((0, 2)).cumsum())[edges])
            for name, cells in self._cells.items()
        }

    def run_off(self, grain: str = "year", year_end: int = 12) -> pd.DataFrame:
        """The expected reports of each coming period. The last row holds all that is later."""
        history, rows = self._history, []
        ahead = history.clock.last_day(history.first + min(self._until, 2 * history.span) - 1)
        starts = calendar_periods(
            self.valuation + DAY, ahead, history.clock.months(grain), year_end
        )
        starts = starts.where(starts > self.valuation, self.valuation + DAY)
        edges, left = history.ticks(starts).clip(history.span), self._cells["count"].sum()
        for start, end in zip(edges, [*edges[1:], self._until], strict=True):
            last = left < 0.005 * self._cells["count"].sum()
            cells = self._between(start, self._until if last else end)
            rows.append({f"ibnr_{name}": each.sum() for name, each in cells.items()})
            left -= rows[-1]["ibnr_count"]
            if last:
                break
        return pd.concat(
            [pd.Series(starts[: len(rows)], name="reported_from"), pd.DataFrame(rows)], axis=1
        )

    def profile(self) -> pd.DataFrame:
        """How the unreported claims differ from all claims, by feature (Fung et al., table 4)."""
        outlook = self._outlook
        stands_for = {
            name: share * outlook.by_group(self._cells[name].sum(-1))[outlook.member]
            for name, share in self._shares.items()
        }
        return feature_profile(self._history, outlook.delay.encoder.names, stands_for)

    def _review(self) -> list[str]:
        """Sentences on what is doubtful."""
        cells, history = self._cells["count"], self._history
        if cells[..., -1].sum() <= 0.2 * cells.sum():
            return []
        return [
            f"{cells[..., -1].sum() / cells.sum():.0%} of the unreported claims rest on delays "
            f"longer than the history of {history.span:,} {history.clock.unit}s. The data say "
            "nothing of those: they continue the fitted tail."
        ]

    def __repr__(self) -> str:
        means = ", ".join(f"ibnr_{name}={x.sum():,.1f}" for name, x in self._cells.items())
        return f"<Forecast at {self.valuation:%Y-%m-%d}: {means}>"


def _ends(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.9, not {level}.")
    return (1 - level) / 2, (1 + level) / 2
