"""A known BDEGP(1, 3, 1095, 182.5), in SciPy alone: samples, and their truncated likelihood."""

import numpy as np
from scipy import optimize, special, stats

SHAPES, THRESHOLD, BANDWIDTH = np.array([1, 3, 6]), 1095.0, 182.5
STRUCTURE = {"atoms": 1, "threshold": THRESHOLD, "bandwidth": BANDWIDTH}
# The log-odds of the atom, the tail and the later Erlangs; log theta, log sigma and logit xi.
TRUTH = np.log([0.1 / 0.9, 0.05 / 0.95, 0.25 / 0.6, 0.15 / 0.6, 90, 365, 0.3 / 0.7])


def continuous(point, x, density=False):
    """The cdf or the density of the part after the atom (Buecher and Rosenstock, eq. 3)."""
    tail, weights = special.expit(point[1]), special.softmax([0, *point[2:4]])
    theta, sigma, xi = *np.exp(point[4:6]), special.expit(point[6])
    turn = np.clip((x - THRESHOLD) / BANDWIDTH, -1, 1)
    bend = BANDWIDTH * ((1 - np.abs(turn)) / 2 - np.cos(np.pi * turn / 2) / np.pi)
    z = np.maximum(np.minimum(x, THRESHOLD) - bend - 0.5, 0)[:, None] / theta
    growth = 1 + xi * (np.maximum(x, THRESHOLD) + bend - THRESHOLD) / sigma
    body = (1 - tail) * weights / (special.gammainc(SHAPES, (THRESHOLD - 0.5) / theta) @ weights)
    if not density:
        return special.gammainc(SHAPES, z) @ body + tail * (1 - growth ** (-1 / xi))
    slope = (1 - np.sin(np.pi * turn / 2)) / 2
    erlangs = z ** (SHAPES - 1) * np.exp(-z) / special.gamma(SHAPES) / theta
    return erlangs @ body * slope + tail * growth ** (-1 / xi - 1) / sigma * (1 - slope)


def log_likelihood(point, x, longest):
    """Of exact delays `x`, each seen because it was at most `longest`."""
    atom = special.expit(point[0])
    mass = np.where(x == 0, atom, (1 - atom) * continuous(point, x, density=True))
    return np.log(mass / (atom + (1 - atom) * continuous(point, longest))).sum()


def sample(size, seed):
    """Delays, and their windows, of the claims reported from ten years of even accidents."""
    random = np.random.default_rng(seed)
    levels, longest = random.random(2 * size), random.uniform(0, 3650, 2 * size)
    low, high = np.zeros_like(levels), np.full_like(levels, 4000)
    for _ in range(45):
        middle = (low + high) / 2
        below = continuous(TRUTH, middle) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    x = high * stats.bernoulli(special.expit(-TRUTH[0])).rvs(2 * size, random_state=random)
    return x[x <= longest][:size], longest[x <= longest][:size]


def maximum_from_truth(x, longest):
    """BFGS with numerical gradients, told the true shapes and started at the truth."""
    found = optimize.minimize(lambda point: -log_likelihood(point, x, longest) / len(x), TRUTH)
    return -found.fun * len(x)
