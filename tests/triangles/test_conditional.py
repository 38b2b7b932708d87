"""The default Bayesian model, on books whose truth is known."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import microreserve as mr
from microreserve.fitters import hamiltonian, nuts
from microreserve.triangles.conditional import Conditional

SHORT = {"draws": 30, "warmup": 40}
YEARS = 8
DIAGONAL = np.add.outer(range(YEARS), range(YEARS))


def book(pace=1.0, strength=1.0):
    """A triangle and its true reserve. The last three diagonals have this pace and strength."""
    random, recent = np.random.default_rng(0), DIAGONAL >= YEARS - 3
    unpaid = np.exp(-0.5 * np.where(recent, pace, 1).cumsum(1))
    due = -1000 * np.diff(unpaid, prepend=1)
    paid = random.gamma(900, due / 900).cumsum(1)
    case = random.gamma(900, 700 * unpaid * np.where(recent, strength, 1) / 900)
    paid, incurred = (np.where(DIAGONAL < YEARS, x, np.nan) for x in (paid, paid + case))
    return mr.Triangle(paid, incurred=incurred), due[DIAGONAL >= YEARS].sum()


@pytest.fixture(scope="module")
def faster():
    triangle, truth = book(pace=1.5)
    with pytest.warns(mr.MicroreserveWarning):
        return mr.BayesianGB2(seed=np.int64(1), **SHORT).fit(triangle), truth


def test_faster_settlement_is_not_taken_for_dearer_claims(faster):
    model, truth = faster
    parts = model.attribution().set_index("part")
    assert parts["reserve"]["Chain Ladder"] > 1.5 * truth
    assert model.total()["reserve"] == pytest.approx(truth, rel=0.15)
    assert parts["change"].idxmin() == "speed of settlement"
    assert abs(parts["change"]["smoothed factors"]) < 0.03 * truth
    assert parts["reserve"].iloc[-1] == pytest.approx(model.total()["reserve"])
    assert model.parameters_["mean"]["latest pace of settlement"] > 0


def test_a_long_tail_is_attributed_to_its_parts(shared_file):
    """Under 1% is paid in the first year, and Chain Ladder's reserve is 347.5 million."""
    path = shared_file("data/triangle_berquist_sherman_medmal.csv")
    with pytest.warns(mr.MicroreserveWarning):
        model = mr.BayesianGB2(**SHORT).fit(mr.read_triangle(path, incurred="incurred"))
    assert model.attribution()["reserve"].to_numpy() == pytest.approx(347.5e6, rel=0.25)


def test_a_fit_with_incurred_reloads_and_needs_incurred_again(faster, tmp_path):
    model, triangle = faster[0], faster[0].triangle_
    model.save(tmp_path / "model.ckpt")
    assert mr.load(tmp_path / "model.ckpt").total().equals(model.total())
    assert model.trace().mean().to_numpy() == pytest.approx(model.parameters_["mean"].to_numpy())
    assert model.trace().index[-1] == (8, 30)
    with pytest.raises(mr.InputError, match="fitted with incurred"):
        model.predict(mr.Triangle(triangle.cumulative))


def test_stronger_case_reserves_are_not_taken_for_dearer_claims():
    triangle, truth = book(strength=1.5)
    assert mr.ChainLadder().fit(triangle).total()["reserve_incurred"] > 1.3 * truth
    model = mr.BayesianGB2(**SHORT).fit(triangle)
    assert model.total()["reserve"] == pytest.approx(truth, rel=0.08)
    assert model.parameters_["low"]["latest strength of case reserves"] > 1


def test_a_large_case_reserve_raises_its_own_origin():
    triangle, _ = book()
    model = Conditional(triangle, "gb2", 0.0, "cpu", 0.1)
    draws = model.unpack(model.start[None])[0]
    incurred = triangle.incurred.copy()
    incurred[-2, 1] += 100
    later = mr.Triangle(triangle.cumulative, incurred=incurred)
    old, new = (model.simulate(draws, t, -1, noisy=False)[0, :, 0] for t in (triangle, later))
    assert 50 < new[-2] - old[-2] < 150
    assert (new == old).sum() == YEARS - 1


