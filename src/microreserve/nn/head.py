"""From any network's activations to a family's distribution, warm-started from its global fit."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from microreserve.distributions import Law
from microreserve.errors import InputError, unknown
from microreserve.families import Family, Fit
from microreserve.nn.body import EmbeddingMLP
from microreserve.nn.settings import Network


def nothing_to_move(family: Family) -> str:
    """Why a network's features have no use."""
    base = getattr(family, "base", family)
    if getattr(base, "components", None) == 1:
        return (
            f"The {base.name} fit has one component, so a network has no weights to move. Set the "
            "family's components to 2 or more."
        )
    return f"No output of the {base.name} family takes these features."


class Head(nn.Module):
    """An output layer whose bias is the global fit (Buecher and Rosenstock, section 3.3).

    It works in float64, whatever feeds it.

    Args:
        in_features: How many activations come in.
        fit: The global fit.
        weights: How the weights start: at "zero", "scaled-uniform" (each within a tenth of its
            bias) or "glorot". "cold" is Glorot's weights without the global fit.
        drivers: The layer gives the outputs that these drive. The others are single parameters,
            or constants if their driver is "global".

    >>> from microreserve.distributions import Observations
    >>> from microreserve.families import Exponential
    >>> head = Head(4, Exponential().fit_global(Observations.of([1.0, 2.0, 6.0])))
    >>> round(head(torch.rand(1, 4)).mean.item(), 3)
    3.0
    """

    def __init__(
        self,
        in_features: int,
        fit: Fit,
        weights: str = "zero",
        drivers: Sequence[str] = ("features",),
    ) -> None:
        super().__init__()
        self.fit, self.family, self.drivers = fit, fit.family, list(drivers)
        self.driven = [output for output in self.family.outputs if output.driver in drivers]
        if not self.driven:
            raise InputError(nothing_to_move(self.family))
        start = {name: value.detach().double().clone() for name, value in fit.outputs.items()}
        if weights == "cold":
            for output in self.family.outputs:
                if output.driver != "global":
                    start[output.name].zero_()
        self.bias = nn.Parameter(torch.cat([start[output.name] for output in self.driven]))
        self.weight = nn.Parameter(self.bias.new_zeros(len(self.bias), in_features))
        # An output in the data's own units, such as a Gaussian mean, needs steps of their size.
        units = self.family.units(fit.outputs)
        sizes = [units.get(o.name, 1.0) * torch.ones_like(start[o.name]) for o in self.driven]
        self.register_buffer("units", torch.cat(sizes)[:, None], persistent=False)
        # Prefixed, since an output may be named like an attribute of a module.
        for output in self.family.outputs:
            if output.driver == "global":
                self.register_buffer(f"output_{output.name}", start[output.name])
            elif output not in self.driven:
                self.register_parameter(f"output_{output.name}", nn.Parameter(start[output.name]))
        with torch.no_grad():
            if weights == "scaled-uniform":
                self.weight.uniform_(-0.1, 0.1).mul_(self.bias[:, None] / self.get_buffer("units"))
            elif weights in ("glorot", "cold"):
                nn.init.xavier_uniform_(self.weight)
            elif weights != "zero":
                raise unknown("warm start", weights, ["zero", "scaled-uniform", "glorot", "cold"])

    def outputs(self, activations: Tensor) -> dict[str, Tensor]:
        """The family's unconstrained outputs."""
        weight = self.weight * self.get_buffer("units")
        layer = nn.functional.linear(activations.to(self.bias.dtype), weight, self.bias)
        blocks = iter(layer.split([output.size for output in self.driven], -1))
        return {
            o.name: next(blocks) if o in self.driven else getattr(self, f"output_{o.name}")
            for o in self.family.outputs
        }

    def forward(self, activations: Tensor, exposure: Tensor | None = None) -> Law:
        """The distribution of each row."""
        return self.family.distribution(self.outputs(activations), exposure)


class LawNetwork(nn.Module):
    """A `body`, which may be any module, under a `head`: features in, a distribution out.

    >>> from microreserve.distributions import Observations
    >>> from microreserve.families import Exponential
    >>> fit = Exponential().fit_global(Observations.of([1.0, 2.0, 6.0]))
    >>> LawNetwork(nn.Linear(2, 4), Head(4, fit))(torch.rand(5, 2)).batch_shape
    torch.Size([5])
    """

    def __init__(self, body: nn.Module, head: Head) -> None:
        super().__init__()
        self.body, self.head = body, head

    def outputs(self, features: Any) -> dict[str, Tensor]:
        """The family's unconstrained outputs."""
        return self.head.outputs(self.body(features))

    def forward(self, features: Any, exposure: Tensor | None = None) -> Law:
        """The distribution of each row."""
        return self.head(self.body(features), exposure)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        if not isinstance(self.body, EmbeddingMLP):
            raise InputError("A body of your own cannot be rebuilt: save its state_dict instead.")
        return {
            "numbers": self.body.numbers,
            "levels": self.body.levels,
            "settings": self.body.settings.state(),
            "fit": self.head.fit.state(),
            "drivers": self.head.drivers,
            "weights": dict(self.state_dict()),
            "fingerprint": None if self.body.settings.body is None else self.body.fingerprint(),
        }

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], body: nn.Module | None = None, name: str = "law"
    ) -> Self:
        """The inverse of `state`. A `body` like the user's own, called `name`, gets its weights."""
        own = state["settings"].get("body")
        if own is None:
            return cls._rebuilt(state, None)
        mend = f'Build one as for the fit, and pass load(path, bodies={{"{name}": body}}).'
        if not isinstance(body, nn.Module):
            raise InputError(
                f"The {name} has a body of your own, a {own}. Loading runs no code, so it "
                f"cannot build that. {mend}"
            )
        unlike = f"The body given for the {name} is not like the {own} that was fitted"
        try:
            network = cls._rebuilt(state, body)
        except (InputError, RuntimeError) as error:
            raise InputError(f"{unlike}. {mend} ({' '.join(str(error).split())})") from error
        assert isinstance(network.body, EmbeddingMLP)
        if not network.body.fingerprint().allclose(state["fingerprint"], 1e-4, 1e-6, True):
            raise InputError(f"{unlike}: the same weights give other outputs. {mend}")
        return network

    @classmethod
    def _rebuilt(cls, state: Mapping[str, Any], own: nn.Module | None) -> Self:
        settings = Network.from_state(state["settings"], own)
        with torch.random.fork_rng([]):
            body = EmbeddingMLP(state["numbers"], state["levels"], settings)
        head = Head(body.out_features, Fit.from_state(state["fit"]), drivers=state["drivers"])
        network = cls(body, head)
        weights = copy.deepcopy(state["weights"])
        network.load_state_dict(weights, assign=True)  # keeps the stored precision
        return network.requires_grad_(False).eval()
