import warnings

import numpy as np
import pandas as pd
import pytest

import microreserve as mr


@pytest.fixture(autouse=True)
def _quiet():
    """These tests read the warnings from the model or the forecast."""
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        yield


@pytest.fixture(scope="session")
def portfolio():
    return mr.simulate("growth", claims=3000, years=4, seed=11)


@pytest.fixture(scope="session")
def known(portfolio):
    return portfolio.claims[portfolio.claims["report_date"] <= portfolio.valuation]


@pytest.fixture(scope="session")
def new_model():
    """Every part of the default model, but small."""

    def make(**changes):
        settings = {
            "family": mr.families.BDEGP(atoms=1, shapes=(1, 3)),
            "severity": mr.families.TGLRMoE(components=2, starts=1),
            "network": mr.Network(epochs=8),
        }
        return mr.ReserveModel(["channel", "claim_type"], **settings | changes)

    return make


@pytest.fixture(scope="session")
def model(new_model, portfolio, known):
    return new_model().fit(known, portfolio.valuation)


@pytest.fixture(scope="session")
def forecast(model, known):
    return model.forecast(known, paths=5000)


@pytest.fixture(scope="session")
def steady():
    """Claims at a daily `rate` over 2021 to 2023, with exponential delays, reported or not."""

    def draw(rate=10.0, mean_delay=60.0, seed=0):
        random, days = np.random.default_rng(seed), pd.date_range("2021-01-01", "2023-12-31")
        accidents = days.repeat(random.poisson(rate, len(days)))
        delays = np.floor(random.exponential(mean_delay, len(accidents)))
        reports = accidents + pd.to_timedelta(delays, "D")
        return pd.DataFrame({"accident_date": accidents, "report_date": reports})

    return draw
