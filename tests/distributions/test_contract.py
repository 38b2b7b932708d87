"""What every distribution must do. A new one fails here until it has a line in LAWS."""

import inspect
import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from microreserve import distributions as d
from microreserve.distributions import Observations, log_likelihood

INF = math.inf


def pair(x):
    return torch.stack([x, 1 - x], -1)


def mixture(scale, weight):
    gammas = d.Gamma(torch.stack([scale, 4 * scale], -1), scale[..., None])
    probs = torch.cat([weight[..., None] / 2, weight[..., None] / 2, 1 - weight[..., None]], -1)
    return d.Mixture([d.Dirac(scale.new_zeros(())), gammas], probs=probs)


def blended(scale, weight):
    tail = d.GeneralizedPareto(5.0, scale, 0.1)
    return d.Blended(d.Gamma(2.0, scale), tail, 5.0, 1.0, probs=pair(weight))


def bdegp(scale, weight):
    shapes = torch.arange(1, 4, 2, dtype=scale.dtype, device=scale.device)
    return d.BDEGP(*[pair(weight)] * 3, shapes, scale, 2 * scale, 0.1, 9.0, 2.0)


# How to build each law, and its first parameter's and any others' ordinary values.
LAWS = {
    "BDEGP": (bdegp, 1.5, 0.4),
    "Binomial": (lambda logits: d.Binomial(9.0, logits), -0.4),
    "Blended": (blended, 1.5, 0.8),
    "Dirac": (lambda x: d.Dirac(2 + 0 * x.detach()), 1.0),
    "Erlang": (lambda scale: d.Erlang(3.0, scale), 0.7),
    "ExponentialGIG": (d.ExponentialGIG, 1.3, 0.8, 0.4),
    "ExponentialInverseGamma": (d.ExponentialInverseGamma, 2.0, 6.5),
    "ExponentialInverseGaussian": (d.ExponentialInverseGaussian, 2.0, 0.9),
    "ExponentialLogNormal": (d.ExponentialLogNormal, 2.0, 0.7),
    "GB2": (d.GB2, 2.5, 3.0, 0.7, 2.5),
    "GB2 with a < 0": (d.GB2, -2.5, 3.0, 2.5, 0.7),
    "Gamma": (d.Gamma, 0.6, 3.0),
    "GeneralizedGamma": (d.GeneralizedGamma, 2.2, -0.3, 0.7),
    "GeneralizedPareto": (lambda *rest: d.GeneralizedPareto(0.0, *rest), 2.0, 0.15),
    "InverseGaussian": (d.InverseGaussian, 2.0, 0.6),
    "LogGeneralizedT": (d.LogGeneralizedT, 0.4, 0.5, 2.4, 6.0),
    "LogNormal": (d.LogNormal, 0.5, 0.7),
    "Mixture": (mixture, 1.2, 0.4),
    "Normal": (d.Normal, 2.2, 1.5),
    "Poisson": (d.Poisson, 3.3),
    "Scaled": (lambda scale: d.Scaled(d.Gamma(2.0, scale), 3.0), 0.5),
    "Shifted": (lambda scale: d.Shifted(d.Gamma(2.0, scale), -0.5), 1.5),
    "TransformedGamma": (d.TransformedGamma, 2.5, 0.5, 0.3),
    "Truncated": (lambda scale: d.Truncated(d.Gamma(2.0, scale), 0.5, 8.0), 1.5),
}


def parameters(name, batch=False, dtype=torch.float64, device="cpu"):
    first, *rest = LAWS[name][1:]
    values = [[first, 1.1 * first] if batch else first, *rest]
    return [torch.tensor(x, dtype=dtype, device=device, requires_grad=True) for x in values]


def build(name, **settings):
    return LAWS[name][0](*(each.detach() for each in parameters(name, **settings)))


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(params=LAWS)
def name(request):
    return request.param


def test_every_public_law_is_here():
    public = {each: getattr(d, each) for each in d.__all__}
    laws = {
        key for key, kind in public.items() if inspect.isclass(kind) and issubclass(kind, d.Law)
    }
    assert laws - {"Law", "PositiveLaw"} <= set(LAWS)


