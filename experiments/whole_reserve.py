"""Measure the whole reserve against what was paid later, beside both Chain Ladders.

python experiments/whole_reserve.py [scenarios splice loss-runs settled speed] [--quick]

The error is the sum of the accident years' absolute errors, over what was paid later. `splice`,
`loss-runs` and `settled` read $MICRORESERVE_DATA. A run resumes.
"""

import argparse
import itertools
import resource
import time
import warnings

import numpy as np
import pandas as pd
import torch
from common import kept, markdown, public_data, results, with_error

import microreserve as mr
from microreserve.distributions import Observations
from microreserve.nn import ConditionalLaw

SCENARIOS = (
    "steady",
    "faster-settlement",
    "slower-settlement",
    "changing-mix",
    "stronger-reserves",
    "steady-inflation",
    "inflation-jump",
)
METHODS = {
    "reserve": "Ours",
    "chain_ladder_paid": "Paid CL",
    "chain_ladder_incurred": "Incurred CL",
}
FIRST_SEED = 1000  # smaller ones served to choose the method
SMALL = {"family": "gamma", "severity": "gamma", "network": None}


def score(model, claims, moves, valuation, horizon=None, paths=2000):
    """Each method's error and total, and our range, all over what was paid later."""
    valuation, started = pd.Timestamp(valuation), time.process_time()
    model.fit(claims, valuation, transactions=moves)
    forecast = model.forecast(claims, valuation, transactions=moves, horizon=horizon, paths=paths)
    table, totals = forecast.table(year_end=valuation.month), forecast.totals()
    seconds = time.process_time() - started

    claims, moves = mr.read_claims(claims).frame, mr.read_transactions(moves).frame
    later = moves.merge(claims[["claim_id", "accident_date"]])
    days = (later["date"] - valuation).dt.days
    later = later[days.between(1, horizon or np.inf) & (later["accident_date"] <= valuation)]
    origin = (table["origin"].searchsorted(later["accident_date"], "right") - 1).clip(0)
    came = np.bincount(origin, later["paid"], len(table))
    found = {"paid_later": came.sum(), "seconds": seconds}
    for name in table.columns.intersection(list(METHODS)):
        found[f"{name}_error"] = np.abs(table[name] - came).sum() / came.sum()
        found[name] = table[name].sum() / came.sum()
    found |= {end: totals[f"reserve_{end}"] / came.sum() for end in ("low", "high", "sd")}
    years = (table["reserve_low"] <= came) & (came <= table["reserve_high"])
    return [found | {"years_held": years.mean(), "inflation": totals["inflation"]}]


def simulated(scenario, seed, case_reserves, claims, settings, paths=2000):
    book = mr.simulate(scenario, claims=claims, seed=seed)
    moves = book.transactions if case_reserves else book.transactions.drop(columns="case_reserve")
    model = mr.ReserveModel(["claim_type"], **settings)
    found = score(model, book.claims, moves, book.valuation, paths=paths)[0]
    return [{"scenario": scenario, "seed": seed, "case_reserves": case_reserves} | found]


def errors(found):
    names = [name for name in METHODS if found.get(f"{name}_error", pd.Series()).notna().any()]
    held = (found["low"] <= 1) & (found["high"] >= 1)
    return pd.Series(
        {METHODS[name]: f"{found[f'{name}_error'].mean():.3f}" for name in names}
        | {
            "Bias, %": with_error(100 * (found["reserve"] - 1)),
            "Width, %": f"{100 * (found['high'] - found['low']).mean():.0f}",
            "Held": f"{held.sum()} of {len(held)}",
            "Years held, %": f"{100 * found['years_held'].mean():.0f}",
        }
    )


def scenarios(folder, options):
    settings, names = (SMALL, SCENARIOS[:1]) if options.quick else ({}, SCENARIOS)
    claims, seeds = (1000, 1) if options.quick else (options.claims, options.seeds)
    # Scenarios that share a seed share their claims, so each book has a seed of its own.
    books = enumerate(itertools.product(range(seeds), names, (True, False)), FIRST_SEED)
    found = pd.concat(
        kept(folder / f"{name}-{claims}-{seed}.csv", simulated, name, seed, case, claims, settings)
        for seed, (_, name, case) in books
    )
    for case, books in found.groupby("case_reserves"):
        table = books.groupby("scenario", sort=False).apply(errors)
        table.loc["all"] = errors(books)
        markdown(f"{'With' if case else 'Without'} case reserves", table)


def in_turn(found):
    """A row for each book: each method's error, and its total against what was paid later."""
    table = {"Paid later": found["paid_later"].map("{:,.0f}".format)}
    for name in found.columns.intersection(list(METHODS)):
        pairs = zip(found[f"{name}_error"], found[name] - 1, strict=True)
        table[METHODS[name]] = [f"{error:.3f} ({total:+.1%})" for error, total in pairs]
    held = (found["low"] <= 1) & (found["high"] >= 1)
    return pd.DataFrame(table | {"Held": held.map({True: "yes", False: "no"})})


