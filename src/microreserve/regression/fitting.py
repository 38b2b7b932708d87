"""The course of a regression's fit: the linear body, the choice of features, then any network."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from microreserve.data.files.columns import find_column
from microreserve.errors import InputError, setting, unknown
from microreserve.families import Family
from microreserve.families.point_masses import PointMasses, with_point_masses
from microreserve.nn.design import DRIVERS, Names, too_wide
from microreserve.nn.inference import CRITERIA
from microreserve.nn.law import ConditionalLaw
from microreserve.nn.settings import Network
from microreserve.regression.observed import Observed, Rows, Sample
from microreserve.regression.stepwise import ORDERS, Stepwise

SETTINGS = ("features", "dispersion_features", "shape_features")


@dataclass(frozen=True)
class Found:
    """The law to use, the steps that chose its features, and figures for the summary."""

    law: ConditionalLaw
    selection: pd.DataFrame
    figures: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """A regression's settings, in one form."""

    family: Family
    names: dict[str, list[str]]
    masses: list[float]
    network: Network | None
    select: str | None
    select_order: str
    seed: int
    device: str

    def read(self, table: Any, observed: Observed) -> tuple[Sample, Family]:
        """The usable rows, and the family with the point masses that they need."""
        if self.select not in (None, *CRITERIA):
            raise unknown("criterion", self.select, CRITERIA)
        if self.select_order not in ORDERS:
            raise unknown("select_order", self.select_order, ORDERS)
        if self.select_order != "joint" and not self.select:
            raise InputError(
                f"{setting('select_order')} needs a criterion, such as {setting('select', 'aic')}."
            )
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
        """The constant or linear law, with its features chosen if that is asked for."""
        frame, seen = sample.rows.frame, sample.seen
        names = self.names if self.select_order == "joint" else self.names["features"]
        min_count = self.network.min_count if self.network else 1
        narrow = not (self.network and not self.select and too_wide(frame, self.names, min_count))
        law = ConditionalLaw.fit(
            family, frame, seen, names, linear=narrow, min_count=min_count, seed=self.seed
        )
        law.notes += self._unused(law.family, sample)
        if not self.select:
            return Found(law, pd.DataFrame())
        search = Stepwise(law, sample, self.select, min_count)
        if self.select_order == "joint":
            search.jointly()
        else:
            search.mean_first(self.names)
        chosen = ConditionalLaw.of(search.fit, search.design)
        chosen.notes = law.notes
        return Found(chosen, search.table())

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

    def chosen(self, linear: ConditionalLaw) -> Names:
        """The features that selection has left."""
        return {driver: each.names for driver, each in linear.design.encoders.items()}

    def fit(self, sample: Sample, family: Family) -> Found:
        """The network, if one is asked for and earns its place; else the linear law."""
        if self.network and not any(self.names.values()):
            raise InputError("A network needs features: name at least one.")
        found = self.linear(sample, family)
        if not self.network:
            return found
        names = self.chosen(found.law) if self.select else self.names
        frame, seen = sample.rows.frame, sample.seen
        law = found.law.challenged(frame, seen, names, self.network, seed=self.seed)
        if law.gain is None:
            return found
        figures = {"network_gain": law.gain, "network_gain_error": law.gain_error}
        return Found(law, found.selection, figures | {"validation_loss": law.validation_loss})