def test_tails_are_complementary_and_monotone(name):
    law = build(name)
    x = doubles([-INF, -1e3, -1, 0, *np.geomspace(1e-12, 1e6, 80), INF])
    below, above = law.log_cdf(x), law.log_sf(x)
    assert_close(below.exp() + above.exp(), torch.ones_like(x), rtol=0, atol=1e-12)
    assert (below[1:] >= below[:-1]).all() and (above[1:] <= above[:-1]).all()
    assert [below[0], below[-1], above[0], above[-1]] == [-INF, 0, 0, -INF]
    assert law.log_prob(x[[0, -1]]).tolist() == [-INF, -INF]
    assert_close(law.cdf(x), below.exp())


def test_density_is_the_slope_of_the_cdf_and_atoms_are_its_jumps(name):
    law = build(name)
    x = doubles([0.31, 0.9, 1.7, 2.4, 4.6, 5.3, 7.7, 9.5])
    slope = (law.cdf(x + 1e-5) - law.cdf(x - 1e-5)) / 2e-5
    assert_close(law.log_prob(x).exp(), slope, rtol=1e-6, atol=1e-9)
    whole = doubles([0.0, 1.0, 2.0, 3.0])
    atoms = law.log_atom(whole).exp()
    assert_close(atoms, law.cdf(whole) - law.cdf(whole - 1e-12), rtol=1e-9, atol=1e-10)
    assert_close(law.log_prob(whole).exp()[atoms > 0], atoms[atoms > 0])
    assert_close(law.log_between(whole, 4.0).exp(), law.cdf(4.0) - law.cdf(whole) + atoms)


def test_quantiles_invert_the_cdf(name):
    law, levels = build(name), doubles([1e-9, 0.03, 0.5, 0.9, 1 - 1e-9])
    x = law.icdf(levels)
    assert (law.cdf(x) >= levels * (1 - 1e-9)).all()
    assert (law.cdf(x) - law.log_atom(x).exp() <= levels * (1 + 1e-6)).all()


def test_samples_follow_the_law(name):
    torch.manual_seed(0)
    law, size = build(name, batch=True), 400 if name == "ExponentialGIG" else 2000
    draws = law.sample((size,))
    assert draws.shape == (size, 2) and draws.dtype == torch.float64
    x = doubles([0.0, 0.3, 1.0, 2.0, 3.5, 6.0, 12.0])[:, None]
    share = (draws[:, None] <= x).double().mean(0)
    # By the Dvoretzky-Kiefer-Wolfowitz bound, a right sampler fails once in 10,000.
    assert_close(share, law.cdf(x), rtol=0, atol=math.sqrt(math.log(2e4) / (2 * size)))


