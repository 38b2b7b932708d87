"""The default model beside Chain Ladder on every real book in $MICRORESERVE_DATA/data.

python experiments/real_claims.py [--quick] [--jobs N] [NAME ...]
"""

import argparse
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results

import microreserve as mr
from microreserve.parallel import map_jobs
from microreserve.reserving.ladder import chain_ladder
from microreserve.reserving.scoring import Trial
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported.amounts import filled

TSA = {"accident": "Incident Date", "report": "Date Received", "amount": "Close Amount"}
ANU = {"accident": "Loss Date", "report": "Reported Date", "amount": "Incurred Loss"}
LADDERS = ["7 days", "28 days", "horizon"]
FAR = np.log(2.5)


@dataclass(frozen=True)
class Book:
    """A file, its valuations, and whether it was in view while the model was designed."""

    file: str
    valuations: pd.DatetimeIndex
    design: bool
    horizon: int = 365
    options: dict = field(default_factory=dict)
    features: tuple = ()


def spread(first, last, count=10):
    """Evenly spaced dates, which fall on any day of the week or month."""
    return pd.date_range(first, last, periods=count).normalize()


QUARTERS = pd.date_range("2012-03-31", "2014-12-31", freq="QE")
COUNTED = {"count": "count"}
BOOKS = {
    "tsa": Book("tsa_claims", QUARTERS, True, options=TSA),
    "mpox": Book(
        "mpoxdat",
        spread("2022-07-31", "2022-09-11"),
        True,
        14,
        {"accident": "dx_date", "report": "dx_report_date"},
    ),
    "germany": Book(
        "germany_covid_hospitalisations", spread("2021-05-16", "2021-10-22"), True, 40, COUNTED
    ),
    "phmsa": Book("phmsa_gas_distribution", spread("2011-12-31", "2024-02-29"), True),
    "washington": Book("washington_data_breaches", spread("2017-12-31", "2025-07-31"), True),
    "anu": Book(
        "anu_travel",
        pd.date_range("2010", "2019", freq="YE"),
        False,
        options=ANU | {"since": "2008-01-01"},
    ),
    "chicago": Book("chicago_police_complaints", spread("2012-12-31", "2017-12-31"), False),
    "aids": Book(
        "aids_england_wales",
        pd.date_range("1986-12-31", "1991-12-31", freq="2QE"),
        False,
        365,
        COUNTED,
    ),
    "hus": Book("hus_o104_germany", spread("2011-05-30", "2011-06-20"), False, 15),
}
FEATURES = ("Airport Code", "Airline Name", "Claim Type", "Claim Site")
EXTRA = {"tsa-features": Book("tsa_claims", QUARTERS[1::2], True, options=TSA, features=FEATURES)}


def replay(book, valuation, model):
    """One row: the outcome, our forecast and range, and each Chain Ladder's forecast."""
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        claims = mr.read_claims(public_data(f"data/{book.file}.csv.gz"), **book.options)
        # A file may end on a quiet spell; the dates above are those at which it is whole.
        model = model.get_params(deep=False) | {"features": book.features}
        trial = Trial(model, claims, None, book.horizon, [], "year", 0.9, False)
        scores = trial(valuation)[1].set_index("method")
    row, snapshot = scores.iloc[0].to_dict(), Snapshot.of(claims, valuation)
    for name, days in zip(LADDERS, (7, 28, book.horizon), strict=True):
        row[name] = chain_ladder(snapshot, days, book.horizon).sum()
        if "amount_forecast" in row:
            cost = chain_ladder(snapshot, days, book.horizon, values=filled(snapshot, None))
            row[f"amount_{name}"] = row["amount_known"] * cost.sum()
    for method, other in scores[1:].filter(like="rmse").iterrows():
        row |= other.add_suffix(f" {method}").to_dict()
    return [row]


def _kept(folder, model, job):
    name, valuation = job
    path = folder / f"{name}_{valuation:%Y%m%d}.csv"
    return kept(path, replay, (BOOKS | EXTRA)[name], valuation, model).assign(book=name)


def errors(rows, kind=""):
    """|log((forecast + 1) / (outcome + 1))| of each method, and our range: held, and its width."""
    logs = np.log1p(rows[[kind + x for x in ("forecast", *LADDERS, "realised", "low", "high")]])
    logs.columns = ["microreserve", *LADDERS, "outcome", "low", "high"]
    table = logs[["microreserve", *LADDERS]].sub(logs["outcome"], axis=0)
    table = table.abs().assign(bias=table["microreserve"], book=rows["book"])
    held = logs["outcome"].between(logs["low"], logs["high"])
    return table.assign(held=held, width=logs["high"] - logs["low"])


def summary(table):
    """Each book's means, and the means of those over the books of each half and of both."""
    books = table.groupby("book", sort=False).mean()
    design = books.index.map(lambda name: BOOKS[name].design).to_numpy(bool)
    halves = {"Design": books[design], "Held out": books[~design], "All": books}
    shown = pd.concat([books, pd.DataFrame({k: x.mean() for k, x in halves.items() if len(x)}).T])
    shown["of the best CL"] = shown["microreserve"] / shown[LADDERS].min(axis=1)
    shown["width"] /= shown["microreserve"]
    return shown.rename(columns={"width": "width, in errors"}).rename_axis("book").round(2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*BOOKS, *EXTRA])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    jobs = [(name, day) for name in given.names for day in (BOOKS | EXTRA)[name].valuations]
    model = mr.ReserveModel()
    if given.quick:
        jobs, model = [("mpox", BOOKS["mpox"].valuations[0])], mr.ReserveModel(network=None)
    work = partial(_kept, results("real_claims", given.quick), model)
    rows = pd.concat(map_jobs(work, jobs, jobs=given.jobs), ignore_index=True)
    plain = rows[rows["book"].isin(BOOKS)]
    counts = errors(plain)
    markdown("Counts", summary(counts))
    far = plain[(counts["microreserve"] > FAR) & (counts[LADDERS].min(axis=1) <= FAR)]
    print(f"\nRanges held {counts['held'].sum()} of {len(counts)}.")
    print("Off by over 2.5 times, where some Chain Ladder is not:")
    print(far[["book", "valuation", "realised", "forecast", *LADDERS]].to_string())
    if "amount_forecast" in plain:
        markdown("Cost", summary(errors(plain.dropna(subset="amount_forecast"), "amount_")))
    tsa = rows[rows["book"].str.startswith("tsa")]
    if len(tsa):
        half_year = pd.to_datetime(tsa["valuation"]).dt.month % 6 == 0
        dates = half_year.map({True: "June and December", False: "March and September"})
        rmse = tsa.filter(like="rmse").groupby([tsa["book"], dates]).mean()
        markdown("TSA: RMSE over accident years", rmse.round(1))


if __name__ == "__main__":
    main()
