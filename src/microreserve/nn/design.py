"""The design matrices of a linear body, one for each list of features."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder, Features
from microreserve.errors import InputError, setting, unknown

DRIVERS = ("features", "dispersion", "shape")
MOST_COLUMNS = 1000  # of a linear body, whose Newton step is cubic in them
RIVAL_COLUMNS = 100  # beyond this, a network's rival is the constant body

Names = Mapping[str, Sequence[str]]  # the features of each driver
Term = tuple[str, float, float]  # a column's name, centre and scale


def by_driver(features: Sequence[str] | Names) -> Names:
    """Features in that form; a plain list moves the family's main outputs."""
    given = features if isinstance(features, Mapping) else {"features": features}
    for driver in given.keys() - DRIVERS:
        raise unknown("driver", driver, DRIVERS)
    return {driver: [x] if isinstance(x, str) else list(x) for driver, x in given.items()}


@dataclass(frozen=True)
class ExtendedEncoder(Encoder):
    """An encoder followed by columns that are `scaled` already, and so are taken as they are.

    A reserve of checkpoint format 1 gives its laws the accident time and the delay in this way.
    """

    scaled: list[str]

    @classmethod
    def of(cls, encoder: Encoder, scaled: Sequence[str]) -> Self:
        return cls(**vars(encoder), scaled=list(scaled))

    @property
    def names(self) -> list[str]:
        return [*super().names, *self.scaled]

    def _joined(self, matrix: Tensor, frame: pd.DataFrame) -> Tensor:
        return torch.cat([matrix, matrix.new_tensor(frame[self.scaled].to_numpy(float))], 1)

    def encode(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Features:
        features = super().encode(frame, device)
        return Features(self._joined(features.numbers, frame), features.categories)

    def design(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Tensor:
        return self._joined(super().design(frame, device), frame)

    def terms(self) -> list[Term]:
        return [*super().terms(), *((name, 0.0, 1.0) for name in self.scaled)]


def encoder_from_state(state: Mapping[str, Any]) -> Encoder:
    """The inverse of an encoder's `state`."""
    encoder = Encoder.from_state(state)
    return ExtendedEncoder.of(encoder, state["scaled"]) if "scaled" in state else encoder


def encoders_of(frame: pd.DataFrame, names: Names, min_count: int = 1) -> dict[str, Encoder]:
    """An encoder for each driver that has features."""
    return {driver: Encoder.fit(frame, each, min_count) for driver, each in names.items() if each}


def too_wide(frame: pd.DataFrame, names: Names, min_count: int) -> bool:
    """Whether a linear fit would be too slow to serve as a network's rival."""
    return _width(encoders_of(frame, names, min_count)) > RIVAL_COLUMNS


def _width(encoders: Mapping[str, Encoder]) -> int:
    return sum(len(encoder.terms()) for encoder in encoders.values())


@dataclass(frozen=True)
class Design:
    """Each driver's encoder, and those of its columns that do not follow from the ones before."""

    encoders: dict[str, Encoder]
    kept: dict[str, list[int]]

    @classmethod
    def fit(cls, frame: pd.DataFrame, encoders: Mapping[str, Encoder], weight: Tensor) -> Self:
        """Only rows with some weight can tell columns apart."""
        counted, width = (weight > 0).cpu(), _width(encoders)
        if width > min(MOST_COLUMNS, max(int(counted.sum()) - 1, 0)):
            raise InputError(
                f"The features make {width:,} columns, too many for a linear fit to {len(frame):,} "
                "rows. Merge or leave out some categories, or use a network: "
                f"{setting('hidden', 16)}."
            )
        kept = {name: _independent(each.design(frame)[counted]) for name, each in encoders.items()}
        return cls(dict(encoders), kept)

    @classmethod
    def whole(cls, encoder: Encoder) -> Self:
        """Every column of one encoder, for the family's main outputs."""
        return cls({"features": encoder}, {"features": list(range(len(encoder.terms())))})

    def only(self, drivers: Collection[str]) -> Self:
        """Without the other drivers."""
        parts = self.encoders, self.kept
        chosen: list[Any] = [{k: v for k, v in part.items() if k in drivers} for part in parts]
        return type(self)(*chosen)

    def encode(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Tensor:
        """All the drivers' matrices, side by side."""
        none = torch.empty(len(frame), 0, dtype=torch.float64, device=device)
        return torch.cat([none, *self.matrices(frame, device).values()], 1)

    def split(self, inputs: Tensor) -> dict[str, Tensor]:
        """The matrices that `encode` joined."""
        widths = {driver: len(kept) for driver, kept in self.kept.items() if kept}
        blocks = inputs.split(list(widths.values()), -1) if widths else ()
        return dict(zip(widths, blocks, strict=True))

    def matrices(self, frame: pd.DataFrame, device: torch.device | str) -> dict[str, Tensor]:
        """[rows, columns] for each driver that has any, with no column for the intercept."""
        return {
            driver: self.encoders[driver].design(frame, device)[:, kept]
            for driver, kept in self.kept.items()
            if kept
        }

    def terms(self, driver: str) -> list[Term]:
        """The columns of one driver's matrix."""
        every = self.encoders[driver].terms() if driver in self.encoders else []
        return [every[column] for column in self.kept.get(driver, [])]

    def notes(self) -> list[str]:
        """Sentences on what was left out."""
        notes = [note for encoder in self.encoders.values() for note in encoder.notes]
        for driver, encoder in self.encoders.items():
            if lost := [f'"{x[0]}"' for x in encoder.terms() if x not in self.terms(driver)]:
                notes.append(
                    f"These follow exactly from the features before them, and are left out: "
                    f"{', '.join(lost[:10])}{', ...' * (len(lost) > 10)}."
                )
        return list(dict.fromkeys(notes))

    def state(self) -> dict[str, Any]:
        """Plain values, for a checkpoint."""
        encoders = {driver: encoder.state() for driver, encoder in self.encoders.items()}
        return {"encoders": encoders, "kept": self.kept}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        encoders = {driver: encoder_from_state(each) for driver, each in state["encoders"].items()}
        return cls(encoders, state["kept"])


def _independent(matrix: Tensor) -> list[int]:
    """Gaussian elimination on the centred cross-products, passing over a vanished pivot."""
    centred = matrix - matrix.mean(0)
    products, kept = centred.T @ centred, []
    for column, size in enumerate(matrix.square().sum(0).tolist()):
        if products[column, column] > 1e-10 * size:
            kept.append(column)
            products = (
                products - products[:, [column]] * products[column] / products[column, column]
            )
    return kept
