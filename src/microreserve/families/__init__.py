"""Families: maps from unconstrained outputs to a distribution, each with its global fit."""

from importlib import import_module
from pkgutil import iter_modules

from microreserve.families.base import FAMILIES, Family, Fit, Output, get_family

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
globals().update({kind.__name__: kind for kind in FAMILIES.values()})

__all__ = ["Family", "Fit", "Output", "get_family"]
