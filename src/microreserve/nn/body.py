"""Embeddings for categories, and then an MLP or a module of the user's own."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from microreserve.data.features import Features
from microreserve.errors import InputError
from microreserve.nn.settings import AbsentBody, Network

_ACTIVATIONS = {
    "softplus": nn.Softplus,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
}
_TRIAL_ROWS = 3  # on which a user's own body is tried out


class EmbeddingMLP(nn.Module):
    """Maps scaled numbers and embedded categories to `out_features` activations.

    Args:
        numbers: How many scaled numbers come in.
        levels: How many codes each category has.
        settings: The layers, or the `body` of which a copy takes their place. With no hidden
            layer, the activations are the inputs.

    >>> EmbeddingMLP(2, [5], Network(hidden=(8, 4))).out_features
    4
    """

    def __init__(self, numbers: int, levels: Sequence[int], settings: Network | None = None):
        super().__init__()
        self.numbers, self.levels, self.settings = numbers, list(levels), settings or Network()
        dtype = getattr(torch, self.settings.precision)
        self.embeddings = nn.ModuleList()
        widths = [min(self.settings.embedding, max(count - 1, 1)) for count in levels]
        for count, width in zip(levels, widths, strict=True):
            embedding = nn.Embedding(count, width, dtype=dtype)
            nn.init.normal_(embedding.weight, std=count**-0.5)
            nn.init.zeros_(embedding.weight[0])  # a level that training never shows stays neutral
            self.embeddings.append(embedding)
        self.in_features = numbers + sum(widths)
        build = _mlp if self.settings.body is None else _own
        self.layers, self.out_features = build(self.in_features, self.settings, dtype)

    def forward(self, features: Features) -> Tensor:
        """[rows, out_features]."""
        dtype = next(self.parameters(), features.numbers).dtype
        embedded = [table(features.categories[..., j]) for j, table in enumerate(self.embeddings)]
        return self.layers(torch.cat([features.numbers.to(dtype), *embedded], -1))

    @torch.no_grad()
    def fingerprint(self) -> Tensor:
        """What the layers give for set inputs and weights, so that another design shows up."""
        layers = copy.deepcopy(self.layers).to("cpu", torch.float64).eval()
        for weights in layers.parameters():
            weights.copy_(_pattern(weights.shape))
        return layers(_pattern((_TRIAL_ROWS, self.in_features)))


def _pattern(shape: Sequence[int]) -> Tensor:
    count = torch.Size(shape).numel()
    return torch.arange(1, count + 1, dtype=torch.float64, device="cpu").sin().view(tuple(shape))


def _mlp(inputs: int, settings: Network, dtype: torch.dtype) -> tuple[nn.Module, int]:
    sizes, layers = [inputs, *settings.hidden], nn.Sequential()
    for before, after in pairwise(sizes):
        layer = nn.Linear(before, after, dtype=dtype)
        nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(layer.bias)
        layers.extend([layer, _ACTIVATIONS[settings.activation]()])
    return layers, sizes[-1]


def _own(inputs: int, settings: Network, dtype: torch.dtype) -> tuple[nn.Module, int]:
    """A copy of the user's body, with any lazy weights drawn, and the width that it gives."""
    if isinstance(settings.body, AbsentBody):
        raise InputError(
            f"network.body was a {settings.body.name} of your own, and the model was loaded "
            "without it. Pass it to load(path, bodies={...}), or set the network anew."
        )
    # torch cannot copy a lazy buffer, as of `LazyBatchNorm1d`, so the copy is handed new ones.
    buffers: list[Any] = list(settings.body.buffers())
    lazy = {id(x): type(x)(dtype=x.dtype) for x in buffers if nn.parameter.is_lazy(x) is True}
    body = copy.deepcopy(settings.body, lazy).to("cpu", dtype).eval()
    wanted = f"network.body must map a tensor [rows, {inputs}] to one [rows, width]"
    try:
        with torch.no_grad():
            found = body(torch.zeros(_TRIAL_ROWS, inputs, dtype=dtype, device="cpu"))
    except (RuntimeError, TypeError, IndexError) as error:
        raise InputError(
            f"{wanted}, but fails on it: {error}. A first layer of torch.nn.LazyLinear takes "
            "any number of inputs."
        ) from error
    if not (isinstance(found, Tensor) and found.dim() == 2 and len(found) == _TRIAL_ROWS):
        gives = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise InputError(f"{wanted}, but gives {gives} for {_TRIAL_ROWS} rows.")
    return body.train(), found.shape[1]
