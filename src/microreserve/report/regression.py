"""What `regress` and `predict` show of a regression."""

from typing import Any

import pandas as pd

from microreserve.nn.inference import criteria
from microreserve.regression import Regression
from microreserve.report.ascent import ascent_blocks
from microreserve.report.blocks import Block, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.regression_plots import training_plot

_FORMATS = {"estimate": "{:.5g}", "std_error": "{:.3g}", "z": "{:.2f}", "p_value": "{:.3g}"}
_FORMATS |= {"bootstrap_se": "{:.3g}", "low": "{:.4g}", "high": "{:.4g}"}
_SCORES = dict.fromkeys(["log_likelihood", "deviance", "aic", "bic", "waic"], "{:,.1f}")
_SCORES |= {"held_out": "{:.4f}", "gap": "{:.4g}", "gap_error": "{:.2g}"}


def headline(summary: dict[str, Any]) -> Headline:
    """The size and the scores of a fit."""
    state = "converged" if summary["converged"] else "NOT converged"
    return Headline(
        [
            Stat("Rows", summary["rows"]),
            Stat("Log-likelihood", f"{summary['log_likelihood']:,.2f}", state),
            Stat("AIC", f"{summary['aic']:,.1f}", f"{summary['n_parameters']:,} parameters"),
            Stat("BIC", f"{summary['bic']:,.1f}"),
        ]
    )


def components_tried(model: Regression) -> pd.DataFrame:
    """The scores of each number of components that the fit tried, if it chose among them."""
    rows = []
    for count, more, gain in model.law_.estimate.tried if model.kind == "regression" else ():
        size, total = model.n_parameters_ + more, model.log_likelihood_ + gain
        scores = criteria(total, size, model.law_.estimate.weight)
        rows.append({"components": count, "n_parameters": size, "log_likelihood": total, **scores})
    return pd.DataFrame(rows)


def model_blocks(
    model: Regression, coefficients: pd.DataFrame, ranking: pd.DataFrame, level: float
) -> tuple[list[Block], list[Block]]:
    """The sections on the model itself, for the page and for the terminal."""
    summary = model.summary()
    page: list[Block] = [Heading("Model")]
    terminal: list[Block] = []
    if chosen := {k: v for k, v in summary["family_settings"].items() if v is not None}:
        listed = (f"{k} = {f'{v:.5g}' if isinstance(v, float) else v}" for k, v in chosen.items())
        page.append(Text(f"The family's settings, given or chosen: {'; '.join(listed)}."))
    observed = {k: v for k, v in vars(model._observed).items() if v is not None and v is not False}
    page.append(Text(f"Observed: {'; '.join(f'{k} = {v}' for k, v in observed.items())}."))
    if len(model.components_):
        page.append(Table(model.components_, "The components, averaged over the rows."))
        terminal.append(Table(model.components_))
    if len(tried := components_tried(model)):
        caption = (
            "Each number of components that was tried. The scores of those not chosen are the "
            "search's estimates, from binned values."
        )
        page.append(Table(tried.drop(columns="deviance"), caption, _SCORES))
    if len(coefficients):
        caption = "On the scale of each output's link, for one unit of each feature."
        if "low" in coefficients:
            kind = "bootstrap" if "bootstrap_se" in coefficients else "credible"
            caption += f" Low and high bound a {level:.0%} {kind} interval."
        page.append(Table(coefficients, caption, _FORMATS))
        terminal.append(Table(coefficients, formats=_FORMATS))
    if len(model.selection_):
        page.append(Table(model.selection_, "The stepwise choice of features.", _SCORES))
    if model.kind == "regression":
        name = "The global fit" if summary["body"] == "network" else "The fit"
        page += ascent_blocks({name: model.law_.estimate})
    if len(model.history_):
        gain = Text(
            f"On held-out rows the network gains {summary['network_gain']:.3g} in log-likelihood "
            f"a row over the fit without it (standard error {summary['network_gain_error']:.2g})."
        )
        page += [gain, Plot(training_plot(model.history_))]
        terminal.append(gain)
    if len(ranking):
        caption = "The best first. The gap is to the best, in " + (
            "log-likelihood for each held-out row." if "held_out" in ranking else "the criterion."
        )
        page += [Heading("Comparison"), Table(ranking, caption, _SCORES)]
        terminal.append(Table(ranking.drop(columns=["deviance", "notes"]), caption, _SCORES))
    return page, terminal
