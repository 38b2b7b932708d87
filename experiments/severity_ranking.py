"""Every severity family, linear and under a network, ranked on held-out claims.

python experiments/severity_ranking.py [--quick]

First a simulated severity that is not linear in its features; then two public portfolios, read
from $MICRORESERVE_DATA. Finished parts are kept in experiments/results, so a stopped run resumes.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import kept, public_data, results
from scipy import special, stats

import microreserve as mr
from microreserve.report.style import new_figure

# The target, the features and the fixed settlements.
PORTFOLIOS = {
    "freMTPL2sev_joined": (
        "ClaimAmount",
        ["DrivAge", "VehAge", "VehPower", "BonusMalus", "Density", "VehGas", "VehBrand", "Area"],
        [1128.12, 1172.0, 1204.0],
    ),
    "ausautoBI8999": ("AggClaim", ["OpTime", "AccMth", "InjNb", "InjType1", "Legal"], []),
}
NOT_SEVERITIES = {"bdegp", "binomial", "gaussian", "point-masses", "poisson"}
FAMILIES = {name: name for name in sorted(mr.families.FAMILIES.keys() - NOT_SEVERITIES)}
FAMILIES["tg-lrmoe, moving experts"] = mr.families.TGLRMoE(move_experts=True)
FEATURES = ["age", "power", "region"]


def simulate(rows, seed):
    """Three lognormal sizes of claim, whose odds bend with age and mix power with region."""
    random = np.random.default_rng(seed)
    age, power = random.uniform(18, 85, rows), random.normal(size=rows)
    region = random.integers(4, size=rows)
    large = ((age - 50) / 20) ** 2 + power * np.array([1.0, -1.0, 0.5, 0.0])[region] - 2
    odds = special.softmax([0 * age, 1.5 * np.sin(2 * power), large], axis=0)
    kind = (random.random(rows) > odds.cumsum(0)[:2]).sum(0)
    spreads, medians = np.array([0.5, 0.5, 0.9]), np.array([400.0, 2000.0, 12000.0])
    amount = random.lognormal(np.log(medians[kind]), spreads[kind])
    truth = np.log((odds.T * stats.lognorm.pdf(amount[:, None], spreads, scale=medians)).sum(1))
    columns = {"age": age, "power": power, "region": np.array(list("NESW"))[region]}
    return pd.DataFrame(columns | {"amount": amount, "truth": truth})


def nonlinear(rows, epochs, seed):
    """How far each model falls short of the true log-likelihood of new claims."""
    fitted, new = simulate(rows, [seed, 0]), simulate(rows, [seed, 1])
    family = mr.families.TGLRMoE(components=3)
    networks = {("linear", 0): None, ("network", 0): mr.Network(hidden=(16, 8))}
    for start in ("zero", "cold"):
        for count in epochs:
            settings = {"warm_start": start, "epochs": count, "patience": count, "fallback": False}
            networks["warm" if start == "zero" else start, count] = mr.Network(
                hidden=(16, 8), **settings
            )
    for (name, count), network in networks.items():
        model = mr.Regression(family, FEATURES, network=network, seed=seed).fit(fitted, "amount")
        short = new["truth"].mean() - model.score(new)
        yield {"seed": seed, "model": name, "epochs": count, "short": short}


def held_out(portfolio, family, rows):
    """The log-likelihood of each of a quarter of the claims, under fits to the rest."""
    target, features, masses = PORTFOLIOS[portfolio]
    frame = pd.read_csv(public_data(f"data/{portfolio}.csv.gz"))
    frame = frame.sample(frac=1, random_state=0).head(rows)
    if "Density" in frame:
        frame["Density"] = np.log(frame["Density"])
    new, fitted = frame[: len(frame) // 4], frame[len(frame) // 4 :]
    network = mr.Network(hidden=(16, 8), fallback=False, epochs=2 if rows < 1000 else 200)
    for body, settings in {"linear": None, "network": network}.items():
        started = time.process_time()
        model = mr.Regression(FAMILIES[family], features, point_masses=masses, network=settings)
        model.fit(fitted, target)
        facts = {"converged": model.converged_, "seconds": time.process_time() - started}
        scores = model.log_likelihood(new).reset_index(drop=True).rename_axis("row").reset_index()
        yield scores.assign(family=family, body=body, **facts)


def rank(scores):
    """Each mean, its gap to the best, and the standard error of that gap over the same claims."""
    wide = scores.pivot(index="row", columns=["family", "body"], values="log_likelihood")
    gaps = wide.rsub(wide[wide.mean().idxmax()], axis=0)
    table = pd.DataFrame({"held_out": wide.mean(), "gap": gaps.mean(), "error": gaps.sem()})
    table = table.join(scores.groupby(["family", "body"])[["converged", "seconds"]].first())
    table = table.unstack().swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False)
    return table.loc[gaps.mean().groupby("family").min().sort_values().index]


def plot(short, path):
    figure, axes = new_figure(height=3)
    for name in ("warm", "cold"):
        line = short.loc[name]
        axes.errorbar(line.index, line["mean"], 2 * line["sem"], marker="o", label=f"{name} start")
    axes.axhline(short.loc[("linear", 0), "mean"], color="grey", ls="--", label="linear gating")
    axes.set(xlabel="Epochs", ylabel="Log-likelihood short of the truth", ylim=(0, None))
    axes.legend()
    figure.savefig(path, dpi=80)


def main(quick):
    warnings.simplefilter("ignore", mr.MicroreserveWarning)
    folder = results("severity_ranking", quick)
    rows, epochs, seeds = (400, [1], 1) if quick else (10_000, [1, 3, 10], 5)
    runs = [kept(folder / f"{seed}.csv", nonlinear, rows, epochs, seed) for seed in range(seeds)]
    short = pd.concat(runs).groupby(["model", "epochs"])["short"].agg(["mean", "sem"])
    print("Log-likelihood short of the truth, a claim:\n", short.round(4).to_string())
    plot(short, folder / "nonlinear.png")
    families, rows = (["gamma", "lognormal"], 600) if quick else (FAMILIES, 100_000)
    for portfolio in list(PORTFOLIOS)[quick:]:
        parts = [
            kept(folder / f"{portfolio} {x}.csv", pd.concat, held_out(portfolio, x, rows))
            for x in families
        ]
        print(f"\n{portfolio}\n", rank(pd.concat(parts)).round(4).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few hundred claims, two families")
    main(parser.parse_args().quick)
