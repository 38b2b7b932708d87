"""Ordinary listings and tables that once gave a wrong figure, through the command."""

from pathlib import Path

import pandas as pd
import pytest

FAULTS = Path(__file__).parents[1] / "faults"


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr("microreserve.report.run.render_page", lambda *_: "")


@pytest.fixture
def reserve(cli):
    def run(file, *options, valuation="2024-12-31"):
        dated = ("--valuation", valuation) if valuation else ()
        return cli(
            "reserve", FAULTS / file, *dated, "--set", "paths=1000", "--no-network", *options
        )

    return run


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("count_column.csv", ["--count claim_count", "--count none"]),
        ("row_per_payment.csv.gz", ['--claim-id "File Number"', "--claim-id none"]),
        ("row_per_evaluation.csv.gz", ["--claim-id ClaimNb", "--claim-id none"]),
    ],
)
def test_two_readings_are_refused_with_the_option_for_each(reserve, file, options):
    run = reserve(file)
    assert run.status == 2 and all(option in run.stderr for option in options)


def test_payments_evaluations_and_1904_serials_give_the_reserve_of_their_twin(reserve):
    twin = reserve("claims_clean.csv", valuation=None)
    assert twin.stdout.startswith("Read 533 claims from ")
    assert "by the day: accidents from 2021-01-04, reports to 2024-12-29" in twin.summary["read_as"]
    expected = twin.table("reserve")[["origin", "reported", "ibnr_count"]]
    for arguments in (
        ("row_per_payment.csv.gz", "--claim-id", "File Number"),
        ("row_per_evaluation.csv.gz", "--claim-id", "ClaimNb"),
        ("serials_1904.xlsx",),
    ):
        run = reserve(*arguments, valuation=None)
        assert run.summary["valuation"] == "2024-12-29"
        pd.testing.assert_frame_equal(run.table("reserve")[expected.columns], expected)


def test_placeholder_dates_are_set_aside(reserve, tmp_path):
    rows = pd.read_csv(FAULTS / "placeholder_1970.csv")
    rows[rows.accident_date > "1971"].to_csv(tmp_path / "without.csv", index=False)
    twin, found = reserve(tmp_path / "without.csv").summary, reserve("placeholder_1970.csv").summary
    assert (found["rows_set_aside"], found["ibnr_count"]) == (6, twin["ibnr_count"])


def test_a_merged_label_is_that_of_all_its_rows(reserve):
    table = reserve("merged_labels.xlsx", "--by", "channel").table("reserve")
    assert table.groupby("channel").reported.sum().to_dict() == {"broker": 242, "direct": 291}


def test_all_unknown_columns_are_reported_at_once(reserve):
    for options in ["--accident", "loss", "--amount", "cost"], []:
        run = reserve("levels_fit.csv", *options, "--feature", "chanel", "--by", "zone")
        assert run.status == 2 and 'Did you mean "channel"' in run.stderr
        for name in "chanel", "zone", *options[1::2]:
            assert f'Unknown column "{name}"' in run.stderr
        assert ("--accident and --amount" in run.stderr) == bool(options)


def test_a_band_with_no_lower_end(cli):
    options = "--target", "lo", "--upper", "hi", "--family", "lognormal"
    run = cli("regress", FAULTS / "bands_blank.csv", *options)
    assert run.summary["rows"] == 500
    found = cli("predict", run.out / "model.ckpt", FAULTS / "bands_blank.csv", out="predicted")
    assert found.table("predictions")["mean"][0] == pytest.approx(1605.5, abs=0.1)  # by SciPy


def test_codes_that_lost_their_zeros(cli):
    run = cli("regress", FAULTS / "zones_padded.csv", "--target", "amount", "--feature", "zone")
    found = cli("predict", run.out / "model.ckpt", FAULTS / "zones_unpadded.csv", out="predicted")
    means = found.table("predictions")["mean"].tolist()
    assert means == pytest.approx([837.9, 2728.5, 443.3], abs=0.1)


def test_amounts_net_of_a_deductible(cli):
    options = "--target", "paid", "--window-lower", "deductible", "--limit", 5000
    run = cli("regress", FAULTS / "net_of_deductible.csv", "--family", "lognormal", *options)
    assert run.status == 2 and "add the deductible back" in run.stderr


def test_a_count_gives_the_reserve_of_a_row_for_each_claim(reserve, tmp_path):
    rows = pd.read_csv(FAULTS / "count_column.csv")
    each = rows.loc[rows.index.repeat(rows.pop("claim_count"))]
    each.to_csv(tmp_path / "each.csv", index=False)
    twin = reserve(tmp_path / "each.csv").summary
    found = reserve("count_column.csv", "--count", "claim_count").summary
    assert found["reported"] == twin["reported"] == 1265
    assert found["ibnr_count"] == pytest.approx(twin["ibnr_count"], rel=1e-6)


def test_a_new_level_is_named_with_its_rows(reserve, cli):
    model = reserve("levels_fit.csv", "--feature", "channel").out / "model.ckpt"
    options = "--valuation", "2024-12-31"
    run = cli("predict", model, FAULTS / "levels_unseen.csv", *options, out="predicted")
    assert any('"agent" in 273 rows' in note for note in run.summary["warnings"])
