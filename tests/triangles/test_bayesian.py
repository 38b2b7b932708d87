import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import special, stats

import microreserve as mr
from microreserve.fitters import nuts
from microreserve.triangles.conditional import Conditional
from microreserve.triangles.dong_chan import DongChan
from microreserve.triangles.noise import gb2_power, noise_law

SHORT = {"draws": 40, "warmup": 24, "chains": 1}


def test_the_default_finds_the_truth_and_reloads(triangle, tmp_path):
    model = mr.BayesianGB2(draws=50, warmup=48).fit(triangle)  # a mean good to 1%
    total, draws = model.total(), model.sample().sum(axis=1)
    assert total["reserve"] == pytest.approx(1160, rel=0.08)
    assert total["reserve_low"] < 1160 < total["reserve_high"] < 1.4 * 1160
    assert model.predict()["reserve"].sum() == pytest.approx(total["reserve"])
    var, cte = model.risk([0.95]).iloc[-1][["var", "cte"]]
    assert (draws <= var).mean() == pytest.approx(0.95, abs=1e-3)
    assert cte == pytest.approx(draws[draws > var].mean(), rel=1e-3)
    model.save(tmp_path / "model.ckpt")
    assert mr.load(tmp_path / "model.ckpt").total().equals(total)
    with pytest.raises(mr.InputError, match="not a later triangle"):
        model.predict(mr.Triangle(3 * triangle.cumulative, triangle.origins))


def test_the_anova_model_recovers_its_effects():
    random = np.random.default_rng(0)
    alpha, beta = np.linspace(0, 0.7, 8), np.log(np.linspace(1, 4, 8))
    exposure, seen = random.uniform(1, 3, 8), np.add.outer(range(8), range(8)) < 8
    mean = exposure[:, None] * np.exp(5 + alpha[:, None] + beta)
    cells = np.where(seen, random.gamma(2500, mean / 2500), np.nan)
    model = mr.BayesianGB2("anova", errors="gamma", **SHORT).fit(mr.Triangle(cells, None, exposure))
    found = model.parameters_.drop("shape")
    assert (abs(found["mean"] - [5, *alpha[1:], *beta[1:]]) < 4 * found["sd"]).all()
    assert model.criteria_["effective_parameters"] == pytest.approx(16, abs=5)
    assert abs(model.criteria_["r"]) < 0.02
    assert "effective sample size" in " ".join(model.warnings_)


def test_the_search_finds_a_change_of_regime():
    pattern = np.linspace(1, 3, 9) ** np.where(np.arange(9) < 5, 1, 2)[:, None]
    cells = np.random.default_rng(0).gamma(2500, 100 * pattern / 2500)
    triangle = mr.Triangle(np.where(np.add.outer(range(9), range(9)) < 9, cells, np.nan))
    model = mr.BayesianGB2("threshold", errors="gamma", threshold=[5, 6, 7], **SHORT).fit(triangle)
    assert model.threshold_ == 6


@pytest.mark.parametrize("errors", ["gb2", "gamma"])
def test_the_noise_has_the_mean_asked_for(errors):
    mean, spread, p, q = torch.tensor([7.0, 0.2, 0.8, 0.6], dtype=torch.float64)
    law = noise_law(errors, mean, spread, p, q)
    assert float(law.mean) == pytest.approx(7)
    if errors == "gb2":
        a = float(gb2_power(spread, p, q))
        assert stats.betaprime(0.8, 0.6).expect(lambda x: float(law.b) * x ** (1 / a)) == (
            pytest.approx(7, rel=1e-5)
        )


@pytest.mark.parametrize("threshold", [None, 3])
@pytest.mark.parametrize("errors", ["gb2", "generalized-t"])
def test_the_samplers_likelihood_is_that_of_the_cells(triangle, errors, threshold):
    model = DongChan(triangle, errors, 0.0, "cpu", True, threshold, threshold is not None)
    point = torch.randn(len(model.start), generator=torch.Generator().manual_seed(0)).double()
    draws, penalty = model.unpack(point[None])
    cells = model.cells(draws)[0].log_prob(model.middle).sum()
    assert float(model.potential(point)) == pytest.approx(float(penalty - cells))


