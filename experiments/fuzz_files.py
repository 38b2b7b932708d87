"""Write claims in random forms and read them back; then damage the files and read them again.

A whole file must come back equal. A damaged one must end in a result that accounts for its rows,
or in a refusal: never in a traceback or a hang.

python experiments/fuzz_files.py [--quick] [--start SEED] [--cases N]
"""

import argparse
import bz2
import csv
import faulthandler
import gzip
import io
import lzma
import random
import tempfile
import time
import warnings
import zipfile
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter

from microreserve import InputError
from microreserve.data import read_claims, read_policies, read_table

LABELS = ["motor", "NA", "None", "Zürich", "a, b", "x;y", '5" pipe', "two\nlines", "=1+1", "Total"]
DATE_FORMS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"),
    *("%Y%m%d", "%d%m%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%A, %d %B %Y", "serial"),
    *("%Y-%m-%dT23:59:59-05:00", "%d/%m/%Y 09:05", "%m/%d/%Y 1:30:00 PM", "%d%b%Y:00:00:00"),
]
NUMBER_FORMS = [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
SCRAPS = [b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff", b"9999", b"-", b".", b" ", b"1e999"]


def clean_claims(rng: random.Random) -> pd.DataFrame:
    """Claims as `read_claims` should return them."""
    size = rng.randint(30, 70)
    accidents = [date(1995, 1, 1) + timedelta(rng.randrange(9000)) for _ in range(size)]
    amounts = [round(rng.lognormvariate(7, 2), 2) * rng.choice([1, 1, 1, -1, 0]) for _ in accidents]
    return pd.DataFrame(
        {
            "accident_date": pd.to_datetime(accidents),
            "report_date": pd.to_datetime([d + timedelta(rng.randrange(90)) for d in accidents]),
            "amount": [np.nan if rng.random() < 0.1 else amount for amount in amounts],
            "policy_id": [f"{rng.randrange(2000):05}" for _ in accidents],
            "line": rng.choices(LABELS, k=size),
            "age": [float(rng.randint(18, 90)) for _ in accidents],
        }
    )


def written_cells(frame: pd.DataFrame, rng: random.Random) -> list[list[str]]:
    """The header and the rows as text, in one random spelling of dates and of numbers."""
    form, (thousands, decimal) = rng.choice(DATE_FORMS), rng.choice(NUMBER_FORMS)
    money, negative = rng.choice(["{}", "${}", "{} €"]), rng.choice(["-{}", "({})"])
    missing, pad = rng.choice(["", "NA", "n/a", "NULL", "-"]), rng.choice(["{}", " {} "])

    def day(value: pd.Timestamp) -> str:
        serial = (value - pd.Timestamp("1899-12-30")).days
        return str(serial) if form == "serial" else value.strftime(form)

    def amount(value: float) -> str:
        text = money.format(f"{abs(value):,.2f}".translate({44: thousands, 46: decimal}))
        return missing if np.isnan(value) else negative.format(text) if value < 0 else text

    spell = rng.choice([str, str.upper, lambda name: name.replace("_", " ").title()])
    rows = [
        [day(accident), day(report), amount(cost), policy, pad.format(line), f"{age:.0f}"]
        for accident, report, cost, policy, line, age in frame.itertuples(index=False)
    ]
    return [[spell(name) for name in frame], *rows]


def laid_out(rows: list[list], rng: random.Random) -> list[list]:
    """The rows with random titles, blank rows, blank columns and totals."""
    rows = rows + rng.choice([[], [["Total", "", "1"]], [[], ["Source: claims system"]]])
    order = [0, *rng.sample(range(1, 6), 5)]
    left, right = [""] * rng.choice([0, 0, 1]), [""] * rng.choice([0, 0, 2])
    if len(rows[-1]) > 1:
        rows = [left + [[*row, "", "", ""][i] for i in order] + right for row in rows]
    for _ in range(rng.choice([0, 0, 3])):
        rows.insert(rng.randrange(1, len(rows)), [])
    return rng.choice([[], [["Claims, 2024"], []], [["Run:", "2024-01-31"], ["Motor"]]]) + rows


def random_file(frame: pd.DataFrame, rng: random.Random) -> bytes:
    """The claims as a text file, a workbook or a Parquet file."""
    kind, buffer = rng.random(), io.BytesIO()
    if kind < 0.1:
        frame.to_parquet(buffer, compression=rng.choice([None, "snappy"]))
        return buffer.getvalue()
    if kind < 0.25:
        typed = [list(frame), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]
        settings = {"strings_to_formulas": False, "default_date_format": "dd/mm/yyyy"}
        with xlsxwriter.Workbook(buffer, settings | {"in_memory": True}) as book:
            sheet = book.add_worksheet()
            for at, row in enumerate(laid_out(rng.choice([typed, written_cells(frame, rng)]), rng)):
                sheet.write_row(at, 0, row)
        return buffer.getvalue()
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(laid_out(written_cells(frame, rng), rng))
    data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return rng.choice([*[bytes] * 9, gzip.compress, bz2.compress, lzma.compress])(data)


def damaged(data: bytes, rng: random.Random) -> bytes:
    """The file cut, with bytes changed, lost or added; a workbook is also damaged from within."""
    if data.startswith(b"PK") and rng.random() < 0.7:
        source, buffer = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
        victim = rng.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
        with zipfile.ZipFile(buffer, "w") as target:
            for member in source.namelist():
                content = source.read(member)
                target.writestr(member, damaged(content, rng) if member == victim else content)
        return buffer.getvalue()
    for _ in range(rng.choice([1, 1, 3, 20])):
        at = rng.randrange(min(len(data), rng.choice([100, 10**6])) + 1)
        head, tail = data[:at], data[at:]
        tails = [b"", tail[rng.randrange(80) :], rng.randbytes(1) + tail[1:], head[-99:] + tail]
        tails += [rng.choice(SCRAPS) + tail, rng.choice(SCRAPS) + tail[1:]]
        data = head + rng.choices(tails, [1, 3, 6, 2, 6, 6])[0]
    return data


def round_trip(seed: int, path: Path) -> None:
    """Check that one random file comes back equal."""
    rng = random.Random(seed)
    frame = clean_claims(rng)
    path.write_bytes(random_file(frame, rng))
    claims = read_claims(path, strict=True)
    for name, column in frame.items():
        pd.testing.assert_series_equal(claims[name], column, check_dtype=False, check_names=False)


def survive(seed: int, path: Path) -> str:
    """Read one damaged file, and say how that ended."""
    rng = random.Random(seed)
    path.write_bytes(damaged(random_file(clean_claims(rng), rng), rng))
    try:
        if seed % 4 == 0:
            assert len(read_table(path)) > 0
        elif seed % 4 == 1:
            assert len(read_policies(path, start="accident_date", end="report_date")) > 0
        else:
            claims = read_claims(path)
            assert claims.frame[["accident_date", "report_date"]].notna().all(axis=None)
            assert len({*claims.lines, *claims.rejected["line"]}) == claims.rows_read
    except InputError:
        return "refused"
    return "read"


def main(cases: int = 5000, start: int = 0) -> Counter:
    """Run the seeds from `start`; a failure stops the run and names its seed."""
    endings, slowest = Counter(), 0.0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "claims"
        for seed in range(start, start + cases):
            faulthandler.dump_traceback_later(60, exit=True)
            began = time.process_time()
            try:
                if seed % 5 == 0:
                    round_trip(seed, path)
                    endings["whole and equal"] += 1
                endings[f"damaged and {survive(seed, path)}"] += 1
            except BaseException as error:
                error.add_note(f"seed {seed}")
                raise
            finally:
                faulthandler.cancel_dump_traceback_later()
            slowest = max(slowest, time.process_time() - began)
    print(dict(endings), f"slowest case: {slowest:.2f} s")
    return endings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="50 cases")
    parser.add_argument("--start", type=int, default=0, help="the first seed, to resume a run")
    parser.add_argument("--cases", type=int, default=5000)
    arguments = parser.parse_args()
    main(50 if arguments.quick else arguments.cases, arguments.start)
