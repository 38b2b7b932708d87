"""Linear regressions with a posterior in place of one estimate."""

from microreserve.regression.bayes.model import BayesianRegression

__all__ = ["BayesianRegression"]
