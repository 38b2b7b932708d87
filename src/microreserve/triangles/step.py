"""One development of the default Bayesian model: the payment, and then the new case reserve.

docs/bayesian-gb2.md gives the formulas and the reasons for them. The likelihood and the forecast
both take this step: one from each cell that was seen, the other from each that it has drawn.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from microreserve.distributions import Law
from microreserve.triangles.noise import Draws, noise_law

_CUSHION = 0.03  # how far below zero a cell may fall, as a part of the origin's ultimate
_LEAST_UNPAID = 0.02  # of the ultimate: case reserves outlast the triangle's last development
_SMALL_CASE_SHARE = 0.005  # of the ultimate: where no more is usual, case reserves count half


class Cells(NamedTuple):
    """Cells to step into, and what their origins hold before the step."""

    origin: Tensor
    column: Tensor
    diagonal: Tensor
    size: Tensor  # the origin's exposure, over the mean one
    paid: Tensor
    case: Tensor  # NaN where there is none to go by
    # For a step from within its development: the parts of its time, and of its payments, gone by.
    elapsed: Tensor | float = 0.0
    done: Tensor | float = 0.0


class Scale(NamedTuple):
    """What keeps a cell's law proper: its least noise, and an amount that makes all positive."""

    errors: str
    floor: float
    lift: float


class Step:
    """The laws of the cumulative paid and incurred after one development, each plus `cushion`."""

    def __init__(self, draws: Draws, cells: Cells, scale: Scale) -> None:
        self.draws, self.cells, self.scale = draws, cells, scale
        self.start, self.end = self._shares_paid()
        self.credibility = draws["credibility"].exp()
        self.expected = _at(draws["level"].exp(), cells.origin) * cells.size
        ultimate = volume = self._ultimate(cells.paid, self.start)
        self.cushion = _CUSHION * ultimate + scale.lift
        if "case" in draws:
            self.known, self.case = ~cells.case.isnan(), cells.case.nan_to_num()
            self.case_start, self.case_end = self._case_shares()
            ultimate, volume = self._with_case(ultimate, "case_weight")
        price = _at(draws["calendar"].exp(), cells.diagonal)
        self.payment = ultimate * (self.end - self.start) * price
        self.volume = volume
        if "refit" in draws:  # a change in each factor, for `attribution`
            self.payment = self.payment + _at(draws["refit"], cells.column) * self.developed
        self.paid = self._law(cells.paid, self.payment, volume, "")

    @property
    def developed(self) -> Tensor:
        """What a relative change in the development's factor multiplies."""
        return self.volume * self.end * (1 - self.cells.done)

    def incurred(self, paid: Tensor) -> Law:
        """The law of the incurred, once the step has taken the cumulative payments to `paid`."""
        ultimate, volume = self._with_case(self._ultimate(paid, self.end), "case_memory")
        surprise = self.known * (paid - self.cells.paid - self.payment)
        case = self.case_end * ultimate - self.draws["case_release"] * surprise
        return self._law(paid, case, volume, "case_")

    def _shares_paid(self) -> tuple[Tensor, Tensor]:
        """Of the ultimate, before and after: the pattern to the power of the origin's speed."""
        origin, column, diagonal = self.cells[:3]
        before = after = _at(self.draws["speed"], origin)
        if "pace" in self.draws:  # an origin gains on the pattern in each diagonal that it lives
            gained = torch.nn.functional.pad(self.draws["pace"].cumsum(-1), (1, 0))
            born = before + _at(gained, diagonal - column)
            before, after = born - _at(gained, diagonal), born - _at(gained, diagonal + 1)
        start = (_at(self.draws["pattern"], column - 1) * before.exp()).exp() * (column > 0)
        end = (_at(self.draws["pattern"], column) * after.exp()).exp()
        return start.lerp(end, self.cells.done), end

    def _case_shares(self) -> tuple[Tensor, Tensor]:
        """The usual case reserve before and after, as a share of the ultimate."""
        column, diagonal = self.cells.column, self.cells.diagonal
        start, end = (
            (_at(self.draws["case"], column - k) + _at(self.draws["strength"], diagonal - k)).exp()
            * (1 - paid).hypot(paid.new_tensor(_LEAST_UNPAID))
            for k, paid in ((1, self.start), (0, self.end))
        )
        # A step that starts within the first development starts from part of its case reserve.
        return torch.where(column > 0, start, self.cells.elapsed * end), end

    def _ultimate(self, paid: Tensor, share: Tensor) -> Tensor:
        """Between Chain Ladder's, with a credibility constant of 0, and the expected one."""
        return (paid.clamp(min=0) + self.credibility * self.expected) / (share + self.credibility)

    def _with_case(self, ultimate: Tensor, weight: str) -> tuple[Tensor, Tensor]:
        """The ultimate, moved towards the one that the case reserve implies; and a positive one."""
        pull = _at(self.draws[weight].sigmoid(), self.cells.column) * self.known
        pull = pull / (self.case_start + _SMALL_CASE_SHARE)
        moved = ultimate + pull * (self.case - self.case_start * ultimate)
        return moved, moved - pull * self.case.clamp(max=0)

    def _law(self, certain: Tensor, uncertain: Tensor, volume: Tensor, of: str) -> Law:
        """The law with the sum of two amounts and the cushion as its mean."""
        draws, floor = self.draws, self.scale.floor
        noise = torch.cat([draws[f"first_{of}noise"], draws[f"{of}noise"]], -1)
        log_sd = _at(noise, self.cells.column) + draws["volume_power"] * volume.log()
        sd = log_sd.exp() * (1 - self.cells.done) ** 0.5 + floor
        sd = sd.hypot(draws["least_error"] * uncertain)
        mean = (certain + uncertain + self.cushion).clamp(min=floor)
        shapes = draws[f"{of}shapes"].exp().split(1, -1)
        return noise_law(self.scale.errors, mean, sd / mean, *shapes)


def _at(values: Tensor, places: Tensor) -> Tensor:
    """The values at these places of their last axis; the first stands for any before it."""
    return values.index_select(-1, places.clamp(min=0))
