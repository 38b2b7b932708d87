"""Measure the default GB2 reserve's bias and error on triangles in which nothing changes.

python experiments/steady_triangles.py [--seeds 1] [--draws N] [--quick]

A seed gives 72 squares: four patterns, three sizes, three laws of noise and two levels of it. One
pattern is Chain Ladder's for the Taylor-Ashe triangle in $MICRORESERVE_DATA. A run resumes.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results, with_error

import microreserve as mr

ULTIMATE = 100_000
DESIGN = {
    "pattern": ("Taylor-Ashe", "short", "humped", "long"),
    "size": (7, 10, 13),
    "noise": ("Poisson", "Mack", "lognormal"),
    "dispersion": (0.002, 0.01),  # a payment's variance over its mean, as a part of the ultimate
}


def shares_due(pattern, size):
    """The share of the ultimate that is due in each development."""
    age = np.arange(size)
    if pattern == "Taylor-Ashe":
        source = mr.read_triangle(public_data("data/genins.csv"))
        factors = mr.ChainLadder().fit(source).factors_["factor"].to_numpy()
        due = np.diff(1 / factors[::-1].cumprod()[::-1], prepend=0)
        due = np.append(due, due[-1] * 0.7 ** (age + 1))[:size]
    else:
        curves = {"short": 0.5**age, "humped": (age + 1) ** 1.5 * 0.5**age, "long": 1 / (age + 1)}
        due = curves[pattern]
    return due / due.sum()


def draw_square(random, pattern, size, noise, dispersion):
    """Cumulative payments, their upper triangle, and the reserve that a true model would hold.

    The book grows by up to 10% a year, and its origins' sizes scatter by up to 25%.
    """
    due, scale = shares_due(pattern, size), dispersion * ULTIMATE
    growth, scatter = random.uniform(0, [0.1, 0.25])
    sizes = ULTIMATE * np.exp(growth * np.arange(size) + scatter * random.normal(size=size))
    means, paid_share = np.outer(sizes, due), due.cumsum()
    if noise == "Poisson":
        payments = scale * random.poisson(means / scale)
    elif noise == "lognormal":  # the same in every cell: that of a Poisson cell of average size
        spread = np.sqrt(dispersion * size)
        payments = means * random.lognormal(-(spread**2) / 2, spread, means.shape)
    else:  # each payment is in proportion to those before it
        payments = random.gamma(means / scale, scale)
        for j in range(1, size):
            mean = payments[:, :j].sum(1) * due[j] / paid_share[j - 1]
            payments[:, j] = random.gamma(mean / scale, scale)
    square = mr.Triangle(payments.cumsum(1).round())
    triangle = square.earlier(size - 1)
    if noise == "Mack":
        return square, triangle, triangle.latest @ (1 / paid_share[::-1] - 1)
    return square, triangle, means[triangle.ahead].sum()


def forecasts(seed, design, settings):
    """Both methods on one simulated square, as shares of the expected reserve."""
    square, triangle, expected = draw_square(np.random.default_rng(seed), **design)
    for name, model in {"Bayesian GB2": mr.BayesianGB2(**settings), "Mack": mr.Mack()}.items():
        total = model.fit(triangle).total()[["reserve", "reserve_low", "reserve_high"]]
        amounts = pd.Series({"outcome": (square.latest - triangle.latest).sum(), **total})
        diagnostics = getattr(model, "diagnostics_", {})
        yield {"method": name, **design, **(amounts / expected), **diagnostics}


def summary(found):
    held = found["outcome"].between(found["reserve_low"], found["reserve_high"])
    return pd.Series(
        {
            "Bias, %": with_error(100 * (found["reserve"] - 1)),
            "Absolute error, %": with_error(100 * (found["reserve"] - found["outcome"]).abs()),
            "From the expected reserve, %": with_error(100 * (found["reserve"] - 1).abs()),
            "Width of the range, %": with_error(
                100 * (found["reserve_high"] - found["reserve_low"]), 0
            ),
            "Held": f"{held.sum()} of {len(held)}",
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--draws", type=int, help="for each chain, in place of the default")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    settings = {"draws": options.draws}
    if options.quick:
        settings = {"draws": 10, "warmup": 20, "chains": 1}
    designs = [dict(zip(DESIGN, each, strict=True)) for each in itertools.product(*DESIGN.values())]
    folder = results(f"steady_triangles/{options.draws or 'default'}", options.quick)
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        found = pd.concat(
            kept(folder / f"square-{seed}.csv", forecasts, seed, design, settings)
            for seed, design in enumerate(designs[:1] if options.quick else designs * options.seeds)
        )
    markdown("Over the expected reserve", found.groupby("method").apply(summary))
    for name in DESIGN:
        markdown(f"By {name}", found.groupby([name, "method"]).apply(summary))
    sampler = found[["r_hat", "effective_sample_size", "divergences"]]
    markdown("The GB2 sampler", sampler.agg(["min", "median", "max"]).round(3))


if __name__ == "__main__":
    main()
