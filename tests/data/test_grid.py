import gzip
import io
import zipfile
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from pandas.testing import assert_frame_equal

from microreserve import InputError
from microreserve.data import find_column, read_claims, read_table
from microreserve.data.features import Encoder
from microreserve.data.files.grid import read_grid

ROWS = "motor,1.5,10\nhome,2.5,20\nmotor,3.5,30\nhome,4.5,40\n"
TEXT = "line,x,y\n" + ROWS
CLEAN = {"line": ["motor", "home"] * 2, "x": [1.5, 2.5, 3.5, 4.5], "y": [10, 20, 30, 40]}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAME = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped(a=TEXT),
    "old mac": TEXT.replace("\n", "\r"),
    "doubled return": TEXT.replace("\n", "\r\r\n"),
    "double spaced": TEXT.replace("\n", "\n\n"),
    "end of file mark": TEXT + "\x1a",
    "padded with NUL": TEXT.replace("home", "home\0\0"),
    "pipes": TEXT.replace(",", " | "),
    "tildes": TEXT.replace(",", "~"),
    "each row in one cell": "".join(f'"{row}"\n' for row in TEXT.split()),
    "aligned": TEXT.replace(",", "    "),
    "decimal comma": TEXT.replace(",", ";").replace(".", ","),
    "sep line": "sep=^\n" + TEXT.replace(",", "^"),
    "space before quote": TEXT.replace("motor,1.5", 'motor, "1.5"'),
    "trailing separator": "line,x,y\n" + ROWS.replace("\n", ",\n"),
    "title": "Claims\n\n" + TEXT,
    "title with commas": "Claims, motor and home, final\n\n" + TEXT,
    "titles with commas over semicolons": "a, b\nc, d\n" + TEXT.replace(",", ";").replace(".", ","),
    "details": "Run:,2024-01-31\nBy:,me\n" + TEXT,
    "group names": "Risk,Cost,\n" + TEXT,
    "units": "line,x,y\n,EUR,'000\n" + ROWS,
    "ruled": "line,x,y\n----,-,--\n" + ROWS + "\n(4 rows affected)\n",
    "fenced": f"```\n{TEXT}```\n",
    "totals": TEXT + "Grand Total,12,100\n",
    "totals in German": TEXT + "Summe:,,100\n",
    "totals without a label": TEXT + ",12,100\n",
    "joined": TEXT.replace("motor,3.5", "line,x,y\nmotor,3.5"),
    "subtotals": TEXT.replace("motor,3.5", "A Total,4,30\nmotor,3.5")
    + "B Total,8,70\nTotal,12,100",
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_table(write, form):
    assert read_table(write(SAME[form])).frame.to_dict("list") == CLEAN


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (TEXT + "Total loss,5.5,7\n", 5),
        ("kind,x\nTotal,1\nPartial,2\nPartial,3\nTotal,9\n", 4),
        ("x,kind\n1,Partial\n2,Partial\n9,Total\n", 3),
        ("n,x\n1,2\n1,2\n1,2\n1,2\n4,\n", 5),
        ("line,x\nboat,NA\nmotor,1\nhome,2\nhome,3\n", 4),
        ("a,b\nx,y\n\nz,w\nq,r\n", 3),
        ("a,b\n\nx,y\nz,w\n", 2),
        ("line,x,y\nmotor,,\nhome,1,2\nhome,3,4\n", 3),
    ],
)
def test_rows_of_data_are_not_taken_for_titles_or_totals(write, text, rows):
    table = read_table(write(text))
    assert len(table) == rows
    assert list(table.frame) == text.split("\n")[0].split(",")


def test_a_row_that_is_left_out_is_named(write):
    assert (
        'line 6 ("Total") is a totals row' in read_table(write(TEXT + "Total,12,100")).warnings[0]
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [("cost\n1,5\n2,25\n3\n", [1.5, 2.25, 3]), ("claim cost\n1 200.5\n3\n", [1200.5, 3])],
)
def test_a_single_column(write, text, values):
    assert read_table(write(text)).frame.iloc[:, 0].tolist() == values


