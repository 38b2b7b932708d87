"""The default Bayesian model with some of its parts switched off, to see what each one does."""

import warnings

import pandas as pd
import torch

from microreserve.errors import MicroreserveWarning
from microreserve.triangles.conditional import Conditional
from microreserve.triangles.ladder import ChainLadder
from microreserve.triangles.noise import Draws
from microreserve.triangles.step import Step

_NO_CREDIBILITY = -50  # the log of the constant


def attribution(model: Conditional, draws: Draws, tail: float, simulated: float) -> pd.DataFrame:
    """The total reserve as each part is switched on, from Chain Ladder's to the `simulated` one."""
    triangle = model.triangle
    with warnings.catch_warnings(action="ignore", category=MicroreserveWarning):
        reserves = {"Chain Ladder": ChainLadder(tail).fit(triangle).total()["reserve"]}
    for part, fewer in _parts_in_turn(model, draws).items():
        ultimate = model.simulate(fewer, triangle, -1, noisy=False).mean(0)[:, 0].cpu().numpy()
        reserves[part] = tail * ultimate @ triangle.earned - triangle.latest.sum()
    reserve = pd.Series(reserves | {"simulation": simulated}).rename_axis("part")
    return pd.DataFrame({"change": reserve.diff(), "reserve": reserve}).reset_index()


def _parts_in_turn(model: Conditional, draws: Draws) -> dict[str, Draws]:
    """The draws with only the factors at work, and then with one more part each time."""
    paid = {name: values for name, values in draws.items() if name != "case"}
    speed = paid | {"calendar": 0 * paid["calendar"]}
    credibility = speed | {name: 0 * paid[name] for name in paid.keys() & {"speed", "pace"}}
    factors = credibility | {"credibility": torch.full_like(paid["credibility"], _NO_CREDIBILITY)}
    turns = {
        "smoothed factors": factors,
        "credibility": credibility,
        "speed of settlement": speed,
        "calendar": paid,
    }
    if "case" in draws:
        turns["case reserves"] = draws
    return {part: _refitted(model, fewer, draws) for part, fewer in turns.items()}


def _refitted(model: Conditional, fewer: Draws, whole: Draws) -> Draws:
    """`fewer`, with factors that give each development the same fitted payments as `whole` does.

    The factors were fitted beside all the parts, and would be others without some of them.
    """
    cells = model.steps
    by_column = torch.nn.functional.one_hot(cells.column, whole["pattern"].shape[1]).double()
    target, step = Step(whole, cells, model.scale).payment, Step(fewer, cells, model.scale)
    # Where next to nothing had been paid before, no factor will do, and the change is held down.
    volume = torch.maximum(step.developed @ by_column, target.abs() @ by_column / 2)
    return fewer | {"refit": (target - step.payment) @ by_column / volume.clamp(min=model.floor)}
