"""The simulation study of Buecher and Rosenstock (2022), section 5, from the two shipped sweeps.

python experiments/buecher_rosenstock.py [--quick] [--jobs N] [--seeds N] [--network-seeds N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import markdown, results, with_error
from sweeps import sweep, without

import microreserve as mr
from microreserve.report.style import new_figure

FIRST_SEED = 100  # none from here on was used in designing the model
LAYERS = ["hidden 10", "hidden 10,5", "hidden 15,10,5"]
STARTS = ["zero start", "Glorot start", "cold start"]
METHODS = {"global": "Global", "paper": "Paper's network", "default": "Our default"}
LADDERS = {"global": "Yearly CL", "paper": "CL by type"}  # the variants whose runs give them


def by_scenario(runs):
    """The mean error of each method."""
    runs = runs.rename(columns={"simulate.scenario": "scenario"})

    def column(variant, figure):
        return runs[runs["variant"] == variant].groupby("scenario")[figure].agg(with_error)

    table = {"True model": column("global", "truth.least_rmse")}
    table |= {name: column(key, "truth.chain_ladder_rmse") for key, name in LADDERS.items()}
    table |= {name: column(key, "truth.rmse") for key, name in METHODS.items()}
    return pd.DataFrame(table)


def views(run, claims):
    """A baseline run's errors, and Chain Ladder's by claim type, for each type and each grain."""
    portfolio = mr.simulate("baseline", claims=claims, seed=run["seed"])
    known = portfolio.claims[portfolio.claims["report_date"] <= portfolio.valuation]
    forecast = mr.load(run["folder"] / "model.ckpt").forecast(known, paths=1000)
    truth, errors = portfolio.expected(by=["claim_type"]), {}
    for grain in ("year", "quarter", "month"):
        origins = truth["accident_date"].dt.to_period(grain[0].upper()).dt.start_time
        true = truth.groupby([origins.rename("origin"), "claim_type"])["ibnr_count"].sum()
        table = forecast.table(["claim_type"], grain).join(true.rename("true"), true.index.names)
        kinds = dict(list(table.groupby("claim_type"))) if grain == "year" else {}
        for view, rows in (kinds | {f"by {grain}": table}).items():
            sums = rows.groupby("origin")[["ibnr_count", "chain_ladder_count", "true"]].sum()
            squares = sums.sub(sums["true"], axis=0) ** 2
            errors[view] = np.sqrt(squares.mean() + sums["true"].mean())
    names = {"ibnr_count": METHODS[run["variant"]], "chain_ladder_count": "CL by type and grain"}
    return pd.DataFrame(errors).rename(names | {"true": "True model"}).rename_axis("method")


def loss_curves(runs, path):
    """The validation loss of each start, over the lowest reached on the same portfolio."""
    figure, axes = new_figure(height=3.0)
    for name in ("paper", *STARTS):
        mine = runs[runs["variant"] == name]
        curves = [np.minimum.accumulate(x) for x in mine["losses"] - mine["lowest"]]
        if curves:
            padded = [np.pad(x, (0, max(map(len, curves)) - len(x)), "edge") for x in curves]
            axes.plot(1 + np.arange(len(padded[0])), np.mean(padded, 0), label=name)
    axes.set(xlabel="Epoch", ylabel="Validation loss above the lowest")
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.legend()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small portfolio, two epochs")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--network-seeds", type=int, default=5, help="for the table of networks")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mr.MicroreserveWarning)
    folder, claims = results("buecher_rosenstock", given.quick), 600 if given.quick else 20_000

    def run(name, seeds, quick):
        changes = {"grid.seed": list(range(FIRST_SEED, FIRST_SEED + (1 if given.quick else seeds)))}
        changes |= {"simulate.claims": claims} | (quick if given.quick else {})
        # In one folder, the two sweeps share their portfolios.
        return sweep(f"buecher_rosenstock_{name}.yaml", folder, changes, given.jobs)

    quick = {"grid.simulate.scenario": ["baseline"], **without("paper", "default")}
    runs = run("scenarios", given.seeds, quick)
    markdown("To ultimate, by accident year", by_scenario(runs))
    steady = runs[runs["simulate.scenario"] == "baseline"].to_dict("records")
    errors = pd.concat([views(each, claims).assign(seed=each["seed"]) for each in steady])
    errors = errors.groupby(["method", "seed"]).first().groupby("method")
    markdown("The baseline, by claim type and by grain", errors.agg(with_error))

    quick = {"base.network.epochs": 2, **without("relu", *LAYERS, *STARTS)}
    runs = run("table_1", given.network_seeds, quick)
    runs["losses"] = [
        pd.read_csv(x / "training.csv")["val_loss"].to_numpy() for x in runs["folder"]
    ]
    runs["lowest"] = runs.groupby("seed")["validation_loss"].transform("min")
    runs["loss"] = 1000 * (runs["validation_loss"] - runs["lowest"])
    runs["epochs"] = runs["losses"].map(len)
    table = runs.groupby("variant")[["truth.rmse", "loss", "epochs"]].agg(with_error)
    markdown("Networks on the baseline; the loss in thousandths over the lowest", table)
    loss_curves(runs, folder / "warm-starts.png")


if __name__ == "__main__":
    main()
