"""The habits that every estimator shares with scikit-learn's, without depending on it."""

import inspect
import warnings
from abc import ABC, abstractmethod
from dataclasses import fields, is_dataclass, replace
from os import PathLike
from typing import Any, ClassVar, Self

from microreserve.errors import InputError, MicroreserveWarning, unknown


class Estimator(ABC):
    """Settings go in the constructor unchanged; `fit` sets attributes that end in `_`."""

    kind: ClassVar[str]  # names the class in a checkpoint
    _estimator_type: ClassVar[str | None] = None  # "regressor", if it takes `fit(X, y)`
    warnings_: list[str]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **settings: Any) -> Self:
        """Change settings; they take effect at the next `fit`.

        A name such as `network__hidden` or `family__components` changes a setting of a setting.
        """
        known = self.get_params()
        nested: dict[str, dict[str, Any]] = {}
        for key, value in settings.items():
            name, _, inner = key.partition("__")
            if name not in known:
                raise unknown("setting", name, known)
            if inner:
                nested.setdefault(name, {})[inner] = value
            else:
                setattr(self, name, value)
        for name, changes in nested.items():
            setattr(self, name, _changed(name, getattr(self, name), changes))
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

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") and name != "warnings_" for name in vars(self))

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags  # it is the caller

        return Tags(
            estimator_type=self._estimator_type,
            target_tags=TargetTags(required=bool(self._estimator_type)),
            regressor_tags=RegressorTags() if self._estimator_type else None,
            input_tags=InputTags(categorical=True, string=True, allow_nan=True, sparse=True),
        )

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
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


def _changed(name: str, setting: Any, changes: dict[str, Any]) -> Any:
    """A network or a family with other settings; a network that was None has the defaults."""
    from microreserve.families import get_family
    from microreserve.nn import Network

    if setting is None and name.endswith("network"):
        setting = Network()
    elif isinstance(setting, str) and name in ("family", "severity"):
        setting = get_family(setting)
    known = [field.name for field in fields(setting)] if is_dataclass(setting) else []
    if not known:
        raise InputError(f"{name}={setting!r} has no settings of its own to change.")
    for key in changes.keys() - known:
        raise unknown(f"setting of {name},", key, known)
    # A grid of settings is often an array, whose numbers are numpy's.
    plain = {k: v.tolist() if type(v).__module__ == "numpy" else v for k, v in changes.items()}
    return replace(setting, **plain)
