import csv
import json
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from microreserve.report import Headline, Run, Stat, Table, write_run
from microreserve.report.terminal import render_text
from microreserve.text import printable, show

LABELS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "a\r=1", "http://x.test", "{=1}", "007", "-5"]


@pytest.fixture
def written(tmp_path):
    table = pd.DataFrame(
        {
            "=label": pd.Categorical(LABELS),
            "origin": pd.date_range("2024-01-01", periods=10, freq="MS"),
            "amount": [-1.5, np.inf, np.nan, *[1 / 3] * 7],
            "markup": "<r><t>x</t></r>",
        }
    )
    summary = {
        "count": np.int64(3),
        "mean": torch.tensor(np.inf),
        "valuation": pd.Timestamp("2024-12-31"),
        "nested": {"ok": np.True_, "range": np.array([1.5, 2.5])},
    }
    rejected = pd.DataFrame({"line": [7], "reason": ["=bad"]})
    run = Run("", "", summary, {"reserve": table}, rejected=rejected, workbook="reserve")
    write_run(run, tmp_path, "seed: 0\n")
    return tmp_path


def test_the_summary_is_strict_json_and_lists_the_files(written):
    summary = json.loads((written / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["count"], summary["mean"], summary["valuation"]) == (3, "inf", "2024-12-31")
    assert summary["nested"] == {"ok": True, "range": [1.5, 2.5]}
    assert summary["files"] == sorted(path.name for path in written.iterdir())
    assert len(summary["files"]) == 5


def test_csv_labels_are_never_formulas_and_numbers_are_exact(written):
    with (written / "reserve.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[0] == "'=label"
    assert [row[0] for row in rows] == ["'" + each for each in LABELS[:5]] + LABELS[5:]
    assert rows[0][1:3] == ["2024-01-01", "-1.5"] and float(rows[3][2]) == 1 / 3
    assert "7,'=bad" in (written / "rejected.csv").read_text()


def test_workbook_labels_are_strings_and_numbers_are_numbers(written):
    book = openpyxl.load_workbook(written / "reserve.xlsx")
    assert book.sheetnames == ["summary", "reserve", "rejected"]
    labels, origins, amounts, markup = book["reserve"].columns
    assert [each.value.replace("_x000D_", "\r") for each in labels] == ["=label", *LABELS]
    assert all(each.data_type == "s" and each.hyperlink is None for each in labels)
    assert origins[1].value.date() == date(2024, 1, 1)
    assert [each.value for each in amounts[1:4]] == [-1.5, "inf", None]
    assert markup[1].value.strip() == "<r><t>x</t></r>"


def test_a_workbook_to_hand_on(tmp_path):
    table = pd.DataFrame({"year": [2023, 2024], "paid": [1500.25, 2500.5], "share": [0.4, 0.6]})
    run = Run("", "", {"level": 0.9, "reserve": 4e6}, {"reserve": table}, workbook="reserve")
    run.totals, run.meaning = {"reserve": {"paid": 4000.75}}, "{1} of {0}".format
    run.listings = {"long": table}
    write_run(run, tmp_path, "")
    book = openpyxl.load_workbook(tmp_path / "reserve.xlsx")
    sheet = book["reserve"]
    assert book.sheetnames == ["summary", "reserve", "columns"] and sheet.freeze_panes == "A2"
    assert [each.number_format for each in sheet[2]] == ["0", "#,##0", "0.0%"]
    assert [each.value for each in sheet[4]] == ["Total", 4000.75, None] and sheet["B4"].font.b
    assert [book["summary"][at].number_format for at in ("B3", "B4")] == ["#,##0.0000", "#,##0"]
    assert ("reserve", "paid", "paid of reserve") in book["columns"].values
    assert (
        len(pd.read_csv(tmp_path / "reserve.csv")) == len(pd.read_csv(tmp_path / "long.csv")) == 2
    )


def test_the_terminal_shows_labels_as_they_are_and_whole_figures():
    frame = pd.DataFrame({"line": ["[red]", "\x1b[2J", "All"], "cost": [-1234.4, np.nan, 9e9]})
    text = render_text([Headline([Stat("[b]", 0.123456, "note")]), Table(frame, total=True)])
    assert text.splitlines() == [
        "[b]  0.1235  note",
        "",
        "line              cost",
        "----------------------",
        "[red]           -1,234",
        "\\x1b[2J              \N{EN DASH}",
        "----------------------",
        "All      9,000,000,000",
    ]


def test_a_long_table_keeps_its_total_and_says_what_is_left_out():
    text = render_text([Table(pd.DataFrame({"year": range(2000, 2100)}), total=True)])
    assert text.splitlines()[-4:] == ["2023", "----", "2099", "(75 more rows are not shown)"]


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_shown_number_reads_back_to_three_figures(number):
    assert float(show(number).replace(",", "")) == pytest.approx(number, rel=5e-3, abs=1e-320)


@given(st.lists(st.integers(0, 0x2100).map(chr)).map("".join))
def test_no_control_character_gets_through(text):
    assert all(ord(each) >= 32 or each in "\n\t" for each in printable(text))
