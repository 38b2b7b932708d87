"""The parts of a reserve as torch modules: gradients, networks, and bodies of the user's own."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import microreserve as mr


def own_body():
    return torch.nn.Sequential(torch.nn.LazyLinear(4), torch.nn.Tanh())


@pytest.fixture(scope="module")
def whole(new_model, portfolio, known):
    """A network in every part; that of the delay is the user's own."""
    kept = {"epochs": 3, "fallback": False}
    model = new_model(
        network=mr.Network(body=own_body(), **kept),
        severity_network=mr.Network(**kept),
        frequency_network=mr.Network(**kept),
        limit=20_000,
    )
    return model.fit(known, portfolio.valuation, portfolio.policies)


@pytest.mark.parametrize("intensity", ["fitted", "uniform"])
def test_expected_is_totals_with_the_gradients_of_finite_differences(whole, known, intensity):
    try:
        forecast = whole.set_params(intensity=intensity).forecast(known, horizon=200, paths=1000)
    finally:
        whole.set_params(intensity="fitted")
    expected, totals = forecast.expected(), forecast.totals()
    assert {key: x.item() for key, x in expected.items()} == pytest.approx(
        {key: totals[key] for key in expected}, rel=1e-12
    )
    torch.manual_seed(0)
    for name, part in whole.parts_.items():
        if (name, intensity) == ("frequency", "uniform"):
            continue
        weights = list(part.parameters())
        slopes = torch.autograd.grad(expected["ibnr_amount"], weights, retain_graph=True)
        direction, moved = [1e-5 * torch.randn_like(x) for x in weights], []
        with torch.no_grad():
            for sign in (1, -2, 1):
                for weight, step in zip(weights, direction, strict=True):
                    weight += sign * step
                moved.append(forecast.expected()["ibnr_amount"].item())
        along = sum((x * step).sum() for x, step in zip(slopes, direction, strict=True)).item()
        assert along and (moved[0] - moved[1]) / 2 == pytest.approx(along, rel=1e-4)


def test_a_body_of_one_s_own_is_saved_and_loaded(whole, portfolio, known, tmp_path):
    assert {name: x.body_name for name, x in whole.parts_.items()} == dict.fromkeys(
        ["delay", "severity", "frequency"], "network"
    )
    whole.save(path := tmp_path / "model.ckpt")
    with pytest.raises(mr.InputError, match="delay"):
        mr.load(path)
    again = mr.load(path, bodies={"delay": own_body()})
    first, second = (
        x.forecast(known, policies=portfolio.policies).expected() for x in (whole, again)
    )
    assert first["ibnr_amount"].item() == pytest.approx(second["ibnr_amount"].item(), rel=1e-12)


def test_equation_19_uses_each_claim_s_own_law(model, known):
    """By hand: every day of the claim's year, under the law of its features and date."""
    from microreserve.reserving.unreported.delay import FittedPeriod

    uniform = mr.ReserveModel._from_state(model._state()).set_params(intensity="uniform")
    forecast = uniform.forecast(known, paths=1000)
    snapshot = forecast.snapshot
    frame = FittedPeriod(snapshot.first, snapshot.span).timed(snapshot)
    frame = frame[snapshot.accident >= snapshot.span - 365][::5]
    with torch.no_grad():
        waiting = (
            model.parts_["delay"](frame).log_sf(torch.arange(365.0)[:, None] + 0.5).exp().mean(0)
        )
    unreported = forecast.unreported
    stands_for = (
        unreported.mix.share
        * unreported.mix.total(unreported.pending["count"]).sum(1).numpy()[unreported.mix.member]
    )
    assert stands_for[frame.index] == pytest.approx((waiting / (1 - waiting)).numpy(), rel=0.02)


def test_slower_reports_mean_more_accidents_behind_the_same_claims(steady):
    claims = steady(rate=10, mean_delay=60)
    model = mr.ReserveModel(family="exponential", network=None).fit(claims, "2023-12-31")
    now = model.forecast(claims).unreported
    slow = now.slowed(1.1)
    happened, pending = (
        [x[name]["count"].sum().item() for x in map(vars, (now, slow))]
        for name in ("cells", "pending")
    )
    assert happened[1] - pending[1] == pytest.approx(happened[0] - pending[0])
    by_hand = quad(lambda age: np.expm1(-age / 60) / -np.expm1(age / 66), 0, 1095)[0] / 60
    assert pending[1] / pending[0] == pytest.approx(by_hand, rel=0.01)
