"""What turns the features of rows into a family's outputs: a linear map, or a network."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder
from microreserve.distributions import log_likelihood
from microreserve.families import Fit
from microreserve.families.linear import linear_outputs
from microreserve.nn.design import Design
from microreserve.nn.head import LawNetwork
from microreserve.nn.inference import count_parameters
from microreserve.nn.settings import Network
from microreserve.regression.observed import Sample

Device = torch.device | str


@dataclass(frozen=True)
class LinearBody:
    """A fit and its design; with no features, the constant body."""

    fit: Fit
    design: Design

    @property
    def name(self) -> str:
        return "linear" if any(len(x) > 1 for x in self.fit.coefficients.values()) else "constant"

    @property
    def encoders(self) -> list[Encoder]:
        return list(self.design.encoders.values())

    @property
    def parameters(self) -> int:
        return count_parameters(self.fit)

    def outputs(self, frame: pd.DataFrame, device: Device) -> dict[str, Tensor]:
        """[rows, size], or [size] for an output that all rows share."""
        coefficients = {name: x.to(device) for name, x in self.fit.coefficients.items()}
        designs = self.design.matrices(frame, device)
        return linear_outputs(self.fit.family.outputs, coefficients, designs)

    def state(self) -> dict[str, Any]:
        return {"fit": self.fit.state(), "design": self.design.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(Fit.from_state(state["fit"]), Design.from_state(state["design"]))


@dataclass(frozen=True)
class NetworkBody:
    """An embedding MLP and the encoding of its inputs; `fit` is the global fit it started from."""

    network: LawNetwork
    encoder: Encoder

    name = "network"

    @property
    def fit(self) -> Fit:
        return self.network.head.fit

    @property
    def encoders(self) -> list[Encoder]:
        return [self.encoder]

    @property
    def parameters(self) -> int:
        held = sum(output.size for output in self.fit.family.outputs if output.driver == "global")
        weights = sum(each.numel() for each in self.network.parameters())
        return weights + held + self.fit.family.hidden_parameters

    def outputs(self, frame: pd.DataFrame, device: Device) -> dict[str, Tensor]:
        """[rows, size], or [size] for an output that all rows share."""
        return self.network.to(device).outputs(self.encoder.encode(frame, device))

    def state(self) -> dict[str, Any]:
        return {"network": self.network.state(), "encoder": self.encoder.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(LawNetwork.from_state(state["network"]), Encoder.from_state(state["encoder"]))


Body = LinearBody | NetworkBody


def body_from_state(state: Mapping[str, Any]) -> Body:
    """The inverse of a body's `state`."""
    return (NetworkBody if "network" in state else LinearBody).from_state(state)


def global_fit(linear: LinearBody, sample: Sample) -> Fit:
    """One law for all rows, with the structure that was chosen with the features in place."""
    if linear.name == "constant":
        return linear.fit
    intercepts = {name: matrix[:1] for name, matrix in linear.fit.coefficients.items()}
    return linear.fit.family.fit_from(sample.seen, {}, intercepts)


def try_network(
    linear: LinearBody,
    encoder: Encoder,
    drivers: list[str],
    sample: Sample,
    settings: Network,
    seed: int,
) -> tuple[Body, dict[str, float], pd.DataFrame]:
    """The network if it beats `linear` on held-out rows; its gain there; and its losses by epoch.

    For the contest, the linear body is refitted to the rows on which the network trained.
    """
    from microreserve.nn.module import LawData
    from microreserve.nn.training import train

    frame, seen, device = sample.rows.frame, sample.seen, sample.seen.weight.device
    features, start = encoder.encode(frame, device), global_fit(linear, sample)
    eager = replace(settings, fallback=False)
    training = train(start, features, encoder.levels, seen, eager, drivers=drivers, seed=seed)
    history = pd.DataFrame(training.history)
    if training.network is None:
        return linear, {"gain": -math.inf, "gain_error": 0.0}, history
    numbers = torch.arange(len(seen), device=device)
    split = LawData(numbers, seen, validation=settings.validation, seed=seed)
    fitted, held = split.training.features, split.validation.features
    designs = linear.design.matrices(frame, device)
    rival = linear.fit.family.fit_from(
        seen[fitted], {name: x[fitted] for name, x in designs.items()}, linear.fit.coefficients
    )
    network = NetworkBody(training.network, encoder)
    rows, seen = frame.iloc[held.cpu().numpy()], seen[held]
    ours, theirs = (
        log_likelihood(start.family.distribution(body.outputs(rows, device), seen.exposure), seen)
        for body in (network, replace(linear, fit=rival))
    )
    gains = (ours - theirs) / seen.weight.mean()
    gain, error = float(gains.mean()), float(gains.std(correction=0)) / math.sqrt(len(gains))
    # Early stopping keeps the luckiest epoch, so a gain within its error is no gain.
    wins = gain > error or gain == math.inf or not settings.fallback
    return network if wins else linear, {"gain": gain, "gain_error": error}, history
