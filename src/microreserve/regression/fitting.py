"""The course of a regression's fit: the linear body, the choice of features, then any network."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from microreserve.data.features import Encoder
from microreserve.data.files.columns import find_column
from microreserve.errors import InputError, unknown
from microreserve.families import Family
from microreserve.families.point_masses import PointMasses, with_point_masses
from microreserve.fitters.seeds import seeded
from microreserve.nn.design import Design, encoders_of
from microreserve.nn.inference import CRITERIA
from microreserve.nn.settings import Network
from microreserve.regression.bodies import Body, LinearBody, try_network
from microreserve.regression.observed import Observed, Rows, Sample
from microreserve.regression.stepwise import stepwise

DRIVERS = ("features", "dispersion", "shape")
SETTINGS = ("features", "dispersion_features", "shape_features")
MOST_COLUMNS = 1000  # of a linear body, whose Newton step is cubic in them
RIVAL_COLUMNS = 100  # beyond this, a network's rival is the constant body


@dataclass(frozen=True)
class Found:
    """The body to use, the linear one that it had to beat, and what is to be told of them."""

    body: Body
    rival: LinearBody
    converged: bool
    notes: list[str]
    selection: pd.DataFrame
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """A regression's settings, in one form."""

    family: Family
    names: dict[str, list[str]]
    masses: list[float]
    network: Network | None
    select: str | None
    seed: int
    device: str

    def read(self, table: Any, observed: Observed) -> tuple[Sample, Family]:
        """The usable rows, and the family with the point masses that they need."""
        if self.select not in (None, *CRITERIA):
            raise unknown("criterion", self.select, CRITERIA)
        rows = Rows.of(table, observed.columns)
        target = find_column(rows.frame, observed.target)
        if any(find_column(rows.frame, x) == target for each in self.names.values() for x in each):
            raise InputError(f'"{target}" is the target, so it cannot be a feature too.')
        sample = observed.read(rows, self.family, self.device)
        value = sample.seen.value
        for mass in self.masses:
            if not ((value.lower == mass) & (value.upper == mass)).any():
                raise InputError(f'No "{target}" is exactly {mass}, so it is not a point mass.')
        family = with_point_masses(self.family, sample.seen, self.masses)
        with sample.rows.naming(target):
            family.check(sample.seen)
        if isinstance(family, PointMasses) and family.values[0] == 0 and 0 not in self.masses:
            zeros = int((value.upper == 0).sum())
            sample.notes.append(
                f'"{target}" is 0 in {zeros:,} of {len(sample.seen):,} rows, so 0 has a point mass.'
            )
        return sample, family

    def linear(self, sample: Sample, family: Family) -> Found:
        """The constant or linear body."""
        frame, seen = sample.rows.frame, sample.seen
        min_count = self.network.min_count if self.network else 1
        encoders = encoders_of(frame, self.names, min_count)
        width = sum(len(encoder.terms()) for encoder in encoders.values())
        if self.network and width > RIVAL_COLUMNS and not self.select:
            encoders = {}
        elif width > min(MOST_COLUMNS, int(seen.weight.count_nonzero()) - 1):
            raise InputError(
                f"The features make {width:,} columns, too many for a linear fit to {len(seen):,} "
                "rows. Merge or leave out some categories, or use a network (--hidden 16)."
            )
        design = Design.fit(frame, encoders, seen.weight)
        with seeded(self.seed):
            fit = family.fit_linear(seen, design.matrices(frame, self.device))
        notes = design.notes() + self._unused(fit.family, sample)
        moved = {output.driver for output in fit.family.outputs}
        design = Design(
            *({k: v for k, v in x.items() if k in moved} for x in vars(design).values())
        )
        steps = pd.DataFrame()
        if self.select:
            fit, design, steps = stepwise(fit, design, sample, self.select, min_count)
        body = LinearBody(fit, design)
        return Found(body, body, fit.converged, notes, steps)

    def _unused(self, family: Family, sample: Sample) -> list[str]:
        """Refuse what the family has no use for; but one expert, if chosen, needs no features."""
        name = getattr(family, "base", family).name
        moved = {output.driver for output in family.outputs}
        for driver in DRIVERS[1:]:
            if self.names[driver] and driver not in moved:
                raise InputError(f"The {name} family has no {driver} for features to move.")
        if sample.seen.exposure is not None:
            start = {o.name: sample.seen.weight.new_zeros(o.size) for o in family.outputs}
            if not family.distribution(start, sample.seen.exposure).batch_shape:
                raise InputError(f"The {name} family takes no exposure. Is it a weight?")
        if self.names["features"] and "features" not in moved:
            return [f"The {name} fit has one component, so the features have no weights to move."]
        return []

    def inputs(self, sample: Sample, found: Found) -> tuple[Encoder, list[str]]:
        """The encoding of a network's inputs, and the drivers of the outputs that it moves."""
        names = self.names
        if self.select:
            names = {driver: each.names for driver, each in found.rival.design.encoders.items()}
        moved = {output.driver for output in found.body.fit.family.outputs}
        drivers = [driver for driver, each in names.items() if each and driver in moved]
        every = [name for driver in drivers for name in names[driver]]
        encoder = Encoder.fit(sample.rows.frame, every, (self.network or Network()).min_count)
        return encoder, drivers if encoder.names else []

    def fit(self, sample: Sample, family: Family) -> Found:
        """The network, if one is asked for and earns its place; else the linear body."""
        if self.network and not any(self.names.values()):
            raise InputError("A network needs features: name at least one.")
        found = self.linear(sample, family)
        if not self.network:
            return found
        encoder, drivers = self.inputs(sample, found)
        if not drivers:
            return replace(found, notes=[*found.notes, "No feature is left to train a network on."])
        body, gain, history = try_network(
            found.rival, encoder, drivers, sample, self.network, self.seed
        )
        notes, converged = [*found.notes, *encoder.notes], found.converged
        if body is found.rival:
            notes.append(
                f"The network did not beat the {body.name} fit on held-out rows (a gain of "
                f"{gain['gain']:.2g} a row, with a standard error of {gain['gain_error']:.2g}), "
                f"so the {body.name} fit is used. Set network.fallback to false to keep it."
            )
        elif not (converged := bool(history["epoch"].max() < self.network.epochs)):
            notes.append("The network had not converged by its last epoch: raise network.epochs.")
        figures = {f"network_{name}": value for name, value in gain.items()}
        return Found(body, found.rival, converged, notes, found.selection, history, figures)
