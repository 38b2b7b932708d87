"""A regression's network, made ready for the user's own Trainer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from microreserve.data.table import announce
from microreserve.families import Family, Fit
from microreserve.nn.law import ConditionalLaw, Saved
from microreserve.regression.fitting import Found, Plan
from microreserve.regression.observed import Observed, Sample

if TYPE_CHECKING:
    from microreserve.nn.module import LawData, LawModule


@dataclass
class Preparation:
    """What the module needs of its `model`, a `Regression`, in a form that pickles."""

    model: Any
    plan: Plan
    observed: Observed
    sample: Sample
    family: Family

    def module_and_data(self) -> tuple["LawModule", "LawData"]:
        """Only the first process makes a fit; but all must select, which settles the inputs."""
        announce(self.sample.notes)
        plan = self.plan
        return ConditionalLaw.prepare(
            self.family,
            self.sample.rows.frame,
            self.sample.seen,
            plan.chosen(self.linear.law) if plan.select else plan.names,
            network=plan.network,
            start=self.global_fit,
            seed=plan.seed,
            export=self.export,
        )

    @cached_property
    def linear(self) -> Found:
        """The linear fit, which settles such things as the number of experts."""
        found = self.plan.linear(self.sample, self.family)
        announce(found.law.notes)
        return found

    def global_fit(self) -> Fit:
        """Where the network starts."""
        return self.linear.law.warm_start(self.sample.seen)

    def export(self, law: ConditionalLaw) -> Saved:
        """The whole regression, with this law."""
        law.notes = self.linear.law.notes
        self.model._adopt(replace(self.linear, law=law), self.observed, self.sample)
        return self.model.kind, self.model._state()
