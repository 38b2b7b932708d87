"""The blended Dirac-Erlang-generalised Pareto law (Buecher and Rosenstock, definition 2)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from microreserve.distributions.base import Law, Number, as_tensors
from microreserve.distributions.blended import Blended
from microreserve.distributions.dirac import Dirac
from microreserve.distributions.erlang import Erlang
from microreserve.distributions.generalized_pareto import GeneralizedPareto
from microreserve.distributions.mixture import Mixture
from microreserve.distributions.shifted import Shifted
from microreserve.special.logspace import safe_log

Vector = Tensor | Sequence[float]


class BDEGP(Mixture):
    """Atoms at 0, ..., n - 1, then m Erlangs from n - 1/2, blended into a Pareto tail.

    The weights are probabilities, or with `logits` their logs up to a constant: `atom_weights`
    [..., n + 1] end with that of the continuous part, `erlang_weights` are [..., m], and
    `blend_weights` [..., 2] are the body's and the tail's. With m = 0 there is only the tail.
    The Erlangs have whole `shapes` and one `scale`. The tail has `tail_scale` and `tail_shape`,
    and takes over within `bandwidth` of the `threshold`.

    >>> law = BDEGP([0.1, 0.9], [0.6, 0.4], [0.95, 0.05], [1, 3], 90.0, 365.0, 0.3, 1095.0, 182.5)
    >>> round(law.cdf(0.0).item(), 9)
    0.1
    """

    def __init__(
        self,
        atom_weights: Vector,
        erlang_weights: Vector,
        blend_weights: Vector,
        shapes: Vector,
        scale: Number,
        tail_scale: Number,
        tail_shape: Number,
        threshold: Number,
        bandwidth: Number,
        logits: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        *weights, self.shapes, self.scale, self.tail_scale, self.tail_shape, cut, width = (
            as_tensors(
                *(atom_weights, erlang_weights, blend_weights),
                *(shapes, scale, tail_scale, tail_shape, threshold, bandwidth),
            )
        )
        self.atom_logits, self.erlang_logits, self.blend_logits = (
            weights if logits else map(safe_log, weights)
        )
        atoms, check = self.atom_logits.shape[-1] - 1, validate_args
        shapes, erlang, blend = self.shapes, self.erlang_logits, self.blend_logits
        if shapes.shape[-1] == 0:  # one Erlang that carries no weight
            shapes, erlang = cut.new_ones(1), cut.new_zeros(1)
            blend = safe_log(torch.arange(2, dtype=cut.dtype, device=cut.device))
        # The extra dimension makes the continuous part one component among the atoms.
        erlangs = Erlang(shapes[..., None, :], self.scale[..., None, None], check)
        body = Mixture(erlangs, logits=erlang[..., None, :], validate_args=check)
        cut, width = cut[..., None], width[..., None]
        tail = GeneralizedPareto(cut, self.tail_scale[..., None], self.tail_shape[..., None], check)
        body_from = Shifted(body, atoms - 0.5, check)
        parts: list[Law] = [Blended(body_from, tail, cut, width, None, blend[..., None, :], check)]
        if atoms:
            parts.insert(0, Dirac(torch.arange(atoms, dtype=cut.dtype, device=cut.device), check))
        super().__init__(parts, logits=self.atom_logits, validate_args=check)
