"""The whole reserve, against the future of a simulated book and against its own sums."""

import pandas as pd
import pytest
import torch

import microreserve as mr
from microreserve.reserving.whole.shocks import Shocks

pytestmark = pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")

QUICK = {"family": "weibull", "severity": "lognormal", "network": None}
DATE, RETENTION = pd.Timestamp("2024-12-31"), 15_000


@pytest.fixture(scope="module")
def book():
    return mr.simulate("steady-inflation", claims=12_000, years=8)


@pytest.fixture(scope="module")
def model(book):
    model = mr.ReserveModel(["claim_type"], **QUICK)
    return model.fit(book.claims, DATE, transactions=book.transactions)


@pytest.fixture(scope="module")
def ask(model, book):
    return lambda **terms: model.forecast(
        book.claims, transactions=book.transactions, paths=1000, **terms
    )


@pytest.fixture(scope="module")
def forecast(ask):
    return ask(discount=0.04, retention=RETENTION)


@pytest.fixture(scope="module")
def totals(forecast):
    return forecast.totals(0.99)


@pytest.fixture(scope="module")
def small():
    book = mr.simulate("short-tail", claims=700, years=3)
    return book.claims.query("report_date <= @DATE"), book.transactions.query("date <= @DATE")


def whole(claims, moves, **settings):
    model = mr.ReserveModel(**QUICK | settings).fit(claims, DATE, transactions=moves)
    return model.forecast(claims, transactions=moves, paths=1000)


def test_the_ranges_hold_what_was_paid_gross_discounted_and_net(book, totals):
    later = book.transactions.query("date > @DATE")
    before = book.transactions.query("date <= @DATE")
    cost, paid = (x.groupby("claim_id")["paid"].sum() for x in (book.transactions, before))
    came = {
        "reserve": later["paid"].sum(),
        "reserve_discounted": later["paid"] @ 1.04 ** -((later["date"] - DATE).dt.days / 365.25),
        "reserve_net": cost.clip(upper=RETENTION).sum() - paid.clip(upper=RETENTION).sum(),
    }
    for name, outcome in came.items():
        assert totals[f"{name}_low"] < outcome < totals[f"{name}_high"]
        assert totals[name] == pytest.approx(outcome, rel=0.25)
    ratio = totals["reserve_discounted"] / totals["reserve"]
    # The outcome's own mean term has a standard deviation of 0.4 years, which is 0.015 here.
    assert ratio == pytest.approx(came["reserve_discounted"] / came["reserve"], abs=0.04)
    assert totals["paid"] == pytest.approx(paid.sum(), abs=0.005)
    assert totals["inflation"] == pytest.approx(0.06, abs=0.035)


def test_every_view_adds_up_to_the_totals(forecast, totals):
    table, flows, claims = (
        forecast.table(["claim_type"]),
        forecast.cash_flows("month"),
        forecast.open_claims(),
    )
    for name in (
        "open",
        "paid",
        "case_reserve",
        "ibnr_amount",
        "rbns_amount",
        "closed_amount",
        "reserve",
        "reserve_discounted",
        "reserve_net",
        "reserve_ceded",
        "ultimate",
    ):
        assert table[name].sum() == pytest.approx(totals[name], rel=1e-9)
    assert flows["amount"].sum() == pytest.approx(totals["reserve"], rel=1e-9)
    parts = claims["rbns_amount"].sum() + totals["closed_amount"] + totals["ibnr_amount"]
    assert parts == pytest.approx(totals["reserve"], rel=1e-9)
    assert len(claims) == totals["open"] and (claims["expected_close"] > DATE).all()

    years = ((flows["period"] - DATE).dt.days + 15) / 365.25
    present = flows["amount"] * 1.04**-years
    assert present.sum() == pytest.approx(totals["reserve_discounted"], rel=2e-4)
    assert present @ years / present.sum() == pytest.approx(totals["duration"], abs=0.01)


def test_a_segments_reserve_does_not_depend_on_the_periods(forecast):
    one, two = (
        forecast.means(pd.DatetimeIndex(starts), ["claim_type"])
        .groupby("claim_type")["reserve"]
        .sum()
        for starts in (["2000-01-01"], ["2000-01-01", "2024-10-01"])
    )
    assert one.to_numpy() == pytest.approx(two.to_numpy(), rel=1e-9)


def test_the_paths_average_to_the_means(forecast, ask):
    for each in forecast, ask(horizon=200, retention=RETENTION):
        paths, means = each.paths, each.totals()
        for name, outcomes in paths.items():
            assert outcomes.mean() == pytest.approx(means[name], abs=4 * outcomes.sem(), rel=0.01)
    assert forecast.risk([0.75])["risk_adjustment"][0] > 0


