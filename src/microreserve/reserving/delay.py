"""The reporting delay of a claim, given its features and its accident time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from microreserve.data.features import Encoder, Features
from microreserve.distributions import Law, Observations
from microreserve.errors import InputError
from microreserve.families import BDEGP, Family, Fit
from microreserve.nn.head import LawNetwork
from microreserve.reserving.history import History

# Truncated delays cannot tell how much mass lies beyond the history. The global fit is held in
# check as if this many more claims were known to have been reported within it.
PRIOR_CLAIMS = 10.0
_TAIL_SHARE, _TAIL_CLAIMS = 0.03, 20  # at least, of the delays beyond BDEGP's threshold
_BLOCK = 200_000  # values of a survival function worked on at once


def observe(history: History, family: Family, device: str, prior: bool = False) -> Observations:
    """Each delay as the interval of its tick, truncated at the valuation."""
    lower, upper = history.delay, history.delay + 1
    end, weight = (history.span - history.accident).astype(float), np.ones(len(history))
    if prior:
        extra = zip(
            (lower, upper, end, weight), (0, history.span, np.inf, PRIOR_CLAIMS), strict=True
        )
        lower, upper, end, weight = (np.append(column, value) for column, value in extra)
    *value, last = (torch.tensor(x + family.day_start, device=device) for x in (lower, upper, end))
    return Observations.of(value[0], value[1], window_upper=last, weight=weight)


def moved(fit: Fit, device: str) -> Fit:
    """The same fit on another device."""
    return replace(fit, coefficients={name: x.to(device) for name, x in fit.coefficients.items()})


@dataclass(frozen=True)
class Delay:
    """The global fit, and the network if it did better. `first` and `span` date the history."""

    fit: Fit
    encoder: Encoder
    first: int
    span: int
    network: LawNetwork | None = None

    @classmethod
    def fit_global(cls, history: History, family: Family, encoder: Encoder, device: str) -> Self:
        """One law for all claims."""
        if isinstance(family, BDEGP) and family.threshold is None and family.bandwidth is None:
            # A mix of quick and slow claims looks heavy-tailed, and a network keeps the global
            # tail shape. A late threshold leaves that mix to the body, which the network moves.
            late = np.quantile(history.delay, 1 - max(_TAIL_SHARE, _TAIL_CLAIMS / len(history)))
            family = replace(family, threshold=float(max(late, (family.atoms or 1) + 1)))
        fit = family.fit_global(observe(history, family, device, prior=True))
        if fit.family.distribution(fit.outputs).log_cdf(family.day_start).max() > -np.inf:
            raise InputError(
                f"The {family.name} family is not one of positive values, so it cannot describe "
                "delays. Choose another, such as bdegp, tg-lrmoe or gamma."
            )
        return cls(fit, encoder, history.first, history.span)

    @staticmethod
    def inputs_of(history: History, encoder: Encoder, device: str) -> Features:
        """What a network is trained on."""
        return _timed(encoder.encode(history.frame, device), history.accident, history.span)

    def law(self, features: Features, ticks: np.ndarray) -> Law:
        """The distribution of each row's delay, in ticks."""
        if self.network is None:
            return self.fit.family.distribution(self.fit.outputs)
        return self.network(_timed(features, ticks - self.first, self.span))

    def log_survival(self, features: Features, ticks: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """log P(delay >= d), [rows, delays], for whole delays from 1, shared or by row."""
        at = features.numbers.new_tensor(np.atleast_2d(delays) + self.fit.family.day_start).T
        step = max(_BLOCK // len(at), 1)
        parts: list[Tensor] = []
        with torch.no_grad():
            for rows in (slice(start, start + step) for start in range(0, len(ticks), step)):
                part = self.law(features[rows], ticks[rows]).log_sf(
                    at[:, rows] if delays.ndim > 1 else at
                )
                parts.append(part.expand(len(at), len(ticks[rows])))
        return torch.cat(parts, 1).T.cpu().numpy()

    def to(self, device: str) -> Self:
        """The same on another device."""
        network = self.network and self.network.to(device)
        return replace(self, fit=moved(self.fit, device), network=network)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        parts = {"fit": self.fit.state(), "encoder": self.encoder.state()}
        return {**vars(self), **parts, "network": self.network and self.network.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        network = state["network"] and LawNetwork.from_state(state["network"])
        fit, encoder = Fit.from_state(state["fit"]), Encoder.from_state(state["encoder"])
        return cls(fit, encoder, state["first"], state["span"], network)


def _timed(features: Features, ticks: np.ndarray, span: int) -> Features:
    """The features with accident time, which stands still outside the history of the fit."""
    time = features.numbers.new_tensor(4 * ((ticks + 0.5) / span).clip(0, 1) - 2)
    return Features(torch.cat([features.numbers, time[:, None]], 1), features.categories)