def test_moments_are_integrals_of_the_tails(name):
    law = build(name)
    edges = np.concatenate(
        [np.arange(-20, 0), [0], np.geomspace(1e-9, 0.1, 9), np.arange(0.5, 40, 0.5)]
    )
    edges = doubles(np.concatenate([edges, np.geomspace(40, 1e6, 30)]))
    nodes, weights = map(doubles, np.polynomial.legendre.leggauss(12))
    half = edges.diff()[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    area = half * weights * (law.log_sf(x).exp() - (x < 0).double())
    assert_close(law.limited_mean(3.0), area[x < 3].sum(), rtol=1e-6, atol=0)
    assert_close(law.limited_moment(3.0, 2), (2 * x * area)[x < 3].sum(), rtol=1e-6, atol=0)
    if law.tail_index <= 1:
        assert law.mean == law.variance == INF
    else:
        assert_close(law.mean, area.sum(), rtol=1e-6, atol=0)
        assert_close(law.variance, (2 * x * area).sum() - area.sum() ** 2, rtol=1e-6, atol=1e-9)


def test_first_and_second_derivatives_of_the_loss(name):
    if name == "Dirac":
        pytest.skip("an atom's place has no gradient")
    seen = Observations.of(
        [1.0, 0.6, 4.0, 2.0],
        [1.0, 2.5, INF, 2.0],
        window_lower=[-INF, 0.55, 1.0, 0.0],
        window_upper=[INF, 7.0, INF, 6.0],
    )

    def total(*values):
        return log_likelihood(LAWS[name][0](*values), seen).sum()

    assert gradcheck(total, parameters(name))
    assert gradgradcheck(total, parameters(name), fast_mode=True)


def test_gradients_are_finite_at_the_ends_and_in_deep_tails(name):
    values = parameters(name)
    x = doubles([-INF, -1, 0, 1e-30, 1e-9, 1, 2, 1e4, 1e12, INF]).requires_grad_()
    law = LAWS[name][0](*values)
    results = torch.stack([law.log_prob(x), *law.log_tails(x)])
    assert not results.isnan().any()
    total = results[results.isfinite()].sum() + 0 * x[5]
    for gradient in torch.autograd.grad(total, [x, *values], materialize_grads=True):
        assert gradient.isfinite().all()


def test_a_large_batch_with_many_ends_agrees_with_its_rows(name):
    values, x = parameters(name, batch=True), doubles([[-INF], [0.0], [1.5], [INF]])
    law = LAWS[name][0](*values)
    assert_close([tail[-4:] for tail in law.log_tails(x.repeat(100, 1))], law.log_tails(x))


def test_a_missing_value_stays_missing(name):
    law = build(name)
    assert law.log_prob(math.nan).isnan() and law.log_cdf(math.nan).isnan()


def test_batches_broadcast_and_keep_their_dtype(name):
    batch, single = build(name, batch=True, dtype=torch.float32), build(name)
    x = torch.tensor([[1.0], [2.0], [3.0]])
    assert batch.batch_shape == (2,) and single.batch_shape == ()
    for method in ("log_prob", "log_cdf", "log_sf"):
        table = getattr(batch, method)(x)
        assert table.shape == (3, 2) and table.dtype == torch.float32
        assert_close(table[:, 0].double(), getattr(single, method)(x[:, 0]), rtol=1e-4, atol=1e-5)
    for moment in (batch.mean, batch.variance, batch.tail_index):
        assert moment.shape == (2,) and moment.dtype == torch.float32


def test_expand_follows_torch_s_protocol(name):
    law = build(name, batch=True)
    wide, x = law.expand((3, 2)), doubles(2.0)
    assert type(wide) is type(law) and wide.batch_shape == (3, 2) and law.batch_shape == (2,)
    assert_close(wide.log_sf(x), law.log_sf(x).expand(3, 2))
    assert_close(
        torch.distributions.Independent(wide, 1).log_prob(x), law.log_prob(x).sum().expand(3)
    )


def test_no_tensor_strays_to_the_default_device(name):
    values, x = parameters(name), doubles([1.0, 2.0])
    with torch.device("meta"):
        law = LAWS[name][0](*values)
        results = [law.log_prob(x), law.log_between(x, 5.0), law.mean, law.variance, law.sample()]
    assert all(each.is_cpu for each in results)


def test_a_training_step_never_reads_a_value_on_the_host(name, monkeypatch):
    # Meta tensors have no values, so any branch on one would fail.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    values = parameters(name, batch=True, device="meta")
    x = torch.empty(3, 1, dtype=torch.float64, device="meta")
    law = LAWS[name][0](*values)
    result = law.log_prob(x) - law.log_between(x, x + 1)
    assert result.is_meta and result.shape == (3, 2)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_the_transforms_of_torch_func(name):
    """Forward mode, reverse mode and `vmap` agree with plain autograd and a plain loop."""
    x = doubles([0.0, 1.0, 2.0, 4.0, 7.0]) + 0.6 * (not build(name).has_atoms)
    theta = doubles(LAWS[name][1:])

    def figures(theta, x):
        law = LAWS[name][0](*theta.unbind())
        seen = Observations.of(x, x + 1, window_lower=-1.0, window_upper=9.0)
        found = law.log_prob(x), *law.log_tails(x), log_likelihood(law, seen)
        return torch.stack(found).nan_to_num(math.nan, neginf=0)

    def total(theta):
        return figures(theta, x).sum()

    leaf = theta.clone().requires_grad_()
    plain = total(leaf) + 0 * leaf.sum()
    (slope,) = torch.autograd.grad(plain, leaf)
    assert_close(torch.func.grad(total)(theta), slope)
    assert_close(torch.func.jacfwd(total)(theta), slope)
    both = torch.func.vmap(total)(torch.stack([theta, 1.1 * theta]))
    assert_close(both, torch.stack([plain, total(1.1 * theta)]))
    by_row = torch.func.vmap(torch.func.grad(lambda *at: figures(*at).sum()), (None, 0))(theta, x)
    assert_close(by_row.sum(0), slope)


def test_a_quantile_found_by_search_has_its_gradient():
    def quantile(scale):
        return d.Gamma(2.5, scale).icdf(0.7)

    scale = doubles(3.0)
    for transform in (torch.func.grad, torch.func.jacfwd):
        assert_close(transform(quantile)(scale), quantile(scale) / scale)
