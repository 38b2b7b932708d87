"""Networks that output a family's parameters, and their training."""

from importlib import import_module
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


def __getattr__(name: str) -> Any:
    if name in _NAMES:
        return getattr(import_module(f"{__name__}.{_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
