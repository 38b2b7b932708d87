"""Tzougas and Karlis (2020): the simulation behind Table 4, and Table 3 on public motor claims.

python experiments/tzougas_karlis.py [--quick]

The comparison reads $MICRORESERVE_DATA. Finished parts are kept in
experiments/results/tzougas_karlis, so a stopped run resumes.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from common import kept, public_data, results
from scipy import stats
from sweeps import sweep, without

import microreserve as mr
from microreserve.families.linear import LinearLikelihood
from microreserve.report.style import GREY, LIGHT, new_figure

# Table 2's intercept, car age C2 and horsepower C2; Table 1's shares of those two classes.
TRUTH = pd.Series(
    [8.684, -0.082, 0.064, 0.702, 0.101, -0.031], [f"b{i}{j}" for i in (1, 2) for j in range(3)]
)
SHARES = np.array([4090, 2989]) / 6993
FAMILIES = ["pareto", "eig", "eln", "egig", "gamma", "inverse-gaussian", "lognormal"]
# The file, its amount, and the features of both mean and dispersion.
PORTFOLIOS = {
    "Australian damage": ("reference/gamlss_mvibig.csv", "y", ["male", "agecat", "vehage"]),
    "Australian injury": ("data/ausautoBI8999.csv.gz", "AggClaim", ["Legal", "InjNb"]),
    "French liability": (
        "data/freMTPL2sev_joined.csv.gz",
        "ClaimAmount",
        ["DrivAge", "VehAge", "BonusMalus"],
    ),
}


def replicate(size, seed):
    """The estimates from one sample, and whether each 95% interval holds the truth."""
    random = np.random.default_rng([size, seed])
    x = (random.random((size, 2)) < SHARES).astype(float)
    mean, phi = np.exp(TRUTH.to_numpy().reshape(2, 3) @ np.c_[np.ones(size), x].T)
    seen = mr.distributions.Observations.of(random.pareto(phi) * (phi - 1) * mean)
    designs = dict.fromkeys(["features", "dispersion"], torch.tensor(x))
    fit = mr.families.Pareto(dispersion_floor=0).fit_linear(seen, designs)
    likelihood = LinearLikelihood(fit.family, seen, designs)
    point = likelihood.flatten(fit.coefficients)
    error = torch.linalg.pinv(-likelihood.derivatives(point)[2]).diag().sqrt().numpy()
    table = pd.DataFrame({"estimate": point.numpy(), "term": TRUTH.index})
    table["covered"] = np.abs(point.numpy() - TRUTH.to_numpy()) < 1.96 * error
    return table.assign(size=size, seed=seed, flagged=bool(fit.notes))


def summarise(draws):
    """Medians over every sample; the rest over those whose fit reports no boundary."""
    clear = draws[~draws.flagged].groupby(["size", "term"])
    table = draws.groupby(["size", "term"]).agg(
        flagged=("flagged", "mean"), median=("estimate", "median")
    )
    table = table.join(clear.estimate.agg(["mean", "sem"])).join(clear.covered.mean())
    return table.join(TRUTH.rename("truth").rename_axis("term"))


def read(name, rows):
    """A portfolio's claims, without its fixed settlements."""
    path, target, _ = PORTFOLIOS[name]
    frame = pd.read_csv(public_data(path), nrows=rows)
    fixed = mr.families.find_pile_ups(mr.distributions.Observations.of(frame[target]))
    return frame[~frame[target].isin(fixed)]


def compare(name, folder, rows):
    """Table 3, from the shipped sweep; with each fit's tail index and residual percentiles."""
    frame, (_, target, features) = read(name, rows), PORTFOLIOS[name]
    frame[[target, *features]].to_csv(table := folder / f"{name}.csv", index=False)
    changes = {"simulate": None, "base.table": table, "base.target": target}
    changes |= {"base.features": features, "base.dispersion_features": features}
    changes |= without(*FAMILIES[1:]) if rows else {}
    runs = sweep("tzougas_karlis_families.yaml", folder / name, changes)
    for run in runs.sort_values("variant", key=lambda x: x.map(FAMILIES.index)).itertuples():
        law = mr.load(run.folder / "model.ckpt").distribution(frame)
        levels = law.log_sf(frame[target].to_numpy(float)).exp().numpy()
        residuals = np.quantile(stats.norm.isf(levels), stats.norm.cdf(np.linspace(-3, 3, 25)))
        index = pd.read_csv(run.folder / "right_tail_index.csv")
        line = {
            "portfolio": name,
            "family": run.variant,
            "claims": run.rows,
            "df": run.n_parameters,
        }
        line |= {"aic": run.aic, "bic": run.bic, "converged": run.converged}
        line |= {"em_steps": run.em_steps, "tail": index["index"].iloc[-1]}
        line["data's tail"] = "{index:.2f} ({low:.2f} to {high:.2f})".format(**index.iloc[0])
        yield line | {f"q{k}": value for k, value in enumerate(residuals)}


def plot(table, path):
    """Figure 1: quantile residuals against the normal's quantiles."""
    figure, _ = new_figure(1, table.portfolio.nunique(), height=3.2, sharey=True)
    for axes, (name, fits) in zip(figure.axes, table.groupby("portfolio"), strict=True):
        axes.plot([-3, 3], [-3, 3], color=LIGHT, linewidth=4)
        axes.plot(np.linspace(-3, 3, 25), fits.filter(regex=r"^q\d").T, label=list(fits.family))
        axes.set(xlabel="Normal quantile", ylim=(-4.5, 4.5))
        axes.set_title(name, fontsize=10, color=GREY)
    figure.axes[0].set_ylabel("Quantile residual")
    figure.axes[0].legend(fontsize=8, frameon=False)
    figure.savefig(path, dpi=90)


def main(quick):
    folder = results("tzougas_karlis", quick)
    sizes, samples = ([500], 3) if quick else ([100, 150, 250, 500], 500)
    draws = [
        kept(folder / f"{size}.csv", pd.concat, (replicate(size, seed) for seed in range(samples)))
        for size in sizes
    ]
    print(summarise(pd.concat(draws)).round(3).to_string())
    names, rows = (list(PORTFOLIOS)[:1], 300) if quick else (list(PORTFOLIOS), None)
    tables = [pd.DataFrame(compare(name, folder, rows)) for name in names]
    for name, table in zip(names, tables, strict=True):
        table["behind"] = table.aic - table.aic.min()
        print(f"\n{name}\n", table.filter(regex=r"^(?!q\d|portfolio)").round(2).to_string())
    plot(pd.concat(tables), folder / "residuals.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three samples, and 300 real claims")
    main(parser.parse_args().quick)
