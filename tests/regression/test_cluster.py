import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from sklearn.base import clone

import microreserve as mr
from microreserve.fitters.newton import autograd_derivatives
from microreserve.regression.cluster.em import climb
from microreserve.regression.cluster.likelihood import moved

FEATURES = ["age", "density", "fuel"]
SHARE = 0.65
AGE, LOG_DENSITY, DIESEL = np.array([40.0, 50.0]), np.array([0.0, 0.8]), np.array([0.3, 0.6])
# For each cluster: the intercept, and the slopes of age, density and diesel.
BETA = np.array([[-0.5, 0.01, 0.10, 0.3], [2.0, -0.01, -0.05, -0.2]])
FAMILIES = ["gaussian", "lognormal", "gamma", "poisson", "binomial"]


def response(family, linear, spread):
    """SciPy's law, for a linear predictor and a dispersion."""
    return {
        "gaussian": lambda: stats.norm(linear, spread),
        "lognormal": lambda: stats.lognorm(spread, scale=np.exp(linear)),
        "gamma": lambda: stats.gamma(spread**-2, scale=np.exp(linear) * spread**2),
        "poisson": lambda: stats.poisson(6 * np.exp(linear)),
        "binomial": lambda: stats.binom(30, special.expit(linear)),
    }[family]()


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame.age, frame.density, frame.fuel == "diesel"])


def sample(family="gamma", rows=600, seed=0):
    random = np.random.default_rng(seed)
    truth = (random.random(rows) > SHARE).astype(int)
    frame = pd.DataFrame({"age": random.normal(AGE[truth], 6), "truth": truth + 1})
    frame["density"] = random.lognormal(LOG_DENSITY[truth], 0.5)
    frame["fuel"] = np.where(random.random(rows) < DIESEL[truth], "diesel", "petrol")
    linear = (design(frame) * BETA[truth]).sum(1)
    return frame.assign(y=response(family, linear, 0.3).rvs(random_state=random))


def fit(frame, family="gamma", observed=None, **options):
    defaults = {"components": 2, "lognormal": ["density"], "choose_transform": False}
    model = mr.ClusterWeighted(family, FEATURES, **defaults | options)
    exposure = {"poisson": 6, "binomial": 30}.get(family)
    return model.fit(frame, "y", exposure=exposure, **observed or {})


def joint_of(model, frame):
    return model._joint(model._body, model._body.covariates, model._checked(frame).sample)


def slopes_of(model):
    """The estimates and errors of BETA; petrol is the commonest level, and so the base."""
    table = model.coefficients_.query("output != 'dispersion'")
    return (table[name].to_numpy().reshape(2, 4) for name in ("estimate", "std_error"))


@pytest.fixture(scope="module")
def frame():
    return sample()


@pytest.fixture(scope="module")
def model(frame):
    return fit(frame)


def log_terms(frame, x):
    """log(share x density of the features), and the gamma laws, by SciPy alone."""
    terms, laws = [], []
    for share, own in zip([x[0], 1 - x[0]], x[1:].reshape(2, -1), strict=True):
        (*mean, first, second, correlation, diesel), (*beta, spread) = own[:6], own[6:]
        between = correlation * first * second
        normal = stats.multivariate_normal(mean, [[first**2, between], [between, second**2]])
        logs = np.log(frame.density)
        term = normal.logpdf(np.column_stack([frame.age, logs])) - logs + np.log(share)
        terms.append(term + np.log(np.where(frame.fuel == "diesel", diesel, 1 - diesel)))
        laws.append(response("gamma", design(frame) @ beta, np.exp(spread)))
    return np.array(terms), laws


def direct(frame, x):
    terms, laws = log_terms(frame, x)
    return special.logsumexp(terms + [law.logpdf(frame.y) for law in laws], 0).sum()


def as_vector(model, column):
    """The tables' figures, in the order that `log_terms` takes."""
    law = model.covariates_.query("quantity != 'share of petrol'")[column].to_numpy().reshape(2, -1)
    own = np.hstack([law[:, 1:], model.coefficients_[column].to_numpy().reshape(2, -1)])
    return np.append(law[0, 0], own)


def test_the_em_ends_where_direct_maximisation_of_scipys_likelihood_ends(frame, model):
    found, errors = as_vector(model, "estimate"), as_vector(model, "std_error")
    assert model.log_likelihood_ == pytest.approx(direct(frame, found), abs=1e-8)
    assert model.n_parameters_ == len(found) == 23
    assert model.bic_ == pytest.approx(23 * np.log(600) - 2 * model.log_likelihood_)
    start = np.random.default_rng(0).normal(0, 0.1, 23)
    best = optimize.minimize(lambda z: -direct(frame, found + errors * z), start, tol=2e-2)
    assert -best.fun == pytest.approx(model.log_likelihood_, abs=5e-3)
    assert abs(best.x).max() < 0.05


