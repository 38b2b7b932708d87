"""BDEGP against the reference grids and reservr, and its gradients."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

from microreserve.distributions import BDEGP, Observations, log_likelihood

KEYS = ["p_delta", "p_erlang", "p_blend", "shapes", "theta", "sigma", "xi", "kappa", "eps"]


def reference(shared_file, name):
    parameters = json.loads(shared_file(f"reference/bdegp_{name}.json").read_text())
    return BDEGP(*(parameters[key] for key in KEYS))


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize("name", ["fig2", "sim", "n30"])
def test_reference_grids(name, shared_file):
    law = reference(shared_file, name)
    table = pd.read_csv(shared_file(f"reference/bdegp_{name}.csv"))
    np.testing.assert_allclose(law.log_prob(table.x), table.log_density, rtol=1e-9)
    np.testing.assert_allclose(law.cdf(table.x), table.cdf, rtol=1e-10)
    np.testing.assert_allclose(law.log_sf(table.x), table.log_sf, rtol=1e-10, atol=1e-15)


def test_the_chance_of_a_report_matches_reservr(shared_file):
    law = reference(shared_file, "sim")
    table = pd.read_csv(shared_file("reference/bdegp_sim_prob_report.csv"))
    start, end, opens, closes, expected = torch.tensor(table.to_numpy()).T
    # The integral of the survival function up to d is the limited mean; before 0 it is d itself.
    area = law.limited_mean(torch.stack([opens - start, opens - end, closes - start, closes - end]))
    chance = (area[0] - area[1] - area[2] + area[3]) / (end - start)
    np.testing.assert_allclose(chance, expected, rtol=1e-5)  # the error of reservr's quadrature


def test_the_truncated_likelihood_of_the_reference_sample(shared_file):
    table = pd.read_csv(shared_file("reference/bdegp_sim_sample.csv.gz"))
    seen = Observations.of(table.x, window_lower=0.0, window_upper=table.tmax)
    total = log_likelihood(reference(shared_file, "sim"), seen).sum()
    assert total.item() == pytest.approx(-119497.9346, abs=1e-4)


@pytest.mark.parametrize("xi", [1e-5, 0.3])
def test_gradients_in_every_parameter(xi):
    lower = [0.0, 1.0, 2.4, 8.0, 10.0, 12.5, 30.0, -0.5, 6.5, 11.0]
    upper = [*lower[:7], 0.5, 7.5, math.inf]
    seen = Observations.of(lower, upper, window_upper=[0.5, 3, 9, 11, 12, 14, 99, 1, 8, math.inf])

    def rows(atoms, erlangs, blend, *rest):
        return log_likelihood(BDEGP(atoms, erlangs, blend, [1, 2, 5], *rest, logits=True), seen)

    weights = [0.1, -0.3, 1.0], [0.0, 0.4, -0.2], [0.5, 0.0]
    assert gradcheck(rows, leaves(*weights, 2.0, 4.0, xi, 10.2, 3.0), fast_mode=xi < 0.1)


@pytest.mark.parametrize("xi", [0.0, 0.999])
@pytest.mark.parametrize("scale", [1e-2, 90.0, 1e5])
def test_short_windows_and_deep_tails_keep_their_gradients(scale, xi):
    """Large shapes put nearly nothing in a short window, and a light tail nothing far out."""
    days = torch.tensor([0.0, 1, 2, 3, 900, 1095, 1278, 1e5, 1e7], dtype=torch.float64)
    parameters = leaves([-2.0, 0.0], [0.0, 0.0], [3.0, 0.0], scale, 5.0, xi)
    law = BDEGP(*parameters[:3], [40, 150], *parameters[3:], 1095.0, 182.5, logits=True)
    exact = Observations.of(days, window_upper=days + 0.5)
    whole = Observations.of(days - 0.5, days + 0.5, window_lower=days - 1, window_upper=days + 1)
    total = log_likelihood(law, exact).sum() + log_likelihood(law, whole).sum()
    assert total.isfinite()
    assert all(each.isfinite().all() for each in torch.autograd.grad(total, parameters))


def test_a_claim_on_the_valuation_date_is_ordinary():
    law = BDEGP([0.1, 0.9], [1.0], [0.9, 0.1], [3], 30.0, 50.0, 0.2, 200.0, 50.0)
    for seen in (
        Observations.of([0.0], window_upper=0.0),
        Observations.of([-0.5], 0.5, window_upper=0.5),
    ):
        assert log_likelihood(law, seen).item() == pytest.approx(0, abs=1e-12)


def test_without_atoms_or_erlangs_it_is_the_pareto_tail():
    law, x = BDEGP([1.0], [], [0.5, 0.5], [], 1.0, 4.0, 0.3, 10.0, 2.0), np.array([12.0, 50.0])
    np.testing.assert_allclose(law.log_sf(x), stats.genpareto(0.3, 10, 4).logsf(x))
    assert law.cdf(8.0) == 0


@pytest.mark.parametrize(("xi", "infinite"), [(0.4, [False, False]), (0.5, [False, True])])
def test_moments_follow_the_tail_shape(xi, infinite):
    law = BDEGP([0.1, 0.9], [1.0], [0.9, 0.1], [3], 30.0, 50.0, xi, 200.0, 50.0)
    assert [law.mean.isinf(), law.variance.isinf()] == infinite
