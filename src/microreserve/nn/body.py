"""Embeddings for categories and an MLP."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from microreserve.data.features import Features
from microreserve.nn.settings import Network

_ACTIVATIONS = {
    "softplus": nn.Softplus,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
}


class EmbeddingMLP(nn.Module):
    """Maps `Features` to `out_features` activations; with no hidden layer, to its inputs.

    `numbers` is how many scaled numbers come in, and `levels` how many codes each category has.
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
        sizes = [numbers + sum(widths), *self.settings.hidden]
        self.layers = nn.Sequential()
        for before, after in pairwise(sizes):
            layer = nn.Linear(before, after, dtype=dtype)
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
            self.layers.extend([layer, _ACTIVATIONS[self.settings.activation]()])
        self.out_features = sizes[-1]

    def forward(self, features: Features) -> Tensor:
        """[rows, out_features]."""
        dtype = next(self.parameters(), features.numbers).dtype
        embedded = [table(features.categories[..., j]) for j, table in enumerate(self.embeddings)]
        return self.layers(torch.cat([features.numbers.to(dtype), *embedded], -1))
