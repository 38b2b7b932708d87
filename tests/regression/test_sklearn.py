"""The estimators inside scikit-learn's tools."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.validation import check_is_fitted

import microreserve as mr

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"age": RANDOM.normal(size=300), "line": RANDOM.choice(["a", "b"], 300)})
X.index = X.index[::-1]  # rows are matched by position
Y = pd.Series(RANDOM.lognormal(X["age"] + (X["line"] == "b"), 0.8), name="paid")
FRAME = X.assign(paid=Y.to_numpy())


@pytest.fixture(scope="module")
def named():
    return mr.Regression("lognormal", ["age", "line"]).fit(FRAME, "paid")


@pytest.mark.parametrize("table", [X, FRAME, X.to_numpy(), X.set_axis([0, 1], axis=1)])
def test_x_and_y_give_the_fit_of_a_named_column(named, table, tmp_path):
    mr.Regression("lognormal").fit(table, Y).save(tmp_path / "model.ckpt")
    model = mr.load(tmp_path / "model.ckpt")
    assert model.score(table, Y.to_numpy()) == pytest.approx(named.score(FRAME))
    assert np.allclose(model.predict(table), named.predict(X))
    assert clone(model).fit(table, Y).aic_ == pytest.approx(named.aic_)


def test_columns_that_say_what_was_observed_are_no_features():
    model = mr.Regression("lognormal").fit(X.assign(w=1.0 + X.index % 2), Y, weight="w")
    assert model.summary()["features"] == ["age", "line"] and model.summary()["weight"] == 450
    assert model.fit(FRAME, Y.to_numpy()).summary()["features"] == ["age", "line"]
    with pytest.raises(mr.InputError, match="one value for each"):
        model.fit(X, Y[:10])


def test_cross_validation_scores_are_held_out_log_likelihoods():
    scores = cross_val_score(mr.Regression("lognormal", []), X, Y, cv=2, error_score="raise")
    for score, (fitted, held) in zip(scores, KFold(2).split(X), strict=True):
        law = stats.lognorm(*stats.lognorm.fit(Y[fitted], floc=0))
        assert score == pytest.approx(law.logpdf(Y[held]).mean(), rel=1e-4)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_log_error"])
def test_a_grid_search_finds_the_features(scoring):
    grid = {"features": [[], ["line"], ["age", "line"]]}
    search = GridSearchCV(mr.Regression("lognormal"), grid, cv=2, scoring=scoring).fit(X, Y)
    assert search.best_params_ == {"features": ["age", "line"]}


def test_a_pipeline_feeds_it_arrays(named):
    columns = (StandardScaler(), ["age"]), (OneHotEncoder(drop="first"), ["line"])
    pipeline = make_pipeline(make_column_transformer(*columns), mr.Regression("lognormal"))
    assert pipeline.fit(X, Y).score(X, Y) == pytest.approx(named.score(FRAME))
    assert np.allclose(pipeline.predict(X), named.predict(X), rtol=1e-3)


def test_check_is_fitted(named):
    check_is_fitted(named)
    for unfitted in (clone(named), mr.ReserveModel(), mr.ChainLadder()):
        with pytest.raises(NotFittedError):
            check_is_fitted(unfitted)


def test_the_settings_of_settings():
    model = mr.Regression("tg-lrmoe", hidden=(3,))
    model.set_params(network__hidden=(8, 4), family__components=np.int64(3))
    assert model._plan().network == mr.Network(hidden=(8, 4)) and model.family.components == 3
    assert mr.ReserveModel().set_params(network__hidden=5).network.hidden == (5,)
    assert mr.ReserveModel().network.hidden == mr.Network().hidden
    with pytest.raises(mr.InputError, match='Did you mean "hidden"'):
        model.set_params(network__hiden=3)


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
@pytest.mark.parametrize(
    "model",
    [
        mr.Regression("lognormal", network=mr.Network(epochs=1, fallback=False)),
        mr.ClusterWeighted("lognormal", components=2, starts=2),
    ],
)
def test_a_numpy_integer_is_a_seed_and_there_need_be_no_output(model, monkeypatch, tmp_path):
    plain = clone(model).set_params(seed=2**31 - 1).fit(X, Y)
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    clone(model).set_params(seed=np.int32(2**31 - 1)).fit(X, Y).save(tmp_path / "model.ckpt")
    assert mr.load(tmp_path / "model.ckpt").residuals(FRAME).equals(plain.residuals(FRAME))
