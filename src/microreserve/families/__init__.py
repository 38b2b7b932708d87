"""Families: maps from unconstrained outputs to a distribution, each with its global fit.

This list is the registry: importing a family makes its name known to `get_family`.
"""

from microreserve.families.base import FAMILIES as FAMILIES
from microreserve.families.base import Family as Family
from microreserve.families.base import Fit as Fit
from microreserve.families.base import Output as Output
from microreserve.families.base import get_family as get_family
from microreserve.families.baselines import Binomial as Binomial
from microreserve.families.baselines import Exponential as Exponential
from microreserve.families.baselines import Gamma as Gamma
from microreserve.families.baselines import Gaussian as Gaussian
from microreserve.families.baselines import InverseGaussian as InverseGaussian
from microreserve.families.baselines import LogNormal as LogNormal
from microreserve.families.baselines import Poisson as Poisson
from microreserve.families.bdegp import BDEGP as BDEGP
from microreserve.families.gb2 import GB2 as GB2
from microreserve.families.gb2 import BurrIII as BurrIII
from microreserve.families.gb2 import BurrXII as BurrXII
from microreserve.families.gb2 import GeneralizedGamma as GeneralizedGamma
from microreserve.families.gb2 import GeneralizedT as GeneralizedT
from microreserve.families.gb2 import LogLogistic as LogLogistic
from microreserve.families.gb2 import Weibull as Weibull
from microreserve.families.gb2_mixture import GB2Mixture as GB2Mixture
from microreserve.families.mixed_exponential import EGIG as EGIG
from microreserve.families.mixed_exponential import EIG as EIG
from microreserve.families.mixed_exponential import ELN as ELN
from microreserve.families.mixed_exponential import Pareto as Pareto
from microreserve.families.point_masses import PointMasses as PointMasses
from microreserve.families.point_masses import find_pile_ups as find_pile_ups
from microreserve.families.point_masses import with_point_masses as with_point_masses
from microreserve.families.tg_lrmoe import TGLRMoE as TGLRMoE
