"""Score the default GB2 model against Mack and Meyers on US triangles whose outcome is known.

python experiments/schedule_p.py [--half report] [--squares N] [--draws N] [--drift D] [--file F]
                                 [--quick]

The companies are split in two by a seed: one half to design on, the other to report. The squares
come from $MICRORESERVE_DATA. Finished ones are kept in experiments/results, so a run resumes.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import kept, markdown, public_data, results
from scipy import stats

import microreserve as mr
from microreserve.report.style import new_figure

MEYERS = {"csr": "Meyers' changing settlement rate", "ipi": "Meyers' paid and incurred"}
HALF_UNIT = 0.5  # the cells are whole numbers: this keeps an exact forecast's logarithm finite


def choose(squares, half):
    """The company and line of each square in that half, in a seeded order."""
    companies = np.random.default_rng(0).permutation(sorted({int(key[0]) for key in squares}))
    design = set(companies[: len(companies) // 2])
    keys = sorted(key for key in squares if (int(key[0]) in design) == (half == "design"))
    return [keys[index] for index in np.random.default_rng(1).permutation(len(keys))]


def forecasts(square, settings):
    """Each method's total from the upper triangle, and what was paid by the last development."""
    both = square.earlier(len(square.origins) - 1)
    paid = mr.Triangle(both.cumulative, exposure=both.exposure)
    outcome = (square.latest - paid.latest).sum()
    common = {"outcome": outcome, "premium": square.exposure.sum()}
    mack = mr.Mack().fit(paid).total()
    rank = stats.norm.cdf(outcome, mack["reserve"], max(mack["reserve_se"], 1e-9))
    yield {"method": "Mack", **common, **mack, "rank": rank}
    triangles = {"GB2, paid": paid} | (
        {} if both.incurred is None else {"GB2, paid and incurred": both}
    )
    for name, triangle in triangles.items():
        started = time.process_time()
        model = mr.BayesianGB2(**settings).fit(triangle)
        sampler = {"seconds": time.process_time() - started, **model.diagnostics_}
        sampler["warned"] = any("Raise" in note for note in model.warnings_)
        rank = (model.sample().sum(axis=1) < outcome).mean()
        yield {"method": name, **common, **model.total(), "rank": rank, **sampler}


def interval_score(low, high, outcome):
    return high - low + 20 * ((low - outcome).clip(0) + (outcome - high).clip(0))


def geometric_ratio(values, others):
    logs = np.log((values + HALF_UNIT) / (others + HALF_UNIT))
    return f"{np.exp(logs.mean()):.2f} ± {np.exp(logs.mean()) * logs.sem():.2f}"


def point_scores(error, rank, mack):
    ladder = (mack["reserve"] - mack["outcome"]).abs()
    return {
        "Kolmogorov-Smirnov, points": f"{100 * stats.kstest(rank, 'uniform').statistic:.1f}",
        "Error, % of premium": f"{100 * (error / mack['premium']).mean():.2f}",
        "Error over Chain Ladder's": geometric_ratio(error, ladder),
    }


def scores(found, mack):
    """One method's coverage and errors, and its interval score beside Mack's."""
    outcome, ends = found["outcome"], (found["reserve_low"], found["reserve_high"])
    held, score = outcome.between(*ends), interval_score(*ends, outcome)
    # Mack's range, made just wide enough to hold as many outcomes.
    centre, error = mack["reserve"], mack["reserve_se"].clip(1e-9)
    margin = error * np.sort((outcome - centre).abs() / error)[max(held.sum() - 1, 0)]
    widened = interval_score(centre - margin, centre + margin, outcome)
    return {
        "Held, %": f"{100 * held.mean():.1f}",
        **point_scores((found["reserve"] - outcome).abs(), found["rank"], mack),
        "Score, % of premium": f"{100 * (score / found['premium']).mean():.1f}",
        "Score over widened Mack's": geometric_ratio(score, widened),
    }


def meyers_scores(mack):
    """Meyers' published results for the same squares."""
    table = pd.read_csv(public_data("reference/meyers_results.csv"), dtype={"company": str})
    for model, name in MEYERS.items():
        found = table[table["model"] == model].set_index(["company", "line"]).loc[mack.index]
        error, rank = (found["ultimate"] - found["outcome"]).abs(), found["percentile"] / 100
        held = f"{100 * rank.between(0.05, 0.95).mean():.1f}"
        yield name, {"Held, %": held, **point_scores(error, rank, mack)}


def plot(methods, path):
    figure, axes = new_figure(1, len(methods), height=2.8, sharey=True)
    for each, (name, found) in zip(axes, methods.items(), strict=True):
        each.hist(found["rank"], np.linspace(0, 1, 11), rwidth=0.9)
        each.axhline(len(found) / 10, color="black", linewidth=1)
        each.set(title=name, xlabel="Percentile of the outcome")
    axes[0].set_ylabel("Squares")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="other squares, in the same columns")
    parser.add_argument("--half", choices=("design", "report"), default="report")
    parser.add_argument("--squares", type=int, help="the first so many, in place of all")
    parser.add_argument("--draws", type=int, help="for each chain, in place of the default")
    parser.add_argument("--drift", type=float, default=mr.BayesianGB2().drift)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    path = options.file or public_data("data/schedule_p_meyers.csv.gz")
    frame = pd.read_csv(path, nrows=1000 if options.quick else None)
    incurred = "incurred" if "incurred" in frame else None
    settings = {"draws": options.draws, "drift": options.drift}
    if options.quick:
        settings, options.squares = {"draws": 10, "warmup": 20, "chains": 1}, 1
    name = f"schedule_p/{path.name.split('.')[0]}-{options.half}-{options.draws or 'default'}"
    folder = results(f"{name}-{options.drift}", options.quick)
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        squares = mr.read_triangle(frame, by=["company", "line"], incurred=incurred)
        tables = {
            key: kept(folder / f"{'-'.join(key)}.csv", forecasts, squares[key], settings)
            for key in choose(squares, options.half)[: options.squares]
        }
    found = pd.concat(tables).droplevel(-1)
    methods = dict(list(found.groupby("method")))
    rows = {name: scores(each, methods["Mack"]) for name, each in methods.items()}
    if not options.file:
        rows |= dict(meyers_scores(methods["Mack"]))
    markdown(f"{len(tables)} squares", pd.DataFrame(rows).T.fillna("").rename_axis("Model"))
    sampler = found[found["method"] != "Mack"].groupby("method")
    figures = dict.fromkeys(["seconds", "r_hat", "effective_sample_size"], "median")
    markdown("The sampler's medians", sampler.agg(figures | {"warned": "sum"}).round(3))
    plot(methods, folder / "ranks.png")


if __name__ == "__main__":
    main()
