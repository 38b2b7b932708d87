"""The transformed cluster-weighted model (Pocuca): clusters in the features and the target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.features import Encoder
from microreserve.data.files.columns import find_column
from microreserve.data.table import announce, listed
from microreserve.distributions import Observations
from microreserve.distributions.likelihood import log_mass
from microreserve.errors import InputError, unknown
from microreserve.families import Family
from microreserve.families.linear import LinearLikelihood
from microreserve.families.regular import RegularFamily
from microreserve.nn.design import Design
from microreserve.nn.law import ConditionalLaw
from microreserve.regression import fitting
from microreserve.regression.cluster.covariates import Covariates
from microreserve.regression.cluster.inference import bootstrap_table, estimate_tables
from microreserve.regression.cluster.likelihood import Joint
from microreserve.regression.cluster.response import Responses
from microreserve.regression.cluster.selection import choose, transforms
from microreserve.regression.mixed import LOGITS, Mixed, membership_table, restored
from microreserve.regression.model import UNNAMED, Regression
from microreserve.regression.observed import Observed, Rows, Sample
from microreserve.regression.replicas import RowLaws
from microreserve.regression.review import doubts

COVARIANCES = ("full", "blocks", "shared", "diagonal")
_MOST_CLUSTERS = 50


@dataclass(frozen=True)
class Clusters:
    """A point of `Joint`, with `size` free parameters, and what turns features into its terms."""

    family: Family
    design: Design
    covariates: Covariates
    point: Tensor
    size: int

    def outputs(self, frame: pd.DataFrame, device: str) -> dict[str, Tensor]:
        """Those of `Mixed`."""
        statistics, width = self.covariates.statistics(frame, device), sum(self.covariates.sizes)
        point = self.point.to(device)
        responses = Responses(self.family, self.design.matrices(frame, device), statistics)
        logits = statistics @ self.covariates.natural(point[:, :width]).T
        return {LOGITS: logits, **responses.mixed(point[:, width:])}

    def state(self) -> dict[str, Any]:
        return {"covariates": self.covariates.state(), "point": self.point, "size": self.size}


class ClusterWeighted(Regression):
    """Clusters of rows, each with its own law of the features and its own regression.

    Within a cluster, numbers are Gaussian, or lognormal if named so, and categories multinomial.

    `log_likelihood_`, `aic_` and `bic_` are of the features and the target together. The methods
    that take a table are about the target given the features, as in `Regression`.

    Args:
        family, features, dispersion_features, point_masses, seed, device: As for `Regression`.
        components: The number of clusters; by default, BIC chooses it.
        max_components: The most that it tries.
        lognormal: The features whose logs are Gaussian.
        choose_transform: Let BIC check those against Gaussian laws.
        covariance: Of the numbers: "full", "blocks" (the lognormal ones apart from the others),
            "shared" by all clusters, or "diagonal".
        starts: Starts of the EM for each model.

    >>> random = np.random.default_rng(0)
    >>> frame = pd.DataFrame({"age": random.normal([30, 30, 30, 60] * 50, 3)})
    >>> frame["paid"] = random.gamma(5, frame["age"])
    >>> model = ClusterWeighted("gamma", ["age"], components=2).fit(frame, "paid")
    >>> model.components_["weight"].round(2).tolist()
    [0.75, 0.25]
    """

    kind = "cluster"
    _body: Clusters

    def __init__(
        self,
        family: Family | str = "gamma",
        features: Sequence[str] = UNNAMED,
        *,
        components: int | None = None,
        max_components: int = 5,
        lognormal: Sequence[str] = (),
        choose_transform: bool = True,
        covariance: str = "full",
        starts: int = 12,
        dispersion_features: Sequence[str] = (),
        point_masses: Sequence[float] = (),
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(family, features, point_masses=point_masses, seed=seed, device=device)
        self.dispersion_features, self.covariance = dispersion_features, covariance
        self.components, self.max_components, self.starts = components, max_components, starts
        self.lognormal, self.choose_transform = lognormal, choose_transform

    def _plan(self) -> fitting.Plan:
        plan = super()._plan()
        if not isinstance(plan.family, RegularFamily):
            raise InputError(
                f"The {plan.family.name} family is a mixture already. For the law within a "
                "cluster choose a plain one, such as gamma, lognormal, gaussian or poisson."
            )
        if self.covariance not in COVARIANCES:
            raise unknown("covariance", self.covariance, COVARIANCES)
        most = {"components": _MOST_CLUSTERS, "max_components": _MOST_CLUSTERS, "starts": 1000}
        for key, top in most.items():
            value = getattr(self, key)
            whole = isinstance(value, int | np.integer) and 1 <= value <= top
            if not whole and (key, value) != ("components", None):
                raise InputError(f"{key} must be a whole number from 1 to {top}, not {value!r}.")
        return plan

    def _joint(
        self, body: ConditionalLaw | Clusters, covariates: Covariates, sample: Sample
    ) -> Joint:
        frame = sample.rows.frame
        given = covariates.statistics(frame, self.device), body.design.matrices(frame, self.device)
        return Joint.of(body.family, covariates, self.covariance, *given, sample.seen)

    def _candidates(self, pooled: ConditionalLaw, sample: Sample) -> list[Joint]:
        """The model with each transform that is to be tried, the one asked for first."""
        frame = sample.rows.frame
        encoder = Encoder.fit(frame, pooled.features)
        named = [find_column(frame, name) for name in listed(self.lognormal)]
        tried = transforms(list(dict.fromkeys(named))) if self.choose_transform else [tuple(named)]
        return [self._joint(pooled, Covariates.fit(sample.rows, encoder, x), sample) for x in tried]

    def _adopt(self, found: fitting.Found, observed: Observed, sample: Sample) -> None:
        """Go on from the one regression on all rows, and set the fitted attributes."""
        pooled, seen = found.law, sample.seen
        joints = self._candidates(pooled, sample)
        likelihood = LinearLikelihood(pooled.family, joints[0].seen, joints[0].designs)
        counts = range(self.components or 1, (self.components or self.max_components) + 1)
        start = likelihood.flatten(pooled.estimate.coefficients)
        choice = choose(joints, start, counts, int(self.starts), int(self.seed))
        joint, point, converged = choice.joint, choice.ascent.point, choice.ascent.converged
        self.coefficients_, self.covariates_ = estimate_tables(joint, pooled.design, point)
        self.components_, notes = _review(joint, point)
        self.selection_, self.history_ = choice.table, pd.DataFrame()
        self.rejected_ = sample.rejected
        em_point = point if choice.ascent.em_point is None else choice.ascent.em_point
        figures = {
            "rows": len(seen),
            "weight": float(seen.weight.sum()),
            "components": len(point),
            "lognormal": joint.covariates.lognormal,
            "covariance": self.covariance,
            "log_likelihood": float(joint.log_likelihood(point)),
            "converged": converged,
            "em_steps": choice.ascent.em_steps,
            "em_log_likelihood": float(joint.log_likelihood(em_point.view_as(point))),
        }
        size = joint.size(point)
        self._body = Clusters(pooled.family, pooled.design, joint.covariates, point, size)
        self._keep(pooled, observed, figures, size)
        self._largest = float(seen.typical[seen.typical.isfinite()].abs().max())
        if not converged:
            notes.append("The cluster fit did not converge. Try fewer clusters or features.")
        if loose := int(np.isinf(self.coefficients_["std_error"]).sum()):
            notes.append(
                f"The fit sits on a boundary: the data set no limit to {loose} coefficients, as "
                "when a cluster lacks a level. Their standard errors are infinite."
            )
        notes += doubts(joint.laws(point).law, joint.seen, " ".join(notes))
        self.warnings_ = list(dict.fromkeys([*sample.notes, *pooled.notes, *choice.notes, *notes]))

    def _outputs(self, frame: pd.DataFrame) -> dict[str, Tensor]:
        return self._body.outputs(frame, self.device)

    def _laws(self, rows: Rows) -> RowLaws:
        self._body.covariates.check(rows)
        return replace(super()._laws(rows), family=Mixed(self.family_, len(self._body.point)))

    def membership(self, table: Any, *, given_target: bool = False) -> pd.DataFrame:
        """The likeliest `cluster` of each row, and its chance of each, named as in `cluster_1`.

        They follow from the features alone, or with `given_target` from the target too.
        """
        if not given_target:
            rows = self._rows(table)
            return membership_table(self._laws(rows).outputs[LOGITS], rows, "cluster")
        checks = self._checked(table)
        terms = _log_membership(checks.laws, checks.sample.seen)
        return membership_table(terms, checks.sample.rows, "cluster")

    def predict(
        self, table: Any, quantiles: Sequence[float] = (), *, within_window: bool = False
    ) -> pd.DataFrame:
        """The `mean` and quantiles of each row's law, which mixes the clusters by `membership`.

        The membership's own columns follow, unless the law is cut to the window.
        """
        rows = self._rows(table)
        found = super().predict(rows, quantiles, within_window=within_window)
        if wild := int((found["mean"].abs() > 10 * self._largest).sum()):
            announce([_wild(f"The means of {wild:,} rows are over 10 times the largest target")])
        return found if within_window else pd.concat([found, self.membership(rows)], axis=1)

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
        checks, body = self._checked(table), self._body
        joint = self._joint(body, body.covariates, checks.sample)
        options = draws, level, jobs, scheduler
        found = bootstrap_table(joint, body.design, body.point, checks, self._observed, *options)
        # A coefficient that the data say nothing of stays put in every refit.
        loose = np.isinf(self.coefficients_["std_error"])
        found.loc[loose, ["std_error", "low", "high"]] = np.inf, -np.inf, np.inf
        return found

    def prepare(self, table: Any, target: Any, **observed: Any) -> NoReturn:
        """Refused: there is no network to train."""
        raise InputError("A cluster-weighted model has no network to train: call fit.")

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        state["settings"]["lognormal"] = listed(self.lognormal)
        state["body"] |= self._body.state()
        return state | {"covariates": self.covariates_.to_dict("list"), "largest": self._largest}

    @classmethod
    def _from_state(cls, state: dict[str, Any], bodies: Any = None) -> Self:
        model, saved = restored(cls, state), state["body"]
        own = Covariates.from_state(saved["covariates"]), saved["point"], saved["size"]
        model._body = Clusters(model.family_, model.law_.design, *own)
        model._keep(model.law_, model._observed, model._figures, saved["size"])
        model.covariates_, model._largest = pd.DataFrame(state["covariates"]), state["largest"]
        return model


def _wild(finding: str) -> str:
    return (
        f"{finding}: a cluster's regression is carried far beyond its own rows. Use the log of a "
        "skewed feature as the feature, or fewer clusters."
    )


def _log_membership(laws: RowLaws, seen: Observations) -> Tensor:
    """[rows, clusters], but for a constant in each row (eq. 1.1.11)."""
    law: Any = laws.law
    return law.logits + log_mass(law.components[0], seen.value[:, None])


def _review(joint: Joint, point: Tensor) -> tuple[pd.DataFrame, list[str]]:
    """Each cluster's share, its mean over its own rows and how sure those are; and any doubts."""
    laws, weight = joint.laws(point), joint.seen.weight
    law: Any = laws.law
    membership = _log_membership(laws, joint.seen).softmax(-1)
    mass, means = weight @ membership, law.components[0].mean
    totals = weight @ torch.where(membership > 0, membership * means, 0)
    columns = {
        "weight": mass / weight.sum(),
        "mean": totals / mass,
        "certainty": weight @ membership.square() / mass,
    }
    table = pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})
    table.insert(0, "cluster", range(1, len(point) + 1))
    outputs = joint.responses.outputs(joint.responses.predictors(joint.split(point)[1]))
    notes = list(joint.family.review(outputs))
    ratio = float(weight @ law.mean / totals.sum())
    if joint.seen.window.form == "everything" and (means > 0).all() and ratio > 1.25:
        notes.append(_wild(f"The predicted means add up to {ratio:.3g} times the fitted ones"))
    return table, notes