@pytest.mark.parametrize("corner", ["", "origin"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ",")])
def test_a_wide_triangle_keeps_its_short_rows(write, corner, separator, mark):
    text = (
        f"Paid, in millions\n{corner}|1|2|3|4\n2020|1.5|2.5|3|4\n2021|2|3.5|4\n2022|1|2\n2023|4.5"
    )
    grid = read_grid(write(text.replace(".", mark).replace("|", separator)))
    cells = grid.strict_numbers("1", "2", "3", "4")
    assert cells[:, 0].tolist() == [1.5, 2, 1, 4.5]
    assert np.isnan(cells).sum(1).tolist() == [0, 1, 2, 3]
    assert grid.lines.tolist() == [3, 4, 5, 6]


def test_lines_stay_right_across_blocks_blank_rows_and_cells_of_several_lines(write):
    text, lines = ["Title\nline,note\n"], []
    line = 3
    for row in range(30_000):
        odd = 14_000 < row < 24_000 and row % 2
        text.append(f'{line},"a note\nthat\ngoes\non"\n\n' if odd else f"{line},a plain note\n")
        lines.append(line)
        line += text[-1].count("\n")
    table = read_table(write("".join(text)))
    assert table.lines.tolist() == table["line"].tolist() == lines


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "header row"),
        (TEXT.replace("home,2.5", '"home,2.5'), "line 3: a quotation mark"),
        (TEXT.replace("home", '"home'), "line 3: a quotation mark"),
        (TEXT.replace("home,2.5", '"home,2.5').replace("r,3.5", 'r",3.5'), "line 3: a quotation"),
        (TEXT + 'home,1,"2', "line 6: a quotation mark"),
        (TEXT.replace("home,2.5", "home, flat,2.5"), "line 3: the row has 4 fields"),
        (TEXT.replace("home,2", "\0" * 512), "line 3: this is not text"),
        (gzip.compress(TEXT.encode())[:-9], "cut off"),
        (zipped(a=TEXT, b=TEXT), "holds 2 files"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "password"),
        ("<html>\n<table><tr><td>1</td></tr></table>", "not a table"),
        ('[{"a": 1, "b": 2},\n{"a": 1, "b": 2}]', "not a table"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,  # archives hold the time
)
def test_a_broken_file_is_refused_with_its_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (TEXT + "home,5", "line 6 has fewer fields"),
        (TEXT + "a,1,\nhome, 2,5,\n", "line 7 has a spare blank field"),
        (TEXT.replace("\n", ",\n") + "home, 2,5,6\n", "line 6 has a cell beyond the last header"),
        (TEXT.replace("y", "x"), 'several columns named "x"'),
    ],
)
def test_cells_that_may_be_misplaced_are_warned_of(write, text, warning):
    assert warning in " ".join(read_table(write(text)).warnings)


def test_a_wrong_path_is_explained(write, tmp_path):
    write(TEXT)
    with pytest.raises(InputError, match=r"Did you mean .*claims\.csv"):
        read_table(tmp_path / "claim.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_an_open_file():
    for stream in (io.StringIO(TEXT), io.BytesIO(gzip.compress(TEXT.encode()))):
        assert read_table(stream).frame.to_dict("list") == CLEAN


def test_code_pages(write):
    western = read_table(write("city,x\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252")))
    assert western["city"].tolist() == ["Zürich"] * 2
    assert "`encoding`" in western.warnings[0]
    path = write("\n".join(["город,сумма", "Кызыл,1"]).encode("cp1251"))
    assert read_table(path, encoding="cp1251")["город"][0] == "Кызыл"
    assert read_table(path, numeric=["Сумма"])["город"][0] == "Кызыл"
    for encoding in ("klingon", "utf-8", "hex"):
        with pytest.raises(InputError, match="encoding"):
            read_table(path, encoding=encoding)


def test_sheets(tmp_path, listing):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(CLEAN).to_excel(book, sheet_name="Notes")
        listing.to_excel(book, sheet_name="Motor", index=False, startrow=3, startcol=2)
        listing[:40].to_excel(book, sheet_name="2021", index=False)
    claims = read_claims(path)
    assert_frame_equal(claims.frame, listing)
    assert claims.lines[0] == 5
    assert 'not "2021"' in claims.warnings[0]
    assert [len(read_claims(path, sheet=s)) for s in ("motor", 2, "3", 2021)] == [100, 100, 40, 40]
    with pytest.raises(InputError, match='Did you mean "Motor"'):
        read_claims(path, sheet="Moter")


