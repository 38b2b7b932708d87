"""The Poisson and binomial distributions, with both tails in log space."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from microreserve.distributions.base import Law, Number, as_tensors
from microreserve.special.beta import log_beta_tails
from microreserve.special.gamma import log_gamma_tails
from microreserve.special.logspace import safe_log


class _Count(Law):
    """A law on the whole numbers from 0 to `_most`; subclasses give formulas for those."""

    has_atoms = True
    _most: Tensor | float = math.inf

    def _log_mass(self, count: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_tails(self, count: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _others(self) -> "_Count":
        """The law of X - 1 when each outcome is weighted by X."""
        raise NotImplementedError

    def log_prob(self, value: Number) -> Tensor:
        value = self.tensor(value)
        never = (value < 0) | (value > self._most) | value.isinf() | (value.frac() > 0)
        return self._log_mass(value.masked_fill(never, 0)).masked_fill(never, -math.inf)

    log_atom = log_prob

    def log_tails(self, value: Number) -> tuple[Tensor, Tensor]:
        count = self.tensor(value).detach().floor()
        empty, full = count < 0, count >= self._most
        below, above = self._log_tails(count.masked_fill(empty | full, 0))
        return (
            below.masked_fill(full, 0).masked_fill(empty, -math.inf),
            above.masked_fill(full, -math.inf).masked_fill(empty, 0),
        )

    def limited_moment(self, limit: Number, order: int) -> Tensor:
        limit = self.tensor(limit)
        return self._partial_moment(limit, order) + limit**order * self.log_sf(limit).exp()

    def _partial_moment(self, limit: Tensor, order: int) -> Tensor:
        """E[X^order; X <= limit]."""
        if order == 0:
            return self.cdf(limit)
        others = self._others()
        terms = (
            math.comb(order - 1, k) * others._partial_moment(limit - 1, k) for k in range(order)
        )
        return self.mean * sum(terms)


class Poisson(_Count):
    """P(X = k) = exp(-rate) rate^k / k!.

    >>> Poisson(3.0).log_prob(0.0).item()
    -3.0
    """

    arg_constraints = {"rate": constraints.nonnegative}
    support = constraints.nonnegative_integer

    def __init__(self, rate: Number, validate_args: bool | None = None) -> None:
        (self.rate,) = as_tensors(rate)
        super().__init__([self.rate], validate_args)

    def _log_mass(self, count: Tensor) -> Tensor:
        return (
            count * safe_log(torch.where(count == 0, 1, self.rate))
            - self.rate
            - (count + 1).lgamma()
        )

    def _log_tails(self, count: Tensor) -> tuple[Tensor, Tensor]:
        above, below = log_gamma_tails(count + 1, self.rate)
        return below, above

    def _others(self) -> "Poisson":
        return self

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return torch.poisson(self.rate.detach().expand((*sample_shape, *self.batch_shape)))

    @property
    def mean(self) -> Tensor:
        return self.rate

    @property
    def variance(self) -> Tensor:
        return self.rate


class Binomial(_Count):
    """The number of successes in `total_count` trials, each with log-odds `logits`.

    >>> Binomial(10, 0.0).mean.item()
    5.0
    """

    arg_constraints = {"total_count": constraints.nonnegative_integer, "logits": constraints.real}

    def __init__(
        self, total_count: Number, logits: Number, validate_args: bool | None = None
    ) -> None:
        self.total_count, self.logits = parameters = as_tensors(total_count, logits)
        self._most = self.total_count
        super().__init__(parameters, validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.total_count)

    def _log_mass(self, count: Tensor) -> Tensor:
        rest = self.total_count - count
        ways = (self.total_count + 1).lgamma() - (count + 1).lgamma() - (rest + 1).lgamma()
        return ways + count * logsigmoid(self.logits) + rest * logsigmoid(-self.logits)

    def _log_tails(self, count: Tensor) -> tuple[Tensor, Tensor]:
        rest = (self.total_count - count).clamp(min=1)  # no trials: the caller masks the result
        above, below = log_beta_tails(count + 1, rest, self.logits)
        return below, above

    def _others(self) -> "Binomial":
        return Binomial((self.total_count - 1).clamp(min=0), self.logits, validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        chance = self.logits.detach().sigmoid()
        return torch.binomial(self.total_count.expand(shape), chance.expand(shape))

    @property
    def mean(self) -> Tensor:
        return self.total_count * self.logits.sigmoid()

    @property
    def variance(self) -> Tensor:
        return self.mean * (-self.logits).sigmoid()
