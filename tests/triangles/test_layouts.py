"""One triangle as people publish and export it."""

import io
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import microreserve as mr

FAULTS = Path(__file__).parents[1] / "faults"
PAID = [
    [1072, 1923, 2474, 2779, 2969, 3061],
    [1068, 1949, 2529, 2882, 3071],
    [1108, 1992, 2570, 2947],
    [1160, 2083, 2708],
    [1085, 1964],
    [1522],
]
RESERVE = 5_200.82  # by hand
STEPS = [np.diff(row, prepend=0).tolist() for row in PAID]
INCURRED = [[3300 + value // 20 for value in row] for row in PAID]
YEARS = list(range(2019, 2025))
SPLIT = [f"{year - 1}/{year % 100}" for year in YEARS]
LATER = ["At end of accident year", *(f"{n} years later" for n in range(1, 6))]
JUNE, DECEMBER = {"valuation": "2024-06-30"}, {"valuation": "2024-12-31"}


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


def wide(head=range(1, 7), rows=PAID, origins=YEARS, fill="", corner="origin", **more):
    """With `right` the columns are calendar periods; `after` cells follow each row."""
    text = line(corner, *head, *more.get("after", {}))
    for origin, row in zip(origins, rows, strict=True):
        cells, gap = map(more.get("form", "{}").format, row), [fill] * (len(head) - len(row))
        cells = [*gap, *cells] if more.get("right") else [*cells, *gap]
        text += line(origin, *cells, *more.get("after", {}).values())
    return text


def dated(label, origins=YEARS, **more):
    return wide([label.format(year) for year in YEARS], origins=origins, right=True, **more)


def across(down=LATER, rows=PAID, head=("Accident year", *YEARS)):
    body = (line(x, *(row[n] if n < len(row) else "" for row in rows)) for n, x in enumerate(down))
    return line(*head) + "".join(body)


def long(label, rows=PAID, origins=YEARS, head="origin,development,cumulative"):
    cells = ((origins[i], label(i, j), x) for i, row in enumerate(rows) for j, x in enumerate(row))
    return line(head) + "".join(line(*cell) for cell in cells)


FORM_10K = (
    "Incurred Claims\n,For the Years Ended December 31\n,Unaudited\n"
    + dated("{}*", rows=INCURRED, corner="Accident Year", after={"Total of IBNR": 55})
    + ",,,,,Total,20000\n\nCumulative Paid Claims\n,For the Years Ended December 31\n"
    + dated("{}*", corner="Accident Year")
    + ",,,,,Total,15273\nLiabilities for claims,,,,,,4772\n"
)
SAME = {
    "schedule P": (
        "PART 3\nYears in Which Losses Were Incurred,CUMULATIVE PAID,,,,,,7,8\n"
        ",1,2,3,4,5,6,Closed With Payment,Closed Without\n"
        + dated("{}", [f"{y - 2017}. {y}...." for y in YEARS], fill="..XXX..", corner=""),
        DECEMBER,
    ),
    "and prior": (dated("{}").replace("\n2019", "\n2018 & prior,5,6,7,8,9,10\n2019"), {}),
    "S.19.01": (
        "Gross Claims Paid (non-cumulative)\nYear,,0,1,2,3,4,5 & +,Sum of years (cumulative)\n"
        + wide(
            [f"C00{n}0" for n in range(1, 7)],
            STEPS,
            [f"N-{n},R0{250 - 10 * n}" for n in range(5, -1, -1)],
            corner=",",
            after={"C0180": 9},
        ),
        DECEMBER,
    ),
    "10-K, two tables": (FORM_10K, {}),
    "10-K, signs to the left": (dated(",{}", fill=",", form='$,"{:,}"'), {}),
    "10-K, signs and spacers": (dated("{},,", fill="$,—,", form='$,"{:,}",'), {}),
    "IFRS, with a foot": (across() + "Cumulative payments to 31 December 2024,(3000),(9)\n", {}),
    "IFRS, two parts": (
        across(["Estimate of ultimate claims cost:"], [[]] * 6)
        + across(rows=INCURRED, head=[""])
        + across(head=["Cumulative payments:"]),
        {},
    ),
    "numbers across": (across(range(12, 84, 12), head=["", *range(1, 7)]), {}),
    "numbered calendar": (wide(origins=range(1, 7), right=True), {}),
    "ranges of months": (wide([f"{12 * n}-{12 * n + 12}" for n in range(6)]), DECEMBER),
    "days": (wide(range(365, 2200, 365)), {}),
    "an age of 0": (wide(range(0, 84, 12), [[0, *row] for row in PAID]), DECEMBER),
    "ages at mid-year": (wide(range(6, 72, 12)), JUNE),
    "a future of copies": (wide(rows=[row + row[-1:] * (6 - len(row)) for row in PAID]), {}),
    "a future origin": (wide(range(1, 8), [*PAID, [0]], [*YEARS, 2025], 0), DECEMBER),
    "origins last": ("".join(line(*x.split(",")[::-1]) for x in wide().split()), {}),
    "years as amounts": (wide(origins=[f'"{year:,}"' for year in YEARS]), DECEMBER),
    "letters": (wide(origins="ABCDEF", fill=0), {}),
    "factors below": (wide() + "\nLink ratios\n" + wide(rows=[[1.8]] * 6) + "LDF,1.8\n", {}),
    "a table by its title": (f"Fire\n{wide(rows=INCURRED)}\nMotor\n{wide()}", {"value": "motor"}),
    "two header rows": ("Accident Year,Development Year\n" + wide(corner=""), {}),
    "dates in the title": ("Period,2019,2024\n\n" + wide(), {}),
    "years to March": (dated("FY{}", SPLIT), {"valuation": "2024-03-31"}),
    "years to June, by their end": (wide(), JUNE | {"year_end": 6}),
    "years to March, by their start": (wide(), {"valuation": "2025-03-31", "year_end": 3}),
    "months retyped as dates": (dated("{}-06-01", [f"{y}-06-01" for y in YEARS]), JUNE),
    "origins retyped as dates": (wide(origins=[f"{y}-12-01" for y in YEARS]), DECEMBER),
    "origins from and to": (wide(origins=[f"01/07/{y - 1} - 30/06/{y}" for y in YEARS]), JUNE),
    "uneven days": (
        long(lambda i, j: f"{2019 + i + j}-07-{[10, 20, 14, 11, 22, 16][i + j]}"),
        {"valuation": "2024-07-16"},
    ),
    "serial numbers": (long(lambda i, j: 43830 + round(365.25 * (i + j))), DECEMBER),
    "other names": (long(lambda i, j: j, STEPS, head="AY,lag,incr_paid"), {}),
}
REFUSED = {
    "level increments": (
        wide(rows=[[356, 399, 420, 418, 406, 380][:n] for n in range(6, 0, -1)]),
        "incremental=True",
    ),
    "a false title": ("Incremental paid\n" + wide(), "look cumulative"),
    "two lines": (f"Fire\n{wide()}\nMotor\n{wide()}", "Fire.*Motor.*`value`"),
    "a part year's column": (wide([*YEARS[:5], "9M 2024"], right=True), '"9M 2024" is not a'),
    "a column for the rest": (wide([0, 1, 2, 3, 4, "Later"]), '"Later" is not a'),
    "a slip in an origin": (wide().replace("2024", "2O24"), 'line 7.*"2O24"'),
    "an origin in words": (wide().replace("2024", "Current year"), '"Current year"'),
    "no origins": ("".join(line(*row) for row in [range(1, 7), *PAID]), "column of origins"),
    "differences of blanks": (
        "Incremental\n" + wide(rows=[[*row, -sum(row)][:6] for row in STEPS], fill=0),
        "fall back to 0",
    ),
    "increments from 24 months": ("Incremental\n" + wide(range(24, 96, 12), STEPS), "first dev"),
    "yearly dates of quarters": (
        long(
            lambda i, j: f"{2020 + j}-12-31", origins=pd.period_range("2019Q1", periods=6, freq="Q")
        ),
        "further apart",
    ),
}


def read(text, **options):
    return mr.read_triangle(io.StringIO(text), **options)


def reserve(triangle):
    return mr.ChainLadder().fit(triangle).total()["reserve"]


@pytest.mark.parametrize("name", SAME)
def test_a_layout_gives_the_reserve(name):
    text, options = SAME[name]
    assert reserve(read(text, **options)) == pytest.approx(RESERVE, abs=0.01)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(name):
    text, cause = REFUSED[name]
    with pytest.raises(mr.InputError, match=cause):
        read(text)


@pytest.mark.parametrize("side_by_side", [False, True])
def test_a_second_table_holds_the_incurred(side_by_side):
    pairs = zip(
        f"Paid,,,,,,\n{wide()}".split(), f"Incurred\n{wide(rows=INCURRED)}".split(), strict=True
    )
    text = "".join(line(left, "", right) for left, right in pairs) if side_by_side else FORM_10K
    triangle = read(text, incurred="incurred")
    assert triangle.latest.tolist() == [row[-1] for row in PAID]
    assert triangle.incurred[:, 0].tolist() == [row[0] for row in INCURRED]


def test_a_workbook_with_merged_headers_and_a_telling_name(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Incremental"
    sheet.append(["Accident year", "Premium", "Development year"])
    sheet.append([None, None, *range(6)])
    for year, row in zip(YEARS, STEPS, strict=True):
        sheet.append([year, 4000, *row])
    for cells in ("A1:A2", "B1:B2", "C1:H1"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    triangle = mr.read_triangle(tmp_path / "book.xlsx", exposure="premium")
    assert reserve(triangle) == pytest.approx(RESERVE, abs=0.01)
    assert triangle.exposure.tolist() == [4000] * 6


@pytest.mark.parametrize("gap", ["", 0, "-"])
def test_missing_early_increments_give_the_poisson_fit(gap):
    text = wide(rows=[[gap, gap, *STEPS[0][2:]], [gap, *STEPS[1][1:]], *STEPS[2:]], fill=gap)
    assert round(reserve(read(text, incremental=True))) == 5_272


def test_a_valuation_between_dated_diagonals_keeps_the_earlier():
    with pytest.warns(mr.MicroreserveWarning, match="as at the last one before it, 2023-12-31"):
        assert read(dated("{}-12-31"), **JUNE).latest.tolist() == [row[-2] for row in PAID[:5]]


def test_a_title_that_dates_the_last_diagonal_is_noticed():
    with pytest.warns(mr.MicroreserveWarning, match='valuation="2024-09-30"'):
        read("Paid as at 30 September 2024\n" + wide())


def test_payments_by_accident_date_and_payment_date():
    days = ["2022-03-05", "2022-11-20", "2022-03-05", "2023-06-11", "2023-06-11", "2024-02-27"]
    paid = ["2022-04-14", "2023-01-01", "2024-12-31", "2023-06-19", "2025-01-01", "2024-03-08"]
    frame = pd.DataFrame({"loss_date": days, "payment_date": paid, "amount": [8, 2, 1, 4, 16, 32]})
    expected = [[8, 10, 11], [4, 4, np.nan], [32, np.nan, np.nan]]
    np.testing.assert_array_equal(mr.read_triangle(frame, **DECEMBER).cumulative, expected)


@pytest.mark.parametrize("form", ["%Y-%m", "%Y-%m-01", "%Y-%m-15"])
def test_payments_by_month(form):
    frame = pd.read_csv(FAULTS / "payment_dates.csv", parse_dates=["development"])
    frame["development"] = frame["development"].dt.strftime(form)
    assert reserve(mr.read_triangle(frame, **DECEMBER)) == pytest.approx(3_695.79, abs=0.01)


@pytest.mark.parametrize("fill", [np.nan, 0])
def test_a_part_diagonal_by_its_ages(fill):
    frame = pd.read_csv(FAULTS / "part_diagonal_dates.csv", parse_dates=["development"])
    days = frame.pop("development").dt
    frame["age"] = 12 * (days.year - frame["origin"]) + days.month
    table = frame.set_index(["origin", "age"])["cumulative"].unstack().fillna(fill)
    assert reserve(mr.read_triangle(table)) == pytest.approx(300)


def test_a_young_lines_blank_origins_are_none():
    assert read(wide(range(1, 3), [[], [], [5, 9], [6]], YEARS[2:])).origins == [2023, 2024]


def test_lines_share_the_files_calendar():
    text = long(lambda i, j: j, STEPS, [f"motor,{y}" for y in YEARS], "line,origin,lag,incremental")
    text += "closed,2019,0,10\nclosed,2019,1,5\nclosed,2020,0,10\nnew,2024,0,7\n"
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = mr.TriangleSet(mr.Mack(), "line").fit(read(text, by="line"))
        assert list(read(text, by="line", valuation=2023)) == [("motor",), ("closed",)]
    assert fit.totals()["reserve"].tolist() == pytest.approx([RESERVE, 0], abs=0.01)
    said = " ".join(str(each.message) for each in caught)
    assert "new: It has only one development" in said and '"new" starts after' in said
