"""Means and quantiles, worked out once for each distinct law and in pieces that fit in memory."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.distributions.likelihood import distinct_rows
from microreserve.distributions.truncated import Truncated
from microreserve.errors import FitError, InputError
from microreserve.progress import progress
from microreserve.regression.observed import Rows
from microreserve.regression.replicas import RowLaws

_AT_ONCE = 8192


@torch.no_grad()
def prediction_table(
    laws: RowLaws, levels: Sequence[float], window: tuple[Tensor, Tensor] | None, rows: Rows
) -> pd.DataFrame:
    """The mean and the quantiles of each row's law, within its window if one is given."""
    if not all(0 < level < 1 for level in levels):
        raise InputError(f"Quantiles must lie between 0 and 1, not {levels}.")
    like = next(iter(laws.outputs.values()))
    keys = [like.new_zeros(len(rows.frame)), *(window or ())]
    keys += [column for x in laws.outputs.values() if x.dim() > 1 for column in x.unbind(1)]
    first, places = distinct_rows(*keys, *([] if laws.exposure is None else [laws.exposure]))
    pieces = []
    with progress("Predicting", len(parts := first.split(_AT_ONCE))) as advance:
        for part in parts:
            law: Law = laws[part].law
            if window:
                law = Truncated(law, window[0][part], window[1][part], validate_args=False)
            figures = [law.mean, *(law.icdf(level) for level in levels)]
            pieces.append(torch.stack([each.expand(len(part)) for each in figures], 1))
            advance()
    found = torch.cat(pieces)[places].cpu()
    if (bad := found.isnan().any(1)).any():
        raise FitError(
            f"{rows.where(bad.numpy())}: the model gives no law there. Check that the features "
            "and the window are like those of the fit."
        )
    return pd.DataFrame(found.numpy(), rows.frame.index, ["mean", *(f"q{x:g}" for x in levels)])
