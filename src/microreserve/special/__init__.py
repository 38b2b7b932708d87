"""Special functions in log space, differentiable in every argument, on any device."""

from microreserve.special.bessel import log_bessel_k
from microreserve.special.beta import log_betainc, log_betaincc
from microreserve.special.gamma import log_gammainc, log_gammaincc

__all__ = ["log_bessel_k", "log_betainc", "log_betaincc", "log_gammainc", "log_gammaincc"]
