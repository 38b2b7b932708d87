"""The everyday methods, against chainladder-python and published figures."""

import numpy as np
import pandas as pd
import pytest

import microreserve as mr
from microreserve.triangles import assumptions
from microreserve.triangles.replay import everyday_methods, replay, side_by_side

pytestmark = pytest.mark.filterwarnings("ignore")
PREMIUM = np.linspace(20_000, 29_000, 10)


@pytest.fixture(scope="module")
def cl():
    return pytest.importorskip("chainladder")


@pytest.fixture(scope="module")
def theirs(cl):
    return cl.load_sample("raa")


@pytest.fixture(scope="module")
def raa(theirs):
    return mr.Triangle.from_chainladder(theirs, PREMIUM)


def ultimates(fit):
    return pytest.approx(fit.ultimate_.values.ravel().tolist())


@pytest.mark.parametrize(
    ("ours", "development", "curve"),
    [
        ({"last": 3}, {"n_periods": 3}, None),
        ({"exclude": [(1982, 1), ("1984", 24)]}, {"drop": [("1982", 12), ("1984", 24)]}, None),
        ({"tail": "exponential"}, {}, "exponential"),
        ({"tail": "inverse-power", "last": 5}, {"n_periods": 5}, "inverse_power"),
    ],
)
def test_each_method_equals_chainladder_python(cl, theirs, raa, tmp_path, ours, development, curve):
    fitted = cl.Development(**development).fit_transform(theirs)
    fitted = cl.TailCurve(curve).fit_transform(fitted) if curve else fitted
    premium = theirs.latest_diagonal.copy()
    premium.values = PREMIUM.reshape(1, 1, -1, 1)
    pairs = [
        (mr.ChainLadder(**ours), cl.Chainladder().fit(fitted)),
        (mr.CapeCod(**ours), cl.CapeCod().fit(fitted, sample_weight=premium)),
        (
            mr.BornhuetterFerguson(0.8, **ours),
            cl.BornhuetterFerguson(0.8).fit(fitted, sample_weight=premium),
        ),
    ]
    for method, peer in pairs:
        method.fit(raa).save(tmp_path / "model.ckpt")
        assert mr.load(tmp_path / "model.ckpt").predict()["ultimate"].tolist() == ultimates(peer)


def test_macks_error_from_the_last_diagonals(cl, theirs, raa):
    fitted = cl.Development(n_periods=4, sigma_interpolation="mack").fit_transform(theirs)
    peer = cl.MackChainladder().fit(fitted).total_mack_std_err_.iloc[0, 0]
    assert mr.Mack(last=4).fit(raa).total()["reserve_se"] == pytest.approx(peer)


def test_missing_diagonals_stay_missing_from_chainladder(cl, theirs):
    recent = theirs[theirs.valuation >= "1986"]
    reserve = mr.ChainLadder().fit(mr.Triangle.from_chainladder(recent)).total()["reserve"]
    assert round(reserve) == 59_221 == round(cl.Chainladder().fit(recent).ibnr_.sum())


def test_zeros_and_increments_return_from_chainladder(cl):
    ours = mr.Triangle([[5, 5, 9], [0, 7, None], [0, None, None]], [2022, 2023, 2024])
    for theirs in (ours.to_chainladder(), ours.to_chainladder().cum_to_incr()):
        np.testing.assert_array_equal(
            mr.Triangle.from_chainladder(theirs).cumulative, ours.cumulative
        )


@pytest.mark.parametrize(("year", "error", "digits"), [(2014, 1_842.9, 1), (2008, 81_080, -1)])
def test_merz_and_wuthrichs_one_year_error(shared_file, year, error, digits):
    model = mr.Mack().fit(mr.read_triangle(shared_file(f"data/triangle_merz_wuthrich_{year}.csv")))
    errors = model.one_year()
    assert round(errors["total"], digits) == error
    assert errors.iloc[1] == pytest.approx(model.predict()["reserve_se"][1])  # it has one year left


def test_a_year_of_quarters_that_ends_the_run_off_has_all_its_error(triangle):
    model = mr.Mack().fit(mr.Triangle(triangle.cumulative[:, :5], ages=[3, 6, 9, 12, 15]))
    assert model.one_year()["total"] == pytest.approx(model.total()["reserve_se"])


@pytest.mark.parametrize(
    ("name", "paid", "incurred", "unit"),
    [("quarg_mack", 31_463, 33_071, 1), ("berquist_sherman_medmal", 4_379, 8_410, 1e5)],
)
def test_paid_and_incurred_ultimates(shared_file, name, paid, incurred, unit):
    triangle = mr.read_triangle(shared_file(f"data/triangle_{name}.csv"), incurred="incurred")
    total = mr.Mack().fit(triangle).total()
    assert round(total["ultimate"] / unit) == paid
    assert round((total["latest"] + total["reserve_incurred"]) / unit) == incurred


def test_macks_two_tests_on_his_own_triangle(raa):
    ratios = raa.cumulative[:, 1:] / raa.cumulative[:, :-1]
    found = assumptions.calendar_effect(ratios, raa.calendar[:, 1:])
    assert found == pytest.approx((14, 12.875, 3.9785), abs=1e-4)
    assert assumptions.correlation(ratios) == pytest.approx((0.070, 0, 1 / 28), abs=1e-3)
    assert not mr.Mack().fit(raa).warnings_


