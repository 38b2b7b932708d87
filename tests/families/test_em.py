"""The papers' EMs do the work: alone with `fitter="em"`, and all but a polish by default."""

import numpy as np
import pandas as pd
import pytest
import torch

from microreserve.distributions import Observations
from microreserve.errors import InputError
from microreserve.families import BDEGP, Fit, Pareto, PointMasses, TGLRMoE, get_family
from microreserve.families import mixed_exponential as mixed
from microreserve.fitters.bdegp import ecme
from microreserve.fitters.gated import ecm
from microreserve.report.ascent import ascent_blocks

SMALL = {
    "bdegp": BDEGP(atoms=0, shapes=(1, 3), threshold=30.0),
    "tg-lrmoe": TGLRMoE(2),
    "pareto": Pareto(),
    "point-masses": PointMasses(Pareto(), (7.0,)),
}


@pytest.fixture(scope="module")
def reference(shared_file):
    """A family, rows and designs for each sample; and the maximum that others found."""

    def read(name):
        return pd.read_csv(shared_file(f"reference/{name}"), dtype=float)

    def features(frame, *names):
        x = torch.tensor(frame[list(names)].to_numpy())
        return {"features": (x - x.mean(0)) / x.std(0)}

    delays, demo, motor = map(
        read, ["bdegp_sim_sample.csv.gz", "lrmoe_demo.csv", "gamlss_mvibig.csv"]
    )
    return {
        "bdegp": (
            BDEGP(atoms=1, shapes=(1, 3, 6), threshold=1095.0, bandwidth=182.5),
            Observations.of(delays.x, window_upper=delays.tmax),
            {},
            -119495.3645,  # SciPy's BFGS from the truth
        ),
        "tg-lrmoe": (
            TGLRMoE(2),
            Observations.of(demo.sev_yl, window_lower=demo.sev_tl),
            features(demo, "x1", "x2", "x3", "x4"),
            -4205.60,  # Newton's method alone; LRMoE, with gamma experts, ends at -4221.44
        ),
        "pareto": (
            Pareto(),
            Observations.of(motor.y),
            features(motor, "male", "agecat", "vehage", "area_ef"),
            -33279.4757,  # gamlss
        ),
    }


def hidden_rows():
    """Amounts with deductibles, a limit and weights, and some on a fixed settlement."""
    random = np.random.default_rng(0)
    y, start = 30 * random.pareto(2.5, 500) + 0.1, 2.0 * (np.arange(500) % 2)
    y[::20] = 7
    y, start = y[y > start], start[y > start]
    upper, weight = np.where(y > 90, np.inf, y), random.uniform(0.5, 2, len(y))
    return Observations.of(y.clip(max=90), upper, window_lower=start, weight=weight)


@pytest.mark.parametrize("name", ["bdegp", "tg-lrmoe", "pareto"])
def test_the_reference_samples(name, reference):
    family, seen, designs, maximum = reference[name]
    alone = family.with_fitter("em").fit_linear(seen, designs)
    assert alone.converged and alone.em_log_likelihood == alone.log_likelihood
    assert alone.log_likelihood == pytest.approx(maximum, abs=0.02)
    assert alone.em_steps == len(alone.history) - 1 and alone.history[0] < alone.history[-1] - 20
    for default in family.fit_linear(seen, designs), family.fit_global(seen):
        assert default.em_log_likelihood > default.log_likelihood - 2


@pytest.mark.parametrize("name", ["bdegp", "tg-lrmoe", "pareto"])
def test_the_em_alone_never_calls_the_polish(name, monkeypatch):
    seen = hidden_rows()
    default = SMALL[name].fit_global(seen)
    for module in (ecme, ecm, mixed):
        monkeypatch.setattr(module, "newton", None)
    alone = SMALL[name].with_fitter("em").fit_global(seen)
    assert alone.converged and (np.diff(alone.history) >= 0).all()
    assert alone.log_likelihood == pytest.approx(default.log_likelihood, abs=0.1)
    assert Fit.from_state(alone.state()).family == alone.family and alone.family.fitter == "em"


@pytest.mark.parametrize("name", SMALL)
def test_without_its_m_step_the_em_falls_short(name, monkeypatch):
    """From a given start, as for the global fit behind a network."""
    seen = hidden_rows()
    top = SMALL[name].fit_global(seen)
    start = {key: x - 1 for key, x in top.coefficients.items()}
    assert top.family.fit_from(seen, {}, start).em_log_likelihood > top.log_likelihood - 5
    for module in (ecme, ecm, mixed):
        monkeypatch.setattr(module, "newton_step", lambda _, point, value, *a, **k: (point, value))
    assert top.family.fit_from(seen, {}, start).em_log_likelihood < top.log_likelihood - 5


def test_slopes_that_the_ecme_cannot_fit_are_owned_up_to():
    seen = hidden_rows()
    x = torch.linspace(-1, 1, len(seen), dtype=torch.float64)[:, None]
    family = SMALL["bdegp"].with_fitter("em")
    fit = family.fit_linear(seen, {"features": x})
    assert "Newton's method fitted the slopes" in " ".join(fit.notes)
    assert fit.em_log_likelihood == family.fit_global(seen).log_likelihood


def test_the_ascent_is_plotted_only_where_an_em_ran():
    fits = {name: get_family(name).fit_global(hidden_rows()) for name in ("pareto", "gamma")}
    (plot,) = ascent_blocks(fits)
    (axes,) = plot.figure.axes
    assert len(axes.lines[0].get_xdata()) == fits["pareto"].em_steps + 1
    assert f"{fits['pareto'].em_log_likelihood:,.2f}" in plot.caption
    assert fits["gamma"].em_log_likelihood is None and not ascent_blocks({"a": fits["gamma"]})


def test_a_setting_that_a_family_lacks_names_those_that_have_it():
    with pytest.raises(InputError, match=r"gamma family has no EM.* bdegp, egig, .* tg-lrmoe"):
        PointMasses("gamma").with_fitter("em")
    with pytest.raises(InputError, match=r'no setting "components".* bdegp, gb2-mixture, tg-lrmoe'):
        get_family("gamma", components=2)
    with pytest.raises(InputError, match='Unknown fitter "EM2"'):
        Pareto().with_fitter("EM2")
