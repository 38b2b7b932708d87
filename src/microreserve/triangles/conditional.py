"""The default Bayesian model: each cell is GB2, given the cell before it in its row.

`priors.py` makes the parameters, and `step.py` the law of a cell. Here they meet a triangle.
"""

import numpy as np
import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.errors import InputError
from microreserve.triangles.development import development_factors
from microreserve.triangles.noise import Draws, Structure
from microreserve.triangles.part_period import paid_shares
from microreserve.triangles.priors import Prior, share_paid
from microreserve.triangles.step import Cells, Scale, Step
from microreserve.triangles.triangle import Triangle

_LEAST_NOISE = 1e-4  # of the ultimate, in a cell that is not rounded
_ROUNDING_NOISE = 0.3  # the standard deviation of an error that is uniform over one unit
_SAME_BOOK = 1.25  # the most by which a later triangle may restate the cells that were fitted

# The allowance for changes that have not begun, which is in proportion to `drift`.
_DRIFT_WITH_INCURRED = 0.7  # the part that is left: case reserves foresee some of those changes
_USUAL_NOISINESS = 0.3  # the noise of all steps over their payments, where the shift is `drift`
_NOISINESS_POWER = 0.6  # a book with noisy steps also strays further from its past
_MOST_SHIFT = 4  # in drifts
_SHIFT_WALK = 1 / 3  # the shift's own change in a stage, as a part of it
_NOISE_DOUBT = 4  # the standard deviation of the future noise's log, in drifts
_LEAST_DEVELOPMENT = 0.05  # of the ultimate: the payments that noisiness is measured against


