"""Measure the bias of the default GB2 reserve on triangles that suit Chain Ladder exactly.

python experiments/steady_triangles.py [--seeds 20] [--quick]

Each square has independent, overdispersed Poisson increments, with the means and the dispersion
that Chain Ladder fits to the Taylor-Ashe triangle in $MICRORESERVE_DATA. A run resumes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results, with_error

import microreserve as mr


def fitted_increments(cumulative):
    """Chain Ladder's mean of every increment of the square, and their Pearson dispersion."""
    seen = ~np.isnan(cumulative)
    factors = np.nansum(cumulative[:, 1:], 0) / np.nansum(cumulative[:, :-1] * seen[:, 1:], 0)
    share = np.cumprod([1, *factors]) / factors.prod()
    rows, last = np.arange(len(cumulative)), seen.sum(1) - 1
    means = np.outer(cumulative[rows, last] / share[last], np.diff(share, prepend=0))
    pearson = np.nansum((np.diff(cumulative, prepend=0) - means) ** 2 / means)
    return means, pearson / (seen.sum() - sum(seen.shape) + 1)


def forecasts(source, seed, settings):
    """Both methods on one simulated square, as shares of the expected reserve."""
    means, dispersion = fitted_increments(source)
    future = np.isnan(source)
    paid = dispersion * np.random.default_rng(seed).poisson(means / dispersion)
    triangle = mr.Triangle(np.where(future, np.nan, paid.cumsum(1)))
    for name, model in {"Bayesian GB2": mr.BayesianGB2(**settings), "Mack": mr.Mack()}.items():
        with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
            total = model.fit(triangle).total()[["reserve", "reserve_low", "reserve_high"]]
        amounts = pd.Series({"outcome": paid[future].sum(), **total})
        yield {"method": name, **(amounts / means[future].sum())}


def summary(found):
    held = found["outcome"].between(found["reserve_low"], found["reserve_high"])
    return pd.Series(
        {
            "Bias, %": with_error(100 * (found["reserve"] - 1)),
            "Absolute error, %": with_error(100 * (found["reserve"] - found["outcome"]).abs()),
            "Width of the range, %": with_error(
                100 * (found["reserve_high"] - found["reserve_low"]), 0
            ),
            "Held": f"{held.sum()} of {len(held)}",
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    source = np.asarray(mr.read_triangle(public_data("data/genins.csv")).cumulative)
    settings = {"draws": 10, "warmup": 20, "chains": 1} if options.quick else {}
    folder = results("steady_triangles", options.quick)
    found = pd.concat(
        kept(folder / f"{seed}.csv", forecasts, source, seed, settings)
        for seed in range(1 if options.quick else options.seeds)
    )
    markdown("Over the expected reserve", found.groupby("method").apply(summary))


if __name__ == "__main__":
    main()
