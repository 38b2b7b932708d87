"""What calamine, pyarrow and holidays really return."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from microreserve import InputError
from microreserve.data import read_claims, read_policies, read_table
from microreserve.data.calendar import check_country, public_holidays, weekends

FAR = datetime.datetime.fromisoformat("9999-12-31T23:59:59")


def workbook(path, rows, merges=(), **options):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd", **options}) as book:
        sheet = book.add_worksheet()
        for cells in merges:
            sheet.merge_range(cells, "")
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return path


def test_merged_cells_in_a_title_a_header_and_the_rows(tmp_path):
    rows = [
        ["Motor claims"],
        ["zone", "Dates", None, "amount"],
        [None, "accident_date", "report_date"],
        [3, "2024-01-05", "2024-01-09", 10.5],
        [None, None, "2024-01-12"],
        [4, "2024-02-01", "2024-02-03", 7],
        [],  # the lower half of a tall row
    ]
    merges = [
        "A1:D1",
        "A2:A3",
        "B2:C2",
        "D2:D3",
        "A4:A5",
        "B4:B5",
        "D4:D5",
        "A6:A7",
        "B6:B7",
        "C6:C7",
        "D6:D7",
    ]
    claims = read_claims(workbook(tmp_path / "a.xlsx", rows, merges))
    assert claims["zone"].tolist() == [3, 3, 4]
    assert claims["accident_date"].dt.day.tolist() == [5, 5, 1]
    assert "row 4: a number in a merged cell" in claims.warnings[0]


def test_labels_written_once_are_warned_of(listing):
    listing["line"] = listing.line.sort_values().drop_duplicates()
    assert "fill it down" in read_claims(listing).warnings[0]


@pytest.mark.parametrize("from_1904", [False, True])
def test_serial_numbers_beside_true_dates(tmp_path, from_1904):
    start, serial = datetime.date(2024, 1, 1), 45292 - 1462 * from_1904
    rows = [["policy_id", "start_date", "end_date"], ["a", start, serial + 9], ["b", serial, start]]
    covers = read_policies(workbook(tmp_path / "a.xlsx", rows, date_1904=from_1904))
    assert covers["start_date"].dt.date.tolist() == [start, start]
    assert covers["end_date"].dt.date.tolist() == [datetime.date(2024, 1, 10), start]


def test_a_far_end_in_96_bits_is_running_cover(tmp_path):
    starts = [datetime.datetime.fromisoformat("2020-01-01")] * 2
    table = pa.table({"policy_id": ["a", "b"], "start_date": starts, "end_date": [starts[0], FAR]})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_policies(tmp_path / "a")["end_date"].dt.year.tolist() == [2020, 2199]


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    "kind", [pa.int64(), pa.uint64(), pa.decimal128(20, 0), pa.decimal128(38, 10)], ids=str
)
def test_long_identifiers_beside_a_null_keep_their_digits(tmp_path, listing, kind, as_frame):
    numbers = [10**17 + n for n in range(99)]
    ids = pa.array([*numbers, None], kind)
    table = pa.table(listing).append_column("policy_id", ids).append_column("other", ids)
    pq.write_table(table.replace_schema_metadata(), tmp_path / "a")
    claims = read_claims(
        table.to_pandas(types_mapper=pd.ArrowDtype) if as_frame else tmp_path / "a"
    )
    for name in "policy_id", "other":
        assert claims[name].dropna().tolist() == list(map(str, numbers))


def test_decimal_amounts_are_numbers(tmp_path):
    pq.write_table(pa.table({"x": [Decimal("1.234"), Decimal("0.000"), None]}), tmp_path / "a")
    np.testing.assert_array_equal(read_table(tmp_path / "a")["x"], [1.234, 0, np.nan])


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "America/New_York", "+09:00"])
def test_far_dates_with_a_time_zone(tmp_path, listing, zone):
    far = pa.array([FAR, datetime.datetime.min] * 50, pa.timestamp("us", zone))
    late = listing.report_date + pd.Timedelta("23h")
    table = pa.table(listing.assign(report_date=late.dt.tz_localize(zone)))
    pq.write_table(
        table.append_column("valid_to", far).append_column("close_date", far), tmp_path / "a"
    )
    claims = read_claims(tmp_path / "a")
    assert claims["report_date"].tolist() == listing.report_date.tolist()
    assert claims["close_date"].isna().all() and claims.warnings == []


def days(*texts):
    return np.array(texts, "M8[D]")


@pytest.mark.parametrize(
    ("country", "day", "holiday"),
    [
        ("GB", "2024-04-01", True),
        ("gb", "2024-08-26", True),
        ("GB-SCT", "2024-08-26", False),
        ("GB-scotland", "2024-01-02", True),
        ("de-augsburg", "2024-08-08", True),
        ("CH-Stadt Zurich", "2024-05-01", True),
        ("US", "2024-04-01", False),
    ],
)
def test_holidays(country, day, holiday):
    assert public_holidays(country, days(day)).tolist() == [holiday]


def test_a_country_that_needs_a_region_says_so():
    assert 'country="GB-ENG"' in check_country("GB")[0]
    assert check_country("GB-ENG") == check_country("FR") == check_country(None) == []
    with pytest.raises(InputError, match='Did you mean "ENG"'):
        check_country("GB-EN")


def test_the_weekend_is_the_countrys_own():
    friday_to_sunday = days("2021-06-04", "2021-06-05", "2021-06-06")
    for country in None, "US":
        assert weekends(country, friday_to_sunday).tolist() == [False, True, True]
    for country in "IL", "SA", "AE":
        assert weekends(country, friday_to_sunday).tolist() == [True, True, False]
    assert weekends("AE", friday_to_sunday + 364).tolist() == [False, True, True]
