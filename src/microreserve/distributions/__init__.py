"""Differentiable distributions, their combinators, and the one loss."""

from microreserve.distributions.base import Law
from microreserve.distributions.likelihood import Observations, log_likelihood, loss

__all__ = ["Law", "Observations", "log_likelihood", "loss"]
