"""Distributions against the reference table, mpmath and SciPy."""

import json
import math

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

from microreserve import distributions as d

METHODS = ["log_prob", "log_cdf", "log_sf"]
INF = math.inf


def from_survival(density, survival):
    return mp.log(density), mp.log1p(-survival), mp.log(survival)


def transformed_gamma(x, shape, scale, power):
    t = mp.expm1(power * mp.log1p(x)) / power / scale
    density = t ** (shape - 1) * mp.exp(-t) / mp.gamma(shape) / scale * (1 + x) ** (power - 1)
    below = mp.gammainc(shape, 0, t, regularized=True)
    return mp.log(density), mp.log(below), mp.log(mp.gammainc(shape, t, regularized=True))


def gb2(x, a, b, p, q):
    r = (x / b) ** a
    density = abs(a) * r**p / (x * mp.beta(p, q) * (1 + r) ** (p + q))
    tails = [mp.betainc(p, q, 0, r / (1 + r), True), mp.betainc(q, p, 0, 1 / (1 + r), True)]
    return mp.log(density), *map(mp.log, tails if a > 0 else tails[::-1])


def pareto(x, mean, phi):
    survival = (1 + x / ((phi - 1) * mean)) ** -phi
    return from_survival(phi * survival / (x + (phi - 1) * mean), survival)


def eig(x, mean, phi):
    s = mp.sqrt(phi**2 + 2 * x / mean)
    decay = mp.exp(-phi * (s - phi))
    return from_survival(phi * decay * (phi * s + 1) / (mean * s**3), phi / s * decay)


def eln(x, mean, phi):
    def expectation(function, power):
        w = mp.lambertw(x / mean * phi**2 * mp.exp((0.5 - power) * phi**2))
        peak, width = w / phi + power * phi, 1 / mp.sqrt(1 + w)
        step = min(width, 1 / phi) / 4
        nodes = mp.arange(peak - 10 * width - phi, peak + 10 * mp.sqrt(width) + phi, step)
        return step * sum(mp.npdf(e) * function(mean * mp.exp(phi * (e - phi / 2))) for e in nodes)

    density = expectation(lambda z: mp.exp(-x / z) / z, -1)
    if x < mean:
        return from_survival(density, 1 - expectation(lambda z: -mp.expm1(-x / z), 0))
    return from_survival(density, expectation(lambda z: mp.exp(-x / z), 0))


def egig(x, mu, phi, nu):
    r = mp.sqrt(mu**2 + 2 * x)
    factor = (r / mu) ** nu / mp.besselk(nu, mu * phi)
    density = factor * phi / r * mp.besselk(nu - 1, phi * r)
    return from_survival(density, factor * mp.besselk(nu, phi * r))


def inverse_gaussian(x, mean, phi):
    a, b = ((x / mean + sign) / (phi * mp.sqrt(x)) for sign in (-1, 1))
    extra = mp.exp(2 / (phi**2 * mean)) * mp.ncdf(-b)
    tails = mp.ncdf(a) + extra, mp.ncdf(-a) - extra
    return mp.log(mp.npdf(a) / (phi * x**1.5)), *map(mp.log, tails)


# The formula, the ranges of the parameters (a third entry lets the sign vary), and of x.
EXACT = {
    "TransformedGamma": (transformed_gamma, [(0.05, 300), (1e-2, 100), (1e-10, 3)], (1e-9, 1e4)),
    "GB2": (gb2, [(0.05, 20, "+-"), (0.01, 1e5), (0.05, 200), (0.05, 200)], (1e-2, 1e5)),
    "ExponentialInverseGamma": (pareto, [(0.01, 1e5), (1.001, 1e7)], (1e-14, 1e12)),
    "ExponentialInverseGaussian": (eig, [(0.01, 1e5), (1e-3, 1e4)], (1e-14, 1e12)),
    "ExponentialLogNormal": (eln, [(0.01, 1e5), (0.05, 4)], (1e-14, 1e10)),
    "ExponentialGIG": (egig, [(0.1, 200), (1e-6, 200), (0.05, 40, "+-")], (1e-14, 1e10)),
    "InverseGaussian": (inverse_gaussian, [(0.01, 1e4), (1e-2, 30)], (1e-6, 1e12)),
}


