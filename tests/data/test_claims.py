import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from microreserve import InputError, MicroreserveWarning
from microreserve.data import read_claims


@pytest.mark.parametrize(
    ("column", "cell", "reason"),
    [
        ("report_date", "2018-01-01", "(2018-01-01) is before"),
        ("report_date", "", "is missing"),
        ("accident_date", "NULL", "is missing"),
        ("accident_date", "2019-02-30", "cannot be read"),
        ("accident_date", "2019", "cannot be read"),
        ("accident_date", "12345", "cannot be read"),
        ("accident_date", "0000-00-00", "cannot be read"),
        ("accident_date", "0202-01-05", "not a possible date"),
        ("accident_date", "1900-01-01", "not a possible date"),
        ("report_date", "9999-12-31", "not a possible date"),
        ("report_date", "2109-05-05", "in the future"),
    ],
)
def test_a_bad_row_is_set_aside_with_its_line_and_reason(write, listing, column, cell, reason):
    text = listing.astype(str)
    text.loc[7, column] = cell
    path = write("Title\n\n" + text.to_csv(index=False))
    with pytest.warns(MicroreserveWarning, match="1 of 100 rows") as caught:
        claims = read_claims(path)
    assert caught[0].filename == __file__
    assert_frame_equal(claims.frame, listing.drop(7).reset_index(drop=True))
    assert (claims.rows_read, claims.rejected["line"].tolist()) == (100, [11])
    assert reason in claims.rejected["reason"][0]
    assert claims.rejected["line (file)"][0] == listing.line[7]
    with pytest.raises(InputError, match=r"line 11: .*\n.*strict=True"):
        read_claims(path, strict=True)


def test_five_percent_may_be_set_aside_and_no_more(listing):
    listing.loc[:4, "report_date"] = pd.NaT
    assert len(read_claims(listing)) == 95
    listing.loc[5, "report_date"] = pd.NaT
    with pytest.raises(InputError, match="6 of 100 rows"):
        read_claims(listing)


def test_a_row_with_too_many_fields_is_set_aside_whole(write, listing):
    claims = read_claims(write(listing.to_csv(index=False) + "2020-01-01,2020-01-02,1,200.5,home"))
    assert claims.rejected.iloc[0, -2:].tolist() == ["1", "200.5,home"]
    assert len(claims) == 100


def test_any_amount_still_counts_as_a_claim(listing):
    listing["amount"] = ["0", "(5.5)", "", "see file", "inf", *listing.amount[5:]]
    claims = read_claims(listing)
    np.testing.assert_array_equal(claims["amount"][:5], [0, -5.5, np.nan, np.nan, np.nan])
    assert len(claims) == 100
    assert '"see file"' in claims.warnings[0]
    with pytest.raises(InputError, match="see file"):
        read_claims(listing, strict=True)
    with pytest.raises(InputError, match="not a number"):
        read_claims(listing, amount="line")


def test_mixed_currencies_are_warned_of(listing):
    assert "mixes $ and €" in read_claims(listing.assign(amount=["$5", "€5"] * 50)).warnings[0]


def test_a_column_that_was_not_chosen_does_not_take_a_role(listing):
    frame = listing.assign(Incurred=1.0, Notified=listing.report_date + pd.Timedelta("1D"))
    claims = read_claims(frame, amount="incurred", report="NOTIFIED")
    assert claims["amount"].tolist() == claims["Incurred"].tolist() == [1] * 100
    assert claims["amount (file)"].tolist() == listing.amount.tolist()
    assert claims["report_date"].tolist() == frame.Notified.tolist()
    assert "amount" not in read_claims(listing, amount=False).frame


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accident": "acident date"}, 'Did you mean "accident_date".*`accident`'),
        ({"amount": "paid"}, 'Unknown column "paid"'),
        ({"categorical": ["lines"]}, 'Did you mean "line"'),
        ({"report": "accident_date"}, "named as both"),
        ({"accident": "report_date", "report": "accident_date"}, "swapped"),
        ({"accident": "line"}, "cannot be read as a date"),
        ({"since": "2030-01-01"}, "earlier `since`"),
        ({"since": "01/02/2020"}, "not one clear date"),
    ],
)
def test_a_request_that_cannot_be_met(listing, options, message):
    with pytest.raises(InputError, match=message):
        read_claims(listing, **options)


