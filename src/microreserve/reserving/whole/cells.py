"""The whole reserve by accident period and segment."""

from copy import copy

import numpy as np
import torch

from microreserve.reserving.unreported.rows import Rows
from microreserve.reserving.whole.book import Book
from microreserve.reserving.whole.reserve import Reserve, joined


class Cells:
    """The accident periods between `edges`, each split by the `segment` of the snapshot's claims.

    Segments run fastest. Claim i of the ledger is in cell `of_claim[i]`, and `unreported` has the
    unreported claims of each cell.
    """

    def __init__(
        self, reserve: Reserve, book: Book, edges: np.ndarray, segment: np.ndarray
    ) -> None:
        self.reserve, self.unreported = reserve, Rows(reserve.unreported, edges, segment)
        period = np.searchsorted(edges[1:], book.snapshot.accident, "right")
        self.of_claim = book.in_ledger_order(period * self.unreported.segments + segment)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The total of the reported claims' values in each cell."""
        sums = np.bincount(self.of_claim, values, self.unreported.size)
        return sums.astype(int) if values.dtype == bool else sums

    @torch.no_grad()
    def means(self) -> dict[str, np.ndarray]:
        """The reserve and its parts in each cell."""
        reported = {k: self.sums(x.cpu().numpy()) for k, x in self.reserve.by_claim().items()}
        return joined(reported, self._unreported_means())

    def _unreported_means(self) -> dict[str, np.ndarray]:
        """An accident tick's segments share its timing, but each cedes as its own sample does."""
        reserve, rows, means = self.reserve, self.unreported, {}
        pending, valued = reserve.unreported.pending, copy(reserve.unreported)
        cost = pending["amount"].sum((0, 2))
        for name, by_tick in reserve.by_tick().items():
            worth = torch.where(cost > 0, by_tick / cost, 0)
            valued.pending = pending | {"amount": pending["amount"] * worth[:, None]}
            means[name] = Rows(valued, rows.edges, rows.segment).means["amount"]
        if reserve.retention is not None:
            assert reserve.unreported.sample is not None
            segment = rows.segment[reserve.unreported.sample.like]
            gross, ceded = (
                np.bincount(segment, x.cpu().numpy(), rows.segments) for x in reserve.sampled()
            )
            own = means["ibnr_amount"] * np.tile(share(ceded, gross), len(rows.edges) - 1)
            means["ceded"] = share(own, own.sum()) * means["ceded"].sum()
        return means


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The part over the whole; 0 where the whole is 0."""
    return part / np.where(whole == 0, np.inf, whole)
