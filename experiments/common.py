"""Where the studies find their data and keep their results, and how they print them."""

import os
import sys
from pathlib import Path

import pandas as pd


def public_data(name):
    """A file in the folder of public data sets; without that folder the study stops."""
    if not os.environ.get("MICRORESERVE_DATA"):
        sys.exit("MICRORESERVE_DATA does not name the folder of public data sets.")
    return Path(os.environ["MICRORESERVE_DATA"]) / name


def results(name, quick=False):
    """The folder of a study's finished parts."""
    folder = Path(__file__).parent / "results" / (name + "-quick" * quick)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def kept(path, work, *arguments):
    """The table that an earlier run left at this path, or else the one that `work` makes."""
    if not path.exists():
        pd.DataFrame(work(*arguments)).to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").replace(path)
    return pd.read_csv(path)


def with_error(values, places=1):
    """The mean, and its standard error."""
    return f"{values.mean():.{places}f} ± {values.sem():.{places}f}"


def markdown(title, table):
    """Print a table as the docs hold it."""
    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")
