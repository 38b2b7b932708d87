"""The simulation study of Buecher and Rosenstock (2022), section 5.

python experiments/buecher_rosenstock.py [--quick] [--jobs N] [--seeds N] [--network-seeds N]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from common import markdown, results, with_error
from portfolios import PAPER, SEEDS, Case, score

import microreserve as mr
from microreserve.report.style import new_figure

CONFIG = Path(__file__).parents[1] / "configs" / "paper_network.yaml"
# The paper tells its fits the true form of the delay.
FAMILY = mr.families.BDEGP(atoms=1, components=3, threshold=1095, bandwidth=182.5, link="softplus")
TABLE_1 = {
    "paper's network": {},
    "relu": {"activation": "relu"},
    "hidden 10": {"hidden": (10,)},
    "hidden 10,5": {"hidden": (10, 5)},
    "hidden 15,10,5": {"hidden": (15, 10, 5)},
    "zero start": {"warm_start": "zero"},
    "Glorot start": {"warm_start": "glorot"},
    "cold start": {"warm_start": "cold"},
}
SHOWN = ["true model", "yearly CL", "yearly CL by type", "global", "paper's network", "default"]


def eq_19(network):
    """The paper's predictor, with periods of a year."""
    return mr.ReserveModel(family=FAMILY, severity=None, network=network, intensity="uniform")


def by_scenario(rows, error):
    """The mean error of the main methods."""
    shown = rows[rows["method"].isin(SHOWN)].groupby(["scenario", "method"], sort=False)[error]
    table = shown.agg(with_error).unstack()
    return table.loc[rows["scenario"].unique(), [name for name in SHOWN if name in table]]


def loss_curves(rows, path):
    """The validation loss of each start, over the lowest reached on the same portfolio."""
    figure, axes = new_figure(height=3.0)
    rows = rows.dropna(subset="losses")
    lowest = rows["losses"].map(min).groupby(rows["seed"]).transform("min")
    for method in ("paper's network", "zero start", "Glorot start", "cold start"):
        mine = rows["method"] == method
        curves = [np.minimum.accumulate(x) for x in rows["losses"][mine]]
        if curves:
            padded = [np.pad(x, (0, max(map(len, curves)) - len(x)), "edge") for x in curves]
            excess = (np.stack(padded) - lowest[mine].to_numpy()[:, None]).mean(0)
            axes.plot(1 + np.arange(len(excess)), excess, label=method)
    axes.set(xlabel="Epoch", ylabel="Validation loss above the lowest", yscale="log")
    axes.legend()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--network-seeds", type=int, default=5, help="for the table of networks")
    given = parser.parse_args()
    options = {"quick": given.quick, "jobs": given.jobs}
    # One start, stopped sooner, where the paper takes the best of 100.
    settings = yaml.safe_load(CONFIG.read_text())["network"] | {"restarts": 1, "patience": 8}
    paper, default, variants = mr.Network(**settings), mr.ReserveModel(), TABLE_1
    cases = [Case(name, 20_000, seed) for seed in SEEDS[: given.seeds] for name in PAPER]
    if given.quick:
        paper, default = replace(paper, epochs=2), mr.ReserveModel(network=None, severity=None)
        cases, variants = [Case("baseline", 600, 0)], {"cold start": TABLE_1["cold start"]}

    models = {"global": eq_19(None), "paper's network": eq_19(paper), "default": default}
    rows = score(cases, models, **options)
    markdown("To ultimate, by accident year", by_scenario(rows, "ultimate year all"))
    markdown("The next year, by accident year", by_scenario(rows, "next year all"))
    views = ["year material", "year injury", "year all", "quarter all", "month all"]
    steady = rows[rows["scenario"] == "baseline"].groupby("method", sort=False)
    table = steady[[f"ultimate {view}" for view in views]].agg(with_error)
    markdown("The baseline, by claim type and by grain", table)

    cases = [case for case in cases if case.scenario == "baseline"][: given.network_seeds]
    models = {name: eq_19(replace(paper, **change)) for name, change in variants.items()}
    rows = score(cases, models, **options).dropna(subset="losses")
    rows["loss"] = rows["losses"].map(min)
    rows["loss"] = 1000 * (rows["loss"] - rows.groupby("seed")["loss"].transform("min"))
    rows["epochs"] = rows["losses"].map(len)
    table = rows.groupby("method", sort=False)[["ultimate year all", "loss", "epochs"]]
    markdown(
        "Networks on the baseline; the loss in thousandths over the lowest", table.agg(with_error)
    )
    loss_curves(rows, results("portfolios", given.quick) / "warm-starts.png")


if __name__ == "__main__":
    main()
