"""What a density must ask before it takes a short cut, so that `torch.func` can pass through.

torch has no public way to ask these. They are the calls that it makes itself.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether the caller is within `torch.func`'s `grad`, `vmap` and the like, or forward mode."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def readable(x: Tensor) -> bool:
    """Whether code may look at the values to save work: no wait for a device, and no `vmap`."""
    return x.is_cpu and not transformed()


def differentiated(x: Tensor) -> bool:
    """Whether a derivative through it may be asked for; forward mode sets no `requires_grad`."""
    return x.requires_grad or transformed()


def anywhere(mask: Tensor) -> bool:
    """`mask.any()`; under `vmap`, over the whole batch."""
    return bool(torch._is_any_true(mask))
