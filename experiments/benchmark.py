"""Time microreserve beside its peers: the same data, one thread each, a fresh process for each.

python experiments/benchmark.py [ROW ...] [--again ours|peer|both] [--release SRC] [--quick]

Finished timings are kept in experiments/results/benchmark, so a stopped run resumes. The peers'
data are read from $MICRORESERVE_DATA. The row reserve-4000000 runs only when it is named. With
--release, the source folder of an earlier release, each row is timed with that too.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
RESULTS = HERE / "results" / "benchmark"
DATA = Path(os.environ.get("MICRORESERVE_DATA", ""))
THREADS = [
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "RCPP_PARALLEL_NUM_THREADS",
]
COMMAND = [sys.executable, "-m", "microreserve"]
NAMES = {"ours": "microreserve", "em": "EM alone", "release": "the release"}
SLACK = 0.05  # how far below the peer's log-likelihood a time still counts
MISSING = 3  # the exit status of benchmark_peers.R for a package that is not installed
TSA = ["--accident", "Incident Date", "--report", "Date Received"]
TSA += [
    f"--feature={name}" for name in ("Airport Code", "Airline Name", "Claim Type", "Claim Site")
]
SIMULATED = [f"--feature={name}" for name in ("channel", "region", "car", "claim_type")]
BACKTEST = ["--jobs=2", *(f"--valuation={year}-12-31" for year in range(2018, 2024))]


class Fit(NamedTuple):
    """A piece of work, its peer, and the least ratio of the peer's time to ours that will do."""

    peer: str
    target: float
    em: bool = False  # whether to time the paper's EM alone too


FITS = {
    "bdegp-fixed": Fit("reservr", 50, em=True),
    "bdegp-search": Fit("reservr", 30, em=True),
    "bdegp-50000": Fit("SciPy", 1),
    "tg-lrmoe": Fit("LRMoE", 100, em=True),
    "pareto": Fit("gamlss", 5, em=True),
    "gamma": Fit("gamlss", 1),
    "cluster-gaussian": Fit("flexCWM", 1),
    "cluster-gamma": Fit("flexCWM", 1),
    "gammainc": Fit("SciPy", 1 / 1.5),
    "gammainc-one-shape": Fit("SciPy", 1 / 1.5),
    "betainc": Fit("SciPy", 1 / 1.5),
    "betainc-one-shape": Fit("SciPy", 1 / 1.5),
}
# Whole commands: their arguments, and the exit status that they should have.
COMMANDS = {
    "help": (["--help"], 0),
    "mistyped-option": (["reserve", "claims.csv", "--valuaton", "2024-12-31"], 2),
    "mistyped-file": (["reserve", "no-such-file.csv"], 2),
    "reserve-tsa": (["reserve", str(DATA.resolve() / "data/tsa_claims.csv.gz"), *TSA], 0),
    "backtest-40000": (["backtest", "book/all_claims.csv", *SIMULATED, *BACKTEST], 0),
    **{
        f"reserve-{claims}": (["reserve", "book/claims.csv", *SIMULATED], 0)
        for claims in (40_000, 400_000, 4_000_000)
    },
}


