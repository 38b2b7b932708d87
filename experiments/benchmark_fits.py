"""The Python side of benchmark.py: our work in each row, and SciPy's.

A job is a function with its data at hand and its imports done, which returns the log-likelihood
reached; for a special function, the sum of its logs. Each side imports only what it uses.
"""

import json
import statistics
import time
from functools import partial
from pathlib import Path

import bdegp_truth
import numpy as np
import scipy

SIDES = ("ours", "peer")
MOTOR = ["male", "agecat", "vehage", "area_ef"]


def bdegp(x, longest, **settings):
    from microreserve.distributions import Observations
    from microreserve.families import BDEGP

    family = BDEGP(**bdegp_truth.STRUCTURE, **settings)
    return lambda: family.fit_global(Observations.of(x, window_upper=longest)).log_likelihood


def special(row, side, size):
    """Shapes from 0.1 to 100, or one for all the points; x is drawn from the law itself."""
    random, name = np.random.default_rng(0), row.removesuffix("-one-shape")
    a, b = 10 ** random.uniform(-1, 2, (2, size)) if name == row else (np.array(2.5), np.array(4.2))
    if name == "gammainc":
        arguments = a, random.gamma(a, size=size)
    else:
        arguments = a, b, random.beta(a, b, size=size)
    if side == "peer":
        return lambda: np.log(getattr(scipy.special, name)(*arguments)).sum()
    import torch

    from microreserve import special

    return lambda: getattr(special, f"log_{name}")(*map(torch.from_numpy, arguments)).sum()


def on_peer_data(row, folder, **fitter):
    """Our fit to a peer's data, through the estimator that a user would call."""
    import pandas as pd

    import microreserve as mr

    def estimate(model, name, target, **columns):
        table = pd.read_csv(folder / name)
        return lambda: model.fit(table, target, **columns).log_likelihood_

    if row.startswith("bdegp"):
        table = pd.read_csv(folder / "bdegp_sim_sample.csv.gz")
        shapes = (1, 3, 6) if row == "bdegp-fixed" else None
        return bdegp(table.x, table.tmax, components=3, shapes=shapes, **fitter)
    if row == "tg-lrmoe":
        model = mr.Regression(mr.families.TGLRMoE(components=2), ["x1", "x2", "x3", "x4"], **fitter)
        return estimate(model, "lrmoe_demo.csv", "sev_yl", window_lower="sev_tl")
    if row.startswith("cluster"):
        family = row.removeprefix("cluster-")
        # One start, as flexCWM makes.
        model = mr.ClusterWeighted(family, features=["height", "height_f"], components=2, starts=1)
        return estimate(model, "flexcwm_students.csv", "weight")
    model = mr.Regression(
        row, MOTOR, dispersion_features=MOTOR[:2] if row == "gamma" else (), **fitter
    )
    return estimate(model, "gamlss_mvibig.csv", "y")


def job(row, side, folder, share=1.0):
    """One side of a row; `share` shrinks the rows that simulate their data."""
    if "inc" in row:
        return special(row, side, int(1_000_000 * share))
    if row != "bdegp-50000":
        return on_peer_data(row, Path(folder), **({"fitter": "em"} if side == "em" else {}))
    data = bdegp_truth.sample(int(50_000 * share), seed=0)
    if side == "peer":
        return partial(bdegp_truth.maximum_from_truth, *data)
    return bdegp(*data, components=3)


def measure(work, repeats=7):
    """The median and the first CPU time of up to `repeats` calls, begun within five seconds."""
    times = []
    while len(times) < repeats and sum(times) < 5:
        start = time.process_time()
        reached = float(work())
        times.append(time.process_time() - start)
    return {"seconds": statistics.median(times), "first": times[0], "log_likelihood": reached}


def report(row, side, folder):
    """Print one side's figures for the driver."""
    version = {"version": scipy.__version__} if side == "peer" else {}
    print(json.dumps(measure(job(row, side, folder)) | version))
