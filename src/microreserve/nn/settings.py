"""The shape of a network and how it is trained."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self, get_args, get_origin, get_type_hints

from microreserve.errors import InputError, unknown


@dataclass(frozen=True)
class AbsentBody:
    """Stands for a body of the user's own, of class `name`, in settings loaded without it."""

    name: str


@dataclass(frozen=True, kw_only=True)
class Network:
    """The settings of a network and of its training.

    Args:
        hidden: The width of each hidden layer.
        activation: What follows each of them.
        body: A torch module of your own in their place, which maps a tensor [rows, inputs], with
            categories already embedded, to [rows, width]. It is copied before it is trained.
        embedding: The largest width of a category's embedding.
        min_count: Levels with fewer rows share one embedding.
        warm_start: How the weights of the output layer start. Its bias is the global fit.
        precision: That of the body. The likelihood is always in float64.
        learning_rate: Adam's first step.
        betas: Adam's decay rates.
        penalty: The precision of a normal prior on weights and embeddings.
        batch_size: Rows in a step; by default about a twelfth of them, from 256 to 8,192.
        epochs: The most passes over the rows, or over samples of 250,000 if there are more.
        plateau: Epochs without a gain on held-out rows before the step is halved.
        patience: Epochs without a gain before training stops.
        validation: The share of rows that is held out.
        restarts: Runs from different first weights.
        selection: How one of them is chosen; "stability" and "backtest" are for delays.
        fallback: Drop the network unless its held-out gain exceeds one standard error.

    >>> Network(hidden=[32, 16], activation="relu").hidden
    (32, 16)
    """

    hidden: tuple[int, ...] = (16,)
    activation: Literal["softplus", "relu", "tanh", "silu", "gelu"] = "silu"
    body: Any = None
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
        hidden = (self.hidden,) if isinstance(self.hidden, Integral) else tuple(self.hidden)
        object.__setattr__(self, "hidden", hidden)
        object.__setattr__(self, "betas", tuple(self.betas))
        for name, hint in get_type_hints(type(self)).items():
            if get_origin(hint) is Literal and getattr(self, name) not in get_args(hint):
                raise unknown(f"network.{name}", getattr(self, name), get_args(hint))
        if self.body is not None:
            from torch.nn import Module

            if not isinstance(self.body, Module | AbsentBody):
                raise InputError(
                    "network.body must be a torch.nn.Module, such as torch.nn.Sequential(...), "
                    f"not {self.body!r}. Only a script can give one."
                )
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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing changes it, not even the training of its body

    def state(self) -> dict[str, Any]:
        """Plain values, for a checkpoint. Of a body, only the name of its class is kept."""
        body = self.body
        name = body.name if isinstance(body, AbsentBody) else type(body).__name__
        return vars(self) | {"body": None if body is None else name}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], body: Any = None) -> Self:
        """The inverse of `state`; `body` takes the place of the user's own, if there was one."""
        name = state.get("body")
        own = None if name is None else AbsentBody(name) if body is None else body
        return cls(**{**state, "body": own})
