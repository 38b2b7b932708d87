"""Backtests of the default model on public claims, from the folder $MICRORESERVE_DATA/data.

python experiments/real_claims.py [--quick] [--jobs N] [NAME ...]
"""

import argparse
import warnings

import pandas as pd
from common import markdown, public_data, results

import microreserve as mr

TSA = {"accident": "Incident Date", "report": "Date Received", "amount": "Close Amount"}
TSA_FEATURES = ["Airport Code", "Airline Name", "Claim Type", "Claim Site"]
ANU = {"accident": "Loss Date", "report": "Reported Date", "amount": "Incurred Loss"}
MPOX = {"accident": "dx_date", "report": "dx_report_date"}


def dates(first, last, step):
    return list(pd.date_range(first, last, freq=step))


# For each: the file, its columns, the features, the valuations and the backtest's options.
STUDIES = {
    "tsa": ("tsa_claims", TSA, TSA_FEATURES, dates("2012-06-30", "2014-12-31", "2QE"), {}),
    "tsa-between": (
        "tsa_claims",
        TSA,
        TSA_FEATURES,
        dates("2012-03-31", "2014-09-30", "2QE"),
        {"variants": False},
    ),
    "anu": ("anu_travel", ANU | {"since": "2008-01-01"}, [], dates("2010", "2019", "YE"), {}),
    "mpox": ("mpoxdat", MPOX, [], dates("2022-07-31", "2022-09-11", "7D"), {"horizon": 14}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    for name in ["mpox"] if given.quick else given.names:
        file, columns, features, valuations, options = STUDIES[name]
        model = mr.ReserveModel(features)
        if given.quick:
            model, valuations = mr.ReserveModel(network=None), valuations[:1]
        with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
            claims = mr.read_claims(public_data(f"data/{file}.csv.gz"), **columns)
            result = mr.backtest(model, claims, valuations, jobs=given.jobs, **options)
        result.scores.to_csv(results("real_claims", given.quick) / f"{name}.csv", index=False)
        markdown(name, result.summary.set_index("method").round(3))
        errors = result.scores.pivot(index="valuation", columns="method", values="rmse")
        markdown("RMSE at each valuation", errors.round(1))


if __name__ == "__main__":
    main()
