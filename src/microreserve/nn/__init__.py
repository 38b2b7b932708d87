"""Networks that output a family's parameters, and their training."""

import gc
from importlib import import_module
from types import ModuleType
from typing import Any

# Imported on first use: Lightning is slow to load, and only training needs it.
_NAMES = {
    "Network": "settings",
    "ConditionalLaw": "law",
    "EmbeddingMLP": "body",
    "Head": "head",
    "LawNetwork": "head",
    "LawData": "data",
    "LawModule": "module",
}
__all__ = [*_NAMES]


def _imported(module: str) -> ModuleType:
    """A module of this package. With the garbage collector on, Lightning loads half as fast."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(f"{__name__}.{module}")
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name in _NAMES:
        return getattr(_imported(_NAMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
