"""Fung, Badescu and Lin (2021), section 5, on portfolios simulated from their appendix C.

python experiments/fung.py [--quick] [--seeds N]

The truth is their AIC model: tables C.1 (amounts), C.3 (delays) and C.5 (frequency). Finished
parts are kept in experiments/results/fung, so a stopped run resumes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import kept, results
from scipy import special, stats
from sweeps import sweep, without

import microreserve as mr
from microreserve.distributions import Observations
from microreserve.families import TGLRMoE
from microreserve.families.linear import linear_outputs
from microreserve.report.style import GREY, new_figure

TABLES = pd.read_csv(Path(__file__).with_name("fung_tables.csv"), comment="#", index_col=[0, 1])
FIRST, VALUATION = pd.Timestamp("2007-01-01"), pd.Timestamp("2012-12-31")
DAYS = (VALUATION - FIRST).days + 1
FEATURES = ["age", "car_age", "fuel", "region", "brand", "contract"]
# The shares are table 4's. The paper's indicators are of all the levels but the last.
LEVELS = {
    "fuel": {"diesel": 0.41, "gasoline": 0.59},
    "region": {"I": 0.221, "II": 0.227, "III": 0.107, "IV": 0.138, "capital": 0.307},
    "brand": {"A": 0.268, "B": 0.387, "C": 0.345},
    "contract": {"renewal": 0.572, "new": 0.428},
}


def contracts(count):
    """Yearly contracts in a growing book; the same for every seed."""
    random = np.random.default_rng(0)
    start = FIRST + pd.to_timedelta((DAYS * random.beta(2, 1, count)).astype(int), "D")
    columns = {"policy_id": np.arange(count), "start_date": start}
    columns["end_date"] = start + pd.Timedelta(days=364)
    columns["age"] = random.normal(47, 13, count).clip(18, 90).round()
    columns["car_age"] = random.negative_binomial(2, 1 / 3, count)
    for name, shares in LEVELS.items():
        columns[name] = random.choice(list(shares), count, p=list(shares.values()))
    return pd.DataFrame(columns)


def design(frame):
    """The paper's x0 to x10, and x11 where there is a delay."""
    flags = [frame[name] == level for name, each in LEVELS.items() for level in list(each)[:-1]]
    delay = [frame["log_delay"]] if "log_delay" in frame else []
    return np.column_stack([np.ones(len(frame)), frame["age"], frame["car_age"], *flags, *delay])


def mixture(table, frame):
    """Each row's weights; the experts' gamma laws; and the power."""
    given = TABLES.loc[table].dropna(axis=1, how="all")
    weights = special.softmax(design(frame) @ given.filter(like="alpha", axis=0).to_numpy(), axis=1)
    return weights, given.loc["m"].to_numpy(), given.loc["theta"].to_numpy(), given.iloc[-1, 0]


def draw(table, frame, random):
    weights, shapes, scales, power = mixture(table, frame)
    expert = (random.random((len(frame), 1)) > weights.cumsum(1)[:, :-1]).sum(1)
    return special.inv_boxcox1p(random.gamma(shapes[expert], scales[expert]), power)


def accidents(book, seed):
    """Every claim that happens by the valuation date, reported or not."""
    random = np.random.default_rng([1, seed])
    days = (book["end_date"].clip(upper=VALUATION) - book["start_date"]).dt.days.to_numpy() + 1
    counts = random.poisson(np.exp(design(book) @ TABLES.loc["C.5", "1"].to_numpy()) * days / 365)
    claims = book.loc[book.index.repeat(counts)].reset_index(drop=True)
    into = pd.to_timedelta(random.integers(days.repeat(counts)), "D")
    claims["accident_date"] = claims.pop("start_date") + into
    claims["delay"] = np.floor(draw("C.3", claims, random))
    claims["report_date"] = claims["accident_date"] + pd.to_timedelta(claims["delay"], "D")
    claims["log_delay"] = np.log1p(claims["delay"])
    return claims.drop(columns="end_date").assign(amount=draw("C.1", claims, random))