def test_since_leaves_out_early_accidents_and_their_faults(listing):
    early = (listing.accident_date < "2020-01-01").sum()
    listing.loc[:19, "report_date"] = pd.NaT
    claims = read_claims(listing, since=pd.Timestamp("2020-01-01"), strict=True)
    assert (claims.rows_before_since, claims.rows_read) == (early, 100 - early)
    again = read_claims(listing, **json.loads(json.dumps(claims.options)))
    assert_frame_equal(again.frame, claims.frame)


def test_since_also_applies_to_claims_that_were_read_already(listing):
    later = read_claims(read_claims(listing), since="2020-01-01")
    direct = read_claims(listing, since="2020-01-01")
    assert_frame_equal(later.frame, direct.frame)
    assert (later.rows_before_since, later.options) == (direct.rows_before_since, direct.options)


@pytest.mark.parametrize("mean_delay", [5, 60, 400])
def test_a_cut_by_report_date_is_told_from_a_whole_file(mean_delay):
    rng = np.random.default_rng(1)
    accidents = np.datetime64("2010-01-01") + rng.integers(0, 3650, 40_000)
    reports = accidents + (mean_delay * rng.lognormal(-0.5, 1, 40_000)).astype(int)
    frame = pd.DataFrame({"accident_date": accidents, "report_date": reports})
    frame = frame[frame.report_date < "2020-01-01"]
    assert read_claims(frame).warnings == []
    cut = read_claims(frame[frame.report_date >= "2013-01-01"])
    assert 'reported_since="2013-01-0' in cut.warnings[0]


def test_lone_dates_far_from_the_rest_are_warned_of(listing):
    listing.loc[3, "accident_date"] = pd.Timestamp("1987-03-04")
    listing.loc[5, "report_date"] = pd.Timestamp("2024-01-01")
    first, second = read_claims(listing).warnings
    assert "row 4: the accident on 1987-03-04" in first
    assert "row 6: the report on 2024-01-01" in second


def test_later_rows_do_not_change_earlier_ones(write, listing):
    text = listing.assign(age=40, zone="NA").to_csv(index=False, date_format="%d/%m/%Y")
    later = read_claims(write(text + "01/03/2022,02/03/2022,n/a,Zürich,forty,EU\n" * 3))
    assert_frame_equal(later.frame[:100], read_claims(write(text)).frame)


def test_selection_and_display(listing):
    claims = read_claims(listing.assign(note="<b>x</b>"))
    motor = claims[claims["Line"] == "motor"]
    assert read_claims(motor) is motor
    assert motor.lines.tolist() == (np.flatnonzero(listing.line == "motor") + 1).tolist()
    assert motor.frame.index.equals(pd.RangeIndex(len(motor)))
    assert "100 claims" in repr(claims)
    assert "&lt;b&gt;x" in claims._repr_html_()
    with pytest.raises(InputError, match="True or False"):
        claims[[0, 1]]


@pytest.mark.parametrize(
    ("name", "columns", "used", "aside", "resolution", "cut"),
    [
        ("tsa_claims", ("Incident Date", "Date Received"), 58_950, 169, "day", None),
        ("anu_travel", ("Loss Date", "Reported Date"), 2_107, 0, "day", "2007-05-28"),
        ("ausautoBI8999", ("AccDate", "ReportDate"), 22_015, 0, "month", "1993-07-01"),
        ("mpoxdat", ("dx_date", "dx_report_date"), 3_323, 0, "day", None),
    ],
)
def test_public_files(shared_file, name, columns, used, aside, resolution, cut):
    path = shared_file(f"data/{name}.csv.gz")
    claims = read_claims(path, accident=columns[0], report=columns[1])
    assert (len(claims), len(claims.rejected)) == (used, aside)
    assert set(claims.resolution.values()) == {resolution}
    assert claims.reported_since == (cut and pd.Timestamp(cut))
    peer = pd.read_csv(path, parse_dates=list(columns)).iloc[claims.lines - 2]
    assert claims["report_date"].tolist() == peer[columns[1]].tolist()


@pytest.mark.parametrize(
    ("column", "day", "rows"),
    [
        *(("accident_date", day, 1) for day in ("1970-01-01", "1969-12-31", "1960-01-01")),
        *(("accident_date", day, 3) for day in ("2000-01-01", "1999-09-09", "2016-01-01")),
        *(("report_date", day, 5) for day in ("2099-12-31", "2049-12-31", "2079-06-06")),
    ],
)
def test_placeholder_dates_are_set_aside(listing, column, day, rows):
    listing.loc[: rows - 1, column] = pd.Timestamp(day)
    assert read_claims(listing).rejected["reason"].str.contains("placeholder").sum() == rows
    listing.loc[:30, column] = pd.Timestamp(day)
    with pytest.raises(InputError, match="placeholder"):
        read_claims(listing)


