"""The tables, the summary and the page of a reserve from triangles."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from microreserve.errors import InputError, MicroreserveWarning
from microreserve.report import triangle_plots as plots
from microreserve.report.bayes_triangle import attribution_table, trace_block
from microreserve.report.blocks import Block, Heading, Headline, Plot, Stat, Table, Text
from microreserve.report.run import Run
from microreserve.report.triangle_columns import meaning
from microreserve.report.triangle_methods import NAMES, method_blocks, method_tables
from microreserve.text import show
from microreserve.triangles import CapeCod, ChainLadder, Mack, TriangleSet
from microreserve.triangles.base import TriangleModel
from microreserve.triangles.comparison import ranking

_MOST_DETAILED = 4  # triangles of a set that get their plots


def reserve_run(model: Any, data: Any, level: float, subtitle: str) -> Run:
    """The reserve of `data` under a fitted model or set of them; with None, of their own."""
    many = isinstance(model, TriangleSet)
    method = model.method if many else model
    total = model.total(data, level)
    tables = {"reserve": model.predict(data, level)}
    if many:
        tables["totals"] = model.totals(data, level)
    read_as = _read_as(model, data)
    summary = {"method": method.kind.removeprefix("bayesian-"), "level": level, "tail": method.tail}
    summary |= {key: None if pd.isna(value) else value for key, value in total.items()}
    summary["read_as"] = read_as
    stats = [Stat("Latest", total["latest"]), Stat("Ultimate", total["ultimate"])]
    if pd.isna(total["reserve_se"]):
        stats.insert(0, Stat("Reserve", total["reserve"]))
    else:
        ends = f"{show(total['reserve_low'])} to {show(total['reserve_high'])}"
        stats.insert(0, Stat("Reserve", total["reserve"], f"{100 * level:g}% range: {ends}"))
        stats.insert(1, Stat("Standard error", total["reserve_se"]))
    if "reserve_incurred" in total:
        note = "the ultimate of the incurred values, less what is paid"
        stats.insert(-2, Stat("Reserve from incurred", total["reserve_incurred"], note))
    if isinstance(method, Mack):
        errors = model.one_year(data)
        summary["one_year_se"] = errors.iloc[-1]
        tables["one_year"] = errors.rename_axis("triangle" if many else "origin").reset_index()
        stats.insert(2, Stat("One-year standard error", errors.iloc[-1]))
    shown = tables["totals" if many else "reserve"]
    labels = dict.fromkeys(shown.columns[: -len(total)], "") | {shown.columns[0]: "Total"}
    shown = pd.concat(
        [shown.astype(dict.fromkeys(labels, str)), pd.DataFrame([{**labels, **total}])]
    )
    table = Table(shown.dropna(axis=1, how="all"), _caption(model), total=True)
    return Run(
        f"Reserve by {NAMES[method.kind]}",
        subtitle,
        summary,
        tables,
        [Headline(stats), Text(read_as), Heading("Reserve"), table],
        [Text(f"{subtitle}. {read_as}"), Headline(stats), table],
        workbook="reserve",
        totals={name: total.to_dict() for name in ("reserve", "totals") if name in tables},
        meaning=partial(meaning, model.by_ if many else ()),
    )


def _read_as(model: Any, data: Any) -> str:
    """One line on how the file was read. Of many triangles, it describes the largest."""
    if not isinstance(model, TriangleSet):
        return (data or model.triangle_).read_as
    triangles = data or {key: fit.triangle_ for key, fit in model.models_.items()}
    key = max(triangles, key=lambda key: triangles[key].cumulative.size)
    if len({each.read_as for each in triangles.values()}) == 1:
        return triangles[key].read_as
    return f"{triangles[key].read_as} That is {', '.join(key)}; others differ."


def _has_range(method: TriangleModel) -> bool:
    return isinstance(method, Mack) or not isinstance(method, ChainLadder)


def _caption(model: Any) -> str:
    method = getattr(model, "method", model)
    notes = []
    if isinstance(model, TriangleSet) and _has_range(method):
        notes.append(
            f"The total's range has a correlation of {model.correlation:g} between the triangles."
            if model.correlation
            else "The total's range takes the triangles as independent; see --correlation."
        )
    if method.kind == "mack":
        notes.append("Mack's normal range is often too narrow on real data; try --method gb2.")
    if getattr(method, "model", "conditional") != "conditional":
        notes.append("This model treats cumulative cells as independent, which they are not.")
    return " ".join(notes)


def fitted_run(
    model: Any,
    rivals: Mapping[str, TriangleModel],
    level: float,
    subtitle: str,
    loss_ratio: float | None = None,
    replay: int | None = None,
) -> Run:
    """`reserve_run` with the fit itself, and beside it the other methods and their replay."""
    run = reserve_run(model, None, level, subtitle)
    run.model = model
    if not isinstance(model, TriangleSet):
        tables = _tables(model, rivals, level) | method_tables(model, loss_ratio, replay)
        run.tables |= tables
        run.summary |= _findings(model, level)
        run.page = [*run.page, *_sections(model, rivals, tables, level, "")]
        run.terminal = [*run.terminal, *_short_comparison(run.tables, [])]
        return run
    each = {key: _tables(fit, {}, level) for key, fit in model.models_.items()}
    sizes = run.tables["totals"]["reserve"].abs()
    largest = [list(each)[row] for row in sizes.nlargest(_MOST_DETAILED).index]
    for key, fit in model.models_.items():
        diagonals = replay if key in largest else replay or 0  # hundreds of replays take minutes
        each[key] |= method_tables(fit, loss_ratio, diagonals)
    for name in dict.fromkeys(name for tables in each.values() for name in tables):
        run.tables[name] = model._stack({key: t[name] for key, t in each.items() if name in t})
    run.summary |= {"by": model.by_, "triangles": len(each), "correlation": model.correlation}
    blocks = list(run.page)
    if len(each) > len(largest):
        blocks.append(Text(f"The {len(largest)} largest follow. The CSV files hold them all."))
    for key in largest:
        blocks += _sections(model.models_[key], {}, each[key], level, f"{', '.join(key)}: ")
    run.page = blocks
    run.terminal = [*run.terminal, *_short_comparison(run.tables, model.by_)]
    return run


def _short_comparison(tables: Mapping[str, pd.DataFrame], by: Sequence[str]) -> Iterator[Block]:
    if "comparison" in tables:
        columns = tables["comparison"].filter([*by, "model", "dic", "waic", "r", "reserve"])
        yield Table(columns, formats={"r": "{:.2%}"})
    if "attribution" in tables and not by:
        yield attribution_table(tables["attribution"], explained=False)


def _findings(model: Any, level: float) -> dict[str, Any]:
    if isinstance(model, ChainLadder):
        own = {"loss_ratio": model.loss_ratio_} if isinstance(model, CapeCod) else {}
        return {"tail": model.factors_["factor"].iloc[-1], **own}
    settings = {"model": model.model, "errors": model.errors, "threshold": model.threshold_}
    risk = model.risk([level]).iloc[-1][["var", "cte"]]
    return {"tail": model.tail_, **settings, **risk, **model.criteria_, **model.diagnostics_}


def _tables(model: Any, rivals: Mapping[str, Any], level: float) -> dict[str, pd.DataFrame]:
    tables = {
        "cells": model.triangle_.to_frame(),
        "projection": model.project(level),
        "residuals": model.residuals(),
    }
    if isinstance(model, ChainLadder):
        return tables | {"factors": model.factors_}
    with warnings.catch_warnings(action="ignore", category=MicroreserveWarning):
        try:
            ladder = Mack(model.tail).fit(model.triangle_)
        except InputError:  # too few cells for a standard error
            ladder = ChainLadder(model.tail).fit(model.triangle_)  # type: ignore[assignment]
    models = {f"this run: {model.model}, {model.errors}": model, **rivals}
    tables["comparison"] = ranking(models | {NAMES[ladder.kind]: ladder}, level)
    tables["risk"] = model.risk(sorted({0.75, 0.9, 0.95, 0.995, level}))
    tables["parameters"] = model.parameters_.reset_index()
    if model.model == "conditional":
        tables["attribution"] = model.attribution()
    return tables | ({"threshold_search": model.search_} if len(model.search_) else {})


def _sections(
    model: Any,
    rivals: Mapping[str, TriangleModel],
    tables: Mapping[str, pd.DataFrame],
    level: float,
    prefix: str,
) -> Iterator[Block]:
    def heading(text: str) -> Iterator[Block]:
        if not prefix:
            yield Heading(text)

    if prefix:
        yield Heading(prefix.removesuffix(": "))
    ranges = f" Bands and bars are {100 * level:g}% ranges." * _has_range(model)
    yield Plot(plots.projection(model, level), "Solid lines are seen; dotted, forecast." + ranges)
    if "attribution" in tables:
        yield from heading("From Chain Ladder")
        yield attribution_table(tables["attribution"])
    yield from heading("Methods side by side")
    yield from method_blocks(model, tables)
    if "factors" in tables:
        yield from heading("Factors")
        factors = tables["factors"].filter(["development", "age", "factor", "sigma", "factor_se"])
        caption = "The last row is the tail. Edit a copy of factors.csv, and pass it as --factors."
        yield Table(factors, caption, {"factor": "{:.4f}"})
    else:
        yield from heading("Risk")
        yield from _risk(model, tables)
        yield from heading("Model comparison")
        yield from _comparison(model, tables)
    if len(tables["residuals"]):
        yield from heading("Fit")
        stepwise = getattr(model, "model", "conditional") == "conditional"
        yield Plot(
            plots.heat_maps({NAMES[model.kind]: model, **rivals}),
            "Red cells are fitted too high, and blue too low."
            + " This method fits each cell from the one before it." * stepwise,
        )
        caption = "The line joins the means. A trend in it is a pattern that the method misses."
        yield Plot(plots.residual_plots(model), caption)
    if "parameters" in tables and not prefix:
        yield Heading("Parameters")
        yield Table(tables["parameters"], "Posterior means, with 95% intervals.")
        yield trace_block(model.trace())


def _risk(model: Any, tables: Mapping[str, pd.DataFrame]) -> Iterator[Block]:
    reserves = tables["comparison"].set_index("model")["reserve"]
    marks = {
        "Reserve": model.total()["reserve"],
        "Chain Ladder": reserves.get("Mack", reserves.get("Chain Ladder")),
    }
    yield Plot(plots.distribution(model.sample().sum(axis=1).to_numpy(), marks))
    total = tables["risk"].groupby("level").tail(1).drop(columns="origin")
    caption = "The total's value at risk, and its mean beyond that. risk.csv has each origin."
    yield Table(total.rename(columns={"var": "VaR", "cte": "CTE"}), caption, {"level": "{:.1%}"})


def _comparison(model: Any, tables: Mapping[str, pd.DataFrame]) -> Iterator[Block]:
    names = {"model": "model", "reserve": "reserve", "reserve_low": "low", "reserve_high": "high"}
    names |= {"dic": "DIC", "waic": "WAIC", "r": "R", "r_hat": "R-hat"}
    names |= {"effective_sample_size": "ESS", "divergences": "divergences"}
    criteria = "Lower DIC and WAIC are better. " if "dic" in tables["comparison"] else ""
    yield Table(
        tables["comparison"].filter(names).rename(columns=names),
        f"{criteria}R is the fitted last diagonal over the observed, less 1. R-hat and the "
        "effective sample size (ESS) are those of the total reserve. --compare adds all of Dong "
        "and Chan's models.",
        {"R": "{:.2%}", "R-hat": "{:.3f}", "ESS": "{:,.0f}", "DIC": "{:,.0f}", "WAIC": "{:,.0f}"},
    )
    if "threshold_search" in tables:
        caption = f"The search for the threshold, by approximate DIC, chose {model.threshold_}."
        yield Table(tables["threshold_search"], caption)
