import numpy as np
import pandas as pd
import pytest

import microreserve as mr

PLAIN = mr.ReserveModel(family="exponential", network=None, severity=None, intensity="uniform")


def test_chain_ladder_on_the_tsa_claims(shared_file):
    claims = mr.read_claims(
        shared_file("data/tsa_claims.csv.gz"), accident="Incident Date", report="Date Received"
    )
    scores = mr.backtest(
        PLAIN, claims, pd.date_range("2012-06-30", "2014-12-31", freq="2QE")
    ).scores
    by_method = scores.pivot(index="method", columns="valuation")
    assert by_method["realised"].iloc[0].tolist() == [1177, 1222, 1104, 1050, 900, 946]
    assert by_method["rmse"].round().loc[lambda x: x.index != "microreserve"].values.tolist() == [
        [107, 189, 24, 44, 40, 41],
        [70, 164, 23, 59, 45, 24],
        [121, 51, 44, 34, 102, 40],
    ]


def test_nothing_later_reaches_a_fit(known, new_model):
    model, day = new_model(severity="gamma"), pd.Timestamp("2023-12-31")
    result = mr.backtest(model, known, [day], by=["channel"], variants=False)
    ours = result.scores.set_index("method").loc["microreserve"]
    earlier = known[known["report_date"] <= day]
    totals = model.fit(earlier, day).forecast(earlier, horizon=365, paths=1000).totals()
    assert ours["forecast"] == pytest.approx(totals["ibnr_count"], rel=1e-12)
    assert ours["amount_forecast"] == pytest.approx(totals["ibnr_amount"], rel=1e-12)

    came = known.query("accident_date <= @day < report_date <= '2024-12-30'")
    assert ours["realised"] == len(came)
    assert ours["amount_realised"] == pytest.approx(came["amount"].sum())
    periods = result.forecasts.query("method == 'microreserve'")
    errors = periods["forecast"] - periods["realised"]
    assert ours["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert (0.05 < ours["percentile"] < 0.95) == (ours["low"] < len(came) < ours["high"])
    assert "yearly chain ladder by segment" in set(result.summary["method"])


def test_an_outcome_that_the_file_cannot_show_is_refused(known):
    with pytest.raises(mr.InputError, match="cannot be scored"):
        mr.backtest(PLAIN, known, ["2024-09-30"], horizon=365)


def test_only_known_costs_are_scored_and_segments_add_up(known):
    day, claims = pd.Timestamp("2023-12-31"), known.copy()
    came = claims.query("accident_date <= @day < report_date <= '2024-12-30'")
    claims.loc[came.index[:20], "amount"], claims.loc[came.index[20], "amount"] = np.nan, -500
    model = mr.ReserveModel(["channel"], family="exponential", severity="gamma", network=None)
    whole, result = (mr.backtest(model, x, [day], by=["channel"]) for x in (known, claims))
    ours, share = result.scores.iloc[0], 1 - 20 / len(came)
    assert ours["amount_realised"] == pytest.approx(came["amount"][21:].sum() - 500)
    assert ours["amount_known"] == pytest.approx(share)
    assert result.scores["amount_forecast"].tolist() == pytest.approx(
        share * whole.scores["amount_forecast"]
    )
    segments = result.segments.query("method == 'microreserve'").set_index("channel")
    assert segments["realised"].to_dict() == came["channel"].value_counts().to_dict()
    assert segments["forecast"].sum() == pytest.approx(ours["forecast"])


def test_a_variant_s_warnings_are_passed_on(steady):
    claims = steady(rate=np.where(np.arange(1095) < 640, 5.0, 25.0))
    model = mr.ReserveModel(family="exponential", network=None)
    with pytest.warns(mr.MicroreserveWarning, match="At 2022-12-31, uniform intensity: The quar"):
        mr.backtest(model, claims, ["2022-12-31"])
