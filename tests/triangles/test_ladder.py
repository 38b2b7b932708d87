import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import microreserve as mr

PUBLISHED = {"raa": (52_135, 26_909), "genins": (18_680_856, 2_447_095)}


@pytest.mark.parametrize("name", PUBLISHED)
def test_macks_published_figures(shared_file, name):
    total = mr.Mack().fit(mr.read_triangle(shared_file(f"data/{name}.csv"))).total()
    assert (round(total["reserve"]), round(total["reserve_se"])) == PUBLISHED[name]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PUBLISHED)
def test_each_origin_agrees_with_chainladder_python(name):
    chainladder = pytest.importorskip("chainladder")
    theirs = chainladder.load_sample(name)
    peer = chainladder.MackChainladder().fit(
        chainladder.Development(sigma_interpolation="mack").fit_transform(theirs)
    )
    triangle = mr.Triangle.from_chainladder(theirs)
    ours, summary = mr.Mack().fit(triangle).predict()[1:], peer.summary_.to_frame()[1:]
    assert ours["reserve"].tolist() == pytest.approx(summary["IBNR"].tolist())
    assert ours["reserve_se"].tolist() == pytest.approx(summary["Mack Std Err"].tolist())
    np.testing.assert_array_equal(triangle.to_chainladder().values, theirs.values)


@given(st.floats(1e-3, 1e6))
def test_the_currency_scales_every_figure(triangle, unit):
    scaled = mr.Mack(1.05).fit(mr.Triangle(triangle.cumulative * unit)).total()
    assert scaled.tolist() == pytest.approx((unit * mr.Mack(1.05).fit(triangle).total()).tolist())


def test_a_tail_and_edited_factors(tmp_path):
    triangle = mr.Triangle([[100, 150], [120, None]])
    model = mr.ChainLadder(tail=1.1).fit(triangle)
    assert model.predict()["ultimate"].tolist() == pytest.approx([165, 198])
    model.factors_.assign(factor=[2, 1.25]).to_csv(tmp_path / "factors.csv", index=False)
    edited = mr.ChainLadder(factors=tmp_path / "factors.csv").fit(triangle)
    assert edited.predict()["ultimate"].tolist() == pytest.approx([187.5, 300])


@pytest.mark.parametrize(
    ("cells", "reserves"),
    [
        ([[0, 50], [60, 90], [40, 60], [80, None]], [0, 0, 0, 80]),  # a zero, then payments
        ([[100, 90, 81], [200, 180, None], [50, None, None]], [0, -18, -9.5]),  # recoveries
        ([[10, 20], [30, 60], [20, 40], [5, None]], [0, 0, 0, 5]),  # more origins
        ([[10, 20, 20], [10, 20, None], [0, None, None]], [0, 0, 0]),  # a true zero
    ],
)
def test_ordinary_cases(cells, reserves):
    assert mr.Mack().fit(mr.Triangle(cells)).predict()["reserve"].tolist() == pytest.approx(
        reserves
    )


def test_a_tail_given_as_a_share_is_warned_of(triangle):
    assert "pass 1.05" in mr.Mack(tail=0.05).fit(triangle).warnings_[0]


def test_a_last_diagonal_of_half_a_year():
    # Every origin pays 100, 60 and 20, evenly within each year.
    cells = [[100, 160, 180], [100, 160, 170], [100, 130, None], [50, None, None]]
    table = mr.ChainLadder().fit(mr.Triangle(cells, last_period=0.5)).predict()
    assert table["ultimate"].tolist() == pytest.approx([180, 180, 180, 90])


def test_a_set_adds_up_as_independent(triangle):
    both = pd.concat([triangle.to_frame().assign(line=line) for line in "ab"])
    total = mr.TriangleSet(mr.Mack(), "line").fit(mr.read_triangle(both, by="line")).total()
    one = mr.Mack().fit(triangle).total()
    assert total["reserve"] == pytest.approx(2 * one["reserve"])
    assert total["reserve_se"] == pytest.approx(2**0.5 * one["reserve_se"])
