"""The regression estimator: any family, on any observations, under any body."""

import copy
import html
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from microreserve.data.features import Encoder
from microreserve.data.table import announce, listed
from microreserve.distributions import Law, log_likelihood
from microreserve.distributions.truncated import Truncated
from microreserve.errors import FitError, InputError
from microreserve.estimator import Estimator
from microreserve.families import Family, get_family
from microreserve.nn.head import LawNetwork
from microreserve.nn.inference import coefficient_table, criteria
from microreserve.nn.settings import Network
from microreserve.regression import bodies, checks, fitting
from microreserve.regression.bootstrap import bootstrap_table
from microreserve.regression.components import component_table
from microreserve.regression.diagnostics import quantile_residuals
from microreserve.regression.observed import Column, Observed, Rows, Sample
from microreserve.regression.prediction import prediction_table
from microreserve.regression.replicas import RowLaws
from microreserve.regression.review import doubts

if TYPE_CHECKING:
    from microreserve.nn.module import LawData, LawModule

_TABLES = ("coefficients_", "components_", "selection_", "history_")


class Regression(Estimator):
    """The law of one column of a table, given some of the others.

    `features` move the family's main outputs, such as its mean; `dispersion_features` and
    `shape_features` move the others. The outputs are linear in them, unless `hidden` or `network`
    asks for a network. `select` is "aic" or "bic", for a stepwise choice among the features.

    >>> Regression("gamma", features=["age", "region"]).fit(frame, "amount").coefficients_
    """

    kind = "regression"

    def __init__(
        self,
        family: Family | str = "gamma",
        features: Sequence[str] = (),
        *,
        dispersion_features: Sequence[str] = (),
        shape_features: Sequence[str] = (),
        point_masses: Sequence[float] = (),
        hidden: Sequence[int] | None = None,
        network: Network | None = None,
        select: str | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.family, self.features = family, features
        self.dispersion_features, self.shape_features = dispersion_features, shape_features
        self.point_masses, self.hidden, self.network = point_masses, hidden, network
        self.select, self.seed, self.device = select, seed, device

    def fit(
        self,
        table: Any,
        target: str,
        *,
        upper: Column = None,
        limit: Column = None,
        censored: Column = None,
        window_lower: Column = None,
        window_upper: Column = None,
        weight: Column = None,
        exposure: Column = None,
        whole_days: bool = False,
        strict: bool = False,
    ) -> Self:
        """Fit to a DataFrame or a file. Each option is a column's name, or one number for all.

        The true value lies between `target` and `upper`; or is at least `target`, where that
        equals `limit` or `censored` is 1. A row was seen only because its value fell in its
        window, and counts as `weight` rows. `exposure` is a count's time at risk, or its trials.
        With `whole_days`, a value stands for its day. `strict` refuses a row with a missing or
        negative value, where the default sets it aside with a warning.
        """
        given = locals()
        observed = Observed.of(**{key: given[key] for key in Observed.__dataclass_fields__})
        started = time.perf_counter()
        plan = self._plan()
        sample, family = plan.read(table, observed)
        found = plan.fit(sample, family)
        self._adopt(found, observed, sample)
        self.fit_seconds_ = time.perf_counter() - started
        announce(self.warnings_)
        return self

    def prepare(self, table: Any, target: str, **observed: Any) -> tuple["LawModule", "LawData"]:
        """A warm-started module and its data, for a Trainer of your own; the arguments are `fit`'s.

        `microreserve.load` opens the Trainer's checkpoints as fitted regressions.
        """
        from microreserve.fitters.seeds import seeded
        from microreserve.nn import EmbeddingMLP, LawData, LawModule

        plan, columns = self._plan(), Observed.of(target, **observed)
        plan = replace(plan, network=(settings := plan.network or Network()), device="cpu")
        sample, family = plan.read(table, columns)
        found = plan.linear(sample, family)
        encoder, drivers = plan.inputs(sample, found)
        if not drivers:
            raise InputError("A network needs a feature that moves an output of the family.")
        announce([*sample.notes, *found.notes])
        features, model = encoder.encode(sample.rows.frame), copy.copy(self)
        model.device = "cpu"

        def export(network: LawNetwork) -> tuple[str, dict[str, Any]]:
            body = bodies.NetworkBody(copy.deepcopy(network).requires_grad_(False), encoder)
            model._adopt(replace(found, body=body), columns, sample)
            return self.kind, model._state()

        start = bodies.global_fit(found.rival, sample)
        with seeded(self.seed):
            mlp = EmbeddingMLP(encoder.width, encoder.levels, settings)
            module = LawModule(mlp, start, settings, drivers=drivers, export=export)
        split: dict[str, Any] = {
            key: getattr(settings, key) for key in ("validation", "batch_size")
        }
        return module, LawData(features, sample.seen, seed=self.seed, **split)

    def _plan(self) -> fitting.Plan:
        given = self.features, self.dispersion_features, self.shape_features
        names = dict(zip(fitting.DRIVERS, map(listed, given), strict=True))
        network = self.network
        if self.hidden is not None and np.size(self.hidden):
            network = replace(network or Network(), hidden=tuple(np.ravel(self.hidden).tolist()))
        masses = np.ravel(self.point_masses).tolist()
        family = get_family(self.family)
        return fitting.Plan(family, names, masses, network, self.select, self.seed, self.device)

    def _adopt(self, found: fitting.Found, observed: Observed, sample: Sample) -> None:
        """Set the fitted attributes."""
        body, seen, frame = found.body, sample.seen, sample.rows.frame
        family, outputs = body.fit.family, body.outputs(frame, self.device)
        law = family.distribution(outputs, seen.exposure)
        total = float(log_likelihood(law, seen).sum())
        if not math.isfinite(total):
            raise FitError(f"The {family.name} fit has a likelihood that is not finite.")
        self.coefficients_, notes = pd.DataFrame(), family.review(outputs)
        if isinstance(body, bodies.LinearBody):
            designs, notes = body.design.matrices(frame, self.device), body.fit.notes
            self.coefficients_ = coefficient_table(body.fit, body.design, seen, designs)
        self.components_ = component_table(family, outputs, seen.weight)
        self.selection_, self.history_ = found.selection, found.history
        self.rejected_, self.fit_seconds_ = sample.rejected, 0.0
        figures = {"rows": len(seen), "weight": float(seen.weight.sum()), **found.figures}
        figures |= {"log_likelihood": total, "converged": found.converged}
        self._keep(body, observed, figures)
        said = [*sample.notes, *found.notes, *notes]
        self.warnings_ = list(dict.fromkeys([*said, *doubts(law, seen, " ".join(notes))]))

    def _keep(self, body: bodies.Body, observed: Observed, figures: dict[str, Any]) -> None:
        self._body, self._observed, self._figures = body, observed, figures
        self.family_, self.body_, self.n_parameters_ = body.fit.family, body.name, body.parameters
        self.log_likelihood_, self.converged_ = figures["log_likelihood"], figures["converged"]
        scores = criteria(self.log_likelihood_, self.n_parameters_, figures["weight"])
        self.deviance_, self.aic_, self.bic_ = scores.values()

    def summary(self) -> dict[str, Any]:
        """What was fitted, and how well, as plain values."""
        self._require_fit()
        family = getattr(self.family_, "base", self.family_)
        named = ("n_parameters", "deviance", "aic", "bic", "fit_seconds")
        return {
            "target": self._observed.target,
            "family": family.name,
            "family_settings": {k: v for k, v in family.state().items() if k != "name"},
            "point_masses": list(getattr(self.family_, "values", ())),
            "body": self.body_,
            "features": list(dict.fromkeys(x for each in self._encoders for x in each.names)),
            **self._figures,
            **{name: getattr(self, f"{name}_") for name in named},
        }

    @property
    def _encoders(self) -> list[Encoder]:
        self._require_fit()
        return self._body.encoders

    def _rows(self, table: Any, numeric: Sequence[str] = ()) -> Rows:
        """New rows, with their columns read as they were in the fit."""
        labels = [each.name for encoder in self._encoders for each in encoder.categorical]
        rows = Rows.of(table, numeric, list(dict.fromkeys(labels)))
        announce(dict.fromkeys(x for each in self._encoders for x in each.surprises(rows.frame)))
        return rows

    def _laws(self, rows: Rows) -> RowLaws:
        exposure = None
        if self._observed.exposure is not None:
            exposure = rows.numbers(self._observed.exposure).to(self.device)
            if (bad := ~((exposure > 0) & exposure.isfinite())).any():
                where = rows.where(bad.cpu().numpy())
                raise InputError(f'{where}: "{self._observed.exposure}" must be above 0.')
        return RowLaws(self.family_, self._body.outputs(rows.frame, self.device), exposure)

    def _checked(self, table: Any) -> checks.Checks:
        """The model beside the observations of a table that has the columns of the fit."""
        self._require_fit()
        observed = self._observed
        sample = observed.read(self._rows(table, observed.columns), self.family_, self.device)
        announce(sample.notes)
        day_start = self.family_.day_start if observed.whole_days else None
        return checks.Checks(self._laws(sample.rows), sample, day_start, self.seed)

    def distribution(self, table: Any, *, within_window: bool = False) -> Law:
        """The law of each row: from the ground up, or given that it falls in the row's window."""
        rows = self._rows(table)
        laws = self._laws(rows)
        if not laws.law.batch_shape:  # a law for each row, even where all are the same
            name, first = next(iter(laws.outputs.items()))
            laws = replace(laws, outputs={**laws.outputs, name: first.expand(len(rows.frame), -1)})
        if within_window:
            return Truncated(laws.law, *self._window(rows), validate_args=False)
        return laws.law

    def _window(self, rows: Rows) -> tuple[torch.Tensor, torch.Tensor]:
        start, end = self._observed.window(rows, self.family_.day_start)
        return start.to(self.device), end.to(self.device)

    def predict(
        self, table: Any, quantiles: Sequence[float] = (), *, within_window: bool = False
    ) -> pd.DataFrame:
        """The `mean` of each row's law, and its quantiles, named as in `q0.95`."""
        rows = self._rows(table)
        window = self._window(rows) if within_window else None
        found = prediction_table(self._laws(rows), np.ravel(quantiles).tolist(), window, rows)
        if np.isinf(found["mean"]).any():
            announce(["Some means are infinite. Use quantiles or limited means."])
        return found

    def log_likelihood(self, table: Any) -> pd.Series:
        """The weighted log-likelihood of each row of a table with the columns of the fit."""
        found = self._checked(table)
        values = log_likelihood(found.laws.law, found.sample.seen).cpu().numpy()
        return pd.Series(values, found.sample.rows.frame.index, name="log_likelihood")

    def score(self, table: Any) -> float:
        """The log-likelihood for each unit of weight; higher is better."""
        found = self._checked(table)
        seen = found.sample.seen
        return float(log_likelihood(found.laws.law, seen).sum() / seen.weight.sum())

    def residuals(self, table: Any) -> pd.Series:
        """Quantile residuals, which are standard normal if the model is right."""
        found = self._checked(table)
        values = quantile_residuals(found.laws.law, found.sample.seen, self.seed)
        return pd.Series(values, found.sample.rows.frame.index, name="residual")

    def goodness_of_fit(self, table: Any) -> pd.DataFrame:
        """The Kolmogorov-Smirnov, chi-squared and Anderson-Darling tests of the residuals."""
        return self._checked(table).tests()

    def actual_expected(self, table: Any, by: str) -> pd.DataFrame:
        """The actual and the expected mean for each level, or each band, of any column."""
        return self._checked(table).actual_expected(by)

    def bootstrap(
        self,
        table: Any,
        draws: int = 200,
        *,
        level: float = 0.95,
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """The coefficients with standard errors and intervals from refits to simulated targets."""
        found = self._checked(table)
        options: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler}
        return bootstrap_table(self._body, found, self._observed, draws, level, **options)

    def _state(self) -> dict[str, Any]:
        plan = self._plan()
        settings = self.get_params() | {
            **dict(zip(fitting.SETTINGS, plan.names.values(), strict=True)),
            "family": plan.family.state(),
            "point_masses": plan.masses,
            "hidden": None if self.hidden is None else tuple(np.ravel(self.hidden).tolist()),
            "network": self.network and asdict(self.network),
            "device": "cpu",
        }
        return {
            "settings": settings,
            "observed": asdict(self._observed),
            "body": self._body.state(),
            "figures": self._figures,
            "tables": {name: getattr(self, name).to_dict("list") for name in _TABLES},
            "fit_seconds": self.fit_seconds_,
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        given = state["settings"]
        network = given["network"] and Network(**given["network"])
        model = cls(**given | {"family": get_family(**given["family"]), "network": network})
        body = bodies.body_from_state(state["body"])
        model._keep(body, Observed(**state["observed"]), state["figures"])
        for name in _TABLES:
            setattr(model, name, pd.DataFrame(state["tables"][name]))
        model.fit_seconds_, model.warnings_ = state["fit_seconds"], state["warnings"]
        return model

    def _repr_html_(self) -> str:
        parts = [f"<p><code>{html.escape(repr(self))}</code></p>"]
        if hasattr(self, "family_"):
            keys = ["body", "rows", "n_parameters", "log_likelihood", "aic", "bic", "converged"]
            tables = pd.DataFrame([self.summary()])[keys], self.components_, self.coefficients_
            plain = "tex2jax_ignore mathjax_ignore"
            parts += [x.to_html(index=False, max_rows=60, classes=plain) for x in tables if len(x)]
            parts += [f'<p class="{plain}">{html.escape(note)}</p>' for note in self.warnings_]
        return "".join(parts)
