import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from microreserve import InputError
from microreserve.data import read_table
from microreserve.data.files.numbers import parse_numbers

NAN = np.nan


def table(write, cells, separator=",", other="a", **options):
    rows = "".join(f'"{cell}"{separator}"{other}"\n' for cell in cells)
    return read_table(write(f"x{separator}other\n{rows}"), **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, 1234.5) for cell in ["1,234.50", "1.234,50", "1 234,5", "1'234.5", "1.2345e3"]),
        *((cell, 1234.5) for cell in ["$1,234.5", "1234,50 €", "CHF 1234.5", "+1234.5"]),
        *((cell, -12.5) for cell in ["(12.50)", "$(12.5)", "($12.5)", "12.5-", "\u221212.5"]),
        *((cell, NAN) for cell in ["", "NA", "#N/A", "null", "None", "-", ".", "NaN"]),
        *((cell, 1234.5) for cell in ["R 1 234,50", "RM1,234.50", "1234.5 eur", '="1234.50"']),
        ("-£12.5", -12.5),
        ("12,34,567.5", 1234567.5),
        ("1.234.567", 1234567),
        ("0,125", 0.125),
        ("12,-", 12),
        ("$ -", 0),
        ("12.5%", 0.125),
        ("\uff11\uff12", 12),
        ("Inf", np.inf),
        ("-infinity", -np.inf),
        ("TRUE", 1),
    ],
)
def test_spellings(cell, value):
    numbers = parse_numbers(pd.Series([cell, "NULL"]))
    assert_array_equal(numbers.values, [value, NAN])
    assert not numbers.unreadable.any()


@pytest.mark.parametrize(
    "cell",
    ["12 34", "1,23,4", "1.2.3", "(5", "--5", "5-6", "B12", "12k", "#DIV/0!", "0x10", "1e", "$"],
)
def test_what_is_no_number_is_never_read_as_one(cell):
    numbers = parse_numbers(pd.Series(["1.5", cell]))
    assert_array_equal(numbers.values, [1.5, NAN])
    assert numbers.unreadable.tolist() == [False, True]


@pytest.mark.parametrize(
    ("cells", "separator", "other", "first"),
    [
        (["1,234", "567"], ",", "a", 1234),
        (["1.234", "2.500"], ",", "a", 1.234),
        (["1.234", "2,5"], ";", "a", 1234),
        (["1.234", "567", "2.500"], ";", "a", 1234),
        (["1,234", "567", "2,500"], "\t", "a", 1234),
        (["1.234", "567"], "\t", "0,5", 1234),
        (["1,234", "567"], ",", "0,5", 1.234),
        (["1.234", "567"], ";", "0.5", 1.234),
    ],
)
def test_the_decimal_mark_comes_from_the_column_then_the_file(
    write, cells, separator, other, first
):
    assert table(write, cells, separator, other)["x"][0] == first


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["1.234", "5.678"], ";"),
        (["1.234", "567", "2.500"], ","),
        (["1.234", "567", "2.500"] * 30 + ["2.5"], ","),
    ],
)
def test_an_ambiguous_mark_is_refused_until_it_is_named(write, cells, separator):
    with pytest.raises(InputError, match=r'line 2, column "x": "1\.234".*decimal='):
        table(write, cells, separator)
    assert table(write, cells, separator, decimal=",")["x"][0] == 1234
    assert table(write, cells, separator, decimal=".")["x"][0] == 1.234


def test_true_numbers_among_written_ones_keep_their_value():
    assert parse_numbers(pd.Series([1.234, "1.234,5", 7])).values.tolist() == [1.234, 1234.5, 7]


@pytest.mark.parametrize(
    "cells",
    [["007", "12"], ["NA", "EU"], ["None", "None"], ["R22", "R11"], ["1234567890123456789", "1"]],
)
def test_labels_stay_as_written(write, cells):
    assert table(write, cells)["x"].tolist() == cells


def test_declared_codes_are_spelt_alike_from_any_source(write):
    typed = read_table(pd.DataFrame({"x": [1, NAN, 20]}), categorical="X")
    written = table(write, ["1.0", "", "20.0"], categorical=["x"])
    assert typed["x"].dropna().tolist() == written["x"].dropna().tolist() == ["1", "20"]


def test_a_few_unreadable_cells_never_silently_make_a_category(write):
    few = table(write, [*range(30), "about 5"])
    assert_array_equal(few["x"], [*range(30), NAN])
    assert 'line 32: "x" has "about 5"' in few.warnings[0]
    many = table(write, ["1", "2", "3", "4+"] * 5)
    assert many["x"][3] == "4+"
    assert "read as labels" in many.warnings[0]
    with pytest.raises(InputError, match='line 32: "x" has "about 5"'):
        table(write, [*range(30), "about 5"], numeric=["x"])


@pytest.mark.parametrize("prefix", ["R", "RM", "PEN"])
def test_codes_that_start_like_a_currency_stay_labels(write, prefix):
    codes = [f"{prefix}{number}" for number in (1, 2, 30)]
    assert table(write, codes)["x"].tolist() == codes
