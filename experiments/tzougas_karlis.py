"""Tzougas and Karlis (2020): the simulation behind Table 4, and Table 3 on public motor claims.

python experiments/tzougas_karlis.py [--quick]

The comparison reads $MICRORESERVE_DATA. Finished parts are kept in
experiments/results/tzougas_karlis, so a stopped run resumes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import torch
from common import kept, public_data, results
from scipy import stats

import microreserve as mr
from microreserve.families.linear import LinearLikelihood
from microreserve.regression import right_tail_index, sample_right_tail_index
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


def compare(name, family, rows):
    """One line of Table 3, with the fit's right-tail index and its residuals' percentiles."""
    frame, (_, target, features) = read(name, rows), PORTFOLIOS[name]
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        model = mr.Regression(family, features, dispersion_features=features).fit(frame, target)
    some = frame.sample(min(len(frame), 1000), random_state=0)
    levels = model.distribution(frame).log_sf(frame[target].to_numpy(float)).exp().numpy()
    residuals = np.quantile(stats.norm.isf(levels), stats.norm.cdf(np.linspace(-3, 3, 25)))
    line = {
        "portfolio": name,
        "family": family,
        "df": model.n_parameters_,
        "aic": model.aic_,
        "bic": model.bic_,
        "tail": float(right_tail_index(model.distribution(some), pooled=True)),
        "warnings": " ".join(model.warnings_),
    }
    return pd.DataFrame([line | {f"q{k}": value for k, value in enumerate(residuals)}])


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

    def joined(name, parts):
        return kept(folder / f"{name}.csv", pd.concat, parts)

    sizes, samples = ([500], 3) if quick else ([100, 150, 250, 500], 500)
    draws = [joined(size, (replicate(size, seed) for seed in range(samples))) for size in sizes]
    print(summarise(pd.concat(draws)).round(3).to_string())
    names, families = list(PORTFOLIOS), FAMILIES
    names, families, rows = (names[:1], families[:2], 300) if quick else (names, families, None)
    tables = [joined(name, (compare(name, each, rows) for each in families)) for name in names]
    for name, table in zip(names, tables, strict=True):
        amounts = read(name, rows)[PORTFOLIOS[name][1]]
        index = "right-tail index {:.2f} ({:.2f} to {:.2f})"
        print(
            f"\n{name}: {len(amounts):,} claims,", index.format(*sample_right_tail_index(amounts))
        )
        table["behind"] = table.aic - table.aic.min()
        print(table.filter(regex=r"^(?!q\d|portfolio)").round(2).to_string(index=False))
    plot(pd.concat(tables), folder / "residuals.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three samples, and 300 real claims")
    main(parser.parse_args().quick)
