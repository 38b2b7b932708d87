"""A body and a tail joined with a smooth density (Buecher and Rosenstock, definition 1)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from microreserve.distributions.base import Law, Number, as_tensors, second_moment, variance_from
from microreserve.distributions.mixture import draw
from microreserve.special.logspace import log_add, log_span, safe_log, sharpened
from microreserve.special.transforms import anywhere


def blending_maps(x: Tensor, threshold: Tensor, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. 3's maps p and q, which take x to the body's side of the threshold and the tail's."""
    distance = (x - threshold).masked_fill(x.isinf(), 0)
    # p and q lie this far inside min(x, threshold) and max(x, threshold). It is written from the
    # nearer end of the blend, where it vanishes as a cube and the printed form cancels.
    angle = (math.pi / 2 * (1 - distance.abs() / bandwidth)).clamp(min=0)
    square = angle**2
    series = angle * square / 6 * (1 - square / 20 * (1 - square / 42))
    bend = bandwidth / math.pi * torch.where(angle < 0.02, series, angle - angle.sin())
    bend = bend.masked_fill(x.isinf(), 0)
    return torch.minimum(x, threshold) - bend, torch.maximum(x, threshold) + bend


class Blended(Law):
    """F(x) = p_1 body(p(x)) / body(threshold) + p_2 P(tail <= q(x) | tail > threshold).

    The two overlap within `bandwidth` of the threshold, and must have no atoms there. Give
    `probs` or `logits`, for the body and the tail, in the last dimension.

    >>> from microreserve.distributions import Gamma, GeneralizedPareto
    >>> body, tail = Gamma(2.0, 1.0), GeneralizedPareto(5.0, 2.0, 0.25)
    >>> Blended(body, tail, threshold=5.0, bandwidth=1.0, probs=[0.9, 0.1]).tail_index.item()
    4.0
    """

    arg_constraints = {"bandwidth": constraints.positive}
    support = constraints.real

    def __init__(
        self,
        body: Law,
        tail: Law,
        threshold: Number,
        bandwidth: Number,
        probs: Tensor | Sequence[float] | None = None,
        logits: Tensor | Sequence[float] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (probs is None) == (logits is None):
            raise ValueError("Give either probs or logits.")
        self.body, self.tail, self.has_atoms = body, tail, body.has_atoms or tail.has_atoms
        _, self.threshold, self.bandwidth, given = as_tensors(
            body.blank(), threshold, bandwidth, logits if probs is None else probs
        )
        self.logits = (given if probs is None else safe_log(given)).log_softmax(-1)
        self._body_cut = body.log_tails(self.threshold)
        self._tail_cut = tail.log_tails(self.threshold)
        # Each side's weight over the share of its law that is kept.
        self._body_factor = self.logits[..., 0] - self._body_cut[0]
        self._tail_factor = self.logits[..., 1] - self._tail_cut[1]
        super().__init__([self._body_factor, self._tail_factor, self.bandwidth], validate_args)
        if self._validate_args and anywhere(self.logits.isnan()):
            raise ValueError("The weights of a blend must not be negative or missing.")

    def _maps(self, value: Number) -> tuple[Tensor, Tensor]:
        return blending_maps(self.tensor(value), self.threshold, self.bandwidth)

    def _weigh(self, body: Tensor, tail: Tensor) -> Tensor:
        return log_add(self._body_factor + body, self._tail_factor + tail)

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        low, high = self._maps(value)
        distance = (value - self.threshold).masked_fill(value.isinf(), 0)
        turn = (distance / self.bandwidth).clamp(-1, 1)
        # p' and q', as squares so that each is exact where it vanishes.
        slopes = [2 * safe_log(torch.sin(math.pi / 4 * (1 + sign * turn))) for sign in (-1, 1)]
        density = self._weigh(
            self.body.log_prob(low) + slopes[0], self.tail.log_prob(high) + slopes[1]
        )
        return density.masked_fill(value.isinf(), -math.inf)

    def log_atom(self, value: Number) -> Tensor:
        value = self.tensor(value)
        body = self.body.log_atom(value).masked_fill(value > self.threshold, -math.inf)
        tail = self.tail.log_atom(value).masked_fill(value <= self.threshold, -math.inf)
        return self._weigh(body, tail)

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        low, high = self._maps(value)
        body, tail = self.body.log_tails(low), self.tail.log_tails(high)
        body_rest = log_span(body, self._body_cut).masked_fill(low >= self.threshold, -math.inf)
        tail_part = log_span(self._tail_cut, tail).masked_fill(high <= self.threshold, -math.inf)
        return sharpened(self._weigh(body[0], tail_part), self._weigh(body_rest, tail[1]))

    def log_between(self, lower: Number, upper: Number) -> Tensor:
        body, tail = zip(self._maps(lower), self._maps(upper), strict=True)
        return self._weigh(
            self.body.log_between(*body).masked_fill(body[0] >= self.threshold, -math.inf),
            self.tail.log_between(*tail).masked_fill(tail[1] <= self.threshold, -math.inf),
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """A draw from one side, taken back through its map; far quicker than inversion."""
        shape = (*sample_shape, *self.batch_shape)
        with torch.no_grad():
            in_tail = self.uniform(sample_shape) < self.logits[..., 1].exp()
            side, waiting = self.threshold.expand(shape), torch.ones_like(in_tail)
            for _ in range(30):
                if not waiting.any():
                    break
                drawn = torch.where(in_tail, draw(self.tail, shape), draw(self.body, shape))
                side = torch.where(waiting, drawn, side)
                waiting = (side > self.threshold) != in_tail
            else:  # a side keeps little of its law
                return super().sample(sample_shape)
            x, step = self.threshold.expand(shape), self.bandwidth
            for _ in range(45):
                low, high = self._maps(x)
                step = step / 2
                x = x + torch.where(torch.where(in_tail, high, low) < side, step, -step)
            return torch.where((side - self.threshold).abs() < self.bandwidth, x, side)

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        """Each side's own moments outside the blend, and quadrature within it."""
        limit = self.tensor(limit) + self.blank()
        start, end = self.threshold - self.bandwidth, self.threshold + self.bandwidth
        body, tail = self._body_factor.exp(), self._tail_factor.exp()
        first = limit.minimum(start)
        before = first**order - body * (first**order - self.body.limited_moment(first, order))
        after = self.tail.limited_moment(limit.maximum(end), order)
        after = tail * (after - self.tail.limited_moment(end, order))
        half = (limit.clamp(start, end) - start) / 2
        rough, fine = (self._area(start, half, order, nodes) for nodes in (32, 48))
        moment = before + fine + after
        # A side that keeps little of its law loses digits, and a narrow one slips between nodes.
        doubt = 1e-15 * (body * first.abs() ** order + tail * end.abs() ** order * (limit > end))
        sure = doubt + (fine - rough).abs() <= 1e-7 * moment.abs()
        if limit.is_cpu and not anywhere(~sure):
            return moment
        return super().limited_moment(limit, order)

    def _moment(self, order: int, whole: Tensor) -> Tensor:
        """A raw moment: the limited one to the end of the blend, and the tail's own beyond."""
        end = self.threshold + self.bandwidth
        infinite = whole.isinf()
        beyond = whole.masked_fill(infinite, 0) - self.tail.limited_moment(end, order)
        moment = self.limited_moment(end, order) + self._tail_factor.exp() * beyond
        return moment.masked_fill(infinite & (self._tail_factor > -math.inf), math.inf)

    @property
    def mean(self) -> Tensor:
        return self._moment(1, self.tail.mean)

    @property
    def variance(self) -> Tensor:
        return variance_from(self.mean, self._moment(2, second_moment(self.tail)))

    @property
    def tail_index(self) -> Tensor:
        return torch.where(self._tail_factor > -math.inf, self.tail.tail_index, math.inf)
