"""The conditional law: a family, an encoder of features and a body, as one torch module."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from torch import Tensor, nn

from microreserve.data.features import Encoder, Features
from microreserve.distributions import Law, Observations
from microreserve.errors import InputError
from microreserve.families import Family, Fit, get_family
from microreserve.fitters.seeds import seeded
from microreserve.nn import _imported
from microreserve.nn.body import EmbeddingMLP
from microreserve.nn.design import (
    Design,
    Names,
    by_driver,
    encoder_from_state,
    encoders_of,
    too_wide,
)
from microreserve.nn.head import LawNetwork, nothing_to_move
from microreserve.nn.inference import coefficient_table, count_parameters, criterion_of
from microreserve.nn.linear import Linear
from microreserve.nn.rows import sample
from microreserve.nn.settings import Network
from microreserve.progress import progress

if TYPE_CHECKING:
    from microreserve.nn import LawData, LawModule

Inputs = Tensor | Features  # a linear body's design, or a network's numbers and codes
Saved = tuple[str, dict[str, Any]]  # the kind and the state of a whole model


class ConditionalLaw(nn.Module):
    """The law of a value given the features of its row; `fit` makes one.

    `law(frame)` is a distribution for each row, differentiable in `law.parameters()`. `body` is
    the module behind it, and `body_name` says whether that is "constant", "linear" or "network".
    `encoder` turns the rows into its inputs.

    `notes` are sentences on what is doubtful, and `converged` is false if the fit or the training
    was cut short. If a network was tried, `history` has its losses by epoch and `gain` its
    held-out log-likelihood less its rival's, for each unit of weight, with `gain_error`.
    `validation_loss` is then the held-out loss of whichever was kept.

    >>> frame = pd.DataFrame({"line": ["home", "home", "motor", "motor"]})
    >>> law = ConditionalLaw.fit("exponential", frame, Observations.of([1, 3, 5, 7]), ["line"])
    >>> [round(mean, 3) for mean in law(frame).mean.tolist()]
    [2.0, 2.0, 6.0, 6.0]
    """

    def __init__(self, body: Linear | LawNetwork, encoder: Design | Encoder) -> None:
        super().__init__()
        self.body, self.encoder = body, encoder
        self.notes: list[str] = []
        self.converged = self.estimate.converged
        self.gain: float | None = None
        self.gain_error: float | None = None
        self.validation_loss: float | None = None
        self.history = pd.DataFrame()
        self.global_fit = None if self.body_name == "linear" else self.estimate

    @classmethod
    def of(cls, fit: Fit, design: Design | None = None) -> Self:
        """The constant law of a global fit, or the linear law of a fit to that design."""
        design = design or Design({}, {})
        return cls(Linear(fit, design), design)

    @classmethod
    def fit(
        cls,
        family: Family | str,
        frame: pd.DataFrame,
        seen: Observations,
        features: Sequence[str] | Names = (),
        *,
        network: Network | None = None,
        linear: bool = True,
        criterion: str | None = None,
        start: Fit | None = None,
        groups: Any = None,
        min_count: int | None = None,
        max_rows: int | None = None,
        seed: int = 0,
        score: Callable[["ConditionalLaw"], float] | None = None,
    ) -> "ConditionalLaw":
        """Fit the linear law, then any network, and keep the better; on the device of `seen`.

        Args:
            family: The family, or its name.
            frame: The features, with a row for each observation.
            seen: The observations, with their windows, weights and exposures.
            features: Columns that move the family's main outputs; or, for each driver
                ("features", "dispersion", "shape"), those that move its outputs.
            network: The settings of a network. It starts from the global fit, and is kept if
                it beats the linear law on held-out rows.
            linear: If false, the constant law takes the place of the linear one.
            criterion: "aic" or "bic", by which the linear law must beat the constant one.
            start: The global fit, if it is made already.
            groups: A label for each row. Rows that share one are held out together.
            min_count: Levels with fewer rows are pooled; by default the network's, or none.
            max_rows: Of more rows than this, a seeded sample of about so many is used.
            seed: Fixes the split, the first weights and any random starts.
            score: Of the network's restarts, the one with the lowest score is kept.
        """
        if len(frame) != len(seen):
            raise InputError(f"There are {len(frame):,} rows for {len(seen):,} observations.")
        frame, seen, groups = sample(frame, seen, groups, max_rows, seed)
        names = by_driver(features)
        min_count = min_count or (network.min_count if network else 1)
        linear = linear and not (network and too_wide(frame, names, min_count))
        encoders = encoders_of(frame, names if linear else {}, min_count)
        design = Design.fit(frame, encoders, seen.weight)
        family = get_family(family)
        with seeded(seed), progress(f"Fitting the {getattr(family, 'base', family).name} family"):
            fit = family.fit_linear(seen, design.matrices(frame, seen.weight.device), start)
        law = cls.of(fit, design.only({output.driver for output in fit.family.outputs}))
        law.global_fit = law.global_fit or start
        if criterion:
            rivals = cls.of(law.warm_start(seen)), law
            law = min(rivals, key=lambda each: criterion_of(each.estimate, criterion))
        law.notes = design.notes()
        if network is None:
            return law
        network = replace(network, min_count=min_count)
        return law.challenged(frame, seen, names, network, groups=groups, seed=seed, score=score)

    def warm_start(self, seen: Observations) -> Fit:
        """`global_fit`. A linear law makes it when first asked, with its own number of experts."""
        if self.global_fit is None:
            intercepts = {name: matrix[:1] for name, matrix in self.estimate.coefficients.items()}
            self.global_fit = self.family.fit_from(seen, {}, intercepts)
        return self.global_fit

    def challenged(
        self,
        frame: pd.DataFrame,
        seen: Observations,
        names: Names,
        network: Network,
        *,
        groups: Any = None,
        seed: int = 0,
        score: Callable[["ConditionalLaw"], float] | None = None,
    ) -> "ConditionalLaw":
        """A network if it beats this linear or constant law on held-out rows; or else this law."""
        moved = {output.driver for output in self.family.outputs}
        usable = {driver: each for driver, each in names.items() if driver in moved}
        encoder, drivers = _network_inputs(frame, usable, network)
        if not drivers:
            idle = any(names.values()) and not any(usable.values())
            self.notes.append(
                nothing_to_move(self.family)
                if idle
                else "No feature is left to train a network on."
            )
            return self
        with progress("Loading Lightning"):
            train = _imported("training").train
        trained = train(
            self.warm_start(seen),
            encoder.encode(frame, seen.weight.device),
            encoder.levels,
            seen,
            network,
            drivers=drivers,
            groups=groups,
            seed=seed,
            score=None if score is None else lambda body: score(ConditionalLaw(body, encoder)),
            rival=partial(self._refitted, frame, seen) if self.body_name == "linear" else None,
        )
        law = self if trained.network is None else ConditionalLaw(trained.network, encoder)
        law.notes = list(dict.fromkeys([*self.notes, *encoder.notes]))
        law.gain, law.gain_error = trained.gain, trained.gain_error
        law.validation_loss, law.history = trained.loss, pd.DataFrame(trained.history)
        if law is self:
            law.notes.append(
                f"The network did not beat the {self.body_name} fit on held-out rows (a gain of "
                f"{law.gain:.2g} a row, with a standard error of {law.gain_error:.2g}), so the "
                f"{self.body_name} fit is used. Set network.fallback to false to keep it."
            )
        elif law.history["epoch"].max() >= network.epochs:
            law.converged = False
            law.notes.append(
                "The network had not converged by its last epoch: raise network.epochs."
            )
        return law.requires_grad_()

    def _refitted(
        self, frame: pd.DataFrame, seen: Observations, rows: Tensor
    ) -> Callable[[Tensor], Law]:
        """The law of any rows, by a linear fit to these alone: a fair rival for a network."""
        inputs = self.encode(frame)
        designs = self.design.split(inputs[rows])
        fit = self.family.fit_from(seen[rows], designs, self.estimate.coefficients)
        law = self.of(fit, self.design)
        return lambda others: law(inputs[others], seen[others].exposure)

    @classmethod
    def prepare(
        cls,
        family: Family | str,
        frame: pd.DataFrame,
        seen: Observations,
        features: Sequence[str] | Names,
        *,
        network: Network | None = None,
        start: Fit | Callable[[], Fit] | None = None,
        groups: Any = None,
        seed: int = 0,
        export: Callable[["ConditionalLaw"], Saved] | None = None,
    ) -> tuple["LawModule", "LawData"]:
        """A warm-started network and its data, for a Lightning `Trainer` of your own.

        The arguments are `fit`'s, but `start` may be a function, which only the first process
        calls. `export` turns the trained law into the kind and state of a whole model, so that
        `microreserve.load` opens the Trainer's checkpoints. Both must pickle, for `ddp_spawn`.
        """
        from microreserve.nn import LawData, LawModule

        family, network, seen = get_family(family), network or Network(), seen.to("cpu")
        encoder, drivers = _network_inputs(frame, by_driver(features), network)
        if not drivers:
            raise InputError("A network needs a feature that is not the same in every row.")
        with seeded(seed):
            module = LawModule(
                EmbeddingMLP(encoder.width, encoder.levels, network),
                start or partial(_global_fit, family, seen, seed),
                network,
                drivers=drivers,
                export=None if export is None else partial(_exported, export, encoder),
            )
        return module, LawData.of(encoder.encode(frame), seen, network, groups, seed)

    @property
    def estimate(self) -> Fit:
        """The fit behind the body: the linear or constant one, or a network's global fit."""
        return self.body.fit if isinstance(self.body, Linear) else self.body.head.fit

    @property
    def family(self) -> Family:
        """The family, with the settings that the fit chose."""
        return self.estimate.family

    @property
    def body_name(self) -> str:
        """One of "constant", "linear" and "network"."""
        if isinstance(self.body, LawNetwork):
            return "network"
        return "linear" if any(len(x) > 1 for x in self.body.parameters()) else "constant"

    @property
    def design(self) -> Design:
        """The columns of a linear body."""
        if not isinstance(self.encoder, Design):
            raise InputError("A network has no coefficients: fit without hidden layers.")
        return self.encoder

    @property
    def encoders(self) -> list[Encoder]:
        """What was learnt of the feature columns."""
        encoder = self.encoder
        return list(encoder.encoders.values()) if isinstance(encoder, Design) else [encoder]

    @property
    def features(self) -> list[str]:
        """The columns in use."""
        return list(dict.fromkeys(name for each in self.encoders for name in each.names))

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted."""
        if isinstance(self.body, Linear):
            return count_parameters(self.estimate)
        held = sum(output.size for output in self.family.outputs if output.driver == "global")
        return sum(x.numel() for x in self.parameters()) + held + self.family.hidden_parameters

    def encode(self, frame: pd.DataFrame) -> Any:
        """The body's inputs, on its device. They have `len`, `[rows]` and `to(device)`."""
        return self.encoder.encode(frame, next(self.parameters()).device)

    def outputs(self, rows: pd.DataFrame | Inputs) -> dict[str, Tensor]:
        """The family's unconstrained outputs: [rows, size], or [size] if all rows share one."""
        inputs: Any = self.encode(rows) if isinstance(rows, pd.DataFrame) else rows
        # A shared output is a parameter, which would ask for a gradient even under `no_grad`.
        return {k: x.clone() if x.dim() == 1 else x for k, x in self.body.outputs(inputs).items()}

    def forward(self, rows: pd.DataFrame | Inputs, exposure: Tensor | None = None) -> Law:
        """The distribution of each row. A constant body gives one, which broadcasts."""
        return self.family.distribution(self.outputs(rows), exposure)

    def surprises(self, frame: pd.DataFrame) -> list[str]:
        """Sentences on the features of new rows that the fit had no means to learn about."""
        return list(dict.fromkeys(x for each in self.encoders for x in each.surprises(frame)))

    def coefficients(self, frame: pd.DataFrame, seen: Observations) -> pd.DataFrame:
        """A linear body's estimates with standard errors, given the rows of its fit."""
        designs = self.design.split(self.encode(frame))
        return coefficient_table(self.estimate, self.design, seen, designs)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        body: dict[str, Any]
        if isinstance(self.body, Linear):
            body = {"fit": self.estimate.state(), "design": self.encoder.state()}
        else:
            body = {"network": self.body.state(), "encoder": self.encoder.state()}
        plain = "notes", "converged", "gain", "gain_error", "validation_loss"
        record = {name: getattr(self, name) for name in plain}
        record["history"] = self.history.to_dict("list")
        record["global_fit"] = self.global_fit and self.global_fit.state()
        return body | {"record": record}

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], body: nn.Module | None = None, name: str = "law"
    ) -> Self:
        """The inverse of `state`. `body` is a fresh one like the user's own, if there was one.

        `name` is its key in `load(path, bodies=...)`, for messages.
        """
        if state.get("network"):
            network = LawNetwork.from_state(state["network"], body, name).requires_grad_()
            law = cls(network, encoder_from_state(state["encoder"]))
        else:
            design = Design.from_state(state["design"]) if "design" in state else None
            law = cls.of(Fit.from_state(state["fit"]), design)
        if record := state.get("record"):  # which format 1 lacks
            law.notes, law.converged = list(record["notes"]), record["converged"]
            law.gain, law.gain_error = record["gain"], record["gain_error"]
            law.history = pd.DataFrame(record["history"])
            law.validation_loss = record["validation_loss"]
            law.global_fit = record["global_fit"] and Fit.from_state(record["global_fit"])
        return law


def _network_inputs(
    frame: pd.DataFrame, names: Names, settings: Network
) -> tuple[Encoder, list[str]]:
    """The encoding of a network's inputs, and the drivers of the outputs that it moves."""
    drivers = [driver for driver, each in names.items() if each]
    every = [name for driver in drivers for name in names[driver]]
    encoder = Encoder.fit(frame, every, settings.min_count)
    return encoder, drivers if encoder.names else []


def _global_fit(family: Family, seen: Observations, seed: int) -> Fit:
    with seeded(seed):
        return family.fit_global(seen)


def _exported(
    export: Callable[[ConditionalLaw], Saved], encoder: Encoder, network: LawNetwork
) -> Saved:
    return export(ConditionalLaw(network.cpu().eval(), encoder))
