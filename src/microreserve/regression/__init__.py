"""A family, features and a body; with inference, selection and diagnostics."""

from microreserve.regression.comparison import compare
from microreserve.regression.model import Regression
from microreserve.regression.tail_index import right_tail_index, sample_right_tail_index

__all__ = ["Regression", "compare", "right_tail_index", "sample_right_tail_index"]