def test_a_horizon_counts_the_first_cash_flows(book, forecast, ask):
    year = ask(horizon=365).totals(0.99)
    assert year["reserve"] == pytest.approx(forecast.cash_flows()["amount"][0], rel=2e-3)
    assert not {"ultimate", "chain_ladder_incurred"} & set(year)
    paid = book.transactions.query("@DATE < date <= '2025-12-31'")["paid"].sum()
    closings = book.claims.query("report_date <= @DATE < close_date <= '2025-12-31'")
    assert year["reserve_low"] < paid < year["reserve_high"]
    assert year["closings_low"] < len(closings) < year["closings_high"]


def test_inflation_replaces_the_rate_from_the_valuation(forecast, totals, ask):
    higher = ask(inflation=totals["inflation"] + 0.01, discount=0.04)
    flows, table = forecast.cash_flows("month"), forecast.sensitivities().set_index("assumption")
    years = ((flows["period"] - DATE).dt.days + 15) / 365.25
    by_hand = flows["amount"] @ (1 + 0.01 / (1 + totals["inflation"])) ** years
    means = {name: x.item() for name, x in higher.expected().items()}
    assert means["reserve"] == pytest.approx(by_hand, rel=1e-4)
    assert table["reserve"]["inflation 1 point higher"] == pytest.approx(
        means["reserve_discounted"]
    )
    assert table["reserve"]["discount 1 point higher"] == pytest.approx(
        flows["amount"] @ 1.05**-years, rel=2e-4
    )
    assert table["change"]["reporting 10% slower"] > 0.03 * totals["ibnr_amount"]


@pytest.mark.parametrize("part", ["delay", "severity", "settlement", "outstanding"])
def test_the_gradient_is_that_of_finite_differences(model, forecast, totals, part):
    def value():
        means = forecast.expected()
        return means["reserve"] + means["reserve_net"]

    weights, now = next(model.parts_[part].parameters()), value()
    assert now.item() == pytest.approx(totals["reserve"] + totals["reserve_net"], rel=1e-9)
    (slope,) = torch.autograd.grad(now, weights)
    kept, first, ends = weights.detach().clone(), (0,) * weights.dim(), []
    with torch.no_grad():
        for step in (1e-5, -1e-5):
            weights[first] += step
            ends.append(value().item())
            weights.copy_(kept)
    assert slope[first] != 0
    assert slope[first].item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3)


def test_a_checkpoint_forecasts_the_same(model, book, totals, tmp_path):
    model.save(tmp_path / "model.ckpt")
    loaded, given = mr.load(tmp_path / "model.ckpt"), {"transactions": book.transactions}
    assert loaded.forecast(book.claims, **given).expected()["reserve"].item() == pytest.approx(
        totals["reserve"], rel=1e-12
    )


def test_neither_the_future_nor_the_order_of_rows_reaches_a_fit(small):
    book, (claims, moves) = mr.simulate("short-tail", claims=700, years=3), small
    known = claims.drop(columns="amount").assign(
        close_date=lambda x: x["close_date"].where(x["close_date"] <= DATE)
    )
    first = whole(known.sample(frac=1, random_state=0), moves).totals()
    assert whole(book.claims, book.transactions).totals() == pytest.approx(first, rel=1e-9)


def test_payments_alone_will_do(small):
    claims, moves = small
    with pytest.warns(mr.MicroreserveWarning, match="counts as closed after"):
        bare = whole(claims.drop(columns="close_date"), moves.drop(columns="case_reserve")).totals(
            0.99
        )
    book = mr.simulate("short-tail", claims=700, years=3)
    assert (
        bare["reserve_low"]
        < book.transactions.query("date > @DATE")["paid"].sum()
        < bare["reserve_high"]
    )
    assert not {"case_reserve", "chain_ladder_incurred"} & set(bare)


@pytest.mark.parametrize("case_reserves", [True, False])
def test_the_range_doubts_the_laws_level_and_todays_prices(small, case_reserves):
    claims, moves = small
    found = whole(claims, moves if case_reserves else moves.drop(columns="case_reserve"))
    reserve = found._reserve
    shocks, fitted = Shocks.draw(reserve.payments, reserve.basis, 20_000, 0), reserve.payments.model
    cost = moves.groupby("claim_id")["paid"].sum()
    if not case_reserves:  # little is known of a claim, so this is near the error of a mean cost
        assert 0.5 < fitted.balance.chance / (cost.sem() / cost.mean()) < 2.5
    assert shocks.level.log().std() == pytest.approx(max(fitted.balance.chance, 0.05), rel=0.03)
    today = 0 if case_reserves else fitted.calendar.price_doubt
    assert shocks.worth["whole"][0].log().std() == pytest.approx(today, abs=0.003)
    assert fitted.calendar.price_doubt > 0.01