def test_predictions_and_memberships_are_bayes_rule(frame, model):
    terms, laws = log_terms(frame, as_vector(model, "estimate"))
    prior = special.softmax(terms, 0)
    found = model.predict(frame.drop(columns="y"), [0.9])
    assert np.allclose(found["mean"], (prior * [law.mean() for law in laws]).sum(0))
    assert np.allclose((prior * [law.cdf(found["q0.9"]) for law in laws]).sum(0), 0.9)
    assert np.allclose(found[["cluster_1", "cluster_2"]], prior.T)
    after = model.membership(frame, given_target=True)
    posterior = special.softmax(terms + [law.logpdf(frame.y) for law in laws], 0)
    assert np.allclose(after["cluster_2"], posterior[1])
    assert (after["cluster"] == frame.truth).mean() > 0.95
    assert model.goodness_of_fit(frame)["p_value"].min() > 0.05
    assert np.allclose(model.predict(frame[:1])["mean"], found["mean"][0])


@pytest.mark.parametrize("covariance", ["full", "blocks", "shared", "diagonal"])
def test_the_hessian_is_autograds_and_the_end_is_a_maximum(frame, covariance):
    model = fit(frame, covariance=covariance, starts=3, dispersion_features=["fuel"])
    assert model.n_parameters_ == {"full": 25, "shared": 22}.get(covariance, 23)
    joint, point = joint_of(model, frame), model._body.point
    free, still = joint.free(point), point.new_zeros(model.n_parameters_)
    _, slope, hessian = autograd_derivatives(lambda x: joint.objective(moved(point, free, x)))(
        still
    )
    torch.testing.assert_close(joint.hessian(point), hessian)
    assert 0 <= slope @ torch.linalg.solve(-hessian, slope) < 1e-3


def test_the_bootstrap_agrees_with_the_standard_errors(frame, model):
    ratios = model.bootstrap(frame, 40)["std_error"] / model.coefficients_["std_error"]
    assert ratios.between(0.65, 1.45).all()


@settings(max_examples=8)
@given(st.sampled_from(FAMILIES), st.booleans(), st.integers(0, 1000))
def test_the_em_never_goes_downhill(family, censored, seed):
    frame = sample(family, 120, seed)
    cap = float(frame.y.quantile(0.8, "lower")) if censored else np.inf
    frame = frame.assign(y=frame.y.clip(upper=cap), weight=1 + np.arange(120) % 3)
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        model = fit(frame, family, {"limit": cap, "weight": "weight"}, components=1)
    joint = joint_of(model, frame)
    guess = torch.from_numpy(np.random.default_rng(seed).dirichlet([0.5] * 3, 120).T)
    point, path = joint.maximise(guess, joint.split(model._body.point)[1].expand(3, -1)), []
    for _ in range(6):
        objective, following = joint.step(point)
        assert float(objective) == pytest.approx(float(joint.objective(point)), rel=1e-10)
        point, path = following, [*path, float(objective)]
    assert np.diff(path).min() > -1e-8


@pytest.mark.parametrize("family", FAMILIES)
def test_each_response_is_recovered(family):
    model = fit(sample(family, 1500), family)
    estimate, error = slopes_of(model)
    assert model.converged_ and not model.warnings_
    assert (abs(estimate - BETA) < 3.5 * error).all() and error[:, 1].max() < 0.005
    table = model.covariates_.set_index(["feature", "quantity"]).sort_index(kind="stable")
    truths = {
        ("(cluster)", "share"): [SHARE, 1 - SHARE],
        ("age", "mean"): AGE,
        ("log density", "mean"): LOG_DENSITY,
        ("log density", "deviation"): 0.5,
        ("fuel", "share of diesel"): DIESEL,
    }
    for key, truth in truths.items():
        assert (abs(table.loc[key, "estimate"] - truth) < 3.5 * table.loc[key, "std_error"]).all()


def test_recovery_under_deductibles_and_a_limit():
    frame = sample("lognormal", 3000)
    frame = frame.assign(y=frame.y.clip(upper=4.0), deductible=np.tile([0.0, 0.9], 1500))
    frame = frame[frame.y > frame.deductible]
    model = fit(frame, "lognormal", {"limit": 4.0, "window_lower": "deductible"}, starts=2)
    estimate, error = slopes_of(model)
    assert model.converged_ and (abs(estimate - BETA) < 3.5 * error).all()
    naive = next(slopes_of(fit(frame[frame.y < 4], "lognormal", starts=4)))
    assert (abs(naive - BETA) > 3.5 * error).any()
    joint, point = joint_of(model, frame), model._body.point
    assert climb(joint, point).objective == pytest.approx(float(joint.objective(point)), abs=1e-3)


