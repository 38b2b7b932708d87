"""Ordinary files of triangles through the command. The reserves were worked out by hand."""

from pathlib import Path

import pytest

FAULTS = Path(__file__).parents[1] / "faults"
TWIN = 5_200.82
# That file's cells are rounded, and its last origin's reserve is four times one of them.
ROUNDING = {"nine_month_diagonal": 4}
FILES = [
    ("paid_clean", TWIN, ""),
    ("evaluated_16_july --valuation 2024-07-16", TWIN, "still to happen"),
    ("columns_month_year --valuation 2024-06-30", TWIN, ""),
    ("columns_1_january --valuation 2025-01-01", TWIN, ""),
    ("columns_1_january --valuation 2024-12-31", TWIN, ""),
    ("columns_financial_year --valuation 2024-06-30", TWIN, "June 2019"),
    ("future_zeros_cumulative --cumulative", TWIN, "beyond the last diagonal"),
    ("future_zeros_incremental --incremental", TWIN, "beyond the last diagonal"),
    ("incremental_title", 4_696.63, ""),
    ("last_column_5_plus", TWIN, ""),
    ("incremental_trapezoid --incremental", 5_271.69, "early calendar periods are missing"),
    ("nine_month_diagonal", 4_001, "accidents up to its date"),
    ("nine_month_diagonal --valuation 2024-09-30", 4_001, "accidents up to its date"),
    ("incurred_falls --value incurred --cumulative", -1_227.81, "IBNR on incurred"),
    ("schedule_p", 8_893.80, '"Prior" is left out'),
    ("solvency_s19 --incremental", 8_893.80, '"Prior" is left out'),
    ("form_10k_dashes", TWIN, ""),
    ("form_10k_dollar_cells", TWIN, ""),
    ("ifrs_years_across", TWIN, ""),
    ("part_diagonal_dates", 300, "accidents up to its date"),
    ("part_diagonal_dates --valuation 2024-09-30", 300, "accidents up to its date"),
    ("half_year_labels", 230, ""),
    ("sparse_middle", 185, "Absent rows were taken as 0"),
    ("sparse_latest", 176, "Absent rows were taken as 0"),
    ("payment_dates --valuation 2024-12-31", 3_695.79, ""),
    ("starts_october --counts-only --valuation 2024-12-31", 69.52, "distorts the first factor"),
    ("starts_october --counts-only --valuation 2024-12-31 --exclude 2021-01-01:1", 57.9, ""),
]


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    """Its plots would take most of the time."""
    monkeypatch.setattr("microreserve.report.triangle._sections", lambda *_: ())


@pytest.mark.parametrize(("command", "reserve", "warning"), FILES)
def test_a_file_gives_its_reserve(cli, command, reserve, warning):
    name, *options = command.split()
    run = cli("triangle", FAULTS / f"{name}.csv", "--method", "chain-ladder", *options)
    assert run.summary["reserve"] == pytest.approx(reserve, abs=ROUNDING.get(name, 0.05))
    assert warning in " ".join(run.summary["warnings"])
    assert run.summary["read_as"] in run.stdout


def test_the_run_says_how_it_read_the_file(cli):
    assert cli("triangle", FAULTS / "incremental_title.csv").summary["read_as"] == (
        "Incremental paid: origins 2020 to 2024 by year, ages 12 to 60 months, "
        "last evaluation 2024-12-31."
    )


def test_predict_applies_factors_by_age(cli):
    fit = cli("triangle", FAULTS / "ages_fit.csv")
    run = cli("predict", fit.out / "model.ckpt", FAULTS / "ages_from_24.csv", out="later")
    assert run.summary["reserve"] == pytest.approx(70)


@pytest.mark.parametrize("method", ["chain-ladder", "mack"])
def test_a_young_line_does_not_stop_the_old_one(cli, method):
    run = cli("triangle", FAULTS / "by_young_line.csv", "--by", "line", "--method", method)
    assert run.table("totals")["reserve"].tolist() == pytest.approx([230, 100])
    assert "new: It stops at development 2" in " ".join(run.summary["warnings"])
    again = cli("predict", run.out / "model.ckpt", FAULTS / "by_young_line.csv", out="again")
    assert again.summary["reserve"] == pytest.approx(330)


@pytest.mark.parametrize(
    ("command", "option"),
    [
        ("payment_dates", "--valuation"),
        ("columns_financial_year --valuation 2023-12-31", "--year-end"),
        ("paid_clean --method cape-cod", "--exposure"),
        ("paid_clean --correlation 0.5", "--by"),
        ("paid_clean --exclude 2021", "2021:2"),
    ],
)
def test_a_refusal_names_the_option(cli, command, option):
    name, *options = command.split()
    run = cli("triangle", FAULTS / f"{name}.csv", *options)
    assert run.status == 2 and option in run.stderr
