import gzip
import signal
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter

from microreserve import InputError
from microreserve.data import Limits, read_claims
from microreserve.data.files.atomic import write_atomic
from microreserve.data.limits import check

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)


def test_limits_nest_and_end():
    with Limits(paths=10):
        with Limits(paths=20):
            check("paths", 20)
        with pytest.raises(InputError, match=r"10 simulated paths.*Limits\(paths=N"):
            check("paths", 11)
    check("paths", Limits().paths)


@pytest.mark.parametrize("value", [0, 1.5, "9", True])
def test_a_limit_is_a_whole_number(value):
    with pytest.raises(InputError, match=r"limits\.rows"):
        Limits(rows=value)


@pytest.mark.parametrize("form", ["csv", "excel", "parquet", "frame"])
@pytest.mark.parametrize(("limit", "size"), [("rows", 100), ("columns", 4), ("history_years", 4)])
def test_every_format_obeys_the_limits(tmp_path, listing, form, limit, size):
    source = listing if form == "frame" else tmp_path / "claims.xlsx"
    if form != "frame":
        getattr(listing, f"to_{form}")(source, index=False)
    with Limits(**{limit: size}):
        assert len(read_claims(source)) == 100
    with Limits(**{limit: size - 1}), pytest.raises(InputError, match=f"{limit}=N"):
        read_claims(source)


CAPPED = """
import resource, sys
from microreserve.data import read_table
assert "torch" not in sys.modules
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
for path in sys.argv[1:]:
    try:
        read_table(path)
    except ValueError as error:
        print(error)
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


@linux
def test_oversized_files_are_refused_in_little_time_and_memory(tmp_path, write):
    with write("a,b\n", "sparse.csv").open("r+b") as file:
        file.truncate(5 * 10**9)
    write(gzip.compress(b"x" * 10**7) * 500, "long.gz")
    with write("1,2\n" * 11 * 10**6, "rows.csv").open("r+b") as file:
        file.truncate(10**9)
    write(gzip.compress(b"1,2\n" * 10**6) * 400, "rows.gz")
    write("a," * 100_000 + "\n" + "1," * 100_000, "wide.csv")
    with xlsxwriter.Workbook(tmp_path / "corner.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "a")
        sheet.write(1_000_000, 4000, "b")
    repeated = pa.DictionaryArray.from_arrays(pa.repeat(0, 10**5), ["x" * 10**6])
    pyarrow.parquet.write_table(pa.table({"a": repeated}), tmp_path / "text.pq", store_schema=False)
    done = run(CAPPED, *tmp_path.iterdir())
    *messages, peak_kb = done.stdout.splitlines() or [done.stderr]
    assert [("with Limits(" in message) for message in messages] == [True] * 7, done
    assert int(peak_kb) < 400_000


def test_an_endless_line_is_refused(write):
    with pytest.raises(InputError, match="a line of over 4 MB"):
        read_claims(write(gzip.compress(b"x" * 10**7)))


INTERRUPTED = """
import os, resource, signal, sys
from microreserve.data.files.atomic import write_atomic
if sys.argv[2] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
else:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.fsync = lambda _: signal.raise_signal(getattr(signal, sys.argv[2]))
write_atomic(sys.argv[1], bytes(5000))
"""


@linux
@pytest.mark.parametrize("event", ["full", "SIGINT", "SIGKILL"])
def test_an_interrupted_write_leaves_the_old_file(tmp_path, write, event):
    path = write("old")
    done = run(INTERRUPTED, path, event)
    assert done.returncode == (1 if event == "full" else -getattr(signal, event))
    assert ("Cannot write" in done.stderr) == (event == "full")
    assert path.read_text() == "old"
    assert event == "SIGKILL" or list(tmp_path.iterdir()) == [path]


def test_a_write_makes_its_folder_and_refuses_what_is_no_file(tmp_path):
    write_atomic(tmp_path / "new" / "file", b"1")
    assert (tmp_path / "new" / "file").read_bytes() == b"1"
    for path in (tmp_path, tmp_path / "new" / "file" / "below"):
        with pytest.raises(InputError, match="Cannot write"):
            write_atomic(path, b"2")
