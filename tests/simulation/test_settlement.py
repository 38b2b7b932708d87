import numpy as np
import pandas as pd
import pytest

from microreserve.simulation import simulate


def with_claims(portfolio):
    return portfolio.transactions.merge(portfolio.claims, on="claim_id")


def test_a_seed_gives_the_claims_of_the_first_release():
    claims = simulate(claims=3000, seed=2, amounts="mixed").claims
    assert claims["amount"].sum() == pytest.approx(11041593.82, abs=0.005)
    assert (claims["report_date"] - claims["accident_date"]).dt.days.sum() == 433597


@pytest.mark.parametrize("scenario", ["baseline", "short-tail", "long-tail", "inflation-jump"])
@pytest.mark.parametrize("claims", [1, 2000])
def test_the_ledger_ties_to_the_claims(scenario, claims):
    portfolio = simulate(scenario, claims=claims, amounts="mixed")
    rows = with_claims(portfolio)
    each, listed = rows.groupby("claim_id"), portfolio.claims.set_index("claim_id").sort_index()
    np.testing.assert_allclose(each["paid"].sum(), listed["amount"], rtol=0, atol=1e-6)
    assert (each["date"].first() == listed["report_date"]).all()
    assert listed["report_date"].is_monotonic_increasing
    assert (each["case_reserve"].last() == 0).all()
    assert (rows["case_reserve"][rows["date"] < rows["close_date"]] > 0).all()


def test_the_ledger_has_what_real_ones_have():
    portfolio = simulate("steady", claims=10_000)
    rows, claims = with_claims(portfolio), portfolio.claims
    late = rows[rows["date"] > rows["close_date"]]

    def share(found):
        return found["claim_id"].nunique() / len(claims)

    assert 0.08 < (claims["amount"] == 0).mean() < 0.14
    assert 0.04 < share(rows[rows["paid"] < 0]) < 0.1
    assert 0.02 < share(late[late["case_reserve"] > 0]) < 0.04
    assert 0.07 < share(late[late["paid"] > 0]) < 0.13
    assert rows.duplicated(["claim_id", "date"]).any()
    days = (claims["close_date"] - claims["report_date"]).dt.days
    assert days[claims["amount"] > 30_000].median() > 3 * days.median()


def days_to_close(rows):
    closing = rows[rows["date"] == rows["close_date"]]
    return (closing["date"] - closing["report_date"]).dt.days.mean()


def first_reserve(rows):
    return rows["case_reserve"][rows["date"] == rows["report_date"]].mean()


def payment(rows):
    return rows["paid"][rows["paid"] > 0].median()


@pytest.mark.parametrize(
    ("scenario", "measure", "factor"),
    [
        ("steady", payment, 1),
        ("faster-settlement", days_to_close, 1 / 1.6),
        ("slower-settlement", days_to_close, 1 / 0.7),
        ("stronger-reserves", first_reserve, 1.5),
        ("changing-mix", lambda rows: rows["claim_id"].nunique(), 1.5),
        ("steady-inflation", payment, 1.06**6),
        ("inflation-jump", payment, 1.02**4 * 1.1**2),
    ],
)
def test_scenarios_change_what_they_say(scenario, measure, factor):
    rows = with_claims(simulate(scenario, claims=30_000)).query("claim_type == 'material'")
    year = rows["accident_date"].dt.year
    change = measure(rows[year == 2024]) / measure(rows[year == 2018])
    assert change == pytest.approx(factor, rel=0.15)


def test_the_order_of_asking_changes_nothing():
    first, second = simulate("steady", claims=300), simulate("steady", claims=300)
    second.expected()
    pd.testing.assert_frame_equal(first.transactions, second.transactions)
