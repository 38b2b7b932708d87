"""Score the default GB2 range against Mack's on US paid triangles whose outcome is known.

python experiments/schedule_p.py [--half report] [--squares 100] [--draws N] [--file F] [--quick]

The companies are split in two by a seed: one half to design on, the other to report. The squares
come from $MICRORESERVE_DATA. Finished ones are kept in experiments/results, so a run resumes.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import public_data, results

import microreserve as mr
from microreserve.report.style import new_figure

WIDENINGS = (1.0, 1.2, 1.4, 1.6, 1.8, 2.0)


def choose(squares: dict, half: str) -> list[tuple[str, str]]:
    """The company and line of each square in that half, in a seeded order."""
    companies = np.random.default_rng(0).permutation(sorted({int(key[0]) for key in squares}))
    design = set(companies[: len(companies) // 2])
    keys = sorted(key for key in squares if (int(key[0]) in design) == (half == "design"))
    return [keys[index] for index in np.random.default_rng(1).permutation(len(keys))]


def forecast(square: mr.Triangle, settings: dict) -> dict[str, float]:
    """Both methods' ranges from the upper triangle, and the outcome, over the premium."""
    count = len(square.origins)
    seen = np.add.outer(range(count), range(count)) < count
    triangle = mr.Triangle(np.where(seen, square.cumulative, np.nan), exposure=square.exposure)
    started = time.process_time()
    model = mr.BayesianGB2(**settings).fit(triangle)
    seconds, outcome = time.process_time() - started, (square.latest - triangle.latest).sum()
    mack = mr.Mack().fit(triangle).total().add_prefix("mack_")
    amounts = {"outcome": outcome, **model.total(), **mack}
    rank = (model.sample().sum(axis=1) < outcome).mean()
    shares = {name: amount / square.exposure.sum() for name, amount in amounts.items()}
    return shares | model.diagnostics_ | {"rank": rank, "seconds": seconds}


def interval_score(low: pd.Series, high: pd.Series, outcome: pd.Series) -> pd.Series:
    return high - low + 20 * ((low - outcome).clip(0) + (outcome - high).clip(0))


def scores(found: pd.DataFrame) -> pd.DataFrame:
    """Each range's coverage and scores, with standard errors over the squares."""
    ranges = {"GB2": (found["reserve_low"], found["reserve_high"])}
    centre, margin = found["mack_reserve"], found["mack_reserve_high"] - found["mack_reserve"]
    ranges |= {f"Mack x {k}": (centre - k * margin, centre + k * margin) for k in WIDENINGS}
    score = {name: interval_score(*ends, found["outcome"]) for name, ends in ranges.items()}
    mack, rows = score["Mack x 1.0"], {}
    for name, (low, high) in ranges.items():
        held, ratio = found["outcome"].between(low, high), score[name].mean() / mack.mean()
        rows[name] = {
            "coverage": held.mean(),
            "coverage se": held.sem(),
            "below": (found["outcome"] < low).mean(),
            "mean score": score[name].mean(),
            "of Mack's": ratio,
            "ratio se": (score[name] - ratio * mack).sem() / mack.mean(),
            "median score": score[name].median(),
            "GB2 wins": (score["GB2"] < score[name]).mean(),
        }
    return pd.DataFrame(rows).T


def plot(found: pd.DataFrame, path: Path) -> None:
    from scipy.stats import norm

    figure, axes = new_figure(1, 2, height=2.8, sharey=True)
    mack = norm.cdf(found["outcome"], found["mack_reserve"], found["mack_reserve_se"].clip(1e-12))
    for each, name, ranks in zip(axes, ("GB2", "Mack"), (found["rank"], mack), strict=True):
        each.hist(ranks, np.linspace(0, 1, 11), rwidth=0.9)
        each.axhline(len(found) / 10, color="black", linewidth=1)
        each.set(title=name, xlabel="Percentile of the outcome in the forecast")
    axes[0].set_ylabel("Squares")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="other squares, in the same columns")
    parser.add_argument("--half", choices=("design", "report"), default="report")
    parser.add_argument("--squares", type=int, default=100)
    parser.add_argument("--draws", type=int, help="for each chain, in place of the default")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    path = options.file or public_data("data/schedule_p_1988.csv.gz")
    frame = pd.read_csv(path, nrows=1000 if options.quick else None)
    squares = mr.read_triangle(frame, by=["company", "line"])
    settings = {"draws": options.draws}
    if options.quick:
        settings, options.squares = {"draws": 10, "warmup": 20, "chains": 1}, 1
    folder = results(
        f"schedule_p/{path.name.split('.')[0]}-{options.half}-{settings['draws'] or 'default'}"
    )
    rows = []
    for key in choose(squares, options.half)[: options.squares]:
        kept = folder / f"{'-'.join(key)}.json"
        if not kept.exists():
            with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
                pd.Series(forecast(squares[key], settings)).to_json(kept)
        rows.append(json.loads(kept.read_text()))
    found = pd.DataFrame(rows)
    print(f"{len(found)} squares\n{scores(found).round(3).to_string()}")
    errors = found[["reserve", "mack_reserve"]].sub(found["outcome"], axis=0).abs().mean()
    print(f"Mean absolute error over premium:\n{errors.round(4).to_string()}")
    print(found[["seconds", "r_hat", "effective_sample_size", "divergences"]].describe().round(3))
    plot(found, folder / "ranks.png")


if __name__ == "__main__":
    main()