class Conditional(Structure):
    """A smoothed development pattern, from which an origin or a diagonal departs on evidence."""

    most_rounds = 10

    def __init__(
        self, triangle: Triangle, errors: str, rounding: float, device: str, drift: float
    ) -> None:
        super().__init__(triangle, errors, rounding, device)
        self.drift = drift if triangle.incurred is None else drift * _DRIFT_WITH_INCURRED
        cells = triangle.whole_periods
        seen = ~np.isnan(np.diff(cells, prepend=0.0))
        self.modelled = seen & (np.arange(cells.shape[1]) > 0)  # those that follow from another
        if self.modelled.sum() < 3 or not (cells > 0).any():
            raise InputError("The gb2 method needs at least three development steps with payments.")
        if not seen[:, 0].any():
            raise InputError("The gb2 method needs a value in the first development.")
        if triangle.latest.sum() <= 0:
            raise InputError("The latest values add up to zero or less: give payments as positive.")

        lift = -2 * min(np.nanmin(cells), 0) + _LEAST_NOISE * np.abs(triangle.latest).mean()
        log_factors = np.log(development_factors(cells + lift))
        self.mean_exposure = self.exposure(triangle).mean()
        used = self.exposure(triangle) @ share_paid(log_factors)[triangle.latest_column]
        self.unit = self.mean_exposure * triangle.latest.sum() / used  # a Cape Cod ultimate
        self.floor = max(_ROUNDING_NOISE * rounding / self.unit, _LEAST_NOISE)
        self.scale = self._scale(triangle)
        self.prior = Prior(self, log_factors, self.floor)
        self.start = self.prior.centre.new_zeros(len(self.prior.loadings))

        self.seen, self.steps = self._cells(seen), self._cells(self.modelled)
        self.paid = self.tensor(cells[seen] / self.unit)
        self.incurred = self.paid + self.tensor(self._case(triangle)[seen])

    def _size(self, triangle: Triangle) -> np.ndarray:
        """Each whole origin period's exposure; what is given was earned by the last date."""
        earned = 1.0 if triangle.exposure is None else triangle.earned
        return self.exposure(triangle) / earned / self.mean_exposure

    def _case(self, triangle: Triangle) -> np.ndarray:
        """The case reserves, in `unit`s; NaN where there are none to go by."""
        if self.triangle.incurred is None or triangle.incurred is None:
            return np.full_like(triangle.cumulative, np.nan)
        return (triangle.incurred - triangle.cumulative) / self.unit

    def _scale(self, triangle: Triangle) -> Scale:
        paid = triangle.cumulative / self.unit
        lowest = np.nanmin([paid, paid + self._case(triangle)])
        return Scale(self.errors, self.floor, float(self.floor - 2 * min(lowest, 0)))

    def _cells(self, chosen: np.ndarray) -> Cells:
        """The steps into these cells of the fitted triangle."""
        triangle, (origin, column) = self.triangle, np.nonzero(chosen)
        places = origin, column, triangle.calendar[chosen]
        paid = np.where(column > 0, triangle.cumulative[origin, column - 1] / self.unit, 0.0)
        case = np.where(column > 0, self._case(triangle)[origin, column - 1], np.nan)
        amounts = self._size(triangle)[origin], paid, case
        return Cells(*(self.tensor(x).long() for x in places), *map(self.tensor, amounts))

    def unpack(self, points: Tensor) -> tuple[Draws, Tensor]:
        return self.prior.unpack(points)

    def potential(self, point: Tensor) -> Tensor:
        draws, penalty = self.unpack(point)
        step = Step(draws, self.seen, self.scale)
        log_density = step.paid.log_prob(self.paid + step.cushion)
        if "case" in draws:
            known = ~self.incurred.isnan()
            incurred = self.incurred.where(known, self.paid) + step.cushion
            log_density = log_density + step.incurred(self.paid).log_prob(incurred) * known
        return penalty - log_density.sum(-1)

    def cells(self, draws: Draws) -> tuple[Law, Tensor]:
        step = Step(draws, self.steps, self.scale)
        return step.paid, step.cushion

    def simulate(self, draws: Draws, triangle: Triangle, start: int, noisy: bool = True) -> Tensor:
        def outcome(law: Law) -> Tensor:
            return law.sample() if noisy else law.mean

        self._check_sequel(triangle)
        count, columns = draws["pattern"].shape
        first = triangle.latest_column + (triangle.elapsed == 1)  # each origin's next column
        draws, today = self._future(draws, triangle, noisy)
        square = self.tensor(triangle.cumulative / self.unit)
        square = torch.nn.functional.pad(square, (0, max(columns - square.shape[1], 0)))
        square = square.repeat(count, 1, 1)
        latest_case = self._case(triangle)[np.arange(len(first)), triangle.latest_column]
        paid = self.tensor(triangle.latest / self.unit).repeat(count, 1)
        case = self.tensor(latest_case).repeat(count, 1)
        size, scale = self.tensor(self._size(triangle)), self._scale(triangle)
        gone = self.tensor(
            np.where(triangle.elapsed < 1, [triangle.elapsed, paid_shares(triangle)], 0)
        )
        for column in range(first.min(), columns):
            rows = np.flatnonzero(first <= column)
            places = rows, np.full_like(rows, column), today + column - first[rows]
            held = size, paid, case, *(gone * self.tensor(first == column))
            cells = Cells(*(self.tensor(x).long() for x in places), *(x[..., rows] for x in held))
            step = Step(draws, cells, scale)
            after = outcome(step.paid) - step.cushion
            if "case" in draws:
                case[:, rows] = outcome(step.incurred(after)) - step.cushion - after
            paid[:, rows] = square[:, rows, column] = after
        square[:, :, columns:] = paid[:, :, None]  # a later triangle may have more columns
        return square[:, :, start:] * self.unit

    def _future(self, draws: Draws, triangle: Triangle, noisy: bool) -> tuple[Draws, int]:
        """The parameters for this triangle's origins and the diagonals to come; and the next one.

        Prices walk on from their last level, with no trend in the mean. The pace of settlement and
        the strength of case reserves stay as they last were.
        """
        known = {origin: row for row, origin in enumerate(self.triangle.origins)}
        like = np.array([known.get(origin, -1) for origin in triangle.origins])  # or the youngest
        since = (triangle.latest_column - self.triangle.latest_column[like])[like >= 0].max()
        today = draws["calendar"].shape[1] + max(since, 0)
        future = draws | {name: draws[name][:, like] for name in ("speed", "level")}
        diagonals = torch.arange(today + draws["pattern"].shape[1], device=self.device)
        for name in draws.keys() & {"calendar", "pace", "strength"}:
            future[name] = draws[name][:, diagonals.clamp(max=draws[name].shape[1] - 1)]
        doubt = torch.zeros_like(draws["credibility"])
        if noisy:
            future["calendar"][:, today:] += self._price_changes(draws)
            doubt = _NOISE_DOUBT * self.drift * torch.randn_like(doubt)
        for name in draws.keys() & {"noise", "case_noise"}:
            future[name] = draws[name] + doubt
            # The first cells' own noise includes the origins' sizes, which are known by now.
            future[f"first_{name}"] = future[name][:, :1]
        return future, today

    def _price_changes(self, draws: Draws) -> Tensor:
        """The log of each future diagonal's prices over today's; their mean ratio is 1."""
        stage, pattern = self.prior.stage, draws["pattern"]
        development = (1 - pattern[:, :1].exp()).abs().clamp(min=_LEAST_DEVELOPMENT)
        noisiness = draws["noise"].exp().sum(1, keepdim=True) * stage**0.5 / development
        drifts = (noisiness / _USUAL_NOISINESS).pow(_NOISINESS_POWER).clamp(max=_MOST_SHIFT)
        shift = self.drift * drifts
        variance = stage * (draws["calendar_volatility"] ** 2 + (_SHIFT_WALK * shift) ** 2)
        variance = variance.repeat(1, pattern.shape[1])
        variance[:, :1] += shift**2
        return (variance.sqrt() * torch.randn_like(variance) - variance / 2).cumsum(1)

    def _check_sequel(self, triangle: Triangle) -> None:
        """The fit knows its own book's size and loss ratio, so it suits no other."""
        if triangle is self.triangle:
            return
        if (triangle.exposure is None) != (self.triangle.exposure is None):
            raise InputError("Give exposure for both triangles, or for neither.")
        if triangle.incurred is None and self.triangle.incurred is not None:
            raise InputError("The gb2 model was fitted with incurred values: give them here too.")
        old, new = (each.to_frame().astype({"origin": str}) for each in (self.triangle, triangle))
        both = old.merge(new, on=["origin", "development"])
        for name in old.columns[2:]:
            before, now = (both[f"{name}_{side}"].abs().sum() for side in "xy")
            if not before / _SAME_BOOK < now < before * _SAME_BOOK:
                raise InputError(
                    "This is not a later triangle of the business that the gb2 model was fitted "
                    f"to: over their {len(both)} common cells, {name} adds up to {now:,.6g} and "
                    f"not {before:,.6g}. Fit the model again."
                )

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        named = {
            "calendar volatility": draws["calendar_volatility"][:, 0],
            "credibility constant": draws["credibility"][:, 0].exp(),
            "speed-up, first origin to last": (draws["speed"][:, 0] - draws["speed"][:, -1]).exp(),
        }
        if "case" in draws:
            named |= {
                "latest pace of settlement": draws["pace"][:, -1],
                "latest strength of case reserves": draws["strength"][:, -1].exp(),
                "weight of case reserves": draws["case_weight"].sigmoid().mean(1),
            }
        if self.errors == "gb2":
            named |= dict(zip("pq", draws["shapes"].exp().T, strict=True))
        factors = draws["pattern"].diff().exp()
        return named | {f"factor {step}": x for step, x in enumerate(factors.T, start=1)}


def from_format_1(draws: Draws) -> Draws:
    """The draws of a format 1 checkpoint, with the values that its model took as fixed."""
    draws, ones = dict(draws), torch.ones_like(draws["volatility"])
    draws["calendar_volatility"], draws["first_noise"] = draws.pop("volatility"), 0 * ones
    return draws | {"volume_power": 0.6 * ones, "least_error": 0.07 * ones}
