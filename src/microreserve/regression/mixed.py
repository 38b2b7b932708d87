"""What the regressions share that mix one family: over clusters, or over a posterior's draws."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd
from torch import Tensor

from microreserve.distributions import Observations
from microreserve.distributions.mixture import Mixture
from microreserve.errors import FitError
from microreserve.families import Family, Output
from microreserve.families.base import Tensors
from microreserve.regression.model import Regression
from microreserve.regression.observed import Rows

LOGITS = "logits"
Model = TypeVar("Model", bound=Regression)


@dataclass(frozen=True)
class Mixed(Family):
    """The outputs of `count` members of `base`, laid end to end, and their weights' logits."""

    base: Family
    count: int

    @property
    def outputs(self) -> tuple[Output, ...]:
        each = (replace(output, size=self.count * output.size) for output in self.base.outputs)
        return (*each, Output(LOGITS, self.count, LOGITS))

    def distribution(self, outputs: Tensors, exposure: Tensor | None = None) -> Mixture:
        each = {o.name: outputs[o.name].unflatten(-1, (self.count, -1)) for o in self.base.outputs}
        members = self.base.distribution(each, None if exposure is None else exposure[..., None])
        return Mixture(members, logits=outputs[LOGITS], validate_args=False)

    def start(self, seen: Observations) -> dict[str, Tensor]:
        each = {name: value.repeat(self.count) for name, value in self.base.start(seen).items()}
        return {**each, LOGITS: seen.weight.new_zeros(self.count)}


def membership_table(logits: Tensor, rows: Rows, noun: str) -> pd.DataFrame:
    """The likeliest part of a mixture for each row, counted from 1, and the chance of each."""
    chances = logits.softmax(-1).cpu()
    if (bad := chances.isnan().any(1)).any():
        raise FitError(f"{rows.where(bad.numpy())}: no {noun} can give such values.")
    names = [f"{noun}_{number + 1}" for number in range(chances.shape[1])]
    table = pd.DataFrame(chances.numpy(), rows.frame.index, names)
    table.insert(0, noun, chances.argmax(1).numpy() + 1)
    return table


def restored(kind: type[Model], state: dict[str, Any]) -> Model:
    """A subclass with its own settings, and all that a plain regression keeps of the state."""
    settings, shared = state["settings"], Regression().get_params()
    plain = {key: value for key, value in settings.items() if key in shared}
    model = kind(**{key: value for key, value in settings.items() if key not in shared})
    vars(model).update(vars(Regression._from_state(state | {"settings": plain})))
    return model
