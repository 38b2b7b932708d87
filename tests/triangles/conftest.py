import warnings

import numpy as np
import pytest

import microreserve as mr

DUE = np.array([400.0, 300, 150, 80, 40, 20, 10])


@pytest.fixture(autouse=True)
def _quiet():
    """These tests read the warnings from the model."""
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        yield


@pytest.fixture(scope="session")
def square():
    """Seven years of gamma payments about `DUE`; the expected reserve is 1,160."""
    return np.random.default_rng(0).gamma(100, DUE / 100, (7, 7)).cumsum(1).round(2)


@pytest.fixture(scope="session")
def triangle(square):
    seen = np.add.outer(range(7), range(7)) < 7
    return mr.Triangle(np.where(seen, square, np.nan), range(2018, 2025))
