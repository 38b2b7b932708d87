"""The fit of the `triangle`'s terms to the claims reported by some date."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from microreserve.fitters.smoothing import Credibility, smooth
from microreserve.reserving import priors
from microreserve.reserving.calendar import widening
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.pattern import Pattern
from microreserve.reserving.unreported.triangle import SHAPES_DELAY, Cells, Layout
from microreserve.reserving.unreported.variations import backlog_starts, prior_of


def by_block(cells: Tensor, blocks: np.ndarray) -> Tensor:
    """Sums over the accident ticks of each block."""
    block = torch.tensor(
        np.repeat(np.arange(len(blocks) - 1), np.diff(blocks)), device=cells.device
    )
    return cells.new_zeros(len(cells), len(blocks) - 1, *cells.shape[2:]).index_add(1, block, cells)


@dataclass(frozen=True)
class Counted:
    """The reported claims: for each row its group, accident tick, delay, and number of claims."""

    group: np.ndarray
    accident: np.ndarray
    delay: np.ndarray
    counts: np.ndarray


class FittedTriangle:
    """The triangle of the reports before the last tick of a `pattern`, with its terms fitted.

    `factor` [groups, ticks, bands] multiplies the exposure times the pattern's chances. `held` is
    the share of each cell that a backlog, begun `release` ticks ago, has held back.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        claims: Counted,
        pattern: Pattern,
        exposure: Tensor,
        known: Credibility | None = None,
    ) -> None:
        span, days = pattern.span, snapshot.clock.days
        blocks = span - widening(span, priors.BLOCK_RATIO, span / priors.BLOCKS)[::-1]
        due = pattern.due_after(snapshot.since) - pattern.due_after(span)
        offset = by_block(exposure[..., None] * pattern.chances * due, blocks)
        counts = _count(claims, blocks, pattern.bands, len(offset)).to(offset)
        rough = (counts.sum((1, 2)) + priors.STRAY_CLAIMS) / offset.sum((1, 2))
        chances = by_block(pattern.chances, blocks)
        chances = chances / chances.sum(-1, keepdim=True)
        usual = (counts.sum((1, 2)) @ chances.mean(1) / counts.sum()).cpu().numpy()
        self.layout, seen = Layout(len(offset), blocks, pattern.bands, usual), offset > 0
        self.cells = cells = Cells(self.layout, chances, seen)
        prior = prior_of(self.layout, cells.places, days, offset)
        logs = (rough[:, None, None] * offset)[seen].log()
        self.fit = smooth(counts[seen], logs, cells, prior, known=known)
        del cells.pairs

        cells(self.fit.mode)
        lasting = cells.term(self.fit.mode, "level", "share", *SHAPES_DELAY) - cells.log_total
        widths = torch.tensor(np.diff(blocks), device=offset.device)
        self.factor = (rough[:, None, None] * lasting.exp()).repeat_interleave(widths, 1)
        self.held, self.release = None, 1.0
        begun = [where for name, where in self.fit.credibility.shocks if name == "backlog"]
        if begun:
            first = backlog_starts(self.layout, days)[min(begun)]
            reports = self.fit.mode[cells.places["reports"]]
            # Only the lasting shortfall counts: a single busy day within it clears nothing.
            short = -torch.expm1(reports[first:]) @ widths[first:].to(offset) / widths[first:].sum()
            if short > 0:
                self.release = float(span - blocks[first])
                self.held = short * (pattern.due_after(blocks[first]) - pattern.due_after(span))

    def timing(self, pattern: Pattern) -> Pattern:
        """The pattern with any backlog."""
        return replace(pattern, held=self.held, release=self.release)

    def error(self, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of each row's log `pending` claims in the coefficients, and its own noise."""
        rows = by_block(pending, self.layout.blocks)
        shares = torch.nn.functional.normalize(rows, 1, -1, eps=1e-300)
        return self.cells.slopes(shares), self.fit.credibility.noise * shares.norm(dim=-1).ravel()


def _count(claims: Counted, blocks: np.ndarray, bands: np.ndarray, groups: int) -> Tensor:
    known, shape = (
        claims.accident + claims.delay < blocks[-1],
        (groups, len(blocks) - 1, len(bands) - 1),
    )
    block = np.searchsorted(blocks, claims.accident[known], "right") - 1
    band = np.searchsorted(bands, claims.delay[known], "right") - 1
    cell = np.ravel_multi_index((claims.group[known], block, band), shape)
    return torch.tensor(np.bincount(cell, claims.counts[known], np.prod(shape))).view(shape)
