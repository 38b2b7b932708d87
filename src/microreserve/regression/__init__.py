"""A family, features and a body; with inference, selection and diagnostics."""

from microreserve.regression.comparison import compare
from microreserve.regression.model import Regression

__all__ = ["Regression", "compare"]
