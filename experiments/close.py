"""The quarter's close on simulated books, against sums made from their known future.

python experiments/close.py [--books N] [--simple] [--quick]
"""

import argparse
import warnings

import pandas as pd
from common import kept, markdown, results, with_error

import microreserve as mr

SEPTEMBER, DECEMBER = pd.Timestamp("2024-09-30"), pd.Timestamp("2024-12-31")
DISCOUNT, RETENTION, JUMP = 0.04, 20_000, 1.2
SIMPLE = {"family": "weibull", "severity": "lognormal", "network": None}
JUMPED_EVERY = 4  # books; each costs two more fits


def valued(book, moves, date, settings, **terms):
    model = mr.ReserveModel(["claim_type"], **settings).fit(book.claims, date, transactions=moves)
    return model.forecast(book.claims, date, transactions=moves, **terms)


def came(book):
    """What was paid after September on its accidents: gross, discounted and net."""
    rows = book.transactions.merge(book.claims[book.claims["accident_date"] <= SEPTEMBER])
    years = (rows["date"] - SEPTEMBER).dt.days / 365.25
    later, cost = rows["paid"].where(years > 0, 0), rows.groupby("claim_id")["paid"].sum()
    paid = cost - later.groupby(rows["claim_id"]).sum()
    return {
        "reserve": later.sum(),
        "reserve_discounted": (later / (1 + DISCOUNT) ** years).sum(),
        "reserve_net": (cost.clip(upper=RETENTION) - paid.clip(upper=RETENTION)).sum(),
    }


def one_book(seed, claims, settings):
    book = mr.simulate("steady", claims=claims, years=8, seed=seed)
    moves, jumped = book.transactions, seed % JUMPED_EVERY == 1
    opening = valued(book, moves, SEPTEMBER, settings, discount=DISCOUNT, retention=RETENTION)
    means = opening.means(pd.DatetimeIndex(["2017-01-01"])).iloc[0]
    row = {name: means[name] for name in came(book)}
    row |= {f"true_{name}": amount for name, amount in came(book).items()}
    if jumped:
        closing = valued(book, moves, DECEMBER, settings)
    else:  # experience needs no refit
        closing = opening.model.forecast(book.claims, DECEMBER, transactions=moves)
    moved = closing.movement(opening).sum(numeric_only=True)
    row["experience"] = moved["experience"]
    if jumped:
        dearer = moves.copy()
        dearer.loc[moves["date"] > SEPTEMBER, ["paid", "case_reserve"]] *= JUMP
        other = valued(book, dearer, DECEMBER, settings).movement(opening).sum(numeric_only=True)
        row |= (other - moved)[["experience", "assumptions"]].add_prefix("jump_").to_dict()
    return [row]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40)
    parser.add_argument("--simple", action="store_true", help="one Weibull delay for all claims")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mr.MicroreserveWarning)
    folder = results("close" + "-simple" * given.simple, given.quick)
    claims, settings = 600 if given.quick else 4000, SIMPLE if given.simple or given.quick else {}
    books = pd.concat(
        kept(folder / f"{seed}.csv", one_book, seed, claims, settings)
        for seed in range(1 if given.quick else given.books)
    )
    rows = {
        f"{name}, less what came": (books[name] - books[f"true_{name}"])
        / books[f"true_{name}"].mean()
        for name in ("reserve", "reserve_discounted", "reserve_net")
    }
    for name in ("reserve_discounted", "reserve_net"):
        share, true = books[name] / books["reserve"], books[f"true_{name}"] / books["true_reserve"]
        rows[f"{name} as a share of the gross, less the true share"] = share - true
    for name, column in books.filter(regex="experience|assumptions").items():
        rows[f"{name}, over the opening reserve"] = (column / books["reserve"]).dropna()
    table = {name: (len(x), with_error(100 * x)) for name, x in rows.items()}
    markdown("The close", pd.DataFrame(table, ["Books", "Mean, %"]).T.rename_axis("Figure"))


if __name__ == "__main__":
    main()