def check(name, columns, x, expected, atol):
    leaves = {key: torch.tensor(np.array(v), requires_grad=True) for key, v in columns.items()}
    x = torch.tensor(np.array(x), requires_grad=True)
    for method, values in zip(METHODS, expected, strict=True):
        ours = getattr(getattr(d, name)(**leaves), method)(x)
        np.testing.assert_allclose(ours.detach(), values, rtol=1e-8, atol=atol, err_msg=method)
        for gradient in torch.autograd.grad(ours.sum(), [x, *leaves.values()]):
            assert gradient.isfinite().all()


def test_reference_table(shared_file):
    table = pd.read_csv(shared_file("reference/distributions.csv"))
    assert table.family.nunique() == 7
    for name, rows in table.groupby("family"):
        columns = pd.DataFrame(map(json.loads, rows.params), dtype=float)
        check(name, columns, rows.x, [rows[method] for method in METHODS], atol=1e-300)


@pytest.mark.parametrize("name", EXACT)
def test_fresh_points_against_mpmath(name):
    formula, ranges, x_range = EXACT[name]
    rng, size = np.random.default_rng(0), 12

    def draw(low, high, signed=False):
        sign = rng.choice([-1, 1], size) if signed else 1
        return sign * np.exp(rng.uniform(math.log(low), math.log(high), size))

    columns = {k: draw(*r) for k, r in zip(getattr(d, name).arg_constraints, ranges, strict=True)}
    x = draw(*x_range)
    with mp.workdps(60):
        rows = [formula(*map(mp.mpf, point)) for point in zip(x, *columns.values(), strict=True)]
    check(name, columns, x, np.array(rows, dtype=float).T, atol=1e-25)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (d.Gamma(0.4, 3.0), stats.gamma(0.4, scale=3)),
        (d.Gamma(1.0, 3.0), stats.expon(scale=3)),
        (d.Erlang(4, 0.5), stats.erlang(4, scale=0.5)),
        (d.GeneralizedGamma(2.0, math.log(3), 0.7), stats.gengamma(2, 0.7, scale=3)),
        (d.GB2(3.0, 2.0, 1.0, 1.5), stats.burr12(3, 1.5, scale=2)),
        (d.GB2(-3.0, 2.0, 1.0, 1.5), stats.burr(3, 1.5, scale=2)),
        (d.GeneralizedPareto(0.0, 2.0, 0.3), stats.genpareto(0.3, scale=2)),
        (d.ExponentialInverseGamma(2.0, 3.5), stats.lomax(3.5, scale=5)),
        (d.InverseGaussian(2.0, 0.5), stats.invgauss(0.5, scale=4)),
        (d.LogNormal(0.3, 1.2), stats.lognorm(1.2, scale=math.exp(0.3))),
        (d.Normal(1.0, 4.0), stats.norm(1, 4)),
        (d.Poisson(3.5), stats.poisson(3.5)),
        (d.Binomial(12, math.log(3)), stats.binom(12, 0.75)),
    ],
)
def test_against_scipy(law, peer):
    x = np.array([-1, 0.01, 1, 2, 2.5, 7, 12, 30])
    density = peer.logpmf if law.has_atoms else peer.logpdf
    for method, theirs in zip(METHODS, [density, peer.logcdf, peer.logsf], strict=True):
        np.testing.assert_allclose(getattr(law, method)(x), theirs(x), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose([law.mean, law.variance], peer.stats(), rtol=1e-10)


def test_generalized_t_is_students_at_p_two():
    law, z = d.LogGeneralizedT(0.0, math.sqrt(2), 2.0, 2.5), np.array([-30, -1, 0, 0.2, 8])
    np.testing.assert_allclose(law.log_prob(np.exp(z)), stats.t(5).logpdf(z) - z)
    np.testing.assert_allclose(law.log_sf(np.exp(z)), stats.t(5).logsf(z))
    centre = torch.ones((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(law.cdf(centre), centre)[0] == pytest.approx(stats.t(5).pdf(0))


def test_egig_holds_eig():
    mean, phi, x = 40.0, 0.7, np.geomspace(1e-9, 1e6, 9)
    general = d.ExponentialGIG(phi * math.sqrt(mean), phi / math.sqrt(mean), -0.5)
    assert_close(general.log_tails(x), d.ExponentialInverseGaussian(mean, phi).log_tails(x))


def test_density_at_zero_is_its_finite_limit():
    assert d.Gamma([0.5, 1.0, 2.0], 1.0).log_prob(0.0).exp().tolist() == [0, 1, 0]
    assert d.ExponentialLogNormal(1.0, 0.5).log_prob(0.0) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("shape", "scale", "power"), [(11.887, 1.04, 0.01), (0.06, 3.0, 0.2), (900.0, 0.01, 2.0)]
)
@pytest.mark.parametrize("order", [1, 2])
def test_transformed_gamma_moments(shape, scale, power, order):
    def integrand(t):
        return math.expm1(math.log1p(power * t) / power) ** order * gamma.pdf(t)

    gamma = stats.gamma(shape, scale=scale)
    exact = integrate.quad(integrand, 0, 700, points=[1, 8, 9, 10, 50, 200], epsabs=0)[0]
    assert d.TransformedGamma(shape, scale, power).moment(order) == pytest.approx(exact, rel=1e-7)


def test_transformed_gamma_at_power_zero():
    law = d.TransformedGamma(3.0, [0.4, 0.99, 1.0, 2.0], 0.0)
    np.testing.assert_allclose(law.mean, [0.6**-3 - 1, 0.01**-3 - 1, INF, INF], rtol=1e-9)
    assert law.variance.isinf().tolist() == [False, True, True, True]
    limited = integrate.quad(lambda y: stats.gamma(3, scale=2).sf(math.log1p(y)), 0, 50)[0]
    assert law.limited_mean(50.0)[3] == pytest.approx(limited, rel=1e-8)


def test_limited_means_have_gradients():
    def limited(shape, scale, power, limit):
        return d.TransformedGamma(shape, scale, power).limited_mean(limit)

    values = [2.5, 0.5, 0.3, [0.5, 9.0]]
    leaves = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert torch.autograd.gradcheck(limited, leaves, fast_mode=True)


def test_moments_that_do_not_exist_are_infinite():
    law = d.GB2([2.0, -2.0, 2.0], 1.0, [1.0, 0.4, 1.0], [0.75, 5.0, 0.5])
    assert law.tail_index.tolist() == [1.5, 0.8, 1.0]
    assert law.mean.isinf().tolist() == [False, True, True]
    assert (law.variance == INF).all()
    assert law.limited_mean(10.0)[2] == pytest.approx(math.asinh(10))
    assert d.ExponentialInverseGamma(1.0, [2.0, 3.0]).variance.tolist() == pytest.approx([INF, 3])


@pytest.mark.parametrize(
    "build",
    [
        lambda: d.Gamma(0.0, 1.0),
        lambda: d.GB2(0.0, 1.0, 1.0, 1.0),
        lambda: d.TransformedGamma(1.0, 1.0, -0.1),
        lambda: d.ExponentialInverseGamma(1.0, 1.0),
        lambda: d.ExponentialLogNormal(-1.0, 1.0),
    ],
)
def test_impossible_parameters_are_refused(build):
    with pytest.raises(ValueError, match="parameter"):
        build()
