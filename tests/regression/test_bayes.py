import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import microreserve as mr
from microreserve.report.bayes import posterior_blocks
from microreserve.report.page import render_page

pytestmark = pytest.mark.filterwarnings("ignore:For the worst coefficient")


def test_censored_truncated_weighted_rows_give_the_posterior_that_a_grid_gives():
    rows = pd.DataFrame({"y": [3.0, 5, 9, 20, 20, 7], "from": [0.0, 2, 2, 0, 5, 0]})
    rows["w"] = [1, 2, 1, 1, 1, 0]
    model = mr.BayesianRegression("exponential", draws=300, warmup=40)
    model.fit(rows, "y", limit=20, window_lower="from", weight="w")
    grid = np.linspace(0, 8, 4000)[:, None]
    each = -(rows.y < 20).to_numpy(float) * grid - (rows.y - rows["from"]).to_numpy() / np.exp(grid)
    prior = stats.norm(np.log(np.average(rows.y, weights=rows.w)), 10).logpdf(grid[:, 0])
    chance = special.softmax(each @ rows.w + prior)
    mean = chance @ grid[:, 0]
    deviation = np.sqrt(chance @ (grid[:, 0] - mean) ** 2)
    found, summary = model.coefficients_.iloc[0], model.summary()
    noise = deviation / np.sqrt(summary["effective_sample_size"])
    assert abs(found.estimate - mean) < 3 * noise
    assert found.std_error == pytest.approx(deviation, rel=0.15)
    variance = chance @ each**2 - (chance @ each) ** 2
    waic = -2 * rows.w @ (np.log(chance @ np.exp(each)) - variance)
    dic = rows.w @ (2 * each[abs(grid - mean).argmin()] - 4 * chance @ each)
    assert (summary["waic"], summary["dic"]) == pytest.approx((waic, dic), abs=0.5)
    assert summary["complete_dic"] == summary["dic"] and "rmse" not in summary


def test_a_gaussian_regression_in_large_units_gives_students_intervals():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(2000, 3, 25)})
    rows["y"] = 1e5 * (rows.x - 2000 + random.normal(0, 2, 25))
    model = mr.BayesianRegression("gaussian", ["x"], draws=200, warmup=40).fit(rows, "y")
    line, widen = stats.linregress(rows.x, rows.y), np.sqrt(23 / 21)
    slope = model.coefficients_.iloc[1]
    assert slope.estimate == pytest.approx(line.slope, abs=0.3 * line.stderr)
    assert slope.std_error == pytest.approx(line.stderr * widen, rel=0.15)
    assert model.draws_["mean", "x"].mean() == pytest.approx(slope.estimate)
    # Far from the data, the doubt about the slope is most of the predictive range.
    far = model.predict(pd.DataFrame({"x": [rows.x.mean() + 60]}), [0.025, 0.975]).iloc[0]
    width = 2 * stats.t(23).ppf(0.975) * line.stderr * 60
    assert far["mean_high"] - far["mean_low"] == pytest.approx(width, rel=0.2)
    assert far["q0.975"] - far["q0.025"] == pytest.approx(width, rel=0.3)


def test_a_short_run_says_so_and_the_seed_repeats_it():
    rows = pd.DataFrame({"n": [0, 2, 1, 4], "years": [1.0, 2, 1, 3]})
    model = mr.BayesianRegression("poisson", draws=10, warmup=20, chains=1)
    with pytest.warns(mr.MicroreserveWarning, match="effective sample size"):
        first = model.fit(rows, "n", exposure="years").draws_
    assert not model.converged_ and first.equals(model.fit(rows, "n", exposure="years").draws_)
    means = model.predict(rows)["mean"]
    assert np.allclose(means, rows.years * np.exp(first.to_numpy()).mean())
    with pytest.raises(mr.InputError, match="Only the gb2-mixture"):
        model.membership(rows)


def gb2(mean, a, p, q):
    """The log-density of a GB2 law with that mean, and its sampler, from SciPy's beta prime."""
    b = mean * special.beta(p, q) / special.beta(p + 1 / a, q - 1 / a)
    law = stats.betaprime(p, q)
    return (
        lambda y: law.logpdf((y / b) ** a) + np.log(a / y) + a * np.log(y / b),
        lambda random: b * law.rvs(len(b), random_state=random) ** (1 / a),
    )


@pytest.fixture(scope="module")
def claims():
    random = np.random.default_rng(0)
    x, large = random.normal(size=500), random.random(500) < 0.4
    x -= x.mean()
    small = gb2(np.exp(6 + 0.1 * x), 5, 1, 1)[1](random)
    amount = np.where(large, gb2(np.exp(8.5 + 0.6 * x), 3, 1, 1.3)[1](random), small)
    return pd.DataFrame({"x": x, "amount": amount, "truth": 1 + large})


@pytest.fixture(scope="module")
def mixture(claims):
    model = mr.BayesianRegression("gb2-mixture", ["x"], draws=40, warmup=40)
    return model.fit(claims, "amount")


