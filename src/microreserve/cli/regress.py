"""The `regress` command, and `predict` for its models."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from microreserve.cli.config import InputFile, Maker, argument, option
from microreserve.cli.options import Distributing, Featuring, Ranging, ReadingFiles, Segmenting
from microreserve.cli.sections import family_section, make_family, make_network, network_section
from microreserve.cli.settings import Settings
from microreserve.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from microreserve.cli.predict import Config as PredictConfig
    from microreserve.data import Table
    from microreserve.regression import Regression
    from microreserve.report import Run

PREDICTS = dict.fromkeys(("regression", "bayesian-regression"), ("quantiles",))
_SAMPLER = ("draws", "warmup", "chains", "slope_prior")
_COLUMNS = ("upper", "limit", "censored", "window_lower", "window_upper", "weight", "exposure")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)")


class Observing(ReadingFiles):
    """The table, and the columns that say what was observed."""

    table: InputFile = argument("TABLE", "A file with one row for each observation.")
    target: str = option(..., "--target", "COL", "The column to model.")
    upper: str | None = option(
        None, "--upper", "COL", "The true value lies between the target and this; blank for no end."
    )
    limit: str | None = option(
        None, "--limit", "COL", "A cap (column or number): a target that reaches it is censored."
    )
    censored: str | None = option(
        None, "--censored", "COL", "1 where the true value is at least the target, else 0."
    )
    window_lower: str | None = option(
        None, "--window-lower", "COL", "Smaller values go unseen (column or number): a deductible."
    )
    window_upper: str | None = option(
        None, "--window-upper", "COL", "Larger values go unseen (column or number)."
    )
    weight: str | None = option(None, "--weight", "COL", "How many rows each row stands for.")
    exposure: str | None = option(
        None, "--exposure", "COL", "The time at risk of a count, or its number of trials."
    )
    whole_days: bool = option(False, "--whole-days", "", "Each value stands for its whole day.")

    def observed(self) -> dict[str, Any]:
        """The arguments of `Regression.fit` that were given, but for the table and the target."""
        given = self.given(*_COLUMNS, "whole_days", "strict")
        return {k: float(x) if _NUMBER.fullmatch(str(x)) else x for k, x in given.items()}

    def read(self) -> Table:
        """The table, in which those columns must hold numbers."""
        named = [x for x in (self.target, *self.observed().values()) if isinstance(x, str)]
        return self.read_table(self.table, numeric=list(dict.fromkeys(named)))


def _split_family(settings: Settings) -> tuple[Any, list[float]]:
    """The family, and the values of `family.point_masses`, which any family may have."""
    given = settings.get("point_masses", [])
    parts = given if isinstance(given, list) else [] if given is None else str(given).split(",")
    if not all(_NUMBER.fullmatch(str(each).strip()) for each in parts):
        raise InputError(f'family.point_masses must be numbers, as in 500,1204.5, not "{given}".')
    rest = {key: value for key, value in settings.items() if key != "point_masses"}
    return make_family(rest), [float(each) for each in parts]


def _family_section() -> Any:
    field = family_section("gamma", options=True)
    field.metadata[:] = [
        Maker(_split_family) if isinstance(x, Maker) else x for x in field.metadata
    ]
    return field


class Config(Distributing, Ranging, Segmenting, Featuring, Observing):
    """Fit any family to any column of a table, and check the fit.

    Features move the family's outputs linearly, or through a network with --hidden. Zeros get a
    point mass by themselves; name fixed settlements with --set family.point_masses=500,1204.
    """

    family: Settings = _family_section()
    dispersion_features: tuple[str, ...] = option(
        (), "--dispersion-feature", "COL", "A column that moves the dispersion; repeatable."
    )
    shape_features: tuple[str, ...] = option(
        (), "--shape-feature", "COL", "A column that moves any further shapes; repeatable."
    )
    hidden: tuple[Annotated[int, Field(ge=1)], ...] = option(
        (), "--hidden", "16,8", "The widths of a network's layers.  [default: linear]"
    )
    network: Settings = network_section()
    select: Literal["aic", "bic"] | None = option(
        None, "--select", "CRITERION", "Choose among the features stepwise, by aic or bic."
    )
    select_order: Literal["joint", "mean-first"] = option(
        "joint", "--select-order", "ORDER", "joint, or mean-first and then the dispersion."
    )
    fitter: Literal["auto", "em"] = option(
        "auto", "--fitter", "NAME", "auto, or em for the paper's EM algorithm alone."
    )
    compare: tuple[str, ...] = option(
        (), "--compare", "NAME", "Another family to rank beside this one; repeatable."
    )
    held_out: float | None = option(
        None, "--held-out", "SHARE", "Also score a refit on this share of the rows.", gt=0, lt=1
    )
    bootstrap: int = option(
        0,
        "--bootstrap",
        "N",
        "Draws for the intervals of coefficients, quantiles and the tail index.",
        ge=0,
    )
    bayes: bool = option(False, "--bayes", "", "Sample the posterior of the linear model.")
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    slope_prior: float | None = None

    def check(self) -> None:
        super().check()
        if self.bayes:
            for key in self.given("hidden", "network", "select", "fitter", "bootstrap"):
                raise InputError(f"--bayes samples one linear model: leave out {key}.")
        for key in () if self.bayes else self.given(*_SAMPLER):
            raise InputError(f"{key} is a setting of the sampler: pass --bayes too.")
        if self.given("select_order") and not self.select:
            raise InputError("--select-order needs a criterion: pass --select aic or bic too.")
        _split_family(self.family)[0].with_fitter(self.fitter)
        for name in self.compare:
            make_family({"name": name})
        if self.network and not (self.hidden or "hidden" in self.network):
            raise InputError("The network's settings need a network: pass --hidden too.")
        if self.bootstrap and (self.hidden or self.network):
            raise InputError("A network has no coefficients: leave out --bootstrap or --hidden.")

    def model(self) -> Regression:
        from microreserve.regression import Regression

        family, masses = _split_family(self.family)
        settings = self.given("features", "dispersion_features", "shape_features", "seed", "device")
        settings |= {"family": family, "point_masses": masses}
        if self.bayes:
            from microreserve.regression.bayes import BayesianRegression

            return BayesianRegression(**settings, **self.given(*_SAMPLER), level=self.level)
        network = make_network(self.network) if self.network else None
        settings |= self.given("hidden", "select", "select_order", "fitter")
        return Regression(**settings, network=network)


def run(config: Config) -> Run:
    import pandas as pd

    from microreserve.progress import progress
    from microreserve.regression.bootstrap import bootstrap_refits, bootstrap_table
    from microreserve.report import Run
    from microreserve.report.regression import components_tried, headline, model_blocks
    from microreserve.report.regression_bands import band_blocks, quantile_bands
    from microreserve.report.regression_checks import check_blocks

    table, model = config.read(), config.model()
    shown = [*config.features, *config.dispersion_features, *config.shape_features, *config.by]
    shown = list(dict.fromkeys(map(table.column, shown)))
    with progress("Fitting"):
        model.fit(table, config.target, **config.observed())
    summary, coefficients, checks = model.summary(), model.coefficients_, model._checked(table)
    bands = pd.DataFrame()
    if config.bootstrap:
        law, observed = model.law_, model._observed
        refits = bootstrap_refits(law, checks, observed, config.bootstrap, **_workers(config))
        again = bootstrap_table(law, checks, refits, config.level)
        coefficients = coefficients.assign(
            bootstrap_se=again["std_error"], **again[["low", "high"]]
        )
        if law.features:
            bands = quantile_bands(law, refits, checks.sample.rows.frame, config.level)
    ranking = _ranking(config, table)
    if config.held_out:
        summary["held_out"] = ranking.set_index("model").at[config.family["name"], "held_out"]
        summary["validation_loss"] = -summary["held_out"]
    with progress("Checking the fit"):
        drawn = (config.bootstrap, config.level) if config.bootstrap else (0, 0.95)
        checked, tables = check_blocks(checks, shown, config.target, *drawn)
    if len(bands):
        checked += band_blocks(bands, config.target, config.level)
    page, terminal = model_blocks(model, coefficients, ranking, config.level)
    if config.bayes:
        from microreserve.report.bayes import posterior_blocks

        posterior, more = posterior_blocks(model, table)  # type: ignore[arg-type]
        page, tables = page + posterior, tables | more
    own = {
        "coefficients": coefficients,
        "components": model.components_,
        "components_tried": components_tried(model),
        "quantile_bands": bands,
        "selection": model.selection_,
        "training": model.history_,
        "comparison": ranking,
    }
    return Run(
        f"Regression of {config.target}",
        f"{summary['family']}, {summary['body']}; from {config.table.name}",
        summary,
        {name: frame for name, frame in (own | tables).items() if len(frame)},
        [headline(summary), *page, *checked],
        [headline(summary), *terminal],
        model,
        model.rejected_ if len(model.rejected_) else None,
        workbook="regression",
    )


def _workers(config: Config) -> dict[str, Any]:
    return {"jobs": config.jobs, "scheduler": config.scheduler}


def _ranking(config: Config, table: Table) -> pd.DataFrame:
    import pandas as pd

    from microreserve.regression import compare

    if not (config.compare or config.held_out):
        return pd.DataFrame()
    models = {name: config.model().set_params(family=name) for name in config.compare}
    for name in config.compare if config.fitter == "em" else ():
        if not make_family({"name": name}).has_em:
            models[name].set_params(fitter="auto")
    return compare(
        models | {config.family["name"]: config.model()},
        table,
        config.target,
        criterion="waic" if config.bayes else config.select or "aic",
        held_out=config.held_out,
        seed=config.seed,
        **_workers(config),
        **config.observed(),
    )


def predict(model: Regression, config: PredictConfig) -> Run:
    """Each row of the table, with its mean and quantiles; where it has a window, also in that."""
    from microreserve.data.files.columns import matching

    labels = [each.name for encoder in model._encoders for each in encoder.categorical]
    config = config.model_copy(update={"categorical": (*labels, *config.categorical)})
    table = config.read_table(config.data)
    found = model.predict(table, config.quantiles)
    ends = [
        x for x in (model._observed.window_lower, model._observed.window_upper) if x is not None
    ]
    if ends and all(not isinstance(x, str) or matching(table.frame, x) for x in ends):
        within = model.predict(table, config.quantiles, within_window=True)
        found = found.join(within.add_suffix("_in_window"))
    run = prediction_run(table, found, model.summary()["target"])
    run.warnings += [f"From the fit: {note}" for note in model.warnings_]
    return run


def prediction_run(table: Table, found: pd.DataFrame, target: str) -> Run:
    """The results of `predict`, given the predictions for each row of the table."""
    import pandas as pd

    from microreserve import report

    taken = {"line", *found}
    given = table.frame.rename(columns=lambda name: f"{name}_given" if name in taken else name)
    rows = pd.concat([pd.Series(table.lines, name="line"), given, found], axis=1)
    total = float(found["mean"].to_numpy().sum())
    stats = [("Rows", len(found)), ("Average mean", total / len(found)), ("Sum of means", total)]
    if "mean_in_window" in found:
        stats[1] = "Average mean, from the ground up", total / len(found)
        stats.insert(1, ("Average mean in the window", found["mean_in_window"].to_numpy().mean()))
    blocks: list[report.Block] = [
        report.Headline([report.Stat(*each) for each in stats]),
        report.Table(rows[["line", *found]].head(10), "The first rows; predictions.csv has all."),
    ]
    return report.Run(
        f"Predictions of {target}",
        table.name,
        {"rows": len(found), "mean": total / len(found), "total": total},
        {"predictions": rows},
        blocks,
        blocks,
    )
