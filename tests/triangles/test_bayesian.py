import numpy as np
import pytest
import torch
from scipy import stats

import microreserve as mr
from microreserve.fitters import nuts
from microreserve.triangles.conditional import Conditional
from microreserve.triangles.dong_chan import DongChan
from microreserve.triangles.noise import gb2_power, noise_law

SHORT = {"draws": 40, "warmup": 24, "chains": 1}


def test_the_default_finds_the_truth_and_reloads(triangle, tmp_path):
    model = mr.BayesianGB2(draws=300, warmup=64, chains=1).fit(triangle)  # a mean good to 1%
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
