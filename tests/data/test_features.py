import pandas as pd
import pytest

from microreserve.data.features import Categorical, Encoder


@pytest.mark.parametrize(
    ("fitted", "retyped"),
    [
        (["01", "02", "10"], [1.0, 2.0, 10.0]),
        (["1", "2"], ["001", "002"]),
        (["True", "False"], ["TRUE", "FALSE"]),
        (["true", "false"], [True, False]),
        (["TRUE", "FALSE"], ["WAHR", "FALSCH"]),
        (["1.10", "1.20", "12E3"], ["1.1", "1,2", "1.20E+04"]),
        (["1-2", "10-14", "3-5", "15-19"], ["02-Jan", "Oct-14", "2026-03-05", "15-19"]),
    ],
)
def test_levels_that_a_spreadsheet_retyped_are_matched(fitted, retyped):
    levels = Categorical("x", fitted, False, [])
    assert levels.codes(pd.Series(retyped)).tolist() == list(range(1, len(fitted) + 1))
    assert levels.surprises(pd.Series(retyped)) == []


@pytest.mark.parametrize(
    ("fitted", "new"),
    [(["01", "001"], "1"), (["1-2"], "2-1"), (["A1"], "A01"), (["1"], "1,000"), (["1"], "-1"),
     (["2024-01-02"], "2023-01-02")],
)  # fmt: skip
def test_no_level_is_guessed(fitted, new):
    assert Categorical("x", fitted, False, []).codes(pd.Series([new])).tolist() == [0]


def test_every_new_level_is_named_with_its_rows_and_no_rare_one():
    encoder = Encoder.fit(pd.DataFrame({"x": [*"aaabbbc"]}), ["x"], min_count=2)
    (note,) = Encoder.from_state(encoder.state()).surprises(pd.DataFrame({"x": [*"aaaaacdde"]}))
    assert note.startswith("3 of 9 rows") and note.endswith('"d" in 2 rows, "e" in 1 row.')


def test_a_number_may_come_back_with_a_leading_zero():
    encoder = Encoder.fit(pd.DataFrame({"x": [1, 3]}), ["x"])
    assert encoder.design(pd.DataFrame({"x": ["01", "03"]})).flatten().tolist() == [-1, 1]
