import warnings

import numpy as np
import pandas as pd
import pytest

from microreserve import MicroreserveWarning


@pytest.fixture(autouse=True)
def _quiet():
    """These tests read the warnings from the result."""
    with warnings.catch_warnings(action="ignore", category=MicroreserveWarning):
        yield


@pytest.fixture
def write(tmp_path):
    def save(content, name="claims.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def listing():
    """A hundred clean claims over three years."""
    rng = np.random.default_rng(0)
    accidents = np.datetime64("2019-01-01") + np.sort(rng.integers(0, 1095, 100))
    return pd.DataFrame(
        {
            "accident_date": accidents.astype("M8[us]"),
            "report_date": (accidents + rng.integers(0, 60, 100)).astype("M8[us]"),
            "amount": rng.lognormal(7, 1, 100).round(2),
            "line": rng.choice(["motor", "home"], 100),
        }
    )