def true_log_likelihood(claims):
    weights, shapes, scales, power = mixture("C.1", claims)
    t = special.boxcox1p(claims[["amount"]].to_numpy(), power)
    density = (weights * stats.gamma.pdf(t, shapes, scale=scales)).sum(1)
    return np.log(density) + (power - 1) * np.log1p(claims["amount"])


def severities(book, seed, most, folder):
    """The paper's table 2 for each number of experts, from the shipped sweeps.

    `short` is how far the log-likelihood of another portfolio's claims is below the truth's.
    """
    claims, new = accidents(book, seed).query("report_date <= @VALUATION"), accidents(book, 1000)
    claims.to_csv(table := folder / f"claims {seed}.csv", index=False)
    changes = {"simulate": None, "base.table": table, "base.features": [*FEATURES, "log_delay"]}
    counts = {"grid.family.components": list(range(1, most + 1)) if most > 2 else [most]}
    sweeps = [sweep("fung_experts.yaml", folder / f"experts {seed}", changes | counts)]
    if most > 2:
        changes |= {
            "base.dispersion_features": [],
            **without("eig", "eln", "egig", "inverse-gaussian"),
        }
        sweeps.append(sweep("tzougas_karlis_families.yaml", folder / f"rivals {seed}", changes))
    runs = pd.concat(sweeps)
    for run in runs.to_dict("records"):
        model = mr.load(run["folder"] / "model.ckpt")
        tests = pd.read_csv(run["folder"] / "goodness_of_fit.csv")["p_value"]
        figures = {"model": f"{model.family_.name} {max(len(model.components_), 1):2}"}
        figures |= {name: run[name] - runs[name].min() for name in ("aic", "bic")}
        figures |= dict(zip(["ks", "chi", "ad"], tests, strict=True))
        yield figures | {"short": true_log_likelihood(new).mean() - model.score(new)}


def priors(book, seed, most):
    """The slopes' prior for each standard deviation of a number, and for its range as in 5.3.1."""
    claims, new = accidents(book, seed).query("report_date <= @VALUATION"), accidents(book, 1000)
    x, numbers = design(claims)[:, 1:], [0, 1, -1]
    for name, spread in {"deviation": x.std(0), "range": np.ptp(x, axis=0)}.items():
        scale = np.ones(x.shape[1])
        scale[numbers] = spread[numbers]
        ours, theirs = (
            {"features": torch.tensor((design(each)[:, 1:] - x.mean(0)) / scale)}
            for each in (claims, new)
        )
        fit = TGLRMoE(min(most, 4)).fit_linear(Observations.of(claims["amount"]), ours)
        law = fit.family.distribution(linear_outputs(fit.family.outputs, fit.coefficients, theirs))
        short = true_log_likelihood(new) - law.log_prob(new["amount"].to_numpy()).numpy()
        yield {"model": name, "short": short.mean()}


def delays(book, seed, most):
    """The censored model of section 5.3.2, with the truncation that the paper sets aside."""
    claims = accidents(book, seed).query("report_date <= @VALUATION")
    claims = claims.assign(room=(VALUATION - claims["accident_date"]).dt.days)
    for criterion in ("aic", "bic"):
        model = mr.Regression(
            TGLRMoE(power=1.0, criterion=criterion, max_components=most), FEATURES
        )
        model.fit(claims, "delay", window_upper="room", whole_days=True)
        tests = zip(["ks", "chi", "ad"], model.goodness_of_fit(claims)["p_value"], strict=True)
        yield {"model": criterion, "g": model.family_.components, **dict(tests)}


