"""The default model's error, bias and coverage on simulated portfolios.

python experiments/accuracy.py [--quick] [--jobs N] [--seeds N] [--others SCENARIO ...]
"""

import argparse

import pandas as pd
from common import markdown, with_error
from portfolios import OTHERS, PAPER, SEEDS, Case, score

import microreserve as mr

ERROR = "next year all"


def errors(rows, by):
    """The mean expected error of the next year's reports, and ours over the others'."""
    table = rows.pivot(index=["scenario", "claims", "seed"], columns="method", values=ERROR)
    groups = table.groupby(by, sort=False)
    shown = groups[["true model", "yearly CL", "default"]].agg(with_error)
    means = groups.mean()
    for other in ("true model", "yearly CL"):
        shown[f"over {other}"] = (means["default"] / means[other]).map("{:.2f}".format)
    return shown.loc[rows[by].unique()]


def ranges(ours):
    """How often the 90% ranges held, and the forecast over the true mean, in per cent."""
    figures = {"portfolios": len(ours)}
    for name in ("count", "amount"):
        figures[f"{name} held"] = with_error(100 * ours[f"{name} held"])
        figures[f"{name} bias"] = with_error(100 * (ours[f"next {name} ratio"] - 1))
    return pd.Series(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--others", nargs="+", default=OTHERS, choices=OTHERS)
    given = parser.parse_args()
    seeds, network = SEEDS[: given.seeds], mr.Network()
    studies = {
        "The paper's scenarios": [Case(name, 20_000, s) for s in seeds for name in PAPER],
        "Other laws": [Case(name, 20_000, s, True) for s in seeds for name in given.others],
        "Small books": [
            Case(name, claims, s, mixed)
            for s in seeds
            for claims in (300, 800, 2000)
            for name, mixed in (("baseline", False), ("intensity-drift", True))
        ],
    }
    if given.quick:
        studies, network = {"Small books": [Case("baseline", 300, 0)]}, mr.Network(epochs=1)
    models, scored = {"default": mr.ReserveModel(network=network)}, []
    for title, cases in studies.items():
        rows = score(cases, models, quick=given.quick, jobs=given.jobs, horizons=(365,))
        markdown(title, errors(rows, "claims" if title == "Small books" else "scenario"))
        scored.append(rows[rows["method"] == "default"].assign(study=title))
    ours = pd.concat(scored)
    table = pd.concat([ours, ours.assign(study="All")]).groupby("study", sort=False).apply(ranges)
    markdown("Next-year totals, in per cent", table)
    for name in ("count", "amount"):
        bias = with_error(100 * (ours[f"ultimate {name} ratio"] - 1))
        print(f"Bias of the {name} to ultimate: {bias}%")


if __name__ == "__main__":
    main()
