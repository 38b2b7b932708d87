import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from microreserve import InputError
from microreserve.data import read_claims
from microreserve.data.files.dates import parse_dates

DATES = ["accident_date", "report_date"]


def claims(accidents, reports, **options):
    return read_claims(pd.DataFrame({DATES[0]: accidents, DATES[1]: reports}), **options)


def written(listing, form):
    return listing.assign(**{name: listing[name].dt.strftime(form) for name in DATES})


@pytest.mark.parametrize(
    "text",
    [
        *("2021-10-25", "2021/10/25", "2021.10.25.", "25/10/2021", "10-25-2021", "25. 10. 2021"),
        *("20211025", "25102021", "10252021", "20211025.0", "20211025143000", "44494", "44494.99"),
        *("25 Oct 2021", "25-OCT-21", "25OCT2021", "25OCT21:14:30:00", "October 25th, 2021"),
        *("Monday, 25 October 2021", "25. Okt. 2021", "25 de octubre de 2021", "2021年10月25日"),
        *("2021-10-25T23:59:59.999Z", "2021-10-25 00:30:00+09:00", "20211025T233000Z"),
        *("10/25/2021 11:30 PM", "25.10.2021, 14:30 Uhr", "25/10/2021 14.30.00", "2021-W43-1"),
        *("Mon Oct 25 10:30:00 CEST 2021", "Mon, 25 Oct 2021 23:00:00 -0500", "2021-10-25+02:00"),
        *("20211025 143000", "20211025_1430", "25/10/2021 14.30", "25/10/2021 2:30:00 p. m."),
        *("2021-10-25 오후 2:30:00", "25-OCT-21 02.30.00.000 PM +01:00"),
        *("10/25/2021 2:30\u202fPM", "2021-10-25 14:30:00 America/New_York"),
    ],
)
def test_spellings(text):
    assert str(parse_dates([pd.Series([text])]).days[0][0]) == "2021-10-25"


@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d%m%y", "%y%m%d", "%m%d%Y"])
def test_the_order_is_found_from_the_whole_file(listing, form):
    assert_frame_equal(read_claims(written(listing, form)).frame, listing)


@pytest.mark.parametrize("form", ["%d%m%y", "%d%m%Y"])
def test_digits_that_lost_their_leading_zero(listing, form):
    frame = written(listing, form).astype(dict.fromkeys(DATES, int))
    assert_frame_equal(read_claims(frame).frame, listing)


def test_the_other_column_and_the_order_of_events_are_evidence():
    assert claims(["03/04/2021"], ["25/04/2021"])["accident_date"][0].month == 4
    assert claims(["03/04/2021"], ["02/05/2021"])["accident_date"][0].month == 4
    assert claims(["04/03/2021"], ["05/02/2021"])["accident_date"][0].month == 4


@pytest.mark.parametrize("date_format", ["%d/%m/%Y", "DD/MM/YYYY", "%d.%m.%y"])
def test_two_readings_are_refused_until_the_format_is_named(date_format):
    with pytest.raises(InputError, match=r"2021-02-01 or 2021-01-02.*date_format=.%d/%m/%Y"):
        claims(["01/02/2021"], ["03/04/2021"])
    read = claims(["01/02/2021"], ["2021-04-03"], date_format=date_format)
    assert read.frame.iloc[0].tolist() == [pd.Timestamp("2021-02-01"), pd.Timestamp("2021-04-03")]


def test_a_few_early_reports_do_not_turn_months_into_days_of_january(listing):
    frame = listing.assign(accident_date=listing.accident_date.dt.strftime("01/%m/%Y"))
    frame.loc[[20, 21, 22, 23], "report_date"] = pd.Timestamp("2019-01-20")
    with pytest.raises(InputError, match="do not settle it"):
        read_claims(frame)


def test_one_slip_does_not_settle_a_long_file():
    with pytest.raises(InputError, match="date_format"):
        claims(["01/02/2021"] * 200 + ["01/13/2021"], ["01/03/2021"] * 201)


