"""Fung's reserve without covariates, in which a claim's delay does not move its cost."""

import numpy as np
import pytest

import microreserve as mr


def test_an_unreported_claim_then_costs_what_a_reported_one_did(known, tmp_path):
    delays = (known["report_date"] - known["accident_date"]).dt.days
    noise = np.random.default_rng(0).gamma(8, 1 / 8, len(known))
    claims = known.assign(amount=100 * np.sqrt(1 + delays) * noise)

    def mean_cost(pooled):
        model = mr.ReserveModel(severity="gamma", network=None, pooled_cost=pooled)
        model.fit(claims).save(tmp_path / "model.ckpt")
        means = mr.load(tmp_path / "model.ckpt").forecast(claims).expected()
        return (means["ibnr_amount"] / means["ibnr_count"]).item()

    assert mean_cost(True) == pytest.approx(claims["amount"].mean(), rel=0.01)
    assert mean_cost(False) > 1.8 * claims["amount"].mean()
