"""Dong and Chan (2013), section 5: a mixture of GB2 regressions on Australian injury claims.

python experiments/gb2_mixture.py [--rows N] [--quick]

The claims come from $MICRORESERVE_DATA. Finished fits are kept in experiments/results.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results

import microreserve as mr
from microreserve.report.bayes import group_plot

FEATURES = ["OpTime", "Legal", "log_delay"]
SCORES = ["complete_dic", "waic", "rmse", "r_hat", "effective_sample_size", "divergences"]


def read(rows):
    claims = pd.read_csv(
        public_data("data/ausautoBI8999.csv.gz"), parse_dates=["AccDate", "ReportDate"]
    )
    claims = claims[claims["AccDate"] >= "1993-07-01"].sample(rows, random_state=0)
    return claims.assign(log_delay=np.log1p((claims["ReportDate"] - claims["AccDate"]).dt.days))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    claims = read(100 if given.quick else given.rows)
    folder = results(f"gb2_mixture-{len(claims)}")
    lengths = {"draws": 10, "warmup": 20, "chains": 1} if given.quick else {}

    def scores(family):
        model = mr.BayesianRegression(family, FEATURES, **lengths).fit(claims, "AggClaim")
        model.save(folder / f"{family}.ckpt")
        return pd.DataFrame([model.summary()])[["family", *SCORES, "fit_seconds"]]

    families = ["gamma"] if given.quick else ["gb2-mixture", "gb2", "gamma"]
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        table = pd.concat(kept(folder / f"{x}.csv", scores, x) for x in families)
    markdown(f"{len(claims):,} claims", table.set_index("family").round(3))
    if not given.quick:
        model = mr.load(folder / "gb2-mixture.ckpt")
        markdown("Groups", model.groups_.set_index("group").round(3))
        markdown("Differences", model.differences_.set_index("groups").round(3))
        figure = group_plot(model._checked(claims), model.membership(claims), "Amount")
        figure.savefig(folder / "groups.png", dpi=80)


if __name__ == "__main__":
    main()
