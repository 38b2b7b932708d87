"""The `predict` command, which hands a saved model to the command that made it.

That command's module has `PREDICTS`, which maps each of its kinds of model to the keys here that
apply to it, and `predict(model, config) -> Run`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from microreserve.cli.commands import COMMANDS, command
from microreserve.cli.config import Day, Flag, InputFile, argument, option
from microreserve.cli.ledger import Closing, ReadingLedger
from microreserve.cli.options import Forecasting, ReadingFiles
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.report import Run


class Config(Closing, Forecasting, ReadingLedger):
    """Use a saved model on new data, without refitting.

    A reserve model takes claims and any transactions, at the same or a later valuation date. A
    regression or a cluster model takes a table, and a triangle's model takes a triangle.
    """

    outputs = ("report.html", "reserve.csv", "predictions.csv")

    checkpoint: InputFile = argument("CHECKPOINT", "The model.ckpt of an earlier run.")
    data: InputFile = argument("DATA", "The claims, table or triangle.")
    cover_ends: Day | None = option(
        None, "--cover-ends", "DATE", "The last day of cover, for a book in run-off."
    )
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = option(
        (0.05, 0.5, 0.95), "--quantile", "P", "A quantile for a regression to give; repeatable."
    )


def run(config: Config) -> Run:
    from microreserve.loading import load

    model = load(config.checkpoint, device=config.device)
    for module in map(command, COMMANDS):
        if model.kind in getattr(module, "PREDICTS", {}):
            _refuse_unused(config, model.kind, module.PREDICTS[model.kind])
            return module.predict(model, config)
    raise InputError(f"{config.checkpoint} holds a {model.kind} model: open it with mr.load.")


def _refuse_unused(config: Config, kind: str, used: tuple[str, ...]) -> None:
    always = {"checkpoint", "data", *ReadingFiles.model_fields}
    for key, flag in config.markers(Flag):
        if key not in {*always, *used} and getattr(config, key) != Config.model_fields[key].default:
            raise InputError(f"{flag.name} does not apply to a {kind} model. Leave it out.")
