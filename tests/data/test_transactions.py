import io
import warnings

import numpy as np
import pandas as pd
import pytest

import microreserve as mr
from microreserve.data.ledger import Ledger, read_both
from microreserve.reserving.ledger_ladder import chain_ladder

END = pd.Timestamp("2024-12-31")
STATE = ["paid", "case_reserve", "open"]
CLAIMS = """claim_id,accident_date,report_date,close_date
A,2024-01-05,2024-01-10,2024-03-01
B,2024-01-07,2024-02-01,
C,2024-02-01,2024-02-02,2024-02-20
D,2024-02-03,2024-02-09,2025-02-01
"""
MOVES = """claim_id,date,paid,case_reserve
A,2024-01-10,0,1000
A,2024-03-01,700.10,300
A,2024-03-01,200.20,0
A,2024-04-01,-100,0
B,2024-01-20,50,500
C,2024-02-02,0,80
C,2024-02-20,0,0
C,2024-12-30,0,900
C,2025-03-01,950,0
D,2024-02-09,0,400
D,2025-02-01,410,0
"""


def ledger(claims, moves, valuation=END, **options):
    claims, moves = (io.StringIO(x) if isinstance(x, str) else x for x in (claims, moves))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.MicroreserveWarning)
        return Ledger.at(*read_both(claims, mr.read_transactions(moves, **options), valuation))


def state(ledger):
    return ledger.claims.set_index("claim_id")[STATE].sort_index()


@pytest.fixture(scope="module")
def book():
    portfolio = mr.simulate("steady", claims=1500, years=5)
    columns = ["claim_id", "accident_date", "report_date", "close_date"]
    return portfolio.claims[columns], portfolio.transactions


@pytest.fixture(scope="module")
def truth(book):
    """Each claim's state, summed with no help from the reader."""
    known = book[1][book[1]["date"] <= END].astype({"claim_id": str}).groupby("claim_id")
    table = known.agg({"paid": "sum", "case_reserve": "last"})
    return table.assign(open=table["case_reserve"] > 0)


def loss_run(book, dates):
    claims, moves = book
    runs = []
    for date in pd.to_datetime(dates):
        known = moves[moves["date"] <= date].groupby("claim_id")
        run = known.agg(to_date=("paid", "sum"), held=("case_reserve", "last")).reset_index()
        run = run.merge(claims).assign(date=date, total=run["to_date"] + run["held"])
        runs.append(run.assign(close_date=run["close_date"].where(run["held"] == 0)))
    return pd.concat(runs, ignore_index=True).drop(columns="held").round({"to_date": 2})


def same(found, truth):
    pd.testing.assert_frame_equal(found, truth, rtol=0, atol=1e-6, check_index_type=False)


def test_recoveries_reopenings_and_later_closings():
    found = ledger(CLAIMS, MOVES)
    assert state(found).to_numpy().tolist() == [
        [800.3, 0, False],
        [50, 500, True],
        [0, 900, True],
        [0, 400, True],
    ]
    assert found.claims["close_date"].dropna().tolist() == [pd.Timestamp("2024-03-01")]
    assert found.transactions.query("claim_id == 'B'")["date"].tolist() == [
        pd.Timestamp("2024-02-01")  # paid before its report
    ]
    assert found.as_at(pd.Timestamp("2024-06-30")).claims["open"].tolist() == [0, 1, 0, 1]
    assert not ledger(CLAIMS, MOVES, "2025-03-01").claims["open"][2]


@pytest.mark.parametrize(
    "form", ["plain", "no closings", "newest first", "balances", "one listing"]
)
def test_every_form_ties_to_the_cent(book, truth, form):
    claims, moves, options = *book, {}
    if form == "no closings":
        claims = claims.drop(columns="close_date")
    elif form == "newest first":
        moves = moves[::-1]
    elif form == "balances":
        to_date = moves.groupby("claim_id")["paid"].cumsum()
        moves = moves[["claim_id", "date"]].assign(P=to_date, I=to_date + moves["case_reserve"])
        options = {"paid_to_date": "P", "incurred": "I"}
    elif form == "one listing":
        claims = moves = moves.merge(claims)
    same(state(ledger(claims, moves, **options)), truth)


