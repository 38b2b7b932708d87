"""Differentiable distributions, their combinators, and the one loss."""

from microreserve.distributions.base import Law
from microreserve.distributions.bdegp import BDEGP
from microreserve.distributions.blended import Blended
from microreserve.distributions.counts import Binomial, Poisson
from microreserve.distributions.dirac import Dirac
from microreserve.distributions.erlang import Erlang
from microreserve.distributions.gamma import Gamma, GeneralizedGamma
from microreserve.distributions.gb2 import GB2
from microreserve.distributions.generalized_pareto import GeneralizedPareto
from microreserve.distributions.generalized_t import LogGeneralizedT
from microreserve.distributions.inverse_gaussian import InverseGaussian
from microreserve.distributions.likelihood import Observations, log_likelihood, loss
from microreserve.distributions.mixed_exponential import (
    ExponentialGIG,
    ExponentialInverseGamma,
    ExponentialInverseGaussian,
    ExponentialLogNormal,
)
from microreserve.distributions.mixture import Mixture
from microreserve.distributions.normal import LogNormal, Normal
from microreserve.distributions.positive import PositiveLaw
from microreserve.distributions.scaled import Scaled
from microreserve.distributions.shifted import Shifted
from microreserve.distributions.transformed_gamma import TransformedGamma
from microreserve.distributions.truncated import Truncated

__all__ = [
    "BDEGP",
    "GB2",
    "Binomial",
    "Blended",
    "Dirac",
    "Erlang",
    "ExponentialGIG",
    "ExponentialInverseGamma",
    "ExponentialInverseGaussian",
    "ExponentialLogNormal",
    "Gamma",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "InverseGaussian",
    "Law",
    "LogGeneralizedT",
    "LogNormal",
    "Mixture",
    "Normal",
    "Observations",
    "Poisson",
    "PositiveLaw",
    "Scaled",
    "Shifted",
    "TransformedGamma",
    "Truncated",
    "log_likelihood",
    "loss",
]
