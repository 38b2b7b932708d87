"""The habits that every estimator shares with scikit-learn's, without depending on it."""

import inspect
import warnings
from abc import ABC, abstractmethod
from os import PathLike
from typing import Any, ClassVar, Self

from microreserve.errors import InputError, MicroreserveWarning, unknown


class Estimator(ABC):
    """Settings go in the constructor unchanged; `fit` sets attributes that end in `_`."""

    kind: ClassVar[str]  # names the class in a checkpoint
    warnings_: list[str]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **settings: Any) -> Self:
        """Change settings; they take effect at the next `fit`."""
        known = self.get_params()
        for name, value in settings.items():
            if name not in known:
                raise unknown("setting", name, known)
            setattr(self, name, value)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one file, which `microreserve.load` opens."""
        from microreserve.nn.checkpoint import write_checkpoint

        self._require_fit()
        write_checkpoint(path, self.kind, self._state())

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Settings and fit, as tensors and plain values only."""

    @classmethod
    @abstractmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `_state`. A model with networks takes the `bodies` of `load` too."""

    def _require_fit(self) -> None:
        if not any(name.endswith("_") and name != "warnings_" for name in vars(self)):
            raise InputError(f"This {type(self).__name__} is not fitted yet: call fit first.")

    def _warn(self, message: str) -> None:
        """Raise a warning, and keep it in `warnings_` (which `fit` starts empty)."""
        self.warnings_.append(message)
        warnings.warn(message, MicroreserveWarning, stacklevel=3)

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value).replace("[]", "()") != repr(defaults[name].default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"