def test_times_order_the_rows_of_a_shuffled_file(book, truth):
    claims, moves = book
    hour = pd.to_timedelta(9 + 2 * moves.groupby(["claim_id", "date"]).cumcount(), "h")
    moves = moves.assign(date=(moves["date"] + hour).dt.strftime("%Y-%m-%d %I:%M %p"))
    same(state(ledger(claims, moves.sample(frac=1, random_state=0))), truth)


def test_a_loss_run_ties_and_gives_the_same_chain_ladder(book, truth):
    run = loss_run(book, [f"{year}-12-31" for year in range(2020, 2027)])
    found = ledger(run, run, paid_to_date="to_date", incurred="total")
    same(state(found), truth)
    assert list(found.evaluations.year) == [2020, 2021, 2022, 2023, 2024]
    np.testing.assert_allclose(chain_ladder(found, 3).sum(), chain_ladder(ledger(*book)).sum())
    with pytest.raises(mr.InputError, match='valuation="2023-12-31"'):
        ledger(run, run, "2024-06-30", paid_to_date="to_date")
    with pytest.raises(mr.InputError, match='pass paid_to_date="paid"'):
        mr.read_transactions(run.rename(columns={"to_date": "paid"}))


def test_nothing_after_the_valuation_is_known(book):
    claims, moves = book
    date = pd.Timestamp("2023-06-30")
    cut = claims.assign(close_date=claims["close_date"].where(claims["close_date"] <= date))
    then = ledger(cut[cut["report_date"] <= date], moves[moves["date"] <= date], date)
    for other in (ledger(claims, moves, date), ledger(claims, moves).as_at(date)):
        pd.testing.assert_frame_equal(other.claims, then.claims)
        pd.testing.assert_frame_equal(other.transactions, then.transactions)


def test_without_case_reserves(book):
    claims, moves = book
    payments = moves.loc[moves["paid"] != 0, ["claim_id", "date", "paid"]]
    found = ledger(claims, payments)
    reported = claims[claims["report_date"] <= END]
    assert found.claims["open"].sum() == (reported["close_date"] > END).sum()
    assert list(chain_ladder(found)) == ["chain_ladder_paid"]
    assert not ledger(claims, payments.assign(case_reserve=np.nan)).has_case_reserves
    bare = ledger(claims.drop(columns="close_date"), payments)
    assert bare.claims["open"].all() and not bare.knows_closings


def test_strays_are_set_aside_with_line_and_reason(book, truth):
    claims, moves = book
    strays = "99999,2024-01-01,70.5,0\n900,2019-01-01,10,0\n900,2024-01-01,ten,0\n"
    text = moves.to_csv(index=False).replace("\n", "\n" + strays, 1)
    with pytest.warns(mr.MicroreserveWarning) as caught:
        read = mr.read_transactions(io.StringIO(text))
        found = Ledger.at(mr.read_claims(claims), read, END)
    assert "payments of 80.50" in str(caught[-1].message)
    assert read.rejected[["line", "reason"]].to_numpy().tolist() == [
        [4, '"paid" ("ten") is not a number']
    ]
    reasons = found.set_aside.set_index("line")["reason"]
    assert 'no usable claim "99999"' in reasons[2] and "before the accident" in reasons[3]
    same(state(found), truth)


def test_leading_zeros_may_be_lost_in_one_file(book, truth):
    claims, moves = book
    padded = moves.assign(claim_id=moves["claim_id"].map("{:06d}".format))
    same(state(ledger(claims, padded)), truth)