def test_a_csv_file_that_a_spreadsheet_left_in_one_column(tmp_path, listing):
    rows = listing.to_csv(index=False, sep=";", decimal=",").splitlines()
    pd.Series(rows).to_excel(tmp_path / "book.xlsx", index=False, header=False, startrow=2)
    claims = read_claims(tmp_path / "book.xlsx")
    assert_frame_equal(claims.frame, listing)
    assert claims.lines.tolist() == list(range(4, 104))


def test_the_unheaded_row_numbers_of_r(write):
    table = read_table(write('"line" "x"\n"1" "motor car" 1.5\n"2" "home" 2.5\n'))
    assert (table["line"].tolist(), table["x"].tolist()) == (["motor car", "home"], [1.5, 2.5])


def test_an_error_in_a_workbook_is_warned_of(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["x", 1, 2, 3])
        sheet.write_column(0, 1, ["y", 1, 2, 3])
        sheet.write_formula("B3", "=1/0", None, "#DIV/0!")
    table = read_table(tmp_path / "book.xlsx")
    assert table["y"].isna().tolist() == [False, True, False]
    assert "cell B3" in table.warnings[0]


@pytest.mark.parametrize("other", ["HOME", "home.", "\uff48ome"])
def test_a_feature_with_a_label_spelt_two_ways_is_warned_of(listing, other):
    assert Encoder.fit(listing, ["line"]).notes == []
    listing.loc[3, "line"] = other
    assert f'"{other}"' in Encoder.fit(listing, ["line"]).notes[0]


FRAMES = {
    "shuffled index": lambda f: f.set_axis(np.arange(100)[::-1] // 2),
    "dates as index": lambda f: f.set_index(["accident_date", "line"]),
    "index and column": lambda f: f.set_index("line", drop=False),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.astype(str),
    "categories": lambda f: f.astype("category"),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "sparse": lambda f: f.astype({"amount": pd.SparseDtype(float)}),
    "decimals": lambda f: f.assign(amount=f.amount.map(lambda x: Decimal(str(x)))),
    "dates": lambda f: f.assign(report_date=f.report_date.dt.date),
    "periods": lambda f: f.assign(report_date=f.report_date.dt.to_period("D")),
    "integers": lambda f: f.assign(report_date=f.report_date.dt.strftime("%Y%m%d").astype(int)),
    "zone": lambda f: f.assign(
        report_date=(f.report_date + pd.Timedelta("23h")).dt.tz_localize("America/Denver")
    ),
}


@pytest.mark.parametrize("form", FRAMES)
def test_any_dataframe_is_read_and_left_unchanged(listing, form):
    frame = FRAMES[form](listing)
    before = frame.copy()
    assert_frame_equal(read_claims(frame).frame, listing)
    assert_frame_equal(frame, before)


def test_odd_cells_and_headers_of_a_dataframe():
    frame = pd.DataFrame(
        {0: [[1], {}, b"x"], "flag": [True, False, True], "id": [2**60, 2**60 + 1, 5]}
    ).assign(day=[date(2020, 1, 2), None, pd.NaT], gap=pd.to_timedelta([1, 2, 3], "D"))
    table = read_table(frame)
    assert table["0"].tolist() == ["[1]", "{}", "x"]
    assert table["flag"].tolist() == [1, 0, 1]
    assert table["id"][1] == "1152921504606846977"
    assert table["day"].dropna().tolist() == ["2020-01-02"]


def test_find_column():
    frame = pd.DataFrame(columns=["Loss Date", "paid", "Paid"])
    assert find_column(frame, " loss_date") == "Loss Date"
    assert find_column(frame, "Paid") == "Paid"
    with pytest.raises(InputError, match='"paid" or "Paid"'):
        find_column(frame, "PAID")
    with pytest.raises(InputError, match='Did you mean "Loss Date"'):
        find_column(frame, "Los Date")
