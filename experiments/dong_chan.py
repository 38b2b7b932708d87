"""Dong and Chan (2013): the models of table 2 on the Queensland triangle, and section 4.4's study.

python experiments/dong_chan.py [compare] [search] [simulate] [--replications 100] [--quick]

The triangle comes from $MICRORESERVE_DATA. Finished fits are kept in experiments/results, so a
stopped run resumes.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import public_data, results
from scipy.special import betaln

import microreserve as mr
from microreserve.report.triangle_plots import heat_maps
from microreserve.triangles.comparison import PAPER_MODELS, ranking

THRESHOLD = "2005-12-31"  # the paper's T = 13
SHAPES = {"a": 8.667, "p": 21.8, "q": 0.946}  # table 3, with a made positive


def fitted(name: str, triangle: mr.Triangle, folder: Path, **settings: object) -> mr.BayesianGB2:
    path = folder / f"{name}.ckpt"
    if not path.exists():
        started = time.process_time()
        mr.BayesianGB2(**settings).fit(triangle).save(path)
        path.with_suffix(".seconds").write_text(f"{time.process_time() - started:.0f}")
    return mr.load(path)


def compare(triangle: mr.Triangle, folder: Path, names: list[str], lengths: dict) -> None:
    models = {}
    for name in names:
        settings = PAPER_MODELS.get(name, {"model": "conditional"})
        threshold = THRESHOLD if "threshold" in settings["model"] else None
        models[name] = fitted(name, triangle, folder, **settings, **lengths, threshold=threshold)
        shapes = models[name].parameters_.filter(regex=r"^([apq]|state sd)\b", axis=0)
        print(name, shapes["mean"].round(3).to_dict(), flush=True)
    table = ranking(models | {"Mack": mr.Mack().fit(triangle)}).set_index("model")
    table["seconds"] = pd.Series({n: int((folder / f"{n}.seconds").read_text()) for n in names})
    print(table.round(4).to_string())
    shown = ("GB2, ANOVA", "gamma, ANOVA", "GB2, state-space threshold, separate shapes")
    figure = heat_maps({name: models[name] for name in shown if name in models})
    figure.savefig(folder / "heat_maps.png", dpi=80)


def search(triangle: mr.Triangle, folder: Path) -> None:
    for model in ("threshold", "state-space-threshold"):
        fit = fitted(f"search, {model}", triangle, folder, model=model, draws=20, warmup=20)
        print(f"{model}: {fit.threshold_}\n{fit.search_.round().to_string()}", flush=True)


def replicate(triangle: mr.Triangle, truth: pd.Series, seed: int, lengths: dict) -> pd.DataFrame:
    """Fit one square drawn from the ANOVA model; give each estimate beside its true value."""
    alpha, beta = (np.append(0, truth.filter(like=name)) for name in ("alpha", "beta"))
    mean = triangle.exposure[:, None] * np.exp(truth["mu"] + alpha[:, None] + beta)
    a, p, q = SHAPES.values()
    random = np.random.default_rng(seed)
    odds = random.gamma(p, size=mean.shape) / random.gamma(q, size=mean.shape)
    square = mean * odds ** (1 / a) / np.exp(betaln(p + 1 / a, q - 1 / a) - betaln(p, q))
    seen = np.where(triangle.ahead, np.nan, square)
    drawn = mr.Triangle(seen, triangle.origins, triangle.exposure)
    model = mr.BayesianGB2("anova", rounding=0, seed=seed, **lengths).fit(drawn)
    table = model.parameters_[["mean", "low", "high"]].assign(truth=truth)
    total = model.total(level=0.95)[["reserve", "reserve_low", "reserve_high"]]
    table.loc["total reserve"] = [*total, (square[:, -1] - drawn.latest).sum()]
    # Table 3 codes the effects to add up to zero. Their means convert, but not their intervals.
    for column in ("mean", "truth"):
        a1, b1 = (-np.append(0, table[column].filter(like=x)).mean() for x in ("alpha", "beta"))
        recoded = {"mu_0": table.loc["mu", column] - a1 - b1, "a_1": a1, "b_1": b1}
        for name, value in recoded.items():
            table.loc[f"table 3 {name}", column] = value
    return table


def simulate(triangle: mr.Triangle, folder: Path, count: int, lengths: dict) -> None:
    truth = fitted("GB2, ANOVA", triangle, folder, model="anova", **lengths).parameters_["mean"]
    truth = pd.Series(truth.to_dict() | SHAPES)
    paths = [folder / f"replication-{seed}.csv" for seed in range(count)]
    for seed, path in enumerate(paths):
        if not path.exists():
            short = lengths or {"draws": 300, "warmup": 40, "chains": 1}
            replicate(triangle, truth, seed, short).to_csv(path)
    found = pd.concat(map(pd.read_csv, paths))
    held = found["truth"].between(found["low"], found["high"])
    groups = found.assign(held=held.where(found["low"].notna()).astype(float))
    table = groups.groupby("parameter", sort=False).agg(
        truth=("truth", "mean"), mean=("mean", "mean"), sd=("mean", "std"), held=("held", "mean")
    )
    table["bias %"] = 100 * (table["mean"] / table["truth"] - 1)
    table["se of bias %"] = 100 * table["sd"] / table["truth"].abs() / count**0.5
    effects = table.index.str.match("alpha|beta")
    print(f"{count} replications; 95% intervals\n{table[~effects].round(3).to_string()}")
    for name in ("alpha", "beta"):
        rows = table.filter(like=name, axis=0)
        print(
            f"{name}: coverage {rows['held'].mean():.3f}, median absolute bias "
            f"{rows['bias %'].abs().median():.2f}%, largest "
            f"{(rows['mean'] - rows['truth']).abs().max():.4f} on the log scale"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["compare", "search", "simulate"])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    path = public_data("data/qld_ctp.csv")
    triangle = mr.read_triangle(path, valuation="2003-12-31" if options.quick else None)
    folder = results("dong_chan/full", options.quick)
    lengths = {"draws": 10, "warmup": 20, "chains": 1} if options.quick else {}
    names = ["GB2, ANOVA"] if options.quick else [*PAPER_MODELS, "GB2, conditional"]
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        if "compare" in options.parts:
            compare(triangle, folder, names, lengths)
        if "search" in options.parts and not options.quick:
            search(triangle, folder)
        if "simulate" in options.parts:
            simulate(triangle, folder, 1 if options.quick else options.replications, lengths)


if __name__ == "__main__":
    main()