def test_bic_finds_the_count_and_the_transform_in_any_unit(frame):
    options = {"components": None, "max_components": 3, "choose_transform": True, "starts": 2}
    with pytest.warns(mr.MicroreserveWarning, match="the most tried"):
        fit(frame, **options | {"max_components": 2})
    first, second = (fit(frame.assign(density=frame.density * k), **options) for k in (1, 1000))
    assert (first.summary()["components"], first.summary()["lognormal"]) == (2, ["density"])
    assert len(first.selection_) == 6
    assert np.allclose(second.selection_.bic, first.selection_.bic + 1200 * np.log(1000), atol=0.01)
    with pytest.warns(mr.MicroreserveWarning, match='prefers a Gaussian law .* for "age"'):
        third = fit(frame, lognormal=["age", "density"], choose_transform=True, starts=4)
    assert third.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-3)


def test_a_weight_counts_as_that_many_rows(frame):
    weight = np.arange(600) % 3
    weighted = fit(frame.assign(w=weight), observed={"weight": "w"})
    repeated = fit(frame.loc[frame.index.repeat(weight)])
    assert weighted.bic_ == pytest.approx(repeated.bic_, abs=1e-3)
    assert np.allclose(as_vector(weighted, "std_error"), as_vector(repeated, "std_error"), 1e-3)


def test_with_no_features_it_is_a_plain_mixture():
    from sklearn.mixture import GaussianMixture

    frame = sample("gaussian")
    model = mr.ClusterWeighted("gaussian", components=2).fit(frame, "y")
    peer = GaussianMixture(2, tol=1e-9, reg_covar=0, max_iter=999, random_state=0).fit(frame[["y"]])
    assert model.bic_ == pytest.approx(peer.bic(frame[["y"]]), abs=1e-3)
    assert np.allclose(model.predict(frame)["mean"], frame.y.mean(), atol=1e-3)


def test_zeros_get_a_point_mass_in_each_cluster(frame):
    nil = np.random.default_rng(1).random(600) < 0.25
    with pytest.warns(mr.MicroreserveWarning, match="0 has a point mass"):
        model = fit(frame.assign(y=frame.y.mask(nil, 0)), starts=3)
    assert model.distribution(frame).cdf(0.0).mean() == pytest.approx(nil.mean(), abs=0.01)
    assert model.components_["weight"][0] == pytest.approx(SHARE, abs=0.05)


def test_a_collapse_is_never_returned(frame):
    piled = frame.assign(age=frame.age.mask(frame.truth == 2, 50))
    with pytest.raises(mr.FitError, match='one value of "age"'):
        fit(piled)
    assert fit(piled, covariance="shared").converged_
    with pytest.raises(mr.FitError, match="fewer rows"):
        fit(frame[:20])


def test_a_level_that_a_cluster_lacks_has_no_finite_error(frame):
    split = frame.assign(fuel=np.where(frame.truth == 1, "petrol", "diesel"))
    split["age"] += 60 * split.truth
    with pytest.warns(mr.MicroreserveWarning, match="boundary"):
        model = fit(split)
    for table in model.coefficients_, model.bootstrap(split, 3):
        errors = table.set_index("term")["std_error"]
        assert np.isinf(errors["fuel=diesel"]).all() and np.isfinite(errors["age"]).all()


def test_a_mean_carried_far_beyond_the_data_is_flagged(frame, model):
    with pytest.warns(mr.MicroreserveWarning, match="over 10 times the largest"):
        model.predict(frame[:1].assign(density=300.0))


def test_a_saved_model_is_the_same(frame, model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    again = mr.load(tmp_path / "model.ckpt")
    assert isinstance(again, mr.ClusterWeighted) and again.summary() == model.summary()
    pd.testing.assert_frame_equal(again.predict(frame, [0.5]), model.predict(frame, [0.5]))
    pd.testing.assert_frame_equal(again.covariates_, model.covariates_)
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"density": lambda x: x.density.mask(x.index == 7, 0)}, {}, 'row 7: "density" is not pos'),
        ({"age": lambda x: x.age.mask(x.index == 9)}, {}, 'row 9: "age" is missing'),
        ({"age": lambda x: np.log(x.density)}, {}, "follows exactly"),
        ({}, {"lognormal": ["fuel"]}, "cannot be lognormal"),
        ({}, {"lognormal": ["truth"]}, "cannot be lognormal"),
        ({}, {"components": 0}, "components must be"),
        ({}, {"covariance": "ful"}, 'Did you mean "full"'),
        ({}, {"family": "tg-lrmoe"}, "plain"),
    ],
)
def test_bad_input_is_named(frame, change, options, message):
    with pytest.raises(mr.InputError, match=message):
        fit(frame.assign(**change), **options)
