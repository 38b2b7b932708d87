"""Open a saved model of any kind."""

from os import PathLike

import torch

import microreserve
from microreserve.errors import InputError
from microreserve.estimator import Estimator
from microreserve.nn.checkpoint import damaged, read_checkpoint

# A checkpoint only picks from this table; it never names a module to import.
KINDS = {
    "reserve": "ReserveModel",
    "regression": "Regression",
    "cluster": "ClusterWeighted",
    "chain-ladder": "ChainLadder",
    "mack": "Mack",
    "triangle-set": "TriangleSet",
    "bayesian-gb2": "BayesianGB2",
    "bayesian-regression": "BayesianRegression",
}


def load(path: str | PathLike[str], device: str | torch.device | None = None) -> Estimator:
    """The model that `save` or a command wrote to `path`. No code in the file is run.

    It works on the CPU unless `device` names another, wherever it was fitted.
    """
    kind, state = read_checkpoint(path)
    if kind not in KINDS:
        raise InputError(
            f'{path} holds a model of kind "{kind}", which this version does not know. '
            "Upgrade microreserve."
        )
    estimator: type[Estimator] = getattr(microreserve, KINDS[kind])
    try:
        model = estimator._from_state(state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged(str(path)) from error
    if "device" in model.get_params():
        model.set_params(device=str(device or "cpu"))
    return model
