"""Time `read_claims` against `pandas.read_csv`, which is told the formats and checks nothing.

python experiments/read_speed.py [--quick]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from microreserve.data import read_claims

DATES = ["accident_date", "report_date"]
FORMS = {
    "ISO dates": {"date_format": "%Y-%m-%d"},
    "day first": {"date_format": "%d/%m/%Y"},
    "semicolons, decimal commas": {"date_format": "%d.%m.%Y", "sep": ";", "decimal": ","},
    "ISO dates with times": {"date_format": "%Y-%m-%d %H:%M:%S"},
    "title and totals rows": {"date_format": "%Y-%m-%d"},
}


def listing(rows: int) -> pd.DataFrame:
    """Ten years of claims in eight columns, one in a thousand reported before its accident."""
    random = np.random.default_rng(0)
    accident = np.datetime64("2010-01-01", "s") + random.integers(0, 3652 * 86400, rows)
    delay = random.exponential(40 * 86400, rows) * np.where(random.random(rows) < 0.001, -1, 1)
    return pd.DataFrame(
        {
            "claim_id": np.char.add("C", np.arange(rows).astype(str)),
            "policy_id": random.integers(10**6, 10**7, rows),
            "accident_date": accident,
            "report_date": accident + delay.astype(int),
            "amount": random.lognormal(7, 1.5, rows).round(2),
            "line": random.choice(["motor", "home", "travel", "liability"], rows),
            "region": random.choice([f"R{i}" for i in range(40)], rows),
            "age": random.integers(18, 90, rows),
        }
    )


def seconds(job: Callable[..., object], *args: object, **options: object) -> float:
    """The least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job(*args, **options)
        times.append(time.process_time() - start)
    return min(times)


def main(rows: int = 1_000_000) -> pd.DataFrame:
    """Print and return the timings."""
    frame, results = listing(rows), []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "claims.csv"
        for form, options in FORMS.items():
            titled = form.startswith("title")
            with path.open("w") as file:
                file.write("Claims listing\n" * titled)
                frame.to_csv(file, index=False, **options)
                file.write(f"Total,,,,{frame['amount'].sum():.2f}\n" * titled)
            theirs = seconds(pd.read_csv, path, parse_dates=DATES, skiprows=int(titled), **options)
            ours = seconds(read_claims, path)
            results.append({"form": form, "pandas": theirs, "ours": ours, "ratio": ours / theirs})
    table = pd.DataFrame(results)
    print(table.round(2).to_string(index=False))
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20,000 rows")
    main(20_000 if parser.parse_args().quick else 1_000_000)