def risk(paths, realised):
    """The columns of the paper's table 3, in millions."""
    var = dict(zip([70, 95, 99.5], np.quantile(paths, [0.7, 0.95, 0.995]), strict=True))
    figures = {"mean": paths.mean(), **{f"cte{x}": paths[paths >= var[x]].mean() for x in (70, 95)}}
    figures |= {"var95": var[95], "var99.5": var[99.5], "realised": realised}
    below = (paths < realised).mean()
    return {key: x / 1e6 for key, x in figures.items()} | {"p": 2 * min(below, 1 - below)}


def compound(counts, amounts, random):
    """The total of each count's worth of draws from the amounts."""
    return np.array([random.choice(amounts, int(count)).sum() for count in counts])


def reserves(book, seed, most, unreported, criteria):
    """The reserve at the valuation date, with and without features, beside what came."""
    claims, random = accidents(book, seed), np.random.default_rng(seed)
    late = claims["report_date"] > VALUATION
    realised, reported = claims["amount"][late].sum(), claims[~late]
    counts = random.poisson(unreported.groupby("seed").size().mean(), 10_000)
    paths = compound(counts, unreported["amount"].to_numpy(), random)
    truth = {"model": "the truth", "count": counts.mean(), "delay": unreported["delay"].mean()}
    yield truth | risk(paths, realised)
    known = mr.read_claims(reported[["policy_id", "accident_date", "report_date", "amount"]])
    for criterion in criteria:
        settings = {"criterion": criterion, "max_components": most}
        families = {"family": TGLRMoE(power=1.0, **settings), "severity": TGLRMoE(**settings)}
        network = mr.Network(epochs=200 if most > 2 else 1)
        models = {
            "features": mr.ReserveModel(FEATURES, network=network),
            "delay only": mr.ReserveModel(network=None),
            "nothing": mr.ReserveModel(network=None, pooled_cost=True),
        }
        for name, model in models.items():
            model.set_params(seed=seed, **families).fit(known, VALUATION, book)
            forecast = model.forecast(known, VALUATION, book, paths=10_000)
            figures = {"model": f"{name}, {criterion}", "count": forecast.totals()["ibnr_count"]}
            profile = forecast.profile().query("feature == 'age'")
            figures["delay"] = (
                np.average(profile["mean_delay_unreported"], weights=profile["ibnr_count"])
                if len(profile)
                else np.nan
            )
            yield figures | risk(forecast.paths["ibnr_amount"], realised)


def plot(table, path):
    figure, axes = new_figure(height=3)
    means = table.groupby("model", sort=False)["mean"].agg(["mean", "sem"])
    axes.axvline(means["mean"].iloc[0], color=GREY, linestyle="--")
    axes.plot(table["mean"], table["model"], "|", color=GREY)
    axes.errorbar(means["mean"], means.index, xerr=2 * means["sem"], fmt="o")
    axes.set(xlabel="Expected IBNR, millions: each portfolio, and the mean with two errors")
    axes.invert_yaxis()
    figure.savefig(path, dpi=80)


def main(quick, seeds):
    warnings.simplefilter("ignore", mr.MicroreserveWarning)
    folder = results("fung", quick)
    size, seeds, most, pool = (6000, 1, 2, 20) if quick else (199_730, seeds, 10, 200)
    book = contracts(size)
    every = (accidents(book, 2000 + seed).assign(seed=seed) for seed in range(pool))
    unreported = pd.concat(each.query("report_date > @VALUATION") for each in every)
    parts = {severities: (folder,), priors: (), delays: ()}
    parts[reserves] = (unreported, ("aic", "bic")[quick:])
    for part, more in parts.items():
        paths = [folder / f"{part.__name__} {seed}.csv" for seed in range(seeds)]
        table = pd.concat(kept(x, part, book, seed, most, *more) for seed, x in enumerate(paths))
        found = table.groupby("model", sort=part is severities).agg(["mean", "sem"])
        print(f"\n{part.__name__}\n", found.round(4).to_string(), flush=True)
    plot(table, folder / "reserves.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one portfolio of 6,000 contracts")
    parser.add_argument("--seeds", type=int, default=6, help="the number of portfolios")
    main(**vars(parser.parse_args()))
