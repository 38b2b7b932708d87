from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from microreserve.data.features import Encoder
from microreserve.distributions import Observations
from microreserve.families import get_family

EFFECTS = {"home": 0.0, "motor": 1.0, None: -1.0}


@pytest.fixture(scope="session")
def book():
    """Lognormal amounts with a known mean of the log, and features as awkward as real ones."""
    rng = np.random.default_rng(0)
    rows = 2000
    frame = pd.DataFrame({"line": rng.choice(list(EFFECTS), rows), "age": rng.normal(45, 9, rows)})
    mean = np.array([EFFECTS.get(line, -1.0) for line in frame["line"]]) + (frame["age"] - 45) / 30
    mean[:150], frame.loc[:149, "line"] = 2.0, [f"rare {row % 50}" for row in range(150)]
    mean[150:350], frame.loc[150:349, "age"] = mean[150:350] + 0.8, np.nan
    seen = Observations.of(np.exp(rng.normal(mean, 0.5)))
    encoder = Encoder.fit(frame, ["line", "age"], min_count=20)
    fit = get_family("lognormal").fit_global(seen)
    parts = fit, encoder.encode(frame), encoder.levels, seen
    return SimpleNamespace(
        frame=frame, seen=seen, encoder=encoder, fit=fit, features=parts[1], parts=parts
    )
