import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.families import get_family, mixed_exponential
from microreserve.families.linear import LinearLikelihood
from microreserve.fitters.newton import newton

# Table 2 of Tzougas and Karlis: the intercept, age of car C2 and horsepower C2. They fit no EGIG.
TRUTH = {
    "pareto": {"mean": [8.684, -0.082, 0.064], "dispersion": [0.702, 0.101, -0.031]},
    "eig": {"mean": [8.603, -0.054, 0.047], "dispersion": [-0.074, 0.081, -0.018]},
    "eln": {"mean": [8.574, -0.044, 0.050], "dispersion": [-0.138, -0.053, 0.016]},
    "egig": {"mean": [8.6, -0.05, 0.05], "dispersion": [-0.4, 0.1, 0.0], "order": [0.2, -0.3, 0.0]},
}


def simulate(name, rows, seed=0, hidden=True):
    """A likelihood and its true point; `hidden` adds deductibles, limits and bands."""
    torch.manual_seed(seed)
    family = get_family(name, **({"dispersion_floor": 0.0} if name == "pareto" else {}))
    x = (torch.rand(rows, 2) < torch.tensor([0.58, 0.43])).double()
    slopes = {key: torch.tensor(value).double()[:, None] for key, value in TRUTH[name].items()}
    y = family.distribution({key: b[0] + x @ b[1:] for key, b in slopes.items()}).sample()
    seen = Observations.of(y)
    if hidden:
        turn = torch.arange(rows) % 4
        start, end = 300.0 * turn.double(), torch.full_like(y, 6e4).masked_fill(turn != 1, math.inf)
        lower = torch.where(turn == 2, 500 * (y / 500).floor(), y).clamp(max=4e4)
        upper = torch.where(turn == 2, lower + 500, y).masked_fill(y > 4e4, math.inf)
        kept = (start <= y) & (y <= end)
        x, windows = x[kept], {"window_lower": start[kept], "window_upper": end[kept]}
        seen = Observations.of(lower[kept], upper[kept], **windows)
    likelihood = LinearLikelihood(
        family, seen, dict.fromkeys(["features", "dispersion", "shape"], x)
    )
    return likelihood, likelihood.flatten(slopes)


@pytest.mark.parametrize("name", TRUTH)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), hidden=st.booleans())
def test_each_em_step_rises(name, seed, hidden):
    likelihood, truth = simulate(name, 60, seed, hidden)
    start = truth + 0.1 * torch.randn_like(truth)
    ascent = likelihood.family.em(likelihood, start, accelerate=False, iterations=3, tolerance=0)
    # The driver stops at a step that falls, so a full history means that none did.
    assert len(ascent.history) == 4 and (np.diff(ascent.history) > 0).all()


@pytest.mark.parametrize("name", TRUTH)
def test_em_alone_ends_where_direct_maximisation_ends(name):
    simulated, truth = simulate(name, 400)
    designs = {"features": simulated.designs["features"]}
    likelihood = LinearLikelihood(simulated.family, simulated.seen, designs)
    start = torch.cat([truth[:3], truth[3::3]])
    direct = newton(likelihood.objective, start, likelihood.derivatives)
    ascent = likelihood.family.em(likelihood, start)
    assert ascent.converged and direct.converged
    assert ascent.objective == pytest.approx(direct.objective, abs=1e-3)


@pytest.mark.parametrize("name", TRUTH)
def test_known_parameters_come_back_from_censored_and_truncated_claims(name):
    likelihood, truth = simulate(name, 1500 if name == "egig" else 4000)
    fit = likelihood.family.fit_linear(likelihood.seen, likelihood.designs)
    point = likelihood.flatten(fit.coefficients)
    errors = torch.linalg.inv(-likelihood.derivatives(point)[2]).diag().sqrt()
    assert fit.converged and not fit.notes
    assert ((point - truth).abs() < 4 * errors).all()
    assert fit.log_likelihood >= likelihood.objective(truth)


def log_mixing_density(name, z, phi):
    """Eqs. 7 (as corrected), 11 and 15."""
    if name == "pareto":
        return phi * (phi - 1).log() - (phi + 1) * z.log() - (phi - 1) / z - phi.lgamma()
    if name == "eig":
        return phi.log() + phi**2 - 1.5 * z.log() - phi**2 * (1 / z + z) / 2
    return -phi.log() - z.log() - (z.log() + phi**2 / 2) ** 2 / (2 * phi**2)


@pytest.mark.parametrize("name", ["pareto", "eig", "eln"])
def test_our_information_is_louis_s(name):
    """The expected complete-data information, less the variance of the complete-data score."""
    likelihood, point = simulate(name, 8, hidden=False)
    design = torch.nn.functional.pad(likelihood.designs["features"], (1, 0), value=1)
    z = torch.linspace(-9, 12, 120, dtype=torch.float64).exp()[:, None]

    def complete(point):
        mean, phi = (design @ point.view(2, 3).T).exp().T
        exponential = -likelihood.seen.value.lower / (mean * z) - (mean * z).log()
        return exponential + log_mixing_density(name, z, phi)

    posterior = (complete(point) + z.log()).softmax(0)
    curvature = torch.func.hessian(lambda point: (posterior * complete(point)).sum())(point)
    scores = torch.func.jacfwd(complete)(point)
    scores = scores - (posterior[..., None] * scores).sum(0)
    missing = torch.einsum("zr,zri,zrj->ij", posterior, scores, scores)
    assert_close(-likelihood.derivatives(point)[2], -curvature - missing, rtol=1e-6, atol=1e-7)


def test_the_floor_of_the_pareto_dispersion():
    outputs = {"mean": torch.zeros(1), "dispersion": torch.zeros(1)}
    assert get_family("pareto").distribution(outputs).tail_index == 2
    assert get_family("pareto", dispersion_floor=2).distribution(outputs).tail_index == 3
    with pytest.raises(InputError, match="dispersion_floor"):
        get_family("pareto", dispersion_floor=-1)


def test_an_em_that_runs_off_does_not_strand_the_polish(monkeypatch):
    likelihood, _ = simulate("egig", 300, hidden=False)
    family, seen = likelihood.family, likelihood.seen
    expected, run_em = family.fit_global(seen).log_likelihood, mixed_exponential.run_em

    def running_off(step, start, accelerate=True, **settings):
        ascent = run_em(step, start, accelerate=accelerate, **settings)
        return ascent.mapped(lambda point: point - 200 * accelerate * torch.eye(3)[1])

    monkeypatch.setattr(mixed_exponential, "run_em", running_off)
    assert family.fit_global(seen).log_likelihood == pytest.approx(expected, abs=1e-3)
