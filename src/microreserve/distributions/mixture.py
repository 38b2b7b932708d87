"""A weighted choice among distributions."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, as_tensors, second_moment, variance_from
from microreserve.special.logspace import log_sum, safe_log, sharpened
from microreserve.special.transforms import anywhere


class Mixture(Law):
    """P(X in A) = sum of probs[j] P_j(X in A).

    `components` is one law whose last batch dimension runs over the components, or a list of
    such laws, which are laid end to end; a law with no batch dimension is one component. Give
    `probs` or `logits`, with the components last. On an atom, densities count for nothing.

    >>> from microreserve.distributions import Dirac, Gamma
    >>> law = Mixture([Dirac(0.0), Gamma([1.0, 5.0], 2.0)], probs=[0.2, 0.5, 0.3])
    >>> round(law.mean.item(), 9)
    4.0
    """

    support = constraints.real

    def __init__(
        self,
        components: Law | Sequence[Law],
        probs: Tensor | Sequence[float] | None = None,
        logits: Tensor | Sequence[float] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.components = [components] if isinstance(components, Law) else list(components)
        if (probs is None) == (logits is None):
            raise ValueError("Give either probs or logits.")
        given = as_tensors(self.components[0].blank(), logits if probs is None else probs)[1]
        self.logits = (given if probs is None else safe_log(given)).log_softmax(-1)
        self._counts = [(part.batch_shape or (1,))[-1] for part in self.components]
        if self.logits.shape[-1] != sum(self._counts):
            raise ValueError(f"{self.logits.shape[-1]} weights for {sum(self._counts)} components.")
        self.has_atoms = any(part.has_atoms for part in self.components)
        rows = [torch.atleast_1d(part.blank())[..., 0] for part in self.components]
        super().__init__([self.logits[..., 0], *rows], validate_args)
        if self._validate_args and anywhere(self.logits.isnan()):
            raise ValueError("The weights of a mixture must not be negative or missing.")

    @property
    def probs(self) -> Tensor:
        """The weight of each component."""
        return self.logits.exp()

    def _expanded(self, shape: torch.Size) -> dict[str, Tensor]:
        return {"logits": self.logits.expand(*shape, -1)}

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        """One result for each listed law, laid end to end along the components."""
        if len(parts) == 1:
            return torch.atleast_1d(parts[0])
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))  # torch's imports sympy
        sized = zip(parts, self._counts, strict=True)
        return torch.cat([part.expand(*rows, count) for part, count in sized], -1)

    def _each(self, method: str, *values: Number) -> Tensor:
        points = [self.tensor(value)[..., None] for value in values]
        return self._join([getattr(part, method)(*points) for part in self.components])

    def _average(self, quantity: Callable[[Law], Tensor]) -> Tensor:
        each = self._join([quantity(part) for part in self.components])
        endless = each == math.inf
        finite = (self.probs * each.masked_fill(endless, 0)).sum(-1)
        return finite.masked_fill((endless & (self.logits > -math.inf)).any(-1), math.inf)

    def log_prob(self, value: Number) -> Tensor:
        density = log_sum(self.logits + self._each("log_prob", value))
        if not self.has_atoms:
            return density
        atom = self.log_atom(value)
        return torch.where(atom > -math.inf, atom, density)

    def log_atom(self, value: Number) -> Tensor:
        return log_sum(self.logits + self._each("log_atom", value))

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        point = self.tensor(value)[..., None]
        tails = zip(*(part.log_tails(point) for part in self.components), strict=True)
        below, above = (log_sum(self.logits + self._join(tail)) for tail in tails)
        return sharpened(below, above)

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        return log_sum(self.logits + self._each("log_between", lower, upper))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            wanted = (*sample_shape, *self.batch_shape)
            draws = [
                draw(part, (*wanted, count))
                for part, count in zip(self.components, self._counts, strict=True)
            ]
            passed = self.uniform(sample_shape)[..., None] >= self.probs.cumsum(-1)[..., :-1]
            return torch.cat(draws, -1).gather(-1, passed.sum(-1, keepdim=True)).squeeze(-1)

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        point = self.tensor(limit)[..., None]
        return self._average(lambda part: part.limited_moment(point, order))

    @property
    def mean(self) -> Tensor:
        return self._average(lambda part: part.mean + part.blank())

    @property
    def variance(self) -> Tensor:
        return variance_from(self.mean, self._average(second_moment))

    @property
    def tail_index(self) -> Tensor:
        each = self._join([part.tail_index for part in self.components])
        return torch.where(self.logits > -math.inf, each, math.inf).amin(-1)


def draw(law: Law, shape: Sequence[int]) -> Tensor:
    """Independent draws of a shape to which the law's batch shape broadcasts."""
    own = (1,) * (len(shape) - len(law.batch_shape)) + tuple(law.batch_shape)
    spread = [axis for axis, size in enumerate(own) if size == 1]
    kept = [axis for axis, size in enumerate(own) if size != 1]
    draws = law.sample([shape[axis] for axis in spread])
    return draws.reshape([shape[axis] for axis in spread + kept]).movedim(
        list(range(len(shape))), spread + kept
    )