def test_the_default_takes_zeros_and_negative_payments(triangle):
    cells = triangle.cumulative.copy()
    cells[2, 0], cells[1, 3:] = 0, cells[1, 3:] - 300
    model = Conditional(mr.Triangle(cells, last_period=0.5), "gb2", 0.01, "cpu", 0.1)
    assert torch.autograd.gradcheck(model.potential, model.start.requires_grad_(), fast_mode=True)
    cells[2, 0] = -5
    with pytest.raises(mr.InputError, match="Origin 3, development 1 is -5"):
        mr.BayesianGB2("anova").fit(mr.Triangle(cells))


def test_the_diagnostics_of_a_known_chain():
    noise = np.random.default_rng(0).normal(size=(2, 4000))
    for step in range(1, 4000):
        noise[:, step] += 0.5 * noise[:, step - 1]
    r_hat, size = nuts.convergence(torch.tensor(noise))
    assert r_hat < 1.01 and size == pytest.approx(8000 / 3, rel=0.2)
    assert nuts.convergence(torch.tensor(noise + np.array([[0], [1]])))[0] > 1.05


def test_b_is_the_mean_scale_of_the_cells(triangle):
    model = DongChan(triangle, "gb2", 0.0, "cpu", False, None, False)
    named = {k: float(x) for k, x in model.parameters(model.unpack(model.start[None])[0]).items()}
    a, p, q = (named[name] for name in "apq")
    alpha, beta = (
        np.array([0, *(x for name, x in named.items() if name.startswith(effect))])
        for effect in ("alpha", "beta")
    )
    means = np.exp(named["mu"] + alpha[:, None] + beta)[model.modelled]
    over_b = special.beta(p + 1 / a, q - 1 / a) / special.beta(p, q)  # eq. 6
    assert named["b"] == pytest.approx(means.mean() / over_b)


@pytest.mark.parametrize("a", [2.5, -1.5])
def test_the_scale_mixture_has_the_gb2_density(a):
    law = mr.distributions.GB2(*torch.tensor([a, 300.0, 0.9, 1.7], dtype=torch.float64))
    rates = torch.linspace(-25, 5, 3001, dtype=torch.float64).exp()
    values = torch.tensor([[20.0], [300.0], [5000.0]], dtype=torch.float64)
    joint = law.given_rate(rates).log_prob(values) + law.mixing_law().log_prob(rates)
    mixed = torch.trapezoid(joint.exp() * rates, rates.log())
    assert mixed.numpy() == pytest.approx(law.log_prob(values[:, 0]).exp().numpy(), rel=1e-8)


def test_open_case_reserves_and_unused_incurred_are_warned_of(triangle):
    both = mr.Triangle(triangle.cumulative, incurred=1.2 * triangle.cumulative)
    for name, words in {"conditional": "pass tail=1.2", "anova": "leaves out the incurred"}.items():
        model = mr.BayesianGB2(name)
        model.warnings_ = []
        model._check_incurred(both)
        assert words in model.warnings_[0]


def test_a_fit_leaves_torchs_settings_as_they_were():
    """In a fresh process, since importing Pyro is what changes them."""
    script = """
import numpy, torch
import microreserve as mr

def settings():
    return (
        torch.distributions.Distribution._validate_args,
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.are_deterministic_algorithms_enabled(),
        torch._C._get_graph_executor_optimize(),
        torch.get_rng_state().tolist(),
    )

torch.distributions.Distribution.set_default_validate_args(False)
before = settings()
paid = mr.Triangle([[350, 620, 700], [380, 700, 770], [410, 720, None], [450, None, None]])
mr.BayesianGB2("anova", draws=10, warmup=20, chains=numpy.int8(1), seed=numpy.int64(3)).fit(paid)
assert settings() == before
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
