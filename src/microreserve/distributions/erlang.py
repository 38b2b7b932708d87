"""The gamma distribution with a whole shape."""

from torch.distributions import constraints

from microreserve.distributions.gamma import Gamma


class Erlang(Gamma):
    """The sum of `shape` exponential waits, each of mean `scale`.

    >>> Erlang(3, 2.0).mean.item()
    6.0
    """

    arg_constraints = {"shape": constraints.positive_integer, "scale": constraints.positive}
