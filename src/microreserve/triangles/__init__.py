"""Reserving from a run-off triangle."""

from typing import Any

from microreserve.triangles.expected import BornhuetterFerguson, CapeCod
from microreserve.triangles.ladder import ChainLadder, Mack
from microreserve.triangles.reading import read_triangle
from microreserve.triangles.segments import TriangleSet
from microreserve.triangles.triangle import Triangle

__all__ = [
    "BayesianGB2",
    "BornhuetterFerguson",
    "CapeCod",
    "ChainLadder",
    "Mack",
    "Triangle",
    "TriangleSet",
    "read_triangle",
]


def __getattr__(name: str) -> Any:
    if name == "BayesianGB2":  # torch and Pyro take seconds to import, and Mack needs neither
        from microreserve.triangles.bayesian import BayesianGB2

        return BayesianGB2
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