def test_the_groups_are_recovered_in_order(claims, mixture):
    groups = mixture.groups_.set_index("quantity")
    truths = {
        "share": [0.6, 0.4],
        "log mean of the typical claim": [6, 8.5],
        "slope of x": [0.1, 0.6],
    }
    for name, truth in (truths | {"a": [5, 3], "tail index": [5, 3.9]}).items():
        assert (abs(groups.loc[name, "estimate"] - truth) < 3 * groups.loc[name, "std_error"]).all()
    apart = mixture.differences_.set_index("quantity")
    assert apart.loc[list(truths), "differs"].all() and not apart.at["p", "differs"]
    assert apart.at["slope of x", "estimate"] == pytest.approx(0.5, abs=0.1)
    assert (mixture.membership(claims)["group"] == claims.truth).mean() > 0.95


def test_membership_and_scores_follow_the_papers_formulas(claims, mixture):
    def terms(draw):
        links = {o.name: [draw[f"{o.name} {k}", "(intercept)"] for k in (1, 2)] for o in shapes}
        law = mr.families.GB2().distribution({k: tensor(x)[:, None] for k, x in links.items()})
        means = [np.exp(links["mean"][k] + draw[f"mean {k + 1}", "x"] * claims.x) for k in (0, 1)]
        own = zip(means, law.a.tolist(), law.p.tolist(), law.q.tolist(), strict=True)
        shares = special.log_softmax([draw["share", "(intercept)"], 0])[:, None]
        return shares + [gb2(*each)[0](claims.amount) for each in own], np.exp(shares[:, 0]) @ means

    shapes, tensor = mr.families.GB2().outputs, mixture._draws.new_tensor
    logs, means = map(np.array, zip(*(terms(x) for _, x in mixture.draws_.iterrows()), strict=True))
    chances, each = special.softmax(logs, 1), special.logsumexp(logs, 1)
    assert np.allclose(mixture.membership(claims)[["group_1", "group_2"]], chances.mean(0).T)
    at_mean = terms(mixture.draws_.mean())[0]
    expected = {
        "complete_dic": -4 * (chances * logs).mean(0).sum() + 2 * (chances.mean(0) * at_mean).sum(),
        "dic": -4 * each.mean(0).sum() + 2 * special.logsumexp(at_mean, 0).sum(),
        "waic": -2 * (np.log(np.exp(each).mean(0)) - each.var(0, ddof=1)).sum(),
        "rmse": np.sqrt(((claims.amount - means.mean(0)) ** 2).mean()),
    }
    assert {key: mixture.summary()[key] for key in expected} == pytest.approx(expected)
    assert np.allclose(mixture.predict(claims)["mean"], means.mean(0))


def test_ordering_the_groups_keeps_the_law_and_the_prior():
    family, generator = mr.families.GB2Mixture(3), torch.Generator().manual_seed(0)
    for _ in range(10):
        given = {
            o.name: torch.randn(1, o.size, generator=generator).double() for o in family.outputs
        }
        ordered = family.ordered(given)
        assert (ordered["mean"].diff() > 0).all()
        first, second = (
            family.distribution({k: x[0] for k, x in c.items()}) for c in (given, ordered)
        )
        assert first.cdf(1.5) == pytest.approx(second.cdf(1.5))
        assert family.log_prior(given) == pytest.approx(family.log_prior(ordered))


def test_a_saved_posterior_is_the_same_and_has_a_page(claims, mixture, tmp_path):
    mixture.save(tmp_path / "model.ckpt")
    again = mr.load(tmp_path / "model.ckpt")
    assert again.summary() == mixture.summary() and again.draws == 40
    pd.testing.assert_frame_equal(
        again.predict(claims[:3], [0.9]), mixture.predict(claims[:3], [0.9])
    )
    blocks, tables = posterior_blocks(again, claims)
    pd.testing.assert_frame_equal(tables["differences"], mixture.differences_)
    drawn = next(x.figure for x in blocks if hasattr(x, "figure")).axes[0].lines
    assert [line.get_ydata().sum() for line in drawn] == pytest.approx([0.6, 0.4, 1], abs=0.06)
    assert "slope of x" in render_page("", "", blocks, [])


@pytest.mark.parametrize(
    "setting", [{"draws": 0}, {"level": 95}, {"slope_prior": 0}, {"chains": 0}]
)
def test_bad_settings_are_named(claims, setting):
    with pytest.raises(mr.InputError, match=next(iter(setting))):
        mr.BayesianRegression(**setting).fit(claims, "amount")


def test_a_fit_leaves_the_global_settings_of_torch_as_they_were():
    # In a fresh process, since Pyro changes one of them when it is first imported.
    script = """
import pandas, torch, microreserve as mr

def settings():
    return (
        torch.distributions.Distribution._validate_args, torch.get_default_dtype(),
        torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist(),
        torch.are_deterministic_algorithms_enabled(), torch._C._jit_texpr_fuser_enabled(),
    )

for validating in (False, True):
    torch.distributions.Distribution.set_default_validate_args(validating)
    before, frame = settings(), pandas.DataFrame({"y": [1.0, 2.0, 6.0]})
    mr.BayesianRegression("exponential", draws=20, warmup=20).fit(frame, "y")
    assert settings() == before
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=300)
