"""Claims reserving on the single claim."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Public names are imported on first use, so that the command starts without torch.
_MODULES = ("distributions", "families", "nn", "regression", "reserving", "special")
_NAMES = {
    "FitError": "errors",
    "InputError": "errors",
    "MicroreserveWarning": "errors",
    "Claims": "data",
    "Limits": "data",
    "Policies": "data",
    "Transactions": "data",
    "read_claims": "data",
    "read_policies": "data",
    "read_table": "data",
    "read_transactions": "data",
    "Triangle": "triangles",
    "TriangleSet": "triangles",
    "read_triangle": "triangles",
    "ChainLadder": "triangles",
    "Mack": "triangles",
    "BornhuetterFerguson": "triangles",
    "CapeCod": "triangles",
    "BayesianGB2": "triangles",
    "Network": "nn",
    "Regression": "regression",
    "compare": "regression",
    "BayesianRegression": "regression.bayes",
    "ClusterWeighted": "regression.cluster",
    "ReserveModel": "reserving",
    "backtest": "reserving",
    "simulate": "simulation",
    "load": "loading",
}
__all__ = [*_MODULES, *_NAMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _NAMES:
        return getattr(import_module(f"{__name__}.{_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
