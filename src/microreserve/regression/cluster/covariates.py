"""The law of the features within a cluster: Gaussian, lognormal and categorical."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Categorical, Encoder, Numeric
from microreserve.data.files.columns import find_column
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import InputError
from microreserve.regression.observed import Rows


@dataclass(frozen=True)
class Covariates:
    """How features become the sufficient statistics of their law within a cluster.

    Numbers, after any logarithm, are centred and scaled. A row's statistics are 1, its numbers,
    their products in pairs and the indicators of its levels, so its log-density is linear in them.
    """

    numeric: list[Numeric]
    categorical: list[Categorical]
    lognormal: list[str]
    centre: list[float]
    scale: list[float]

    @classmethod
    def fit(cls, rows: Rows, encoder: Encoder, lognormal: Sequence[str]) -> Self:
        """For the features of `encoder`. A number with two values can only be a category."""
        frame = rows.frame
        flags = [each.name for each in encoder.numeric if frame[each.name].nunique() <= 2]
        numeric = [each for each in encoder.numeric if each.name not in flags]
        categorical = [*encoder.categorical, *(Categorical.fit(x, frame[x], 1) for x in flags)]
        names = [each.name for each in numeric]
        for name in sorted(set(lognormal) - set(names)):
            raise InputError(
                f'"{name}" cannot be lognormal: only a feature that is a number with more than '
                "two values can."
            )
        logged = [name for name in names if name in lognormal]
        plain = cls(numeric, categorical, logged, [0.0] * len(names), [1.0] * len(names))
        plain.check(rows)
        values = plain.numbers(frame)
        scaled = (values - values.mean(0)) / values.std(0)
        for count, name in enumerate(names[1:], start=2):
            if np.linalg.eigvalsh(np.cov(scaled[:, :count].T))[0] < 1e-10:
                raise InputError(
                    f'The feature "{name}" follows exactly from the numbers before it, so they '
                    "have no joint density. Leave it out."
                )
        return cls(numeric, categorical, logged, values.mean(0).tolist(), values.std(0).tolist())

    @property
    def names(self) -> list[str]:
        """The features that are numbers."""
        return [each.name for each in self.numeric]

    @property
    def levels(self) -> list[int]:
        """How many levels each category has."""
        return [len(each.levels) for each in self.categorical]

    @property
    def sizes(self) -> list[int]:
        """The lengths of the four parts of the statistics, and of a cluster's parameters."""
        return [1, len(self.numeric), len(self.numeric) ** 2, sum(self.levels)]

    def check(self, rows: Rows) -> None:
        """Refuse rows to which the law gives no density."""
        for each in self.numeric:
            column = rows.frame[find_column(rows.frame, each.name)]
            if (bad := column.isna().to_numpy()).any():
                raise InputError(
                    f'{rows.where(bad)}: "{each.name}" is missing, and a cluster model needs every '
                    "number. Fill it in, remove those rows, or make the feature categorical."
                )
            if each.name in self.lognormal:
                values = rows.numbers(each.name)
                with rows.naming(each.name):
                    refuse_rows(~(values > 0), "is not positive, as a lognormal feature must be")

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """[rows, numbers], on the scale on which they are Gaussian."""
        matrix = np.empty((len(frame), len(self.numeric)))
        for j, each in enumerate(self.numeric):
            column = frame[find_column(frame, each.name)]
            matrix[:, j] = replace(each, mean=0.0, deviation=1.0).design(column)[0]
            if each.name in self.lognormal:
                matrix[:, j] = np.log(matrix[:, j])
        return (matrix - self.centre) / self.scale

    def statistics(self, frame: pd.DataFrame, device: torch.device | str = "cpu") -> Tensor:
        """[rows, sum of `sizes`]. A level that the fit did not see says nothing of the cluster."""
        x = self.numbers(frame)
        products = (x[:, :, None] * x[:, None, :]).reshape(len(x), x.shape[1] ** 2)
        indicators = [
            each.codes(frame[find_column(frame, each.name)])[:, None] == np.arange(1, count + 1)
            for each, count in zip(self.categorical, self.levels, strict=True)
        ]
        return torch.from_numpy(np.hstack([np.ones((len(x), 1)), x, products, *indicators])).to(
            device
        )

    def log_jacobian(self, statistics: Tensor) -> Tensor:
        """For each row, what turns a density of the scaled numbers into one of the features."""
        x = statistics.split(self.sizes, -1)[1]
        logs = x * x.new_tensor(self.scale) + x.new_tensor(self.centre)
        logged = x.new_tensor([name in self.lognormal for name in self.names])
        return -(logs @ logged) - sum(map(math.log, self.scale))

    def unpack(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """From [..., clusters, parameters]: log shares, means, roots R and levels' log chances.

        R is lower triangular, and R'R is the inverse of the covariance.
        """
        logit, mean, root, levels = parameters.split(self.sizes, -1)
        root = root.unflatten(-1, (mean.shape[-1],) * 2)
        root = root.tril(-1) + torch.diag_embed(root.diagonal(0, -2, -1).exp())
        chances = [part.log_softmax(-1) for part in levels.split(self.levels, -1)]
        return logit.log_softmax(-2), mean, root, chances

    def natural(self, parameters: Tensor) -> Tensor:
        """What multiplies a row's statistics to give log(share of the cluster x its density)."""
        share, mean, root, chances = self.unpack(parameters)
        precision = root.mT @ root
        linear = (precision @ mean[..., None])[..., 0]
        each = root.diagonal(0, -2, -1).log() - (linear * mean + math.log(2 * math.pi)) / 2
        constant = share + each.sum(-1, keepdim=True)
        return torch.cat([constant, linear, precision.flatten(-2) / -2, *chances], -1)

    def maximise(self, totals: Tensor, covariance: str) -> Tensor:
        """The parameters that suit each cluster's total statistics best (the paper's M-step)."""
        mass, first, second, counts = totals.split(self.sizes, -1)
        mean, width = first / mass, first.shape[-1]
        scatter = second.unflatten(-1, (width, width)) - first[..., None] * mean[..., None, :]
        if covariance == "shared":
            spread = (scatter.sum(-3, True) / mass.sum(-2, True)[..., None]).expand_as(scatter)
        else:
            spread = scatter / mass[..., None] * self.linked(covariance, totals)
        identity = torch.diag(totals.new_ones(width))
        factor = torch.linalg.cholesky_ex(spread).L
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        root = root.tril(-1) + torch.diag_embed(root.diagonal(0, -2, -1).log())
        return torch.cat([mass.log(), mean, root.flatten(-2), counts.log()], -1)

    def linked(self, covariance: str, like: Tensor) -> Tensor:
        """Which pairs of numbers may be correlated within a cluster."""
        groups = {
            "blocks": [name in self.lognormal for name in self.names],
            "diagonal": list(range(len(self.names))),
        }
        group = like.new_tensor(groups.get(covariance, [0] * len(self.names)))
        return group[:, None] == group

    def state(self) -> dict[str, Any]:
        """Plain values, for a checkpoint."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        numeric = [Numeric(**each) for each in state["numeric"]]
        categorical = [Categorical(**each) for each in state["categorical"]]
        return cls(**{**state, "numeric": numeric, "categorical": categorical})
