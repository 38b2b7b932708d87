"""The regression estimator: any family, on any observations, under any body."""

import copy
import html
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from microreserve.data.features import Encoder
from microreserve.data.files.columns import find_column
from microreserve.data.table import announce, listed
from microreserve.distributions import Law, log_likelihood
from microreserve.distributions.truncated import Truncated
from microreserve.errors import FitError, InputError
from microreserve.estimator import Estimator
from microreserve.families import Family, get_family
from microreserve.nn.inference import criteria
from microreserve.nn.law import ConditionalLaw
from microreserve.nn.settings import Network
from microreserve.regression import checks, fitting
from microreserve.regression.arrays import Unnamed, joined
from microreserve.regression.bootstrap import bootstrap_refits, bootstrap_table, check_size
from microreserve.regression.components import component_table
from microreserve.regression.diagnostics import quantile_residuals
from microreserve.regression.observed import Column, Observed, Rows, Sample
from microreserve.regression.prediction import prediction_table
from microreserve.regression.preparation import Preparation
from microreserve.regression.replicas import RowLaws
from microreserve.regression.review import doubts

if TYPE_CHECKING:
    from microreserve.nn.module import LawData, LawModule

UNNAMED = Unnamed()
_TABLES = ("coefficients_", "components_", "selection_", "history_")


