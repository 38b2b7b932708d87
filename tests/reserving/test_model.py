"""What must never change a forecast, and what a saved model can do."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import clone

import microreserve as mr
import microreserve.reserving.unreported.fitting

TIME = {"(accident time)": 0.0}
MEANS = ["reported", "ibnr_count", "ibnr_amount"]


def test_the_forecast_is_near_the_truth(portfolio, model, forecast):
    truth, totals = portfolio.expected(), forecast.totals(0.99)
    assert model.gain_ > 0
    for key in ("ibnr_count", "ibnr_amount"):
        assert totals[key] == pytest.approx(truth[key].sum(), rel=0.25)
        assert totals[f"{key}_low"] < truth[key].sum() < totals[f"{key}_high"]
        assert forecast.paths[key].mean() == pytest.approx(totals[key], rel=0.01)


@pytest.mark.parametrize(
    "view",
    [{"grain": "month"}, {"year_end": 6}, {"by": ["channel", "region"], "grain": "quarter"}],
)
def test_a_view_leaves_the_totals_alone(forecast, view):
    table = forecast.table(**view)
    assert table[MEANS].sum().to_dict() == pytest.approx({x: forecast.totals()[x] for x in MEANS})


def test_a_row_s_range_is_at_least_that_of_a_poisson_count(forecast):
    table = forecast.table(["channel"], "quarter").query("ibnr_count > 5")
    low, high = stats.poisson.interval(0.9, table["ibnr_count"])
    width = table["ibnr_count_high"] - table["ibnr_count_low"]
    assert len(table) > 3 and (width >= high - low - 1).all() and (width < 2.5 * (high - low)).all()


def test_every_period_has_its_row(forecast):
    assert forecast.table(grain="month")["origin"].tolist() == list(
        pd.date_range("2021-01-01", "2024-12-01", freq="MS")
    )
    assert forecast.table(year_end=6)["origin"].dt.month.eq(7).all()


def test_the_run_off_and_the_profile_add_up(model, known, forecast):
    run_off, totals = forecast.run_off(), forecast.totals()
    assert run_off[MEANS[1:]].sum().tolist() == pytest.approx([totals[x] for x in MEANS[1:]], 1e-3)
    next_year = model.forecast(known, horizon=365, paths=1000).totals()
    assert next_year["ibnr_count"] == pytest.approx(run_off["ibnr_count"][0])
    profile = forecast.profile().set_index(["feature", "level"])
    assert profile.loc["channel", "ibnr_count"].sum() == pytest.approx(totals["ibnr_count"])
    injury = profile.loc["claim_type", "injury"]
    assert injury["share_of_unreported"] > injury["share_of_all"]


def test_risk_measures_are_those_of_the_paths(forecast):
    costs = np.sort(forecast.paths["ibnr_amount"])
    risk = forecast.risk([0.95]).iloc[0]
    assert risk["ibnr_amount_var"] == costs[4749]
    assert risk["ibnr_amount_cte"] == pytest.approx(costs[4750:].mean())


def test_later_reports_row_order_and_currency_change_nothing(portfolio, model, forecast):
    other = portfolio.claims.sample(frac=1, random_state=0)
    other = other.assign(amount=other["amount"] * 1024)
    totals = clone(model).fit(other, portfolio.valuation).forecast(other, paths=5000).totals()
    for key, value in forecast.totals().items():
        assert totals[key] == pytest.approx(value * (1024 if "amount" in key else 1), rel=1e-9)


def test_a_checkpoint_gives_the_same_forecast(model, known, forecast, tmp_path):
    model.save(tmp_path / "model.ckpt")
    again = mr.load(tmp_path / "model.ckpt").forecast(known, paths=5000)
    assert_frame_equal(again.table(["channel"]), forecast.table(["channel"]), check_exact=True)


def test_a_model_serves_a_later_date_and_unseen_levels(portfolio, new_model, known, tmp_path):
    earlier = known[known["report_date"] <= "2024-06-30"]
    new_model().fit(earlier).save(tmp_path / "model.ckpt")
    newer = known.assign(channel=known["channel"].astype(str))
    newer.loc[newer.index[-3:], "channel"] = "kiosk"
    later = mr.load(tmp_path / "model.ckpt").forecast(newer, portfolio.valuation, paths=2000)
    totals = later.totals(0.99)
    assert totals["reported"] == len(known) and "3 of 2,653 rows have a level" in later.warnings[0]
    for key, truth in portfolio.expected()[MEANS[1:]].sum().items():
        assert totals[f"{key}_low"] < truth < totals[f"{key}_high"]


def test_a_valuation_before_the_fit_is_warned_of(model, known):
    assert "knows the future" in " ".join(model.forecast(known, "2023-12-31").warnings)


@pytest.mark.parametrize("selection", ["stability", "backtest"])
def test_restarts_are_chosen_by_their_forecasts(new_model, known, selection, monkeypatch):
    tried, scorer = [], microreserve.reserving.unreported.fitting.scorer

    def recording(*given):
        score = scorer(*given)
        return lambda law: (
            tried.append((score(law), law(known[:5].assign(**TIME)).mean)) or tried[-1][0]
        )

    monkeypatch.setattr(microreserve.reserving.unreported.fitting, "scorer", recording)
    network = mr.Network(epochs=2, restarts=3, selection=selection, fallback=False)
    model = new_model(network=network, severity=None, intensity="uniform").fit(known)
    assert len({score for score, _ in tried}) == 3
    kept = model.parts_["delay"](known[:5].assign(**TIME)).mean
    assert kept.tolist() == min(tried, key=lambda each: each[0])[1].tolist()


def test_a_network_that_learns_nothing_is_dropped(steady):
    claims = steady(rate=1).assign(noise=lambda x: np.arange(len(x)) % 3)
    model = mr.ReserveModel(["noise"], family="exponential").fit(claims, "2023-12-31")
    assert "global fit is used" in " ".join(model.warnings_)


@pytest.mark.parametrize(
    ("settings", "valuation", "message"),
    [
        ({}, "2020-01-01", "before the first claim"),
        ({}, "2026-01-01", "well after the last report"),
        ({}, "2021-01-20", "Too few claims"),
        ({"features": ["chanel"]}, None, "channel"),
        ({"features": ["amount"]}, None, "cannot be a feature"),
        ({"family": "gaussian"}, None, "cannot describe delays"),
        ({"country": "Atlantis"}, None, "Atlantis"),
        ({"limit": -1}, None, "above 0"),
    ],
)
def test_a_request_that_cannot_be_met(known, settings, valuation, message):
    with pytest.raises(mr.InputError, match=message):
        mr.ReserveModel(**settings).fit(known, valuation)


def test_a_horizon_of_zero_is_refused(model, known):
    with pytest.raises(mr.InputError, match="horizon"):
        model.predict(known, horizon=0)
