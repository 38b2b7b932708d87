import numpy as np
import pandas as pd
import pytest

from microreserve.errors import InputError
from microreserve.reserving.rates import Discount, checked_rate


def from_file(tmp_path, text):
    (tmp_path / "curve.csv").write_text(text)
    return Discount.of(tmp_path / "curve.csv")


@pytest.mark.parametrize(
    ("given", "rate"), [(0.04, 0.04), ("4%", 0.04), ("-0.005", -0.005), ("60 %", 0.6), (0, 0)]
)
def test_a_rate_discounts_as_compound_interest(given, rate):
    years = np.array([0, 0.3, 1, 12.5])
    np.testing.assert_allclose(Discount.of(given).factors(years), (1 + rate) ** -years)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (4, "inflation=4 would be 400% a year. For 4%, pass inflation=0.04"),
        (0.5, 'inflation=0.005; if you do mean that, inflation="50%"'),
        (-2, r"pass inflation=-0.02\.$"),
        ("four", "a yearly rate"),
        ("-100%", "a yearly rate"),
        (np.nan, "a yearly rate"),
        (True, "a yearly rate"),
    ],
)
def test_a_doubtful_rate_gets_a_message(given, message):
    with pytest.raises(InputError, match=message):
        checked_rate(given, "inflation")


@pytest.mark.parametrize(
    "text",
    [
        "years,rate\n3,0.04\n1,0.02\n0,0\n",
        "Spot rate;Maturity\n2,0 %;1\n4,0 %;3\n",
        "Term (months),Spot (%)\n12,2\n36,4\n",
    ],
)
def test_spot_rates_from_a_file(tmp_path, text):
    curve = from_file(tmp_path, text)
    assert curve == Discount.of(pd.Series({1: 0.02, 3: 0.04}))
    expected = [1.02**-0.5, 1 / 1.02, (1.02 * 1.04**3) ** -0.5, 1.04**-3, 1.04**-10]
    np.testing.assert_allclose(curve.factors(np.array([0.5, 1, 2, 3, 10])), expected)
    assert curve.shifted(0.01).factors(np.array(3.0)) == pytest.approx(1.05**-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("years,rate\n1,0.1\n2,3.5\n", "line 3 has a rate outside"),
        ("years,rate\n2025,0.03\n", "line 2 has no term"),
        ("years,rate\n1,0.03\n1,0.04\n", "line 3 repeats"),
        ("years,rate\n1,0.03\n2,\n", "line 3 has a blank"),
        ("1,0.03\n2,0.04\n", "a header and two columns"),
    ],
)
def test_a_doubtful_file_gets_a_message(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_file(tmp_path, text)