def execute(command, folder, one_thread=False, source=None):
    """A process's exit status, output and use of resources.

    A child's peak memory starts from its parent's, which is why this script imports so little.
    """
    limits = dict.fromkeys(THREADS, "1") if one_thread else {}
    limits |= {"PYTHONPATH": str(source)} if source else {}
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen(
            command, cwd=folder, env=os.environ | limits, stdout=output, stderr=output
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        used = {
            "wall": time.perf_counter() - start,
            "cpu": usage.ru_utime + usage.ru_stime,
            "megabytes": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        }
        return child.returncode, output.read(), used


def time_fit(row, side, source=None):
    """One side's figures, or under "problem" the reason why there are none."""
    peer, folder = FITS[row].peer, DATA.resolve() / "reference"
    if peer != "SciPy" and not folder.is_dir():
        return {"problem": "MICRORESERVE_DATA does not name the folder of public data sets"}
    if side != "peer" or peer == "SciPy":
        call = f"import benchmark_fits as fits; fits.report({row!r}, {side!r}, {str(folder)!r})"
        command = [sys.executable, "-c", call]
    elif shutil.which("Rscript"):
        command = ["Rscript", "benchmark_peers.R", row, str(folder)]
    else:
        return {"problem": f"R is not installed, so {peer} was not run"}
    status, output, used = execute(command, HERE, one_thread=True, source=source)
    if status:
        missing = status == MISSING
        return {"problem": f"{peer} is not installed" if missing else f"failed: {output[-400:]}"}
    return json.loads(output.splitlines()[-1]) | {"megabytes": used["megabytes"]}


def time_command(row, side, source=None):
    """A whole command's figures; for one that is quick, those of the median of five runs."""
    arguments, expected = COMMANDS[row]
    with tempfile.TemporaryDirectory() as folder:
        if (claims := row.partition("-")[2]).isdigit():
            simulate = [*COMMAND, "simulate", "baseline", "--claims", claims, "--out", "book"]
            subprocess.run(simulate, cwd=folder, check=True, capture_output=True)
        runs = []
        for _ in range(1 if row.startswith(("reserve", "backtest")) else 5):
            status, output, used = execute([*COMMAND, *arguments], folder, source=source)
            if status != expected:
                return {"problem": f"exit status {status}: {output[-400:]}"}
            runs.append(used)
    return sorted(runs, key=lambda used: used["wall"])[len(runs) // 2]


def kept(measure, row, side, options):
    """The figures from an earlier run, or else new ones."""
    path = RESULTS / f"{row}.{side}.json"
    if path.exists() and options.again not in ("peer" if side == "peer" else "ours", "both"):
        return json.loads(path.read_text())
    figures = measure(row, side, options.release.resolve() if side == "release" else None)
    if "problem" not in figures:
        RESULTS.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
    return figures


def show_fit(row, sides):
    """Print each side of a row, and how ours stands against its target."""
    (peer, target, _), ours, theirs = FITS[row], sides["ours"], sides["peer"]
    print(row)
    for side, figures in sides.items():
        name = NAMES.get(side, f"{peer} {theirs.get('version', '')}")
        if "problem" in figures:
            print(f"  {name:16}{figures['problem']}")
            continue
        memory = f"{figures['megabytes']:6.0f} MB" if "megabytes" in figures else ""
        print(
            f"  {name:16}{figures['seconds']:9.3f} CPU s (first call {figures['first']:.3f})"
            f"{memory}  log-likelihood {figures['log_likelihood']:.4f}"
        )
    if "problem" not in ours | theirs:
        ratio = theirs["seconds"] / ours["seconds"]
        verdict = "met" if ratio >= target else "missed"
        if ours["log_likelihood"] < theirs["log_likelihood"] - SLACK:
            verdict = "does not count: our likelihood is lower"
        print(f"  {ratio:.2f} times the peer's speed; target {target:.3g}: {verdict}", flush=True)


def show_command(row, sides):
    """Print a whole command's row."""
    print(row)
    line = "{wall:.2f} s, {cpu:.2f} CPU s, {megabytes:.0f} MB"
    for side, figures in sides.items():
        print(f"  {NAMES[side]:16}{figures.get('problem') or line.format(**figures)}", flush=True)


def quick():
    """The rows that need neither R nor data, small and in this process."""
    import benchmark_fits as fits

    for row in ("bdegp-50000", "gammainc", "betainc"):
        show_fit(row, {x: fits.measure(fits.job(row, x, None, 0.01), 1) for x in fits.SIDES})
    show_command("help", {"ours": time_command("help", "ours")})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=", ".join([*FITS, *COMMANDS]))
    parser.add_argument("--again", choices=["ours", "peer", "both"], help="time that side afresh")
    parser.add_argument("--release", type=Path, help="the source folder of an earlier release")
    parser.add_argument("--quick", action="store_true", help=quick.__doc__)
    options = parser.parse_args()
    if unknown := set(options.rows) - {*FITS, *COMMANDS}:
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if options.quick:
        return quick()
    for row in options.rows or [*FITS, *COMMANDS][:-1]:
        sides = ["ours", *["release"] * bool(options.release)]
        if row in FITS:
            sides += [*["em"] * FITS[row].em, "peer"]
            show_fit(row, {side: kept(time_fit, row, side, options) for side in sides})
        else:
            show_command(row, {side: kept(time_command, row, side, options) for side in sides})


if __name__ == "__main__":
    main()
