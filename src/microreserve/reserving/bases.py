"""Columns whose coefficients, if independent and normal, make a curve in time of a known kind."""

import numpy as np


def walk(time: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A random walk, straight between knots, of variance 1 over a unit of time."""
    gaps = np.diff(knots)
    return ((time[..., None] - knots[:-1]) / gaps).clip(0, 1) * np.sqrt(gaps)


def bend(time: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A curve whose slope is such a walk."""
    return (time[..., None] - knots[:-1]).clip(0) * np.sqrt(np.diff(knots))


def steps(time: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A jump of 1 at each inner knot."""
    return 1.0 * (time[..., None] > knots[1:-1])


def season(years: np.ndarray) -> np.ndarray:
    """Yearly waves, the shorter ones smaller."""
    order = np.arange(1, 5)
    angle = 2 * np.pi * years[..., None] * order
    return np.concatenate([np.cos(angle) / order**1.5, np.sin(angle) / order**1.5], -1)


def thinned(edges: np.ndarray, count: int) -> np.ndarray:
    """About so many of the edges, with the first and the last."""
    return edges[np.unique(np.linspace(0, len(edges) - 1, count + 1).round().astype(int))]
