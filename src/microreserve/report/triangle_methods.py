"""The part of a triangle's report that sets the methods side by side, and replays them."""

from collections.abc import Iterator, Mapping

import pandas as pd

from microreserve.report.blocks import Block, Table, Text
from microreserve.triangles import ChainLadder
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.replay import RECENT, everyday_methods, replay, side_by_side

NAMES = {
    "chain-ladder": "Chain Ladder",
    "mack": "Mack",
    "bornhuetter-ferguson": "Bornhuetter-Ferguson",
    "cape-cod": "Cape Cod",
    "bayesian-gb2": "Bayesian GB2",
}


def method_tables(
    model: TriangleModel, loss_ratio: float | None, diagonals: int | None
) -> dict[str, pd.DataFrame]:
    """`methods` and `replay`. A sampled model is slow to refit, and is replayed only on request."""
    quick: dict[str, TriangleModel] = dict(everyday_methods(model, loss_ratio))
    own = {NAMES[model.kind]: model}
    if isinstance(model, ChainLadder):
        chosen = model.factors is not None or model.last is not None or len(model.exclude) > 0
        own = {"This run": model} if chosen or not quick else {}
    # Edited factors were chosen with the last diagonals in view, so their replay would flatter.
    fair = model.factors is None if isinstance(model, ChainLadder) else bool(diagonals)
    replayed = own | quick if fair else quick
    tables = {"methods": side_by_side(own | quick)}
    if replayed and len(found := replay(replayed, RECENT if diagonals is None else diagonals)):
        tables["replay"] = found
    return tables


def method_blocks(model: TriangleModel, tables: Mapping[str, pd.DataFrame]) -> Iterator[Block]:
    """The reserves by origin, and the methods from the best in the replay."""
    reserves = tables["methods"].astype({"origin": str}).set_index("origin")
    reserves.loc["Total"] = reserves.sum()
    triangle = model.triangle_
    lacking = {
        "--exposure adds Cape Cod": triangle.exposure is None,
        "--loss-ratio with it adds Bornhuetter-Ferguson": "Bornhuetter-Ferguson" not in reserves,
        "--incurred adds the reserves from incurred": triangle.incurred is None,
    }
    hints = "; ".join(hint for hint, lacks in lacking.items() if lacks)
    yield Table(reserves, f"Each method's reserve. {hints}{'.' * bool(hints)}", total=True)
    if "replay" not in tables:
        return
    sums = tables["replay"].groupby("method", sort=False)[["expected", "actual", "error"]].sum()
    sums = sums.sort_values("error", kind="stable")
    count = tables["replay"]["back"].nunique()
    diagonals = f"{count} diagonals" if count > 1 else "diagonal"
    yield Text(f"Closest over the last {diagonals}: {sums.index[0]}.")
    unplayed = NAMES[model.kind] in reserves and NAMES[model.kind] not in sums.index
    yield Table(
        sums,
        "Each was refitted without a diagonal and all after it, and forecast that diagonal's "
        "payments. The error adds up the origins' absolute errors. So few diagonals are a guide, "
        "not a proof, and favour short-term accuracy."
        + f" --replay {RECENT} also refits this run's model."
        * unplayed,
    )
