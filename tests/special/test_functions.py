import math

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special as scipy_special
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from microreserve import special
from microreserve.special.beta import log_beta_tails
from microreserve.special.gamma import log_gamma_tails_from_log

INF = math.inf
POINTS = {
    "log_gammainc": ([0.05, 1.0, 2.0, 7.0, 300.0], [0.3, 2.0, 2.5, 30.0, 280.0]),
    "log_betainc": ([0.1, 1.0, 4.0, 200.0], [3.0, 1.0, 0.2, 90.0], [0.01, 0.5, 0.97, 0.7]),
    "log_bessel_k": ([0.0, -0.5, 3.0, -40.0], [0.01, 1.0, 50.0, 2.0]),
}
POINTS |= {"log_gammaincc": POINTS["log_gammainc"], "log_betaincc": POINTS["log_betainc"]}


def leaves(columns):
    return [torch.tensor(column, dtype=torch.float64, requires_grad=True) for column in columns]


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def exact_gamma(a, x):
    if x < a:
        lower = x**a * mpmath.exp(-x) / mpmath.gamma(a + 1) * mpmath.hyp1f1(1, a + 1, x)
        return mpmath.log(lower), mpmath.log1p(-lower)
    upper = mpmath.gammainc(a, x, regularized=True)
    return mpmath.log1p(-upper), mpmath.log(upper)


def exact_beta(a, b, x):
    if x > (a + 1) / (a + b + 2):
        return exact_beta(b, a, 1 - x)[::-1]
    series = mpmath.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)
    lower = x**a * (1 - x) ** b / a / mpmath.beta(a, b) * series
    return mpmath.log(lower), mpmath.log1p(-lower)


def check_against(exact, function, columns):
    """Values to 1e-9 and gradients to 1e-6, against central differences at 50 digits."""
    arguments = leaves(columns)
    values = function(*arguments)
    gradients = torch.autograd.grad(values.sum(), arguments)
    with mpmath.workdps(50):
        for row, point in enumerate(zip(*columns, strict=True)):
            point = [mpmath.mpf(each) for each in point]
            assert values[row].item() == pytest.approx(float(exact(*point)), rel=1e-9, abs=1e-280)
            for index, gradient in enumerate(gradients):
                step = point[index] * mpmath.mpf("1e-20")
                up, down = list(point), list(point)
                up[index] += step
                down[index] -= step
                slope = float((exact(*up) - exact(*down)) / (2 * step))
                assert gradient[row].item() == pytest.approx(slope, rel=1e-6, abs=1e-250)


@pytest.mark.parametrize("name", POINTS)
def test_reference_values_and_gradients(name, shared_file):
    table = pd.read_csv(shared_file("reference/special.csv"))
    table = table[table.function == name]
    names = ["a", "b", "x"] if "beta" in name else ["a", "x"]
    arguments = leaves(table[each].to_numpy() for each in names)
    values = getattr(special, name)(*arguments)
    np.testing.assert_allclose(values.detach(), table.value, rtol=1e-9)
    for each, gradient in zip(names, torch.autograd.grad(values.sum(), arguments), strict=True):
        np.testing.assert_allclose(gradient, table[f"d_{each}"], rtol=1e-6)


@pytest.mark.parametrize(("side", "name"), [(0, "log_gammainc"), (1, "log_gammaincc")])
def test_gamma_against_mpmath(side, name):
    rng = np.random.default_rng(side)
    a = log_uniform(rng, 0.01, 1e4, 30)
    near = np.abs(a + 2 * np.sqrt(a + 1) * rng.normal(size=30))
    x = np.where(rng.random(30) < 0.5, near, a * log_uniform(rng, 1e-8, 1e3, 30))
    check_against(lambda a, x: exact_gamma(a, x)[side], getattr(special, name), (a, x))


@pytest.mark.parametrize(("side", "name"), [(0, "log_betainc"), (1, "log_betaincc")])
def test_beta_against_mpmath(side, name):
    rng = np.random.default_rng(side)
    a, b = log_uniform(rng, 0.02, 5e3, (2, 30))
    spread = np.sqrt(1 / (a + 1) + 1 / (b + 1)) * log_uniform(rng, 0.1, 8, 30)
    x = scipy_special.expit(np.log((a + 1) / (b + 1)) + spread * rng.normal(size=30))
    check_against(lambda *point: exact_beta(*point)[side], getattr(special, name), (a, b, x))