class Regression(Estimator):
    """The law of one column of a table, given some of the others.

    Args:
        family: The family of the law, or its name.
        features: Columns that move its main outputs, such as the mean. By default there are
            none; but in scikit-learn's `fit(X, y)`, every column of `X`.
        dispersion_features: Columns that move its dispersion.
        shape_features: Columns that move its shape.
        point_masses: Values that have a probability of their own, such as fixed settlements.
        hidden: The widths of a network's layers. Without them or `network`, outputs are linear.
        network: The settings of a network.
        select: "aic" or "bic", for a stepwise choice among the features.
        select_order: "joint"; or "mean-first", which chooses the mean's features, and then the
            dispersion's from those.
        fitter: "em" runs the family's EM alone; with "auto", Newton's method polishes its result.
        seed: Fixes everything random.
        device: Where torch works.

    >>> frame = pd.DataFrame({"line": ["home", "home", "motor", "motor"], "paid": [1, 3, 5, 7]})
    >>> model = Regression("exponential", ["line"]).fit(frame, "paid")
    >>> model.predict(frame)["mean"].round(3).tolist()
    [2.0, 2.0, 6.0, 6.0]
    """

    kind = "regression"
    _estimator_type = "regressor"

    def __init__(
        self,
        family: Family | str = "gamma",
        features: Sequence[str] = UNNAMED,
        *,
        dispersion_features: Sequence[str] = (),
        shape_features: Sequence[str] = (),
        point_masses: Sequence[float] = (),
        hidden: Sequence[int] | None = None,
        network: Network | None = None,
        select: str | None = None,
        select_order: str = "joint",
        fitter: str = "auto",
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.family, self.features = family, features
        self.dispersion_features, self.shape_features = dispersion_features, shape_features
        self.point_masses, self.hidden, self.network = point_masses, hidden, network
        self.select, self.select_order, self.fitter = select, select_order, fitter
        self.seed, self.device = seed, device

    def set_params(self, **settings: Any) -> Self:
        """Change settings; `network__hidden` takes the place of `hidden`."""
        if "network__hidden" in settings:
            settings.setdefault("hidden", None)
        return super().set_params(**settings)

    def fit(
        self,
        table: Any,
        target: Any,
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
        """Fit to a table. From `upper` to `exposure`, each names a column or is one number for all.

        Args:
            table: A DataFrame or a file.
            target: A column's name or, as in scikit-learn, the values themselves.
            upper: The true value lies between the target and this.
            limit, censored: It is at least the target, if that equals the limit or the flag is 1.
            window_lower, window_upper: The row was seen only because its value fell within these.
            weight: The row counts as so many.
            exposure: A count's time at risk, or its trials.
            whole_days: Each value stands for its whole day.
            strict: Refuse a row with a missing or negative value, and do not set it aside.
        """
        given = {k: v for k, v in locals().items() if k in Observed.__dataclass_fields__}
        started = time.perf_counter()
        plan, table, observed = self._begin(table, **given)
        sample, family = plan.read(table, observed)
        self._adopt(plan.fit(sample, family), observed, sample)
        self.fit_seconds_ = time.perf_counter() - started
        announce(self.warnings_)
        return self

    def prepare(self, table: Any, target: Any, **observed: Any) -> tuple["LawModule", "LawData"]:
        """A warm-started module and its data, for a Trainer of your own; the arguments are `fit`'s.

        `microreserve.load` opens the Trainer's checkpoints as fitted regressions.
        """
        model = copy.copy(self).set_params(device="cpu")
        plan, table, columns = model._begin(table, target, **observed)
        plan = replace(plan, network=plan.network or Network())
        return Preparation(model, plan, columns, *plan.read(table, columns)).module_and_data()

    def _begin(self, table: Any, target: Any, **given: Any) -> tuple[fitting.Plan, Any, Observed]:
        """The plan, the table and what was observed, also where the target is given apart."""
        plan = self._plan()
        if isinstance(target, str):
            return plan, table, Observed.of(target, **given)
        table, target = joined(table, target)
        observed = Observed.of(target, **given)
        if isinstance(self.features, Unnamed):
            taken = {find_column(table, name) for name in observed.columns}
            plan.names["features"] = [name for name in table if name not in taken]
        return plan, table, observed

    def _plan(self) -> fitting.Plan:
        given = self.features, self.dispersion_features, self.shape_features
        names = dict(zip(fitting.DRIVERS, map(listed, given), strict=True))
        network = self.network
        if self.hidden is not None and np.size(self.hidden):
            network = replace(network or Network(), hidden=tuple(np.ravel(self.hidden).tolist()))
        masses = np.ravel(self.point_masses).tolist()
        family = get_family(self.family).with_fitter(self.fitter)
        selection = self.select, self.select_order
        return fitting.Plan(family, names, masses, network, *selection, int(self.seed), self.device)

    @torch.no_grad()
    def _adopt(self, found: fitting.Found, observed: Observed, sample: Sample) -> None:
        """Set the fitted attributes."""
        law, seen, frame = found.law, sample.seen, sample.rows.frame
        family, outputs = law.family, law.outputs(frame)
        laws = family.distribution(outputs, seen.exposure)
        total = float(log_likelihood(laws, seen).sum())
        if not math.isfinite(total):
            raise FitError(f"The {family.name} fit has a likelihood that is not finite.")
        if law.body_name == "network":
            self.coefficients_, notes = pd.DataFrame(), family.review(outputs)
        else:
            self.coefficients_, notes = law.coefficients(frame, seen), law.estimate.notes
        self.components_ = component_table(family, outputs, seen.weight)
        self.selection_, self.history_ = found.selection, law.history
        self.rejected_, self.fit_seconds_ = sample.rejected, 0.0
        figures = {"rows": len(seen), "weight": float(seen.weight.sum()), **found.figures}
        figures |= {"log_likelihood": total, "converged": law.converged}
        self._keep(law, observed, figures)
        said = [*sample.notes, *law.notes, *notes]
        self.warnings_ = list(dict.fromkeys([*said, *doubts(laws, seen, " ".join(notes))]))

    def _keep(
        self,
        law: ConditionalLaw,
        observed: Observed,
        figures: dict[str, Any],
        parameters: int | None = None,
    ) -> None:
        self.law_, self._observed, self._figures = law, observed, figures
        self.family_, self.body_ = law.family, law.body_name
        self.n_parameters_ = parameters or law.n_parameters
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
            "features": self.law_.features,
            "fitter": self.fitter,
            "em_steps": self.law_.estimate.em_steps,
            "em_log_likelihood": self.law_.estimate.em_log_likelihood,
            **self._figures,
            **{name: getattr(self, f"{name}_") for name in named},
        }

    @property
    def _encoders(self) -> list[Encoder]:
        self._require_fit()
        return self.law_.encoders

    def _rows(self, table: Any, numeric: Sequence[str] = ()) -> Rows:
        """New rows, with their columns read as they were in the fit."""
        labels = [each.name for encoder in self._encoders for each in encoder.categorical]
        rows = Rows.of(table, numeric, list(dict.fromkeys(labels)))
        announce(self.law_.surprises(rows.frame))
        return rows

    def _laws(self, rows: Rows) -> RowLaws:
        exposure = None
        if self._observed.exposure is not None:
            exposure = rows.numbers(self._observed.exposure).to(self.device)
            if (bad := ~((exposure > 0) & exposure.isfinite())).any():
                where = rows.where(bad.cpu().numpy())
                raise InputError(f'{where}: "{self._observed.exposure}" must be above 0.')
        return RowLaws(self.family_, self._outputs(rows.frame), exposure)

    @torch.no_grad()
    def _outputs(self, frame: pd.DataFrame) -> dict[str, torch.Tensor]:
        return self.law_.to(self.device).outputs(frame)

    def _checked(self, table: Any) -> checks.Checks:
        """The model beside the observations of a table that has the columns of the fit."""
        self._require_fit()
        observed = self._observed
        sample = observed.read(self._rows(table, observed.columns), self.family_, self.device)
        announce(sample.notes)
        day_start = self.family_.day_start if observed.whole_days else None
        return checks.Checks(self._laws(sample.rows), sample, day_start, int(self.seed))

    def distribution(self, table: Any, *, within_window: bool = False) -> Law:
        """The law of each row of `table`: from the ground up, or `within_window` of the row."""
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
        """The `mean` and the `quantiles`, named as in `q0.95`, of each row of `table`.

        They are from the ground up or, with `within_window`, given the row's window.
        """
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

    def score(self, table: Any, target: Any = None) -> float:
        """The log-likelihood for each unit of weight; higher is better.

        `target` holds the values, as scikit-learn's `y`, if the table does not.
        """
        self._require_fit()
        if isinstance(target, str):
            target = (table := Rows.of(table).frame)[find_column(table, target)]
        if target is not None:
            table = joined(table, target, self._observed.target)[0]
        found = self._checked(table)
        seen = found.sample.seen
        return float(log_likelihood(found.laws.law, seen).sum() / seen.weight.sum())

    def residuals(self, table: Any) -> pd.Series:
        """Quantile residuals, which are standard normal if the model is right."""
        found = self._checked(table)
        values = quantile_residuals(found.laws.law, found.sample.seen, found.seed)
        return pd.Series(values, found.sample.rows.frame.index, name="residual")

    def goodness_of_fit(self, table: Any) -> pd.DataFrame:
        """The Kolmogorov-Smirnov, chi-squared and Anderson-Darling tests of the residuals."""
        return self._checked(table).tests()

    def actual_expected(self, table: Any, by: str) -> pd.DataFrame:
        """The actual and the expected mean in `table`, for each level or band of column `by`."""
        return self._checked(table).actual_expected(by)

    def right_tail_index(self, table: Any, draws: int = 1000, level: float = 0.95) -> pd.DataFrame:
        """Wang's index of the data, of the model, and of `draws` samples from the model.

        The samples give the parametric bootstrap's interval, of chance `level`. An index of the
        data outside it tells against the model's tail.
        """
        return self._checked(table).right_tail(draws, level)

    def bootstrap(
        self,
        table: Any,
        draws: int = 200,
        *,
        level: float = 0.95,
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """The coefficients, with intervals at this `level`, from `draws` refits to `table`.

        Each refit is to simulated targets. `jobs` processes, or a Dask `scheduler`, share them.
        """
        check_size(draws, level)
        found = self._checked(table)
        options: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler}
        refits = bootstrap_refits(self.law_, found, self._observed, draws, **options)
        return bootstrap_table(self.law_, found, refits, level)

    def _state(self) -> dict[str, Any]:
        plan = self._plan()
        if isinstance(self.features, Unnamed) and not any(plan.names.values()):
            plan.names["features"] = self.law_.features
        settings = self.get_params() | {
            **dict(zip(fitting.SETTINGS, plan.names.values(), strict=True)),
            "family": get_family(self.family).state(),
            "point_masses": plan.masses,
            "hidden": None if self.hidden is None else tuple(np.ravel(self.hidden).tolist()),
            "network": self.network and self.network.state(),
            "device": "cpu",
        }
        return {
            "settings": settings,
            "observed": asdict(self._observed),
            "body": self.law_.state(),
            "figures": self._figures,
            "tables": {name: getattr(self, name).to_dict("list") for name in _TABLES},
            "fit_seconds": self.fit_seconds_,
            "warnings": self.warnings_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], bodies: Mapping[str, Any] | None = None) -> Self:
        # There is one law, so a lone body is its body, whatever the key.
        given, bodies = state["settings"], bodies or {}
        body = next(iter(bodies.values())) if len(bodies) == 1 else bodies.get("regression")
        network = given["network"] and Network.from_state(given["network"], body)
        model = cls(**given | {"family": get_family(**given["family"]), "network": network})
        law = ConditionalLaw.from_state(state["body"], body, "regression")
        model._keep(law, Observed(**state["observed"]), state["figures"])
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
