"""Stepwise selection of features by AIC or BIC (Tzougas and Karlis, section 5)."""

import pandas as pd
import torch

from microreserve.families import Fit
from microreserve.nn.design import Design, Names, encoders_of
from microreserve.nn.inference import count_parameters, criteria
from microreserve.regression.observed import Sample


def stepwise(
    fit: Fit, design: Design, sample: Sample, criterion: str, min_count: int
) -> tuple[Fit, Design, pd.DataFrame]:
    """From the full model, drop or take back one feature at a time while the criterion falls.

    A category goes or stays whole. The family's structure, such as its number of experts, stays.
    """
    frame, seen = sample.rows.frame, sample.seen
    offered = [(driver, name) for driver, each in design.encoders.items() for name in each.names]

    def score(fit: Fit) -> float:
        return criteria(fit.log_likelihood, count_parameters(fit), fit.weight)[criterion]

    def refit(chosen: set[tuple[str, str]]) -> tuple[Fit, Design]:
        names: Names = {
            driver: [name for name in each.names if (driver, name) in chosen]
            for driver, each in full.encoders.items()
        }
        smaller = Design.fit(frame, encoders_of(frame, names, min_count), seen.weight)
        designs = smaller.matrices(frame, seen.weight.device)
        return fit.family.fit_from(seen, designs, _carried(fit, design, smaller)), smaller

    full, chosen, last = design, set(offered), None
    steps = [("start", "", "", score(fit))]
    while trials := {move: refit(chosen ^ {move}) for move in offered if move != last}:
        last = min(trials, key=lambda move: score(trials[move][0]))
        if score(trials[last][0]) >= score(fit):
            break
        chosen, (fit, design) = chosen ^ {last}, trials[last]
        steps.append(("add" if last in chosen else "drop", last[1], last[0], score(fit)))
    return fit, design, pd.DataFrame(steps, columns=["step", "feature", "list", criterion])


def _carried(fit: Fit, old: Design, new: Design) -> dict[str, torch.Tensor]:
    """The coefficients of a fit as the start of one with other columns."""
    start = {}
    for output in fit.family.outputs:
        matrix = fit.coefficients[output.name]
        slopes = dict(zip(old.terms(output.driver), matrix[1:], strict=True))
        rows = [slopes.get(term, 0 * matrix[0]) for term in new.terms(output.driver)]
        start[output.name] = torch.stack([matrix[0], *rows])
    return start