def splice_book(number):
    files = (public_data(f"data/splice/{x}_{number}.csv.gz") for x in ("claims", "transactions"))
    return score(mr.ReserveModel(), *files, "2009-12-31")


def splice(folder, _):
    found = pd.concat(kept(folder / f"splice-{n}.csv", splice_book, n) for n in range(1, 6))
    found.index = pd.RangeIndex(1, 6, name="Book")
    markdown("SPLICE: the error (and the total)", in_turn(found))
    print("\nMean errors:", found.filter(like="_error").mean().round(3).to_dict())


def gabrielli_wuthrich():
    rows = pd.read_csv(public_data("data/gabrielli_wuthrich_simulated.csv.gz"))
    for year, date in ("accident", "accident_date"), ("report", "report_date"), ("payment", "date"):
        rows[date] = pd.to_datetime(rows[f"{year}_year"].astype(str) + "-12-31")
    last = rows.drop_duplicates("claim_id", keep="last")
    claims = last.assign(
        close_date=last["date"].where(last["open"] == 0), line=last["line"].astype(str)
    )
    moves = rows[["claim_id", "date"]].assign(paid=rows["payment"])
    return score(mr.ReserveModel(["line"]), claims, moves, "2005-12-31")


def lossdb():
    runs = public_data("data/lossdb_workers_comp.csv.gz")
    moves = mr.read_transactions(
        runs, date="evaluation_date", paid_to_date="paid", incurred="incurred"
    )
    return score(mr.ReserveModel(["claim_type"]), runs, moves, "2012-06-30", horizon=365)


def loss_runs(folder, _):
    books = {
        "Gabrielli and Wüthrich, to ultimate": gabrielli_wuthrich,
        "lossdb, the next year": lossdb,
    }
    found = pd.concat(kept(folder / f"{work.__name__}.csv", work) for work in books.values())
    markdown("Yearly data", in_turn(found.set_axis(pd.Index(books, name="Book"))))


@torch.no_grad()
def held_out_settlements():
    """The two laws on real claims. The file has only those settled by its last month."""
    claims = pd.read_csv(public_data("data/ausautoBI8999.csv.gz")).query("AccDate >= '1993-07-01'")
    wait, room = (
        claims["FinMth"] - claims["ReportMth"],
        claims["FinMth"].max() - claims["ReportMth"],
    )
    delay = np.log1p(claims["ReportMth"] - claims["AccMth"])
    frame = claims[["Legal", "InjType1", "InjNb"]].assign(delay=delay)
    held = np.random.default_rng(0).random(len(claims)) < 0.3
    months = torch.arange(room.max() + 2.0, dtype=torch.float64)

    def with_wait(rows, months):
        return rows.assign(wait=np.log1p(months), long=np.log1p(months) ** 2)

    def fitted(family, rows, seen, features):
        with torch.enable_grad():
            return ConditionalLaw.fit(family, rows[~held], seen[~held], features, min_count=100)

    amounts, rows = Observations.of(claims["AggClaim"] / 1e4), with_wait(frame, wait)
    outstanding = fitted("gamma", rows, amounts, list(rows))
    for label, window in {"allowed for": room + 1, "ignored": np.inf}.items():
        waits = Observations.of(wait, wait + 1, window_upper=window)
        settlement = fitted("weibull", frame, waits, {"features": [*frame], "dispersion": [*frame]})
        chances = settlement(frame[held]).cdf(months[:, None]).diff(dim=0)
        chances *= months[:-1, None] <= torch.tensor(room[held].to_numpy())
        chances /= chances.sum(0)
        means = torch.stack(
            [outstanding(with_wait(frame[held], m)).mean for m in months[:-1].tolist()]
        )
        yield {
            "Truncation": label,
            "Mean wait over actual": float((months[:-1] @ chances).mean() / wait[held].mean()),
            "Cost over actual": float((chances * means).sum() / amounts[held].value.lower.sum()),
        }


def settled(folder, _):
    found = kept(folder / "settled.csv", held_out_settlements)
    markdown("Held-out settled claims of ausautoBI8999", found.set_index("Truncation").round(3))


def timed(claims):
    found = simulated("steady", 0, True, claims, {}, paths=50_000)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [{"Claims": claims, "CPU seconds": found["seconds"], "Peak GB": peak}]


def speed(folder, _):
    found = pd.concat(kept(folder / f"speed-{n}.csv", timed, n) for n in (30_000, 300_000))
    markdown("Read, fit, forecast, table and totals", found.set_index("Claims").round(1))


def main():
    studies = {
        x.__name__.replace("_", "-"): x for x in (scenarios, splice, loss_runs, settled, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(studies))
    parser.add_argument("--claims", type=int, default=5000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
        for name in options.studies or (["scenarios"] if options.quick else studies):
            studies[name](results("whole_reserve", options.quick), options)


if __name__ == "__main__":
    main()