@pytest.mark.parametrize("date_format", ["day first", "%d/%m", "%Q", "%d/%d/%Y", ""])
def test_a_bad_format_is_refused(listing, date_format):
    with pytest.raises(InputError, match="not a date format"):
        read_claims(listing, date_format=date_format)


def test_a_named_format_is_obeyed(listing):
    assert_frame_equal(
        read_claims(written(listing, "%Y-%d-%m"), date_format="%Y-%d-%m").frame, listing
    )
    with pytest.raises(InputError, match="cannot be read as a date"):
        read_claims(written(listing, "%d/%m/%Y"), date_format="%m/%d/%Y")


def test_rows_in_both_orders_are_not_passed_over(listing):
    day_first, month_first = written(listing, "%d/%m/%Y"), written(listing, "%m/%d/%Y")
    with pytest.raises(InputError, match="while other dates are"):
        read_claims(pd.concat([day_first, month_first]))
    assert "is month first" in read_claims(pd.concat([day_first, month_first[:5]])).warnings[0]


def test_columns_in_different_orders(listing):
    frame = written(listing, "%d/%m/%Y").assign(
        report_date=written(listing, "%m/%d/%Y").report_date
    )
    read = read_claims(frame)
    assert_frame_equal(read.frame, listing)
    assert "differ in format" in read.warnings[0]


def test_dates_that_a_spreadsheet_half_swapped_are_refused(listing):
    swapped = [
        pd.Timestamp(day.year, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}"
        for day in listing.accident_date
    ]
    with pytest.raises(InputError, match="swapped"):
        claims(swapped, ["2023-01-01"] * 100)


@pytest.mark.parametrize(
    ("coarsen", "resolution"),
    [
        (lambda d: d.dt.to_period("M").dt.start_time, "month"),
        (lambda d: d.dt.to_period("M").dt.end_time, "month"),
        (lambda d: d.dt.strftime("%Y-%m-15"), "month"),
        (lambda d: d.dt.strftime("%Y-%m"), "month"),
        (lambda d: d.dt.strftime("%Y%m").astype(int), "month"),
        (lambda d: d.dt.strftime("%b-%y"), "month"),
        (lambda d: d.dt.strftime("%m/%Y"), "month"),
        (lambda d: d.dt.to_period("W").dt.end_time, "week"),
        (lambda d: d.dt.strftime("%G-W%V"), "week"),
        (lambda d: d.dt.to_period("W"), "week"),
        (lambda d: d.dt.to_period("Q"), "quarter"),
        (lambda d: d.dt.to_period("Q").dt.end_time, "quarter"),
        (lambda d: d.dt.year, "year"),
        (lambda d: d.dt.strftime("%Y-07-01"), "year"),
    ],
)
@pytest.mark.parametrize("column", DATES)
def test_coarse_dates_are_detected_and_lose_no_claim(listing, coarsen, resolution, column):
    read = read_claims(listing.assign(**{column: coarsen(listing[column])}), strict=True)
    assert read.resolution == dict.fromkeys(DATES, "day") | {column: resolution}
    assert f"only the {resolution}" in read.warnings[0]


def test_a_report_in_an_earlier_month_is_still_before_its_accident(listing):
    frame = written(listing, "%Y-%m")
    frame.loc[99, "report_date"] = "2019-01"
    assert read_claims(frame).rejected["line"].tolist() == [100]


def test_a_storm_is_not_a_coarse_date(listing):
    read = read_claims(pd.concat([listing, listing.iloc[[50] * 5000]]))
    assert set(read.resolution.values()) == {"day"}
    assert not any("falls on" in warning for warning in read.warnings)


def test_dates_heaped_on_the_first_are_warned_of(listing):
    listing.loc[::2, "accident_date"] = listing.accident_date.to_numpy().astype("M8[M]")[::2]
    assert "falls on day 1" in read_claims(listing).warnings[0]


def test_counts_of_days_from_1960_are_warned_of():
    days = 21_000 + np.arange(30)
    assert "1960" in claims(days, days + 3).warnings[0]
