"""The state of a reserve in checkpoint format 1, rewritten as format 2. No law changes."""

from typing import Any

import pandas as pd

from microreserve.data.features import Encoder
from microreserve.families import Fit
from microreserve.nn import ConditionalLaw
from microreserve.nn.design import Design, ExtendedEncoder
from microreserve.reserving import priors
from microreserve.reserving.unreported.delay import ACCIDENT_TIME
from microreserve.reserving.unreported.frequency import effects
from microreserve.reserving.unreported.severity import DELAY

State = dict[str, Any]


def migrated(old: State) -> State:
    """The whole model."""
    stored = old["delay"]
    delay = ConditionalLaw.from_state(
        stored | {"encoder": stored["encoder"] | {"scaled": [ACCIDENT_TIME]}}
    )
    delay.gain, delay.history = old["gain"], pd.DataFrame(old["training"])
    frequency, table = None, pd.DataFrame()
    if old["frequency"]:
        frequency = _linear(old["frequency"], [])
        table = effects(frequency)
        if old["frequency"]["network"]:
            frequency = ConditionalLaw.from_state(old["frequency"])
    return {
        "settings": old["settings"],
        "provenance": old["origin"],
        "warnings": old["warnings"],
        "encoder": stored["encoder"],
        "period": _period(stored),
        "delay": delay.state(),
        "severity": old["severity"] and _severity(old["severity"]),
        "frequency": frequency and frequency.state(),
        "frequency_table": table.to_dict("list"),
    }


def _period(part: State) -> State:
    return {"first": part["first"], "span": part["span"]}


def _linear(part: State, added: list[str]) -> ConditionalLaw:
    fit = Fit.from_state(part["fit"])
    if all(len(matrix) == 1 for matrix in fit.coefficients.values()):
        return ConditionalLaw.of(fit)
    encoder = ExtendedEncoder.of(Encoder.from_state(part["encoder"]), added)
    return ConditionalLaw.of(fit, Design.whole(encoder))


def _severity(part: State) -> State:
    scales = {key: part[key] for key in ("limit", "unit", "largest", "longest")}
    scales |= {
        "cap": priors.TIMES_LARGEST * part["largest"],
        "large": [],
        "large_chance": 0.0,
        "load": 1.0,
    }
    return {
        "law": _linear(part, [DELAY]).state(),
        "balance": {key: part[key] for key in ("encoder", "mean", "root")},
        "scales": scales,
        "period": _period(part),
    }
