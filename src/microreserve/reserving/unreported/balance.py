"""The factors that bring the mean of the severity law to what claims have cost in money.

A law fitted by likelihood describes the typical claim, and can miss the mean. The balance is

    log factor = features + their drift + a curve in the delay + the accident date's price level,

fitted so that the fitted and the actual cost agree in each of these directions. Every term but the
level is 0 unless the amounts show it, so what the law has right stays as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder
from microreserve.fitters.smoothing import Columns, Prior, Variation, smooth
from microreserve.reserving import priors

# Checkpoints hold coefficients for these columns, so they are fixed. Time is 0 at the start of the
# fitted period and 1 at its end, and a trend in prices goes on for as long again.
_TIME_KNOTS = np.append(np.linspace(0, 1, 17), [1.1, 1.25, 1.5, 2])
_DELAY_KNOTS = np.linspace(0, 1, 13)
_WAVES = np.arange(1, 4)  # half-waves over the fitted period, in which a feature's effect drifts


def _walk(place: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Columns that make a random walk from independent coefficients, straight between knots."""
    gaps = np.diff(knots)
    return ((place[:, None] - knots[:-1]) / gaps).clip(0, 1) * np.sqrt(gaps)


def _bend(place: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Columns that make a curve whose slope is a random walk."""
    return (place[:, None] - knots[:-1]).clip(0) * np.sqrt(np.diff(knots))


def _delay_terms(slowness: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "delay": slowness[:, None] - 0.5,
        "delay walk": _walk(slowness, _DELAY_KNOTS),
        "delay bend": _bend(slowness, _DELAY_KNOTS),
    }


def _price_terms(time: np.ndarray) -> dict[str, np.ndarray]:
    time = time.clip(0, _TIME_KNOTS[-1])
    return {
        "level": np.ones((len(time), 1)),
        "price trend": time[:, None] - 0.5,
        "price walk": _walk(time, _TIME_KNOTS),
    }


@dataclass(frozen=True)
class Balance:
    """The coefficients of the log factor, and a `root` R of their covariance R'R."""

    encoder: Encoder
    mean: Tensor
    root: Tensor

    @classmethod
    def fit(
        cls,
        encoder: Encoder,
        frame: pd.DataFrame,
        slowness: np.ndarray,
        time: np.ndarray,
        paid: Tensor,
        expected: Tensor,
    ) -> Self:
        """A Poisson regression of each row's `paid` cost, with the law's `expected` as offset."""
        balance = cls(encoder, paid[:0], paid[:0])
        terms = balance._feature_terms(frame, time) | _delay_terms(slowness) | _price_terms(time)
        variations, start = {}, 0
        for name, columns in terms.items():
            size, usual = columns.shape[1], priors.BALANCE[name]
            place, start = slice(start, start + size), start + size
            variations[name] = Variation(place, torch.eye(size).to(paid), usual, name != "level")
        level = paid.sum() / expected.sum()
        # The claims to come are the slow ones, so those decide how noisy the amounts are.
        weight = paid.new_tensor(pd.Series(slowness).rank().to_numpy() ** 2)
        squares = weight @ (paid - level * expected) ** 2 / (weight @ (level * expected))
        dispersion = torch.maximum(squares, priors.LEAST_AMOUNT_NOISE**2 * paid.mean())
        found = smooth(
            paid / dispersion,
            (level * expected / dispersion).log(),
            Columns(paid.new_tensor(np.hstack(list(terms.values())))),
            Prior(variations),
            counts=False,
        )
        return cls(encoder, found.mode, found.root()).times(float(level))

    def times(self, factor: float) -> Self:
        """With the level multiplied by a factor."""
        level = torch.zeros_like(self.mean)
        level[-_price_size()] = 1
        return replace(self, mean=self.mean + np.log(factor) * level)

    def _feature_terms(self, frame: pd.DataFrame, time: np.ndarray) -> dict[str, np.ndarray]:
        design = self.encoder.design(frame).numpy()
        waves = np.cos(np.pi * time.clip(0, 1)[:, None] * _WAVES) / _WAVES
        drift = (design[:, :, None] * waves[:, None]).reshape(len(design), -1)
        return {"features": design, "feature drift": drift}

    def _tensor(self, terms: dict[str, np.ndarray]) -> Tensor:
        return self.mean.new_tensor(np.hstack(list(terms.values())))

    def feature_columns(self, frame: pd.DataFrame, time: np.ndarray) -> Tensor:
        """The first columns of the log factor, for claims with these features and times."""
        return self._tensor(self._feature_terms(frame, time))

    def delay_columns(self, slowness: np.ndarray) -> Tensor:
        """The middle columns."""
        return self._tensor(_delay_terms(slowness))

    def price_columns(self, time: np.ndarray) -> Tensor:
        """The last columns."""
        return self._tensor(_price_terms(time))

    def split(self, coefficients: Tensor) -> tuple[Tensor, ...]:
        """The coefficients [..., columns] of the features, of the delay and of the price level."""
        delay, price = 2 * len(_DELAY_KNOTS) - 1, _price_size()
        return coefficients.split([len(self.mean) - delay - price, delay, price], -1)

    def factor(self, frame: pd.DataFrame, slowness: np.ndarray, time: np.ndarray) -> Tensor:
        """The factor of each row."""
        parts = self.feature_columns(frame, time), self.delay_columns(slowness)
        return (torch.cat([*parts, self.price_columns(time)], 1) @ self.mean).exp()

    def to(self, device: str) -> Self:
        """The same on another device."""
        return replace(self, mean=self.mean.to(device), root=self.root.to(device))

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        return {"encoder": self.encoder.state(), "mean": self.mean, "root": self.root}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        return cls(Encoder.from_state(state["encoder"]), state["mean"], state["root"])


def _price_size() -> int:
    return len(_TIME_KNOTS) + 1