def test_the_mean_stays_with_chain_ladder_on_genins():
    triangle = mr.read_triangle(Path(__file__).parents[1] / "faults" / "genins.csv")
    model = mr.BayesianGB2(draws=60, warmup=48).fit(triangle)
    assert model.total()["reserve"] == pytest.approx(18_680_856, rel=0.1)  # Mack (1993)


def test_recoveries_are_followed():
    due = np.array([900, 200, -60, -40, -25, -10, -5, -2])
    paid = (due * np.random.default_rng(0).gamma(400, 1 / 400, DIAGONAL.shape)).cumsum(1)
    triangle = mr.Triangle(np.where(DIAGONAL < YEARS, paid, np.nan))
    truth = (due * (DIAGONAL >= YEARS)).sum()
    model = Conditional(triangle, "gb2", 0.0, "cpu", 0.1)
    mode = nuts.laplace(nuts.slope_of(model.potential), model.start, steps=120).centre
    ultimate = model.simulate(model.unpack(mode[None])[0], triangle, -1, noisy=False).sum()
    assert float(ultimate) - triangle.latest.sum() == pytest.approx(truth, rel=0.15)


def test_the_gradient_is_right_with_zeros_holes_and_a_part_diagonal():
    triangle, _ = book()
    paid, incurred = triangle.cumulative.copy(), triangle.incurred.copy()
    paid[2, 0], paid[1, 3], incurred[3, 1], incurred[4, 0] = 0, np.nan, np.nan, -5
    model = Conditional(mr.Triangle(paid, last_period=0.5, incurred=incurred), "gb2", 0, "cpu", 0.1)
    assert torch.autograd.gradcheck(model.potential, model.start.requires_grad_(), fast_mode=True)


def test_the_samplers_coordinates_leave_the_priors_as_the_table_has_them():
    model = Conditional(mr.Triangle(book()[0].cumulative), "gb2", 0.0, "cpu", 0.1)
    walks, random = model.prior.walks, torch.Generator().manual_seed(0)
    logits, standard = (
        torch.randn(size, generator=random).double() for size in (3, len(walks.loadings))
    )

    def shocks(standard):
        """The standard normal numbers that the effects stand for."""
        draws = walks.unpack(logits, standard)[0]
        effects = torch.cat([draws[name] / draws[f"{name}_volatility"] for name in walks.sizes])
        return effects @ torch.linalg.pinv(walks.loadings)

    live = walks.loadings.norm(dim=1) > 1e-9  # the others are mere standard normal numbers
    jacobian = torch.autograd.functional.jacobian(shocks, standard)[live][:, live]
    by_hand = shocks(standard)[live].square().sum() - 2 * jacobian.logdet()
    penalty = walks.unpack(logits, standard)[1] + standard[live].square().sum()
    assert float(penalty) == pytest.approx(float(by_hand))


def test_a_format_1_law_comes_back_unchanged():
    """The figures are those that the writing release gave."""
    model = mr.load(Path(__file__).parents[1] / "format_1" / "bayesian-gb2" / "model.ckpt")
    assert model.criteria_["waic"] == pytest.approx(149.522324583, rel=1e-9)
    assert model.attribution()["reserve"].iloc[-2] == pytest.approx(856.920620454, rel=1e-9)
    assert model.total()["reserve_se"] == pytest.approx(207.0, rel=0.03)


def test_chains_in_step_sample_a_skewed_law():
    shape = torch.tensor([0.8, 3.0, 200.0], dtype=torch.float64)

    def potential(logs):
        return (logs.exp() - shape * logs).sum(-1)

    torch.manual_seed(0)
    rounds = hamiltonian.growing_posterior(
        nuts.slope_of(potential), 0 * shape, draws=250, warmup=80, chains=8
    )
    draws = next(rounds).draws.flatten(0, 1).exp()
    for values, each in zip(draws.T, shape.tolist(), strict=True):
        assert stats.kstest(values, stats.gamma(each).cdf).statistic < 0.05
