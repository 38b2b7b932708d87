"""What all claims share on a simulated path. Each factor is lognormal with a mean of 1."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from microreserve.data.calendar import YEAR
from microreserve.reserving.reported import priors, timing
from microreserve.reserving.reported.model import ReportedModel
from microreserve.reserving.reported.payments import Payments
from microreserve.reserving.whole.basis import Basis


@dataclass(frozen=True)
class Shocks:
    """The last dimension of each tensor is the path.

    `level` multiplies every amount, `by_age` [balance factors, paths] those of open claims, and
    `tail` what is paid at ages never seen. `within` [bands, paths] is the part of each band that
    is inside the horizon, at the path's pace of settlement. `worth` gives what 1 of each band
    comes to at the path's prices: in the "whole", "soon" (within the horizon) and "discounted".
    """

    level: Tensor
    by_age: Tensor
    tail: Tensor
    within: Tensor
    worth: dict[str, Tensor]

    @property
    def unreported(self) -> Tensor:
        """The factor on unreported claims, which are priced on the youngest ones' estimates."""
        return self.level * self.by_age[0]

    @classmethod
    def draw(cls, payments: Payments, basis: Basis, paths: int, seed: int) -> Self:
        """`by_age` is the doubt in the balance and in today's case strength."""
        model, tensor, rng = payments.model, payments.tensor, np.random.default_rng(seed)

        def factor(deviation: float) -> np.ndarray:
            return np.exp(deviation * rng.normal(size=paths) - deviation**2 / 2)

        level = factor(max(priors.MODEL_ERROR, model.balance.chance))
        factors = model.balance.factors
        doubt = model.balance.covariance / np.outer(factors, factors)
        doubt = doubt + model.calendar.strength_doubt**2
        by_age = np.exp(rng.multivariate_normal(-np.diag(doubt) / 2, doubt, paths, method="eigh"))
        tail, pace = factor(priors.TAIL_ERROR), factor(priors.FUTURE_PACE)

        years, whole = timing.middles(basis.edges) / YEAR, replace(basis, horizon=None)
        prices = whole.by_band(whole.cost) * _price_errors(years, model, paths, rng)
        paid_after = years / pace[:, None]
        prices *= (1 + basis.inflation) ** (paid_after - years)
        worth = {"whole": prices, "soon": prices * basis.within(pace)}
        if basis.discount:
            worth["discounted"] = worth["soon"] * basis.discount.factors(paid_after)
        within, worths = tensor(basis.within(pace).T), {k: tensor(x.T) for k, x in worth.items()}
        return cls(tensor(level), tensor(by_age.T), tensor(tail), within, worths)


def _price_errors(
    years: np.ndarray, model: ReportedModel, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """[paths, years]: exp(error today + error in the rate * years + a walk), with a mean of 1.

    The two errors go together, since a rate that was missed has already moved today's prices. Case
    reserves are set at today's prices, whatever those are, and so leave only the error in the rate.
    """
    doubt = np.hypot(model.calendar.inflation_doubt, priors.FUTURE_INFLATION)
    today = 0 if model.case_reserves else model.calendar.price_doubt
    lasting = today + doubt * np.minimum(years, priors.INFLATION_LASTS)
    steps = rng.normal(size=(paths, len(years))) * np.sqrt(np.diff(years, prepend=0))
    logs = lasting * rng.normal(size=(paths, 1)) + priors.PRICE_WALK * steps.cumsum(1)
    return np.exp(logs - (lasting**2 + priors.PRICE_WALK**2 * years) / 2)