def test_bessel_against_mpmath():
    rng = np.random.default_rng(0)
    order = log_uniform(rng, 0.01, 130, 20) * rng.choice([-1, 1], 20)
    columns = order, log_uniform(rng, 1e-10, 1e6, 20)
    check_against(lambda *point: mpmath.log(mpmath.besselk(*point)), special.log_bessel_k, columns)


def test_many_points_against_scipy():
    rng = np.random.default_rng(1)
    a, b, x = log_uniform(rng, 0.05, 50, (3, 5000))
    u = rng.random(5000)
    for ours, theirs, columns in [
        (special.log_gammainc, scipy_special.gammainc, (a, x)),
        (special.log_gammaincc, scipy_special.gammaincc, (a, x)),
        (special.log_betainc, scipy_special.betainc, (a, b, u)),
        (special.log_betaincc, scipy_special.betaincc, (a, b, u)),
        (special.log_bessel_k, scipy_special.kv, (a, x)),
    ]:
        values = ours(*map(torch.tensor, columns))
        np.testing.assert_allclose(values, np.log(theirs(*columns)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", POINTS)
def test_first_and_second_derivatives(name):
    assert gradcheck(getattr(special, name), leaves(POINTS[name]))
    assert gradgradcheck(getattr(special, name), leaves(POINTS[name]))


@pytest.mark.parametrize(
    ("name", "shapes", "x", "expected"),
    [
        ("log_gammainc", [0.3], [0.0, INF], [-INF, 0.0]),
        ("log_gammaincc", [4.0], [0.0, INF], [0.0, -INF]),
        ("log_betainc", [0.3, 500.0], [0.0, 1.0], [-INF, 0.0]),
        ("log_betaincc", [500.0, 0.3], [0.0, 1.0], [0.0, -INF]),
        ("log_bessel_k", [0.0], [0.0, INF], [INF, -INF]),
    ],
)
def test_ends_have_their_limits_and_finite_gradients(name, shapes, x, expected):
    arguments = leaves([*shapes, x])
    values = getattr(special, name)(*arguments)
    assert values.tolist() == expected
    assert all(each.isfinite().all() for each in torch.autograd.grad(values.sum(), arguments))


def test_arguments_outside_the_domain_give_nan():
    assert special.log_gammainc(torch.tensor([-0.5, 0.0, math.nan]), 0.1).isnan().all()
    assert special.log_gammaincc(1.0, torch.tensor([-1.0, math.nan])).isnan().all()
    assert special.log_betainc(1.0, 2.0, torch.tensor([-0.1, 1.1, math.nan])).isnan().all()
    assert special.log_bessel_k(1.0, torch.tensor([-1.0, math.nan])).isnan().all()


def test_tails_beyond_the_range_of_a_float():
    one, far = torch.tensor(1.0, dtype=torch.float64), torch.tensor(2000.0, dtype=torch.float64)
    assert_close(log_gamma_tails_from_log(one, -far)[0], -far)
    assert_close(log_beta_tails(one, one, -far)[0], -far)
    assert_close(log_beta_tails(one, one, far)[1], -far)


@pytest.mark.parametrize("name", POINTS)
def test_shape_dtype_and_device_follow_the_arguments(name):
    function = getattr(special, name)
    *shapes, x = (torch.tensor(column) for column in POINTS[name])
    table = function(*shapes, x[:, None])
    assert table.dtype == torch.float32
    assert_close(table.diagonal(), function(*shapes, x))
    assert function(*shapes, x[:0, None]).shape == (0, len(x))
    with torch.device("meta"):
        assert_close(function(*shapes, x[:, None]), table)
    # A meta tensor has no values, so any look at one from the host would fail.
    arguments = [each.to("meta").requires_grad_() for each in (*shapes, x)]
    function(*arguments).sum().backward()
    assert all(each.grad.is_meta for each in arguments)


@pytest.mark.parametrize(
    "shapes", [[1.0, 2.0, 7.0, 60.0, 150.0], 3.0, [0.1, 4.5, 149.5], [0.01, 4.5]]
)
def test_fixed_shapes_agree_with_free_ones(shapes):
    a, x = leaves([shapes, np.geomspace(1e-9, 1e6, 1500)[:, None]])

    def derivatives(function, a):
        values = function(a, x)
        (first,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        return values, first * x, torch.autograd.grad(first.sum(), x)[0] * x**2 / (1 + x) ** 2

    for function in (special.log_gammainc, special.log_gammaincc):
        fixed, free = derivatives(function, a.detach()), derivatives(function, a)
        assert_close(fixed[0], free[0], rtol=1e-10, atol=1e-300)
        assert_close(fixed[1:], free[1:], rtol=1e-8, atol=1e-9)
