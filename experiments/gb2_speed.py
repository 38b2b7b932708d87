"""Time the default GB2 fit of a ten-by-ten triangle, beside that of another checkout.

python experiments/gb2_speed.py [--against OTHER/src] [--seeds 3] [--quick]

The two take turns, each fit in a fresh process with one thread. The triangle is Taylor and Ashe's,
from $MICRORESERVE_DATA.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from common import markdown, public_data

FIT = """
import json, sys, time
import microreserve as mr
triangle, model = mr.read_triangle(sys.argv[1]), mr.BayesianGB2(**json.loads(sys.argv[2]))
started = time.process_time()
model.fit(triangle)
print(json.dumps({"CPU seconds": time.process_time() - started, **model.diagnostics_}))
"""


def timed(source, settings):
    """The time and the diagnostics of one fit by the package in the folder `source`."""
    command = [sys.executable, "-c", FIT, public_data("data/genins.csv"), json.dumps(settings)]
    path = {"PYTHONPATH": str(source)} if source else {}
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"} | path
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the src folder of another checkout")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    settings = {"draws": 10, "warmup": 20, "chains": 1} if options.quick else {}
    sources = {"this": None} | ({"other": options.against} if options.against else {})
    found = pd.DataFrame(
        {"checkout": name, "seed": seed, **timed(source, settings | {"seed": seed})}
        for seed in range(1 if options.quick else options.seeds)
        for name, source in sources.items()
    )
    markdown("Each fit", found.set_index("checkout").round(3).astype(str))
    markdown("Means", found.groupby("checkout")[["CPU seconds"]].mean().round(1))


if __name__ == "__main__":
    main()
