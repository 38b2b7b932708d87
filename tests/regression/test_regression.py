"""The estimator, against scipy, closed forms and known truths."""

import math

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, optimize, stats
from sklearn.base import clone

import microreserve as mr
from microreserve.families import TGLRMoE
from microreserve.regression.diagnostics import anderson_darling_sf, goodness_of_fit

pytestmark = pytest.mark.filterwarnings("error::microreserve.errors.MicroreserveWarning")
WARNING = mr.MicroreserveWarning


def claims(rows=600, seed=0):
    """Lognormal amounts: location 5 + 0.02 age + 0.5 in the south, and deviation 0.6."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": random.uniform(20, 70, rows), "noise": random.normal(size=rows)})
    frame["region"] = random.choice(["north", "south"], rows, p=[0.6, 0.4])
    frame["location"] = 5 + 0.02 * frame["age"] + 0.5 * (frame["region"] == "south")
    return frame.assign(amount=random.lognormal(frame["location"], 0.6))


def lognormal(**settings):
    return mr.Regression("lognormal", ["age", "region"], **settings)


def cut(frame):
    """Half the claims have a deductible of 350, and all a limit of 900."""
    frame = frame.assign(deductible=350.0 * (frame.index % 2))
    return frame[frame["amount"] > frame["deductible"]].assign(
        amount=lambda x: x["amount"].clip(upper=900)
    )


def test_coefficients_and_errors_are_those_of_least_squares():
    frame = claims()
    model = lognormal().fit(frame, "amount")
    x = np.column_stack([np.ones(600), frame["age"], frame["region"] == "south"])
    slopes, squares = np.linalg.lstsq(x, np.log(frame["amount"]))[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 600)
    table = model.coefficients_
    assert table["term"].tolist() == ["(intercept)", "age", "region=south", "(intercept)"]
    assert table["estimate"][:3].to_numpy() == pytest.approx(slopes, rel=1e-4)
    assert table["std_error"].to_numpy() == pytest.approx([*errors, 1200**-0.5], rel=1e-3)
    law = stats.lognorm(np.sqrt(squares / 600), scale=np.exp(x @ slopes))
    deviance = -2 * law.logpdf(frame["amount"]).sum()
    assert (model.aic_, model.bic_) == pytest.approx((deviance + 8, deviance + 4 * math.log(600)))
    expected = np.column_stack([law.mean(), law.ppf(0.9)])
    assert model.predict(frame, [0.9])[["mean", "q0.9"]].to_numpy() == pytest.approx(
        expected, rel=1e-3
    )
    assert model.residuals(frame).to_numpy() == pytest.approx(
        stats.norm.ppf(law.cdf(frame["amount"])), abs=2e-3
    )


def test_every_way_to_say_censored_gives_scipys_fit():
    frame = claims().assign(amount=lambda x: x["amount"].clip(upper=900))
    frame = frame.assign(
        open=frame["amount"] == 900, top=frame["amount"].where(frame["amount"] < 900)
    )
    data = stats.CensoredData.right_censored(np.log(frame["amount"]), frame["open"])
    location, spread = stats.norm.fit(data)
    for how in {"limit": 900}, {"censored": "open"}, {"upper": "top"}:
        found = mr.Regression("lognormal").fit(frame, "amount", **how).coefficients_["estimate"]
        assert found.tolist() == pytest.approx([location, math.log(spread)], abs=1e-3)


def test_checks_pass_the_true_family_and_fail_others_on_cut_data():
    frame, how = cut(claims(3000)), {"limit": 900, "window_lower": "deductible"}
    model = lognormal().fit(frame, "amount", **how)
    table = model.coefficients_
    assert (abs(table["estimate"] - [5, 0.02, 0.5, math.log(0.6)]) < 3 * table["std_error"]).all()
    assert stats.kstest(model.residuals(frame), "norm").pvalue > 0.05
    assert model.goodness_of_fit(frame)["p_value"].min() > 0.01
    assert model.actual_expected(frame, "deductible")["ratio"].to_numpy() == pytest.approx(
        1, abs=0.02
    )
    wrong = mr.Regression("exponential", ["age"]).fit(frame, "amount", **how)
    assert wrong.goodness_of_fit(frame)["p_value"].max() < 1e-6
    row = frame[frame["deductible"] > 0][:1]
    base = model.distribution(row)
    law = stats.lognorm(base.scale.item(), scale=base.loc.exp().item())
    found = model.predict(row, [0.5], within_window=True).iloc[0].tolist()
    assert found == pytest.approx([law.expect(lb=350, conditional=True), law.isf(law.sf(350) / 2)])


def test_counts_with_exposure_recover_a_frequency_and_have_normal_residuals():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"years": random.uniform(0.2, 3, 6000), "age": random.normal(46, 13, 6000)}
    )
    frame["count"] = random.poisson(frame["years"] * np.exp(-2.0771 - 0.0085 * frame["age"]))
    model = mr.Regression("poisson", ["age"]).fit(frame, "count", exposure="years")
    table = model.coefficients_
    assert (abs(table["estimate"] - [-2.0771, -0.0085]) < 3 * table["std_error"]).all()
    assert model.predict(frame)["mean"].sum() == pytest.approx(frame["count"].sum(), rel=1e-4)
    assert stats.kstest(model.residuals(frame), "norm").pvalue > 0.01


def test_a_table_of_frequencies_is_tested_as_its_rows():
    counts = np.arange(8)
    for law, fits in (stats.poisson(1.5), True), (stats.nbinom(2, 0.57), False):
        frame = pd.DataFrame({"count": counts, "policies": (5000 * law.pmf(counts)).round()})
        model = mr.Regression("poisson").fit(frame, "count", weight="policies")
        assert (model.goodness_of_fit(frame)["p_value"].min() > 0.01) == fits


def test_whole_days_give_the_geometric_estimate():
    days = np.floor(np.random.default_rng(0).exponential(2.0, 500))
    model = mr.Regression("exponential").fit(pd.DataFrame({"d": days}), "d", whole_days=True)
    assert model.predict(pd.DataFrame({"d": [0]}))["mean"][0] == pytest.approx(
        1 / math.log1p(1 / days.mean()), rel=1e-4
    )


def test_the_statistics_are_scipys():
    z = np.random.default_rng(0).normal(0.1, 1, 400)
    table = goodness_of_fit(z)
    ks, chi = (
        stats.kstest(z, "norm"),
        stats.chisquare(np.histogram(stats.norm.cdf(z), 20, (0, 1))[0]),
    )
    known = {"loc": 0, "scale": 1}
    darling = stats.goodness_of_fit(stats.norm, z, known_params=known, n_mc_samples=9).statistic
    assert table["statistic"].tolist() == pytest.approx([ks.statistic, chi.statistic, darling])
    assert table["p_value"][:2].tolist() == pytest.approx([ks.pvalue, chi.pvalue])
    # The limiting percentage points of Marsaglia and Marsaglia; and the law's mean, which is 1.
    found = [anderson_darling_sf(x) for x in (1.9329578, 2.4923671, 3.8781250)]
    assert found == pytest.approx([0.1, 0.05, 0.01], rel=1e-5)
    assert integrate.quad(anderson_darling_sf, 0, 40)[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("weight", [1.0, 0.1, 7.0])
def test_rounding_does_not_move_the_number_of_cells(weight):
    for cells in range(2, 60):
        z = np.linspace(-2, 2, 20 * cells)
        table = goodness_of_fit(z, np.full(len(z), weight))
        assert table["test"][1] == f"Chi-squared, {cells} cells"


def test_the_bootstrap_agrees_with_the_information():
    frame = cut(claims(300)).assign(open=lambda x: x["amount"] == 900)
    model = lognormal().fit(frame, "amount", limit=900, window_lower="deductible")
    table = model.bootstrap(frame, 50)
    assert (table["std_error"] / model.coefficients_["std_error"]).to_numpy() == pytest.approx(
        1, abs=0.3
    )
    assert ((table["low"] < table["estimate"]) & (table["estimate"] < table["high"])).all()
    assert model.bootstrap(frame, 2).equals(model.bootstrap(frame, 2))
    with pytest.warns(WARNING, match="resamples rows"):
        table = model.fit(frame, "amount", censored="open").bootstrap(frame, 30)
    assert (table["std_error"] / model.coefficients_["std_error"]).to_numpy() == pytest.approx(
        1, abs=0.4
    )


def test_stepwise_selection_keeps_the_real_features():
    every = ["age", "noise", "region"]
    model = mr.Regression("lognormal", every, dispersion_features=every, select="bic")
    model.fit(frame := claims(), "amount")
    assert model.bic_ == pytest.approx(lognormal().fit(frame, "amount").bic_)
    assert len(model.selection_) == 5 and model.selection_["bic"].is_monotonic_decreasing
    assert len(model.predict(frame.drop(columns="noise"))) == 600


def test_the_mean_is_chosen_first_and_then_the_dispersion_from_its_features():
    frame, random = claims(1500), np.random.default_rng(1)
    spread = np.exp(0.4 * (frame["region"] == "south") + 0.3 * frame["noise"]) / 2
    frame["amount"] = random.lognormal(frame["location"], spread)
    every, order = ["age", "noise", "region"], {"select": "bic", "select_order": "mean-first"}
    model = mr.Regression("lognormal", every, **order).fit(frame, "amount")
    steps = model.selection_[["step", "feature", "list"]][1:].to_numpy().tolist()
    assert steps == [["drop", "noise", "features"], ["add", "region", "dispersion"]]
    direct = lognormal(dispersion_features=["region"]).fit(frame, "amount")
    assert model.bic_ == pytest.approx(direct.bic_)


def test_the_parametric_interval_of_the_tail_index_tells_a_light_tail_from_the_true_one():
    frame = cut(claims(2000)).assign(limit=900.0)
    columns = {"window_lower": "deductible", "limit": "limit"}
    for family, holds in [("lognormal", True), ("exponential", False)]:
        model = mr.Regression(family, ["age", "region"]).fit(frame, "amount", **columns)
        data, samples, _ = model.right_tail_index(frame, draws=100).itertuples()
        assert (samples.low < data.index < samples.high) == holds


def test_the_em_can_run_alone_and_says_how_it_went(tmp_path):
    frame = pd.DataFrame({"amount": stats.lomax(3).rvs(500, random_state=0)})
    alone, auto = (mr.Regression("pareto", fitter=x).fit(frame, "amount") for x in ("em", "auto"))
    alone.save(tmp_path / "model.ckpt")
    summary = mr.load(tmp_path / "model.ckpt").summary()
    assert summary["fitter"] == "em" and summary["em_steps"] > 0
    assert summary["em_log_likelihood"] == pytest.approx(alone.log_likelihood_)
    assert alone.log_likelihood_ == pytest.approx(auto.log_likelihood_, abs=0.05)


def test_a_body_of_ones_own_is_saved_and_loaded(tmp_path):
    def body():
        return torch.nn.Sequential(torch.nn.LazyLinear(4), torch.nn.Tanh())

    frame, path = claims(), tmp_path / "model.ckpt"
    with pytest.warns(WARNING, match="last epoch"):
        model = lognormal(network=mr.Network(body=body(), epochs=2, fallback=False))
        model.fit(frame, "amount").save(path)
    for key in ("regression", "amount"):
        assert mr.load(path, bodies={key: body()}).predict(frame).equals(model.predict(frame))
    with pytest.raises(mr.InputError, match=r'bodies=\{"regression": body'):
        mr.load(path)


def test_compare_ranks_the_true_family_first():
    frame, names = claims(1500), ["exponential", "lognormal", "gamma", "poisson"]
    for options in {}, {"held_out": claims(1500, 1)}, {"held_out": 0.3}:
        with pytest.warns(WARNING, match="poisson"):
            table = mr.compare(names, frame, "amount", features=["age", "region"], **options)
        assert table["model"].tolist() == ["lognormal", "gamma", "exponential", "poisson"]
        assert "is not a count" in table["notes"][3]


def test_compare_keeps_likelihoods_comparable():
    frame = claims().round({"amount": 0})
    with pytest.raises(mr.InputError, match="cannot be compared"):
        mr.compare(["gamma", "poisson"], frame, "amount")
    frame.loc[:99, "amount"], frame.loc[100, "amount"] = 0, -5
    with pytest.warns(WARNING, match="row 100"):
        table = mr.compare(["gaussian", "gamma"], frame, "amount").set_index("model")
    rest = frame["amount"][101:]
    zeros = 100 * math.log(100 / 599) + 499 * math.log(499 / 599)
    expected = zeros + stats.norm.logpdf(rest, *stats.norm.fit(rest)).sum()
    assert table.at["gaussian", "log_likelihood"] == pytest.approx(expected, abs=0.01)


def test_zeros_get_a_mass_and_a_pile_up_only_if_named():
    frame = claims()
    frame.loc[:119, "amount"], frame.loc[120:179, "amount"] = 0, 512.5
    with pytest.warns(WARNING) as caught:
        mr.Regression("gamma").fit(frame, "amount")
    said = " ".join(str(each.message) for each in caught)
    assert "0 in 120 of 600 rows" in said and "point_masses=[512.5]" in said
    model = mr.Regression("gamma", point_masses=[0, 512.5]).fit(frame, "amount")
    assert model.components_["weight"].tolist() == pytest.approx([0.2, 0.1, 0.7], abs=1e-3)
    assert model.predict(frame)["mean"][0] == pytest.approx(frame["amount"].mean(), rel=1e-3)


def test_a_point_mass_under_a_deductible_is_fitted_jointly():
    random = np.random.default_rng(0)
    y = np.where(random.random(500) < 0.3, 2.0, random.exponential(3, 500))
    y = y[y >= 1]
    model = mr.Regression("exponential", point_masses=[2]).fit(
        pd.DataFrame({"y": y}), "y", window_lower=1
    )

    def downhill(point):
        p, law = point[0], stats.expon(scale=point[1])
        each = np.where(y == 2, p, (1 - p) * law.pdf(y)) / (p + (1 - p) * law.sf(1))
        return -np.log(each).sum()

    best = optimize.minimize(downhill, [0.3, 3], method="Nelder-Mead")
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)


def test_missing_and_negative_amounts_are_named():
    frame = claims().set_axis(range(1000, 1600))
    frame.loc[1003, "amount"], frame.loc[[1007, 1009], "amount"] = math.nan, -1
    with pytest.warns(WARNING) as caught:
        model = lognormal().fit(frame, "amount")
    assert 'row 1003: "amount" is missing' in str(caught[0].message)
    assert 'rows 1007, 1009: "amount" is negative' in str(caught[1].message)
    assert model.rejected_["row"].tolist() == [1003, 1007, 1009] and model.summary()["rows"] == 597
    with pytest.raises(mr.InputError, match="row 1003"):
        lognormal().fit(frame, "amount", strict=True)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"features": ["agee"]}, {}, 'Did you mean "age"'),
        ({"features": ["Amount"]}, {}, "is the target"),
        ({"family": "exponential", "dispersion_features": ["age"]}, {}, "has no dispersion"),
        ({"point_masses": [17]}, {}, "exactly 17"),
        ({"hidden": (4,)}, {}, "needs features"),
        ({"select": "dic"}, {}, "Unknown criterion"),
        ({}, {"exposure": "age"}, "takes no exposure"),
        ({}, {"window_lower": 300}, r"rows \d+, .* outside its window"),
        ({}, {"limit": 300}, "above its limit"),
        ({}, {"weight": "region"}, "must hold numbers"),
        ({}, {"weight": 0}, "weight of 0"),
        ({}, {"censored": "age"}, "not 0 or 1"),
        ({}, {"whole_days": True}, "not a whole number"),
    ],
)
def test_mistakes_are_refused(settings, options, message):
    with pytest.raises(mr.InputError, match=message):
        mr.Regression(**settings).fit(claims(50), "amount", **options)


def test_repeated_columns_and_new_levels_are_said():
    frame = claims().assign(months=lambda x: 12 * x["age"])
    with pytest.warns(WARNING, match='left out: "months"'):
        model = mr.Regression("lognormal", ["age", "months", "region"]).fit(frame, "amount")
    assert model.aic_ == pytest.approx(lognormal().fit(frame, "amount").aic_)
    with pytest.warns(WARNING, match="did not see"):
        model.predict(frame.assign(region="east"))


def bent(rows, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, rows)
    large = random.random(rows) < 1 / (1 + np.exp(3 - 2.5 * x**2))
    return pd.DataFrame({"x": x, "y": random.lognormal(np.where(large, 8, 6), 0.4)})


@pytest.mark.parametrize("family", [TGLRMoE(components=2), "gaussian"])
def test_a_network_finds_what_a_line_cannot_and_survives_a_checkpoint(family, tmp_path):
    fitted, new = bent(1500, 0), bent(1000, 1)
    network = mr.Network(epochs=40, patience=2, learning_rate=0.05)
    model = mr.Regression(family, ["x"], hidden=(8,), network=network).fit(fitted, "y")
    assert model.body_ == "network"
    assert model.score(new) > mr.Regression(family, ["x"]).fit(fitted, "y").score(new) + 0.15
    model.save(tmp_path / "model.ckpt")
    again = mr.load(tmp_path / "model.ckpt")
    assert again.summary() == model.summary() and again.network == network
    assert torch.equal(again.distribution(new).log_sf(1e3), model.distribution(new).log_sf(1e3))


def test_a_network_that_does_not_win_gives_way_and_says_so():
    frame = claims()
    with pytest.warns(WARNING, match="did not beat the linear fit"):
        model = lognormal(network=mr.Network(epochs=3)).fit(frame, "amount")
    assert model.body_ == "linear"
    assert model.coefficients_.equals(lognormal().fit(frame, "amount").coefficients_)


def test_the_checkpoint_of_ones_own_trainer_opens_as_a_regression(tmp_path):
    frame = claims()
    module, data = lognormal(hidden=(4,)).prepare(frame, "amount")
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **options)
    trainer.fit(module, datamodule=data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    model = mr.load(tmp_path / "own.ckpt")
    assert model.predict(frame)["mean"].to_numpy() == pytest.approx(
        module(data.rows.features).mean.detach().numpy()
    )


def test_the_habits_of_an_estimator():
    model = mr.Regression("lognormal", ["<b>"])
    with pytest.raises(mr.InputError, match="not fitted"):
        model.predict(claims())
    model.fit(claims().rename(columns={"age": "<b>"}), "amount")
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()
    assert not hasattr(clone(model), "family_")
    assert mr.Regression().fit(claims(), "amount").distribution(claims(7)).batch_shape == (7,)
