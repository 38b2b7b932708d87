"""Any linear regression under priors, sampled by NUTS."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from microreserve.data.limits import check
from microreserve.errors import InputError
from microreserve.families import Family
from microreserve.families.linear import LinearLikelihood, linear_outputs
from microreserve.fitters import nuts
from microreserve.fitters.seeds import seeded
from microreserve.nn.inference import natural_units
from microreserve.nn.law import ConditionalLaw
from microreserve.progress import progress
from microreserve.regression import fitting
from microreserve.regression.bayes import groups as bayes_groups
from microreserve.regression.bayes.posterior import (
    BATCH,
    draw_coefficients,
    each_draw,
    scores,
    thinned,
)
from microreserve.regression.checks import Checks
from microreserve.regression.mixed import LOGITS, Mixed, membership_table, restored
from microreserve.regression.model import UNNAMED, Regression
from microreserve.regression.observed import Observed, Rows, Sample
from microreserve.regression.replicas import RowLaws

_PREDICTIVE_DRAWS, _AT_ONCE = 50, 2_000_000
_TABLES = ("groups_", "differences_")


class BayesianRegression(Regression):
    """A linear `Regression` with a posterior in place of one estimate.

    `coefficients_` has posterior means and central intervals of chance `level`. For the
    gb2-mixture family, `groups_` and `differences_` have those of the groups, and `membership`
    places each claim.

    `distribution` and `predict` mix over the posterior. Residuals, tests and log-likelihoods are
    those of its mean.

    Args:
        family, features, dispersion_features, shape_features, point_masses, seed, device:
            As for `Regression`.
        slope_prior: The deviation of each slope's normal prior, for a deviation of its feature.
        draws: The length of each chain. By default they run on until R-hat is under 1.01 and
            every effective sample size is 400.
        warmup: The draws with which each chain adapts, and which are then dropped.
        chains: How many chains.
        level: The chance that an interval holds the true value.

    >>> frame = pd.DataFrame({"paid": [80.0, 95.0, 105.0, 120.0] * 10})
    >>> model = BayesianRegression("exponential", draws=100, warmup=30).fit(frame, "paid")
    >>> low, high = model.predict(frame).loc[0, ["mean_low", "mean_high"]]
    >>> low < 100 < high
    True
    """

    kind = "bayesian-regression"

    def __init__(
        self,
        family: Family | str = "gamma",
        features: Sequence[str] = UNNAMED,
        *,
        dispersion_features: Sequence[str] = (),
        shape_features: Sequence[str] = (),
        point_masses: Sequence[float] = (),
        slope_prior: float = 2.5,
        draws: int | None = None,
        warmup: int = 200,
        chains: int = 2,
        level: float = 0.95,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(family, features, point_masses=point_masses, seed=seed, device=device)
        self.dispersion_features, self.shape_features = dispersion_features, shape_features
        self.draws, self.warmup, self.chains = draws, warmup, chains
        self.slope_prior, self.level = slope_prior, level

    def _plan(self) -> fitting.Plan:
        draws = BATCH if self.draws is None else self.draws
        nuts.check_lengths(draws, self.warmup, self.chains)
        check("paths", (draws + self.warmup) * self.chains, "The sampler")
        if not 0 < self.level < 1:
            raise InputError(f"level must lie between 0 and 1, not {self.level}.")
        if not 0 < self.slope_prior < np.inf:
            raise InputError(f"slope_prior must be above 0 and finite, not {self.slope_prior}.")
        return super()._plan()

    def _adopt(self, found: fitting.Found, observed: Observed, sample: Sample) -> None:
        """Go on from the maximum of the likelihood, and set the fitted attributes."""
        best, design = found.law.estimate, found.law.design
        family, designs = best.family, design.matrices(sample.rows.frame, self.device)
        likelihood = LinearLikelihood(family, sample.seen, designs)
        settings = self.slope_prior, self.draws, self.warmup, self.chains
        with seeded(int(self.seed)), progress("Sampling"):
            draws, figures, notes = draw_coefficients(likelihood, best, *settings)
        flat = draws.flatten(0, 1)
        mean = likelihood.unflatten(flat.mean(0))
        names, unscale = natural_units(family, design, flat)
        table = names.join(self._summarise(flat @ unscale.T))
        fit = replace(
            best,
            coefficients=mean,
            log_likelihood=float(likelihood.log_likelihood(mean)),
            notes=family.review(likelihood.outputs(mean)),
        )
        law = ConditionalLaw.of(fit, design)
        law.converged, law.notes = not notes, [*found.law.notes, *notes]
        found = replace(found, law=law, figures=figures | scores(likelihood, draws))
        super()._adopt(found, observed, sample)
        self.coefficients_, self._draws = table, draws
        self.groups_ = self.differences_ = pd.DataFrame()
        if groups := bayes_groups.grouped(family):
            each = bayes_groups.group_quantities(
                groups, self._split(flat), design.terms("features")
            )
            self.groups_ = self._named(each, "group")
            apart = self._named(bayes_groups.differences(each), "groups")
            self.differences_ = apart.assign(differs=(apart["low"] > 0) | (apart["high"] < 0))

    def _summarise(self, draws: Tensor) -> pd.DataFrame:
        """Of [draws, quantities]: the posterior mean and deviation, the interval, convergence."""
        draws, tail = draws.cpu(), (1 - self.level) / 2
        low, high = np.quantile(draws.numpy(), [tail, 1 - tail], axis=0)
        r_hat, size = nuts.convergence(draws.unflatten(0, (self.chains, -1)))
        columns = {"estimate": draws.mean(0), "std_error": draws.std(0), "low": low, "high": high}
        columns |= {"r_hat": r_hat, "effective_sample_size": size}
        return pd.DataFrame({name: column.tolist() for name, column in columns.items()})

    def _named(self, quantities: bayes_groups.Quantities, key: str) -> pd.DataFrame:
        names = pd.DataFrame(list(quantities), columns=[key, "quantity"])
        return names.join(self._summarise(torch.stack(list(quantities.values()), 1)))

    def _split(self, draws: Tensor) -> dict[str, Tensor]:
        """Flat draws as the coefficients [draws, 1 + columns, size] of each output."""
        shapes = {
            o.name: self.law_.estimate.coefficients[o.name].shape for o in self.family_.outputs
        }
        blocks = draws.to(self.device).split([shape.numel() for shape in shapes.values()], 1)
        return {
            name: block.unflatten(1, shape[::-1]).mT
            for (name, shape), block in zip(shapes.items(), blocks, strict=True)
        }

    @property
    def draws_(self) -> pd.DataFrame:
        """Every draw of every coefficient, in the features' own units."""
        self._require_fit()
        names, unscale = natural_units(self.family_, self.law_.design, self._draws)
        index = pd.MultiIndex.from_product(
            map(range, self._draws.shape[:2]), names=["chain", "draw"]
        )
        values = (self._draws.flatten(0, 1) @ unscale.T).cpu().numpy()
        return pd.DataFrame(values, index, pd.MultiIndex.from_frame(names))

    def _mixed(self, rows: Rows, draws: Tensor) -> RowLaws:
        """Each row's law, mixed evenly over these draws."""
        wide = {name: x.transpose(0, 1).flatten(1) for name, x in self._split(draws).items()}
        designs = self.law_.design.matrices(rows.frame, self.device)
        outputs = linear_outputs(self.family_.outputs, wide, designs)
        outputs[LOGITS] = draws.new_zeros(len(draws), device=self.device)
        return RowLaws(Mixed(self.family_, len(draws)), outputs, super()._laws(rows).exposure)

    def _laws(self, rows: Rows) -> RowLaws:
        return self._mixed(rows, thinned(self._draws, _PREDICTIVE_DRAWS))

    def _checked(self, table: Any) -> Checks:
        checks = super()._checked(table)
        return replace(checks, laws=super()._laws(checks.sample.rows))

    def predict(
        self, table: Any, quantiles: Sequence[float] = (), *, within_window: bool = False
    ) -> pd.DataFrame:
        """The `mean` and quantiles of each row's predictive law.

        From the ground up, `mean_low` and `mean_high` hold its true mean with chance `level`.
        """
        rows = self._rows(table)
        found = super().predict(rows, quantiles, within_window=within_window)
        if within_window:
            return found
        draws, tail, pieces = self._draws.flatten(0, 1), (1 - self.level) / 2, []
        step = max(_AT_ONCE // len(draws), 1)
        for part in np.split(np.arange(len(found)), range(step, len(found), step)):
            law: Any = self._mixed(rows[part], draws).law
            means = law.components[0].mean.expand(len(part), len(draws)).cpu().numpy()
            ends = np.quantile(means, [tail, 1 - tail], axis=1, method="inverted_cdf")
            pieces.append(np.vstack([means.mean(1), ends]))
        mean, low, high = np.hstack(pieces)
        return found.assign(mean=mean, mean_low=low, mean_high=high)

    def membership(self, table: Any) -> pd.DataFrame:
        """Each claim's likeliest `group` given its amount, and its posterior chance of each."""
        self._require_fit()
        if not bayes_groups.grouped(self.family_):
            raise InputError("Only the gb2-mixture family has groups for claims to belong to.")
        sample = self._checked(table).sample
        designs = self.law_.design.matrices(sample.rows.frame, self.device)
        likelihood = LinearLikelihood(self.family_, sample.seen, designs)
        draws = each_draw(likelihood, self._draws.to(self.device))
        chances: Any = sum(
            bayes_groups.log_membership(self.family_, outputs, sample.seen).exp()
            for outputs in draws
        )
        return membership_table(chances.log(), sample.rows, "group")

    def bootstrap(self, table: Any, draws: int = 200, **options: Any) -> NoReturn:
        """Refused: the posterior gives the intervals."""
        raise InputError("A Bayesian regression needs no bootstrap: see its coefficients.")

    def prepare(self, table: Any, target: Any, **observed: Any) -> NoReturn:
        """Refused: there is no network to train."""
        raise InputError("A Bayesian regression has no network to train: call fit.")

    def _state(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).to_dict("list") for name in _TABLES}
        return super()._state() | {"draws": self._draws, "groups": tables}

    @classmethod
    def _from_state(cls, state: dict[str, Any], bodies: Any = None) -> Self:
        model = restored(cls, state)
        model._draws = state["draws"]
        for name in _TABLES:
            setattr(model, name, pd.DataFrame(state["groups"][name]))
        return model
