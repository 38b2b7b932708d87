"""The design matrices of a linear body, one for each list of features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder

Names = Mapping[str, Sequence[str]]  # the features of each driver
Term = tuple[str, float, float]  # a column's name, centre and scale


def encoders_of(frame: pd.DataFrame, names: Names, min_count: int = 1) -> dict[str, Encoder]:
    """An encoder for each driver that has features."""
    return {driver: Encoder.fit(frame, each, min_count) for driver, each in names.items() if each}


@dataclass(frozen=True)
class Design:
    """Each driver's encoder, and those of its columns that do not follow from the ones before."""

    encoders: dict[str, Encoder]
    kept: dict[str, list[int]]

    @classmethod
    def fit(cls, frame: pd.DataFrame, encoders: Mapping[str, Encoder], weight: Tensor) -> Self:
        """Only rows with some weight can tell columns apart."""
        counted = (weight > 0).cpu()
        kept = {name: _independent(each.design(frame)[counted]) for name, each in encoders.items()}
        return cls(dict(encoders), kept)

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
        encoders = {driver: Encoder.from_state(each) for driver, each in state["encoders"].items()}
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
