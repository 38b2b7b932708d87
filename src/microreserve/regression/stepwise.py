"""Stepwise selection of features by AIC or BIC."""

from collections.abc import Sequence

import pandas as pd
import torch

from microreserve.families import Fit
from microreserve.nn.design import Design, Names, encoders_of
from microreserve.nn.inference import criterion_of
from microreserve.nn.law import ConditionalLaw
from microreserve.progress import progress
from microreserve.regression.observed import Sample

ORDERS = ("joint", "mean-first")
Move = tuple[str, str]  # a driver, and a feature that may move it


class Stepwise:
    """From a linear law, drop or add one feature at a time while the criterion falls.

    A category goes or stays whole. The family's structure, such as its number of experts, stays.
    """

    def __init__(self, law: ConditionalLaw, sample: Sample, criterion: str, min_count: int) -> None:
        self.sample, self.criterion, self.min_count = sample, criterion, min_count
        self.fit, self.design = law.estimate, law.design
        self.steps = [("start", "", "", self._score(self.fit))]

    def jointly(self) -> None:
        """Any of the law's features may go, and come back."""
        self._search(_moves(self.design))

    def mean_first(self, names: Names) -> None:
        """From a law with features in the mean alone (Tzougas and Karlis, section 4.1).

        The mean's features are chosen first. Those of `names` that it has not dropped are then
        offered to the dispersion, and then to the shape. With none named for the dispersion, it
        is offered the mean's.
        """
        offered = _moves(self.design)
        self._search(offered)
        dropped = {name for _, name in set(offered) - set(_moves(self.design))}
        moved = {output.driver for output in self.fit.family.outputs}
        later = {"dispersion": names["dispersion"] or names["features"], "shape": names["shape"]}
        for driver, encoder in encoders_of(self.sample.rows.frame, later, self.min_count).items():
            if driver in moved:
                self._search([(driver, name) for name in encoder.names if name not in dropped])

    def table(self) -> pd.DataFrame:
        """The steps taken, and the criterion after each."""
        return pd.DataFrame(self.steps, columns=["step", "feature", "list", self.criterion])

    def _score(self, fit: Fit) -> float:
        return criterion_of(fit, self.criterion)

    def _search(self, offered: Sequence[Move]) -> None:
        chosen, last = set(_moves(self.design)), None
        order = list(dict.fromkeys([*_moves(self.design), *offered]))
        with progress("Choosing features") as advance:
            while trials := {
                move: self._refit([each for each in order if each in chosen ^ {move}])
                for move in offered
                if move != last
            }:
                last = min(trials, key=lambda move: self._score(trials[move][0]))
                if self._score(trials[last][0]) >= self._score(self.fit):
                    break
                chosen, (self.fit, self.design) = chosen ^ {last}, trials[last]
                step = "add" if last in chosen else "drop"
                self.steps.append((step, last[1], last[0], self._score(self.fit)))
                advance(f"{len(chosen)} in use")

    def _refit(self, moves: Sequence[Move]) -> tuple[Fit, Design]:
        frame, seen = self.sample.rows.frame, self.sample.seen
        names = {driver: [name for each, name in moves if each == driver] for driver, _ in moves}
        design = Design.fit(frame, encoders_of(frame, names, self.min_count), seen.weight)
        start = _carried(self.fit, self.design, design)
        fit = self.fit.family.fit_from(seen, design.matrices(frame, seen.weight.device), start)
        return fit, design


def _moves(design: Design) -> list[Move]:
    return [(driver, name) for driver, each in design.encoders.items() for name in each.names]


def _carried(fit: Fit, old: Design, new: Design) -> dict[str, torch.Tensor]:
    """The coefficients of a fit as the start of one with other columns."""
    start = {}
    for output in fit.family.outputs:
        matrix = fit.coefficients[output.name]
        slopes = dict(zip(old.terms(output.driver), matrix[1:], strict=True))
        rows = [slopes.get(term, 0 * matrix[0]) for term in new.terms(output.driver)]
        start[output.name] = torch.stack([matrix[0], *rows])
    return start
