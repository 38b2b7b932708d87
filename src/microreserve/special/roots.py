"""Inverting a monotone function to the last bit, on any device."""

from collections.abc import Callable

import torch
from torch import Tensor


def first_true(reached: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The smallest float at which a monotone condition holds, for each element of `like`.

    Floats are ordered as their bit patterns are, so bisecting those needs no bracket, takes a
    fixed number of steps, and lands exactly on a jump.
    """
    info = torch.finfo(like.dtype)
    whole = torch.int64 if info.bits == 64 else torch.int32

    def number(rank: Tensor) -> Tensor:
        return rank.abs().view(like.dtype) * rank.sign()

    high = torch.full_like(like, info.max * 1e-8).contiguous().view(whole)
    low = -high
    for _ in range(info.bits):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        holds = reached(number(middle))
        low, high = torch.where(holds, low, middle), torch.where(holds, middle, high)
    return number(high)