@pytest.mark.parametrize("blank", ["nil", "no change"])
def test_blank_case_reserves(book, truth, blank):
    claims, moves = book
    moves = pd.concat([moves, moves.assign(paid=0.0)]).sort_index(kind="stable", ignore_index=True)
    held = moves["case_reserve"]
    hidden = held == (0 if blank == "nil" else held.groupby(moves["claim_id"]).shift())
    moves = moves.assign(case_reserve=held.mask(hidden))
    with pytest.warns(mr.MicroreserveWarning, match=f"read as {blank}"):
        read = mr.read_transactions(moves)
    same(state(ledger(claims, read)), truth)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(paid=-x["paid"]), {}, "as positive amounts"),
        (lambda x: x, {"paid_to_date": "paid"}, 'pass paid="paid"'),
        (lambda x: x, {"paid": "paid", "paid_to_date": "paid"}, "not both"),
        (lambda x: x.drop(columns="paid"), {}, "`paid`, or that of all paid so far"),
        (lambda x: x.assign(case_reserve=x["case_reserve"].diff()), {}, "balances, not changes"),
        (lambda x: x.assign(case_reserve=x["claim_id"]), {}, "same on every row"),
        (lambda x: x.assign(claim_id=x["claim_id"] + 5000), {}, "hold the same claims"),
        (lambda x: x[x["date"] > END], {}, "no row up to 2024-12-31"),
    ],
)
def test_what_would_give_a_wrong_figure_is_refused(book, change, options, message):
    with pytest.raises(mr.InputError, match=message):
        ledger(book[0], change(book[1]), **options)


@pytest.mark.parametrize(
    ("kept", "message"),
    [("date < '2024-11-01'", "no row in the 61 days"), ("date > '2022-01-01'", "long before")],
)
def test_a_file_that_is_cut_short_gets_a_warning(book, kept, message):
    with pytest.warns(mr.MicroreserveWarning) as caught:
        Ledger.at(mr.read_claims(book[0]), book[1].query(kept), END)
    assert any(message in str(each.message) for each in caught)


def test_the_default_valuation_is_the_end_of_the_export(book):
    claims, moves = book
    claims = claims[claims["report_date"] <= "2024-12-20"]
    assert read_both(claims, moves[moves["date"] <= END])[2] == END
    assert read_both(claims, moves)[2] == claims["report_date"].max()


@pytest.mark.parametrize(
    ("number", "held", "errors"), [(1, 134.2, [0.196, 0.069]), (5, 252.5, [0.365, 0.135])]
)
def test_chain_ladder_on_splice(shared_file, number, held, errors):
    claims, moves = (
        pd.read_csv(shared_file(f"data/splice/{name}_{number}.csv.gz"))
        for name in ("claims", "transactions")
    )
    found = ledger(claims, moves, "2009-12-31")
    later = moves[moves["date"] > "2009-12-31"].merge(claims)
    later = later.groupby(later["accident_date"].str[:4].astype(int))["paid"].sum()
    reserves = chain_ladder(found).groupby(found.claims["accident_date"].dt.year).sum()
    assert found.claims["case_reserve"].sum() / 1e6 == pytest.approx(held, abs=0.05)
    error = (
        reserves.sub(later.reindex(reserves.index, fill_value=0), axis=0).abs().sum() / later.sum()
    )
    np.testing.assert_allclose(error, errors, atol=5e-4)


def test_a_workers_compensation_loss_run(shared_file):
    path = shared_file("data/lossdb_workers_comp.csv.gz")
    run = pd.read_csv(path).query("evaluation_date == '2012-06-30'")
    options = {"date": "evaluation_date", "paid_to_date": "paid", "incurred": "incurred"}
    claims = ledger(path, path, "2012-06-30", **options).claims
    assert (len(claims), claims["open"].sum()) == (len(run), (run["status"] == "open").sum())
    assert claims["paid"].sum() == pytest.approx(run["paid"].sum(), abs=0.005)
    assert claims[STATE[:2]].sum(axis=None) == pytest.approx(run["incurred"].sum(), abs=0.005)
