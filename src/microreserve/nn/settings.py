"""The shape of a network and how it is trained."""

from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

from microreserve.errors import InputError, unknown


@dataclass(frozen=True, kw_only=True)
class Network:
    """Settings of an embedding MLP and of its training; docs/networks.md explains each."""

    hidden: tuple[int, ...] = (16,)
    activation: Literal["softplus", "relu", "tanh", "silu", "gelu"] = "silu"
    embedding: int = 4
    min_count: int = 20
    warm_start: Literal["zero", "scaled-uniform", "glorot", "cold"] = "zero"
    precision: Literal["float64", "float32"] = "float64"
    learning_rate: float = 0.02
    betas: tuple[float, float] = (0.9, 0.99)
    penalty: float = 4.0
    batch_size: int | None = None
    epochs: int = 200
    plateau: int = 2
    patience: int = 6
    validation: float = 0.2
    restarts: int = 1
    selection: Literal["validation", "stability", "backtest"] = "validation"
    fallback: bool = True

    def __post_init__(self) -> None:
        hidden = (self.hidden,) if isinstance(self.hidden, int) else tuple(self.hidden)
        object.__setattr__(self, "hidden", hidden)
        object.__setattr__(self, "betas", tuple(self.betas))
        for name, hint in get_type_hints(type(self)).items():
            if get_origin(hint) is Literal and getattr(self, name) not in get_args(hint):
                raise unknown(f"network.{name}", getattr(self, name), get_args(hint))
        counts = "embedding", "min_count", "epochs", "plateau", "patience", "restarts"
        rules = {name: (getattr(self, name) >= 1, "at least 1") for name in counts} | {
            "hidden": (all(width >= 1 for width in hidden), "widths of at least 1"),
            "learning_rate": (self.learning_rate > 0, "above 0"),
            "betas": (
                len(self.betas) == 2 and all(0 <= beta < 1 for beta in self.betas),
                "two numbers from 0 to below 1",
            ),
            "penalty": (self.penalty >= 0, "at least 0"),
            "batch_size": (self.batch_size is None or self.batch_size >= 1, "at least 1"),
            "validation": (0 < self.validation < 1, "between 0 and 1"),
        }
        for name, (holds, rule) in rules.items():
            if not holds:
                raise InputError(f"network.{name} must be {rule}, not {getattr(self, name)}.")