def test_a_book_with_no_open_claim_is_doubted(small):
    claims, moves = small
    settled = claims[claims["claim_id"].map(moves.groupby("claim_id")["case_reserve"].last()) == 0]
    settled = settled[settled["close_date"] <= DATE]
    with pytest.warns(mr.MicroreserveWarning, match="No claim is open"):
        forecast = whole(settled, moves[moves["claim_id"].isin(settled["claim_id"])])
    totals = forecast.totals()
    assert forecast.open_claims().empty
    assert totals["rbns_amount"] == pytest.approx(totals["closed_amount"])


def test_no_claim_pays_beyond_its_limit(small):
    claims, moves = small
    limited = whole(claims, moves, limit=6000)
    table = limited.open_claims(0.999)
    room = (6000 - table["paid"]).clip(lower=0)
    assert (table["rbns_amount_high"] <= room + 1e-6).all()
    assert (table["rbns_amount_high"] > room - 1e-6).any()


def test_a_yearly_loss_run_is_backtested_on_the_payments_that_came():
    book = mr.simulate("steady", claims=2500, years=7)
    moves = book.transactions.query("date <= @DATE")
    moves = moves.assign(date=moves["date"] + pd.offsets.YearEnd(0)).groupby(["claim_id", "date"])
    moves = moves.agg({"paid": "sum", "case_reserve": "last"}).reset_index()
    claims = book.claims.query("report_date <= @DATE")
    model = mr.ReserveModel(["claim_type"], **QUICK)
    result = mr.backtest(
        model, claims, ["2023-12-31"], transactions=moves, variants=False, level=0.99
    )
    scores = result.scores.set_index("method")
    old = claims.query("accident_date <= '2023-12-31'")["claim_id"]
    came = moves[moves["claim_id"].isin(old) & (moves["date"] == DATE)]["paid"].sum()
    assert scores["amount_realised"].to_numpy() == pytest.approx(came)
    assert scores["amount_low"]["microreserve"] < came < scores["amount_high"]["microreserve"]
    assert scores["amount_forecast"]["yearly chain ladder"] == pytest.approx(came, rel=0.4)


def test_what_cannot_be_done_is_refused(model, book, small):
    claims, moves = small
    alone = mr.ReserveModel(**QUICK).fit(claims, DATE)
    few = claims.iloc[-90:]
    long = mr.simulate("long-tail", claims=6000, years=1)
    for message, work in {
        "Too few closed claims": lambda: whole(few, moves[moves["claim_id"].isin(few["claim_id"])]),
        "Too short a history": lambda: whole(long.claims, long.transactions),
        "not known when a claim is reported": lambda: whole(claims, moves, features=["close_date"]),
        "fitted with transactions": lambda: model.forecast(book.claims),
        "fitted without": lambda: alone.forecast(claims, transactions=moves),
        "`discount` needs": lambda: alone.forecast(claims, discount=0.03),
        "fitted with case reserves": lambda: model.forecast(
            book.claims, transactions=book.transactions.drop(columns="case_reserve")
        ),
        "would be 400%": lambda: model.forecast(
            book.claims, transactions=book.transactions, inflation=4
        ),
        "amount above 0": lambda: model.forecast(
            book.claims, transactions=book.transactions, retention=-1
        ),
    }.items():
        with pytest.raises(mr.InputError, match=message):
            work()


def test_an_old_model_on_newer_data_keeps_its_prices_and_pace(book):
    given = {"transactions": book.transactions, "paths": 1000}
    old = mr.ReserveModel(["claim_type"], **QUICK).fit(
        book.claims, "2023-12-31", transactions=book.transactions
    )
    then, now = (old.forecast(book.claims, day, **given) for day in ("2023-12-31", DATE))
    pd.testing.assert_frame_equal(then.calendar(), now.calendar())
    totals = now.totals(0.99)
    assert (
        totals["reserve_low"]
        < book.transactions.query("date > @DATE")["paid"].sum()
        < totals["reserve_high"]
    )
    assert totals["inflation"] == then.totals()["inflation"]
