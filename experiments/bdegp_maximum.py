"""Does the BDEGP fit, from a cold start and with its shape search, reach the maximum?

python experiments/bdegp_maximum.py [--quick]

Each fresh sample is scored against two marks that SciPy computes: the likelihood of the true
parameters, and the maximum that BFGS finds from them when it is told the true shapes.
"""

import argparse

import bdegp_truth as truth
import pandas as pd

from microreserve.distributions import Observations
from microreserve.families import BDEGP


def trial(size, seed):
    x, longest = truth.sample(size, seed)
    fit = BDEGP(components=3, **truth.STRUCTURE).fit_global(
        Observations.of(x, window_upper=longest)
    )
    return {
        "seed": seed,
        "shapes": fit.family.shapes,
        "converged": fit.converged,
        "above_truth": fit.log_likelihood - truth.log_likelihood(truth.TRUTH, x, longest),
        "above_bfgs": fit.log_likelihood - truth.maximum_from_truth(x, longest),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one sample of 1,000, not 20 of 20,000"
    )
    samples, size = (1, 1000) if parser.parse_args().quick else (20, 20_000)
    table = pd.DataFrame([trial(size, seed) for seed in range(samples)])
    print(table.round(3).to_string(index=False))
    print(table[["above_truth", "above_bfgs"]].agg(["min", "mean", "sem"]).round(3))
