"""The claims handlers' estimates, and the ledger that they make with the payments."""

import numpy as np
import pandas as pd

from microreserve.simulation.settlement import YEAR, Settlement

REVIEWS = 2.0  # a year, on an open claim
REVIEW_ON_PAYMENT = 0.4  # the chance that a part payment brings a review too
STANDARD_RESERVE = 0.4  # the chance that a claim opens at the usual amount of its type
FIRST_INSIGHT = 0.5  # the weight of the true cost in a first estimate, on the log scale
OPINION = 0.5  # sigma of a handler's lasting error on one claim, which fades as it nears closing
REVIEW_NOISE = 0.2  # sigma of the error of one review
LEAST_LEFT = 0.1  # payments run a case reserve down to this share of what was set, and no further


def transactions(settlement: Settlement) -> pd.DataFrame:
    """Each `claim`'s `paid` amount and `case_reserve` on each `day` on which either moves."""
    rng = settlement.random("case reserves")
    rows = _events(settlement, rng)
    kind = rows["kind"]
    estimate = _estimates(settlement, rows, rng)
    reviewed = kind.isin(["report", "review", "reopened", "settlement"]).to_numpy() | (
        (kind == "part").to_numpy() & (rng.random(len(rows)) < REVIEW_ON_PAYMENT)
    )
    last = np.maximum.accumulate(np.where(reviewed, np.arange(len(rows)), 0))
    paid = rows["paid"].cumsum().to_numpy()
    reserve = np.maximum(estimate[last] - (paid - paid[last]), LEAST_LEFT * estimate[last])
    opens, closes = kind.isin(["report", "reopened"]), kind.isin(["closing", "reopening"])
    is_open = (opens.astype(int) - closes).cumsum() > 0
    rows["case_reserve"] = np.where(is_open, reserve, 0).round(2)
    moves = (rows["paid"] != 0) | (rows["case_reserve"].diff() != 0) | (kind == "report")
    return rows.loc[moves, ["claim", "day", "paid", "case_reserve"]]


def _events(settlement: Settlement, rng: np.random.Generator) -> pd.DataFrame:
    """The payments, with each claim's report, reviews, closing and reopening, in order."""
    payments, duration = settlement.payments, settlement.duration
    claims = np.arange(len(duration))
    reviewed = np.repeat(claims, rng.poisson(REVIEWS * duration / YEAR))
    again = payments[payments["kind"] == "reopening"]
    closed = duration[again["claim"]]
    reopened = closed + (again["time"].to_numpy() - closed) * rng.uniform(0.3, 0.9, len(again))
    others = [
        pd.DataFrame({"claim": claim, "kind": kind, "time": time, "real": 0.0, "paid": 0.0})
        for kind, claim, time in (
            ("report", claims, 0.0),
            ("review", reviewed, duration[reviewed] * 0.9 * rng.random(len(reviewed))),
            ("closing", claims, duration),
            ("reopened", again["claim"].to_numpy(), reopened),
        )
    ]
    rows = pd.concat([payments, *others]).sort_values(["claim", "time"], ignore_index=True)
    rows["day"] = settlement.day(rows["claim"].to_numpy(), rows["time"].to_numpy())
    return rows


def _estimates(settlement: Settlement, rows: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The case reserve that a review after each row would set, to two figures.

    A handler starts between the usual amount and the truth, and learns as the claim goes on. No
    handler foresees inflation, a recovery or a reopening, nor that a claim will come to nothing.
    """
    claim, day, kind = rows["claim"].to_numpy(), rows["day"].to_numpy(), rows["kind"]
    calendar, claims = settlement.calendar, len(settlement.cell)
    usual = settlement.handling("usual")
    foreseen = rows["real"].where(kind.isin(["part", "settlement"]), 0)
    whole = np.bincount(claim, foreseen, claims)
    apparent = np.where(whole > 0, whole, usual * rng.lognormal(-0.5, 0.8, claims))
    left = apparent[claim] - foreseen.groupby(claim).cumsum().to_numpy()
    left = np.maximum(left, 0.02 * apparent[claim])  # something is held until the file is closed
    left = np.where(kind == "reopened", 0.3 * apparent[claim], left)

    first_error = (1 - FIRST_INSIGHT) * np.log(usual / apparent) + rng.normal(0, OPINION, claims)
    progress = np.minimum(rows["time"].to_numpy() / settlement.duration[claim], 1)
    error = first_error[claim] * (1 - 0.8 * progress) + rng.normal(0, REVIEW_NOISE, len(rows))
    standard = (kind == "report") & (rng.random(len(rows)) < STANDARD_RESERVE)
    estimate = np.where(standard, usual[claim], left * np.exp(error))
    estimate = np.maximum(estimate * calendar.strength[day] * calendar.prices[day], 10)
    unit = 10 ** (np.floor(np.log10(estimate)) - 1)
    return (estimate / unit).round() * unit
