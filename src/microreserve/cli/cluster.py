"""The `cluster` command; `predict` treats its models as regressions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from microreserve.cli.config import Flag, Maker, marked, option
from microreserve.cli.options import Distributing, Featuring, Ranging, Segmenting
from microreserve.cli.regress import Observing, _split_family
from microreserve.cli.regress import predict as predict
from microreserve.cli.settings import Settings
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.regression.cluster import ClusterWeighted
    from microreserve.report import Run

PREDICTS = {"cluster": ("quantiles",)}


class Config(Distributing, Ranging, Segmenting, Featuring, Observing):
    """Find clusters of rows, each with its own features and its own regression.

    Within a cluster, numbers are Gaussian unless named with --lognormal, and labels are
    categorical. BIC chooses the number of clusters, and checks each lognormal against a Gaussian.
    """

    unlisted = ("hidden", "date_format")

    family: Settings = marked(
        {"name": "gamma"},
        Maker(_split_family),
        Flag("--family", "NAME", "gamma, lognormal, gaussian, poisson, binomial ...", "name"),
    )
    components: int | None = option(
        None, "--components", "N", "The number of clusters.  [default: by BIC]", ge=1
    )
    max_components: int = option(5, "--max-components", "N", "The most clusters to try.", ge=1)
    lognormal: tuple[str, ...] = option(
        (), "--lognormal", "COL", "A feature that is lognormal within a cluster; repeatable."
    )
    choose_transform: bool = True
    covariance: Literal["full", "blocks", "shared", "diagonal"] = option(
        "full", "--covariance", "FORM", "Of the numbers: full, blocks, shared or diagonal."
    )
    starts: int = option(12, "--starts", "N", "Starts of the EM for each model.", ge=1)
    dispersion_features: tuple[str, ...] = option(
        (), "--dispersion-feature", "COL", "A column that moves the dispersion; repeatable."
    )
    hidden: tuple[int, ...] = option((), "--hidden", "16,8", "Refused: clusters are linear.")
    bootstrap: int = option(0, "--bootstrap", "N", "Refits for bootstrap intervals.", ge=0)

    def check(self) -> None:
        super().check()
        if self.hidden:
            raise InputError(
                "The regression within a cluster is linear: leave out --hidden. For a mixture "
                "under a network, use regress --family tg-lrmoe."
            )

    def model(self) -> ClusterWeighted:
        from microreserve.regression.cluster import ClusterWeighted

        family, masses = _split_family(self.family)
        settings: dict[str, Any] = self.given(*ClusterWeighted().get_params())
        settings |= {"family": family, "point_masses": masses}
        return ClusterWeighted(**settings)


def run(config: Config) -> Run:
    import pandas as pd

    from microreserve.report import Run
    from microreserve.report.cluster import cluster_blocks
    from microreserve.report.regression import headline
    from microreserve.report.regression_checks import check_blocks

    table, model = config.read(), config.model()
    shown = [*config.features, *config.dispersion_features, *config.by]
    shown = list(dict.fromkeys(map(table.column, shown)))
    summary = model.fit(table, config.target, **config.observed()).summary()
    coefficients = model.coefficients_
    if config.bootstrap:
        workers = config.given("jobs", "scheduler")
        again = model.bootstrap(table, config.bootstrap, level=config.level, **workers)
        coefficients = coefficients.assign(
            bootstrap_se=again["std_error"], **again[["low", "high"]]
        )
    checks, membership = model._checked(table), model.membership(table, given_target=True)
    lines = pd.Series(checks.sample.rows.places, membership.index, name="line")
    checked, tables = check_blocks(checks, shown, config.target)
    page, terminal = cluster_blocks(model, coefficients, checks, membership, config.level)
    own = {
        "clusters": model.components_,
        "coefficients": coefficients,
        "covariates": model.covariates_,
        "selection": model.selection_,
        "membership": pd.concat([lines, membership], axis=1),
    }
    return Run(
        f"Clusters of {config.target}",
        f"{summary['family']}; from {config.table.name}",
        summary,
        own | tables,
        [headline(summary), *page, *checked],
        [headline(summary), *terminal],
        model,
        model.rejected_ if len(model.rejected_) else None,
        workbook="clusters",
    )
