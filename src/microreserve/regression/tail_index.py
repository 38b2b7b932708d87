"""Wang's right-tail index, of a law and of a sample (Tzougas and Karlis, eqs. 55 to 57).

It is the integral of the root of the survival function, over the mean, less 1: 1 for the
exponential law, larger for heavier tails, and infinite for a power tail of index 2 or less.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import refuse_rows
from microreserve.errors import InputError
from microreserve.special.logspace import log_sum

_NODES, _AT_ONCE = 240, 200_000


class SampleTail(NamedTuple):
    """The index of a sample, and the ends of its bootstrap interval."""

    estimate: float
    low: float
    high: float


@torch.no_grad()
def right_tail_index(law: Law, pooled: bool = False) -> Tensor:
    """The index of each law in a batch; or, `pooled`, of a claim drawn from any one of them.

    The pooled index is the one to set beside a sample's.

    >>> from microreserve.distributions import Gamma
    >>> round(right_tail_index(Gamma(1.0, 500.0)).item(), 6)
    1.0
    """
    if (law.cdf(-1e-30) > 1e-9).any():
        raise InputError("The right-tail index is defined only for values that are not negative.")
    mean, variance, power = (x + law.blank() for x in (law.mean, law.variance, law.tail_index))
    if pooled:
        mean, variance, power = mean.mean(), variance.mean() + mean.var(correction=0), power.min()
    endless = (power <= 2) | mean.isinf()
    mean = mean.masked_fill(endless, 1)
    # Even steps in w, where t = mean exp(width sinh w), are dense in the body and reach far out.
    width = (variance.sqrt() / mean).masked_fill(endless, 1).clamp(1e-6, 1)
    first, last = (
        -torch.asinh(25 / width),
        torch.asinh(math.log(torch.finfo(mean.dtype).max) / 4 / width),
    )
    step = (last - first) / _NODES

    def survival(w: Tensor) -> tuple[Tensor, Tensor]:
        """t / mean, and the root of the survival function there."""
        ratio = torch.exp(width * w.sinh())
        log_sf = law.log_sf(mean * ratio)
        if pooled:
            log_sf = log_sum(log_sf.reshape(len(w), -1)) - math.log(law.blank().numel())
        return ratio, (log_sf.view(w.shape) / 2).exp()

    spread = (-1, *[1] * len(law.batch_shape))
    places = torch.arange(0.5, _NODES, dtype=mean.dtype, device=mean.device).view(spread)
    total = torch.zeros_like(mean)
    for part in places.split(max(1, _AT_ONCE // law.blank().numel())):
        w = first + step * part
        ratio, root = survival(w)
        # The survival function itself integrates to the mean, which is the "less 1".
        total = total + (root * (1 - root) * ratio * width * w.cosh() * step).sum(0)
    ratio, root = survival(last + 0 * places[:1])
    beyond = (ratio * root)[0] / (power / 2 - 1)
    return (total + beyond).masked_fill(endless, math.inf).view(mean.shape)


def sample_right_tail_index(
    values: Any, law: Law | None = None, level: float = 0.95, draws: int = 1000, seed: int = 0
) -> SampleTail:
    """The index of exactly known values, with a percentile bootstrap interval.

    The bootstrap resamples the values; or, as in the paper, draws from their fitted `law`. Then
    an estimate outside the interval tells against the law's tail. The interval has chance `level`,
    and comes from so many `draws`, which `seed` fixes.

    >>> round(sample_right_tail_index([0.0, 0.0, 0.0, 8.0], draws=10).estimate, 9)
    1.0
    """
    values = Observations.of(values).value.lower
    refuse_rows(values < 0, "is negative, so the right-tail index is not defined")
    if values.dim() != 1 or len(values) < 2 or not values.any():
        raise InputError("The right-tail index needs a column of two or more values, not all 0.")
    if not 0 < level < 1 or draws < 1:
        raise InputError("The level must lie between 0 and 1, and the draws be 1 or more.")
    count, indices = len(values), []
    if law is not None and law.batch_shape not in ((), (count,)):
        raise InputError(f"The law must be one for all {count} values, or one for each.")
    with torch.random.fork_rng([values.device] if values.is_cuda else []):
        torch.manual_seed(int(seed))
        for first in range(0, draws, batch := max(1, _AT_ONCE // count)):
            size = min(batch, draws - first)
            if law is None:
                samples = values[torch.randint(count, (size, count), device=values.device)]
            else:
                samples = law.sample((size,) if law.batch_shape else (size, count))
            indices.append(of_samples(samples))
    ends = torch.cat(indices).quantile(values.new_tensor([1 - level, 1 + level]) / 2)
    return SampleTail(float(of_samples(values)), *ends.tolist())


def of_samples(samples: Tensor) -> Tensor:
    """Eq. 56 along the last dimension; 0, as for any constant, if all the values are 0."""
    count, mean = samples.shape[-1], samples.mean(-1)
    roots = torch.linspace(1, 0, count + 1, dtype=samples.dtype, device=samples.device).sqrt()
    return samples.sort().values @ (-roots.diff() - 1 / count) / mean.masked_fill(mean == 0, 1)
