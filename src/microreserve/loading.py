"""Open a saved model of any kind."""

import inspect
from collections.abc import Mapping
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
    "bornhuetter-ferguson": "BornhuetterFerguson",
    "cape-cod": "CapeCod",
    "triangle-set": "TriangleSet",
    "bayesian-gb2": "BayesianGB2",
    "bayesian-regression": "BayesianRegression",
}


def load(
    path: str | PathLike[str],
    device: str | torch.device | None = None,
    *,
    bodies: Mapping[str, torch.nn.Module] | None = None,
) -> Estimator:
    """The model that `save` or a command wrote to a file. No code in the file is run.

    Args:
        path: The checkpoint.
        device: Where the model is to work; by default the CPU, wherever it was fitted.
        bodies: For each part that was fitted with `Network(body=...)`, a module built like that
            one. A copy gets the saved weights. The parts of a reserve are named as in `parts_`,
            and a regression's is "regression".

    >>> import pathlib, tempfile, pandas
    >>> model = microreserve.Regression("exponential").fit(pandas.DataFrame({"y": [1, 3]}), "y")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.ckpt"))
    ...     load(pathlib.Path(folder, "model.ckpt")).aic_ == model.aic_
    True
    """
    if not isinstance(bodies, Mapping | None):
        raise InputError('bodies must name the part of each module, as in {"delay": body}.')
    kind, state = read_checkpoint(path)
    if kind not in KINDS:
        raise InputError(
            f'{path} holds a model of kind "{kind}", which this version does not know. '
            "Upgrade microreserve."
        )
    estimator: type[Estimator] = getattr(microreserve, KINDS[kind])
    takes_bodies = "bodies" in inspect.signature(estimator._from_state).parameters
    try:
        model = estimator._from_state(state, **({"bodies": bodies or {}} if takes_bodies else {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged(str(path)) from error
    if "device" in model.get_params():
        model.set_params(device=str(device or "cpu"))
    return model
