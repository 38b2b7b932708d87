"""What every registered family must do, with every kind of observation and every body."""

import math
from functools import cache

import pytest
import torch
from torch.testing import assert_close

from microreserve import distributions as d
from microreserve.data.features import Features
from microreserve.distributions import Observations, loss
from microreserve.families import FAMILIES, Fit, get_family
from microreserve.families.linear import LinearLikelihood
from microreserve.nn import EmbeddingMLP, Head, LawNetwork, Network

ROWS = 240
# Settings that keep a family's search short.
SETTINGS = {
    "bdegp": {"atoms": 0, "shapes": (1, 3), "threshold": 20.0, "bandwidth": 5.0},
    "gb2-mixture": {"starts": 1},
    "point-masses": {"base": "gamma"},
    "tg-lrmoe": {"components": 2},
}
NAMES = sorted(
    name for name, kind in FAMILIES.items() if kind.__module__.startswith("microreserve")
)
KINDS = ["exact", "censored", "truncated", "weighted"]


@cache
def sample(name, kind):
    """Observations that any family of that sort can fit, and a feature that moves them."""
    torch.manual_seed(0)
    x = torch.randn(2 * ROWS, dtype=torch.float64)
    counts = name in ("poisson", "binomial")
    y = (
        d.Binomial(30, 0.4 * x - 1) if counts else d.GB2(2.0, 9 * (0.4 * x).exp(), 1.0, 1.4)
    ).sample()
    if name == "gaussian":
        y = 10 + 2 * x + 4 * torch.randn_like(x)
    if name == "point-masses":
        y[::7] = 0
    every = torch.arange(len(y)) % 3
    columns = {"value": y, "exposure": torch.full_like(y, 30)} if counts else {"value": y}
    kept = every >= 0
    if kind == "censored":  # a third are exact, a third known to a band, and all have a limit
        band = 4 * (y / 4).floor()
        upper = torch.where(every == 1, band + (3 if counts else 4), y).masked_fill(
            y >= 16, math.inf
        )
        columns |= {"value": torch.where(every == 1, band, y).clamp(max=16), "upper": upper}
    elif kind == "truncated":
        start, end = 2.0 * every.double(), torch.full_like(y, 25).masked_fill(every != 1, math.inf)
        columns |= {"window_lower": start, "window_upper": end}
        kept = (start <= y) & (y <= end)
    elif kind == "weighted":
        columns["weight"] = every.double()
    seen = Observations.of(**{key: column[kept][:ROWS] for key, column in columns.items()})
    return seen, x[kept][:ROWS, None]


@cache
def global_fit(name, kind):
    return get_family(name, **SETTINGS.get(name, {})).fit_global(sample(name, kind)[0])


def assert_at_a_maximum(fit, seen, designs):
    """The fit reports the one loss, never went downhill, and no small step improves on it."""
    likelihood = LinearLikelihood(fit.family, seen, designs)
    law = fit.family.distribution(likelihood.outputs(fit.coefficients), seen.exposure)
    assert loss(law, seen) == pytest.approx(fit.loss, rel=1e-9)
    assert fit.converged
    assert (torch.tensor(fit.history, dtype=torch.float64).diff() >= -1e-8).all()
    point = likelihood.flatten(fit.coefficients).requires_grad_()
    (slope,) = torch.autograd.grad(likelihood.objective(point), point)
    assert slope.abs().max() < 0.05


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


@pytest.mark.parametrize("kind", KINDS)
def test_constant_linear_and_network_bodies(name, kind):
    (seen, x), fit = sample(name, kind), global_fit(name, kind)
    assert_at_a_maximum(fit, seen, {})

    linear = fit.family.fit_linear(seen, {"features": x}, fit)
    assert_at_a_maximum(linear, seen, {"features": x})
    assert linear.log_likelihood > fit.log_likelihood + 3

    features = Features(x, torch.zeros(ROWS, 1, dtype=torch.long))
    body = EmbeddingMLP(1, [2], Network(hidden=(4,)))
    network = LawNetwork(body, Head(body.out_features, fit, weights="zero"))
    start = loss(network(features, seen.exposure), seen)
    assert start.item() == pytest.approx(fit.loss, rel=1e-9)
    start.backward()
    assert all(each.grad.isfinite().all() for each in network.parameters())
    with torch.no_grad():
        network.head.weight -= 1e-3 * network.head.weight.grad
        assert loss(network(features, seen.exposure), seen) < start


def test_a_weight_counts_as_that_many_rows(name):
    (seen, _), fit = sample(name, "weighted"), global_fit(name, "weighted")
    repeated = seen[torch.arange(ROWS).repeat_interleave(seen.weight.long())]
    repeated = Observations.of(repeated.value.lower, exposure=repeated.exposure)
    again = fit.family.fit_from(repeated, {}, fit.coefficients)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-2)


def test_inverse_and_state_give_the_same_law(name):
    fit, x = global_fit(name, "exact"), torch.tensor([0.0, 1.0, 9.0], dtype=torch.float64)
    law = fit.family.distribution(fit.outputs)
    outputs = fit.family.inverse(law)
    assert {key: len(value) for key, value in outputs.items()} == {
        o.name: o.size for o in fit.family.outputs
    }
    assert_close(fit.family.distribution(outputs).cdf(x), law.cdf(x))
    restored = Fit.from_state(fit.state())
    assert_close(restored.family.distribution(restored.outputs).cdf(x), law.cdf(x))


def test_no_tensor_strays_to_the_default_device(name):
    (seen, x), fit = sample(name, "exact"), global_fit(name, "exact")
    family = get_family(name, **SETTINGS.get(name, {}))
    with torch.device("meta"):
        linear = family.fit_linear(seen, {"features": x})
    assert all(each.is_cpu for each in linear.coefficients.values())
    assert linear.log_likelihood > fit.log_likelihood


def test_a_training_step_never_reads_a_value_on_the_host(name):
    # Meta tensors have no values, so any branch on one would fail.
    seen, x = sample(name, "truncated")
    head, seen = Head(1, global_fit(name, "truncated")).to("meta"), seen.to("meta")
    loss(head(x.to("meta"), seen.exposure), seen).backward()
    assert head.weight.grad.is_meta


def test_negative_amounts_are_refused_by_row(name):
    if name == "gaussian":
        assert get_family(name).fit_global(Observations.of([-1.0, -3.0])).outputs["mean"] == -2
        return
    with pytest.raises(ValueError, match="Row 2 "):
        get_family(name).fit_global(Observations.of([1.0, 1.0, -3.0, 1.0]))