def test_the_tests_warn_of_diagonals_and_of_origins_that_move_together():
    rng, diagonal = np.random.default_rng(0), np.add.outer(range(10), range(10))
    effects = {"calendar effects": (diagonal % 2), "correlated": np.arange(10)[:, None] % 3}
    for words, effect in effects.items():
        ratios = 1 + (1 + effect + 0.1 * rng.random((10, 10))) / 2.0 ** np.arange(10)
        cells = np.where(diagonal < 10, 100 * ratios.cumprod(axis=1), np.nan)
        assert words in " ".join(mr.ChainLadder().fit(mr.Triangle(cells)).warnings_)


def test_a_triangle_that_still_develops_asks_for_a_tail():
    triangle = mr.Triangle([[100, 150], [120, None]])
    assert "by 50.0% in its last year" in mr.ChainLadder().fit(triangle).warnings_[0]
    assert not mr.ChainLadder(1.2).fit(triangle).warnings_


@pytest.mark.parametrize(
    ("method", "exposure", "message"),
    [
        (mr.CapeCod(), None, "`exposure`"),
        (mr.BornhuetterFerguson(), [1, 1, 1], "`loss_ratio`"),
        (mr.BornhuetterFerguson({1: 0.5, 2: 0.5}), [1, 1, 1], "Origin 3 needs a loss ratio"),
        (mr.ChainLadder("exponential"), None, "fall with age"),
        (mr.ChainLadder("linear"), None, "inverse-power"),
        (mr.ChainLadder(exclude=[(3, 1)]), None, "no link ratio"),
        (mr.ChainLadder(exclude=[(1, 2)]), None, "No link ratio is left"),
        (mr.ChainLadder(last=0), None, "`last`"),
    ],
)
def test_a_method_names_what_it_lacks(method, exposure, message):
    triangle = mr.Triangle([[10, 20, 50], [10, 20, None], [10, None, None]], exposure=exposure)
    with pytest.raises(mr.InputError, match=message):
        method.fit(triangle)


def test_edited_factors_go_by_age():
    older = mr.Triangle([[200, 250], [200, None]], ages=[24, 36])
    table = pd.DataFrame({"age": [12, 24, 36, 48], "factor": [2, 1.25, 1.04, 1]})
    assert mr.ChainLadder(factors=table).fit(older).total()["reserve"] == pytest.approx(70)
    with pytest.raises(mr.InputError, match="needs them from 24"):
        mr.ChainLadder(factors=table.assign(age=[6, 18, 30, 42])).fit(older)
    with pytest.raises(mr.InputError, match="no factor from 12 months"):
        mr.ChainLadder().fit(older).predict(mr.Triangle([[1, 2], [1, None]], ages=[12, 24]))


@pytest.mark.parametrize("part", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("delay", [0.2, 1.0])
def test_a_part_diagonal_of_a_steady_book(part, delay):
    def paid(age):  # accidents even over a year, each paid after an exponential delay
        time = np.maximum([age, age - 1], 0)
        return -np.diff(1000 * (time - delay * (1 - np.exp(-time / delay))), axis=0)[0]

    now = (11 - np.arange(12) + part)[:, None]
    cells = np.where(np.arange(12) < now, paid(np.minimum(np.arange(1.0, 13), now)), np.nan)
    triangle = mr.Triangle(cells, exposure=[2000] * 11 + [2000 * part], last_period=part)
    for method in (mr.Mack(), mr.CapeCod(), mr.BornhuetterFerguson(0.5)):
        assert method.fit(triangle).total()["reserve"] == pytest.approx(1000 * delay, rel=0.002)


def test_an_origin_that_has_only_begun_is_warned_of():
    cells = [[10, 60, 100, 100], [10, 60, 100, 100], [10, 60, 72, None], [10, 22, None, None]]
    model = mr.ChainLadder().fit(mr.Triangle([*cells, [0.3, *[None] * 3]], last_period=0.25))
    assert "Origin 5 has only begun" in model.warnings_[-1]


def test_a_correlation_between_lines(triangle):
    lines = {("a",): triangle, ("b",): mr.Triangle(2 * triangle.cumulative)}
    one = mr.Mack().fit(triangle)
    both = mr.TriangleSet(mr.Mack(), "line", correlation=0.5).fit(lines)
    assert both.total()["reserve_se"] == pytest.approx(7**0.5 * one.total()["reserve_se"])
    assert both.one_year()["total"] == pytest.approx(7**0.5 * one.one_year()["total"])
    with pytest.raises(mr.InputError, match="between -1 and 1"):
        both.set_params(correlation=50).fit(lines)


def test_the_replay_forecasts_each_diagonal_from_those_before_it():
    cells = [
        [100, 200, 220, 220],
        [100, 300, 330, None],
        [100, 200, None, None],
        [100, *[None] * 3],
    ]
    model = mr.ChainLadder().fit(mr.Triangle(cells, exposure=[300] * 4))
    models = everyday_methods(model, loss_ratio=1.0)
    last = replay(models).query("back == 0").set_index("method")
    # The factors were 2.5 and 1.1, so Chain Ladder expected 30 and 150, where 30 and 100 came.
    assert last.loc["Chain Ladder"].tolist() == pytest.approx([0, 180, 130, 50])
    assert last.loc["Bornhuetter-Ferguson", "expected"] == pytest.approx(300 * (1 - 1 / 2.75))
    assert side_by_side(models)["Chain Ladder"].sum() == pytest.approx(model.total()["reserve"])
