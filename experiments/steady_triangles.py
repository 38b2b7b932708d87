"""Measure the bias of the default GB2 reserve on triangles that suit Chain Ladder exactly.

python experiments/steady_triangles.py [--seeds 20] [--quick]

Each square has independent, overdispersed Poisson increments, with the means and the dispersion
that Chain Ladder fits to the Taylor-Ashe triangle in $MICRORESERVE_DATA. A run resumes.
"""

import argparse

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results, with_error

import microreserve as mr


def fitted_increments(triangle):
    """Chain Ladder's mean of every increment of the square, and their Pearson dispersion."""
    ladder = mr.ChainLadder().fit(triangle)
    share = 1 / ladder.factors_["factor"].to_numpy()[::-1].cumprod()[::-1]
    means = np.outer(ladder.predict()["ultimate"], np.diff(share, prepend=0))
    seen = ~np.isnan(triangle.cumulative)
    pearson = ((triangle.incremental - means) ** 2 / means)[seen].sum()
    return means, pearson / (seen.sum() - sum(seen.shape) + 1)


def forecasts(source, seed, settings):
    """Both methods on one simulated square, as shares of the expected reserve."""
    means, dispersion = fitted_increments(source)
    future = np.isnan(source.cumulative)
    paid = dispersion * np.random.default_rng(seed).poisson(means / dispersion)
    triangle = mr.Triangle(np.where(future, np.nan, paid.cumsum(1)))
    for name, model in {"Bayesian GB2": mr.BayesianGB2(**settings), "Mack": mr.Mack()}.items():
        total = model.fit(triangle).total()[["reserve", "reserve_low", "reserve_high"]]
        amounts = pd.Series({"outcome": paid[future].sum(), **total})
        diagnostics = getattr(model, "diagnostics_", {})
        yield {"method": name, **(amounts / means[future].sum()), **diagnostics}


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
    source = mr.read_triangle(public_data("data/genins.csv"))
    settings = {"draws": 10, "warmup": 20, "chains": 1} if options.quick else {}
    folder = results("steady_triangles", options.quick)
    found = pd.concat(
        kept(folder / f"{seed}.csv", forecasts, source, seed, settings)
        for seed in range(1 if options.quick else options.seeds)
    )
    markdown("Over the expected reserve", found.groupby("method").apply(summary))
    sampler = found[["r_hat", "effective_sample_size", "divergences"]]
    markdown("The GB2 sampler", sampler.agg(["min", "median", "max"]).round(3))


if __name__ == "__main__":
    main()