def test_a_real_first_of_january_is_kept(listing):
    listing["accident_date"] = pd.date_range("1968-01-01", periods=100, freq="MS")
    assert len(read_claims(listing)) == 100
    listing["accident_date"] = pd.date_range("1919-01-01", periods=100, freq="YS")
    assert len(read_claims(listing)) == 100


@pytest.mark.parametrize("kind", ["young", "growing", "monthly batches", "deadline", "storm first"])
@pytest.mark.parametrize("size", [300, 30_000])
def test_a_whole_file_is_not_taken_as_cut(kind, size):
    rng = np.random.default_rng(0)
    days = (200 if kind == "young" else 1500) * rng.random(size) ** (
        0.3 if kind == "growing" else 1
    )
    days[: size // 3] *= kind != "storm first"
    delays = {"young": 200, "monthly batches": 3}.get(kind, 30) * rng.lognormal(0, 1, size)
    accidents = np.datetime64("2015-01-01") + days.astype(int)
    reports = accidents + (90 + delays / 30 if kind == "deadline" else delays).astype(int)
    if kind == "monthly batches":
        reports = (reports.astype("M8[M]") + 1).astype("M8[D]") - 1
    frame = pd.DataFrame({"accident_date": accidents, "report_date": reports})
    assert read_claims(frame[reports <= accidents.max()]).reported_since is None


def test_reported_since_is_found_given_or_denied():
    path = Path(__file__).parents[1] / "faults" / "cut_by_report_date.csv"
    found = read_claims(path)
    assert (found.reported_since, len(found)) == (pd.Timestamp("2024-07-01"), 384)
    assert read_claims(path, reported_since=False).reported_since is None
    later = (found["report_date"] >= "2024-08-01").sum()
    for source in path, found:
        given = read_claims(source, reported_since="2024-08-01")
        assert (len(given), given.rows_before_since) == (later, 384 - later)
        assert read_claims(path, **given.options).reported_since == given.reported_since


def test_close_dates_may_be_blank_and_cost_no_claim(listing):
    closed = (listing.report_date + pd.Timedelta("9D")).dt.strftime("%Y-%m-%d")
    closed[:6] = ["", "NULL", "9999-12-31", "1970-01-01", "2018-12-25", "soon"]
    claims = read_claims(listing.assign(Closed=closed), close="closed")
    assert claims["close_date"].isna().tolist() == [True] * 6 + [False] * 94
    assert "cannot be read" in claims.warnings[0] and "before the report" in claims.warnings[1]


def test_a_close_date_takes_the_order_of_the_other_dates(write, listing):
    rows = listing.assign(close_date=[pd.Timestamp("2023-02-01"), *[pd.NaT] * 99])
    claims = read_claims(write(rows.to_csv(index=False, date_format="%d/%m/%Y")))
    assert claims["close_date"][0] == rows.close_date[0]


def test_columns_that_happen_to_have_the_default_names_stop_nothing(listing):
    rows = listing.assign(**{"Claim ID": range(100), "Close Date": "yes"})
    claims = read_claims(rows, strict=True)
    assert claims.frame["Claim ID"].equals(claims.frame["claim_id"].rename("Claim ID"))
    assert "close_date" not in claims and claims.frame["Close Date"][0] == "yes"
    assert len(read_claims(rows, policy_id="claim_id")) == 100
    renamed = listing.rename(columns={"report_date": "close_date"})
    assert len(read_claims(renamed, report="close_date")) == 100
    with pytest.raises(InputError, match="cannot be read as a date"):
        read_claims(rows, close="Close Date")


def test_rows_that_are_merged_into_a_claim_count_as_read():
    rows = pd.DataFrame({"claim_id": list("aabbbc"), "accident_date": "2024-01-05"})
    with pytest.warns(UserWarning, match="6 rows were read as 3 claims"):
        claims = read_claims(rows.assign(report_date="2024-02-01"))
    assert (claims.rows_read, claims.rows_merged, len(claims)) == (6, 3, 3)
