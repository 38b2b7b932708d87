"""Fitting the laws of the unreported claims: the delay, the severity and any frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from microreserve.errors import InputError, unknown
from microreserve.families import Family, get_family
from microreserve.nn import ConditionalLaw, Network
from microreserve.reserving import priors
from microreserve.reserving.calendar import Calendar
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import accidents, amounts, delay, frequency
from microreserve.reserving.unreported.groups import Groups
from microreserve.reserving.unreported.pattern import delay_bands
from microreserve.reserving.unreported.selection import scorer
from microreserve.reserving.unreported.severity import Amounts, BalancedSeverity

if TYPE_CHECKING:
    from microreserve.nn import LawData, LawModule
    from microreserve.reserving.model import ReserveModel


def network_notes(part: str, law: ConditionalLaw, network: Network | None) -> list[str]:
    """A sentence if a network was asked for and lost."""
    if network is None or law.body_name == "network":
        return []
    return [f"The {part} network gained nothing, so the {law.body_name} fit is used."]


@dataclass
class Fitting:
    """The laws of a `snapshot`, with a `model`'s settings. Each is fitted when first asked for.

    `notes` gathers sentences on what is doubtful.
    """

    model: "ReserveModel"
    snapshot: Snapshot
    notes: list[str]

    def _family(self, family: Family | str) -> Family:
        return get_family(family).with_fitter(self.model.fitter)

    @cached_property
    def delay(self) -> ConditionalLaw:
        """The law of the delay: one for all claims, or a network if it wins on held-out ones."""
        model, names = self.model, self.model.encoder_.names
        network, family = model.network, self._family(model.family)
        score = scorer(network.selection, self.snapshot, model.period) if network else None
        law = delay.fit(self.snapshot, family, names, network, int(model.seed), model.device, score)
        if network and names and law.body_name != "network":
            self.notes.append(
                "The network did not beat the global fit on held-out claims, so the global fit "
                "is used: the features do not move the delay."
            )
        return law

    @property
    def _cost_features(self) -> list[str]:
        return [] if self.model.pooled_cost else self.model.encoder_.names

    @cached_property
    def _amounts(self) -> Amounts | None:
        """The amounts that can be fitted, if they are wanted and there are enough."""
        snapshot, model, fewest = self.snapshot, self.model, priors.FEWEST_AMOUNTS
        if model.severity is None or "amount" not in snapshot.frame:
            return None
        if (paid := int((snapshot.frame["amount"] > 0).sum())) < fewest:
            self.notes.append(
                f"No cost is given: {paid} amounts are above 0, and it takes {fewest}."
            )
            return None
        rows, notes = amounts.usable(snapshot)
        given = Amounts.of(
            snapshot, rows, amounts.limit_of(snapshot, model.limit), model.pooled_cost
        )
        self.notes += notes + amounts.large_claim_note(snapshot, rows, given.paid)
        return given

    @cached_property
    def severity(self) -> BalancedSeverity | None:
        """The law of a claim's cost, in balance with the amounts."""
        model, network = self.model, self.model.severity_network
        if self._amounts is None or model.severity is None:
            return None
        fitting = self._cost_features, network, int(model.seed), model.device
        law = self._amounts.fit_law(self._family(model.severity), *fitting)
        self.notes += network_notes("severity", law, network)
        return self.balanced(law)

    def balanced(self, law: ConditionalLaw) -> BalancedSeverity:
        """Any law of the amounts, with its balance."""
        assert self._amounts is not None
        severity = BalancedSeverity.fit(
            law, self._amounts, self._cost_features, int(self.model.seed)
        )
        self.notes += severity.review(self.snapshot)
        return severity

    def frequency(self, delay_law: ConditionalLaw) -> tuple[ConditionalLaw | None, pd.DataFrame]:
        """With policies, the law of their claims under this law of delay, and its linear table."""
        snapshot, model, network = self.snapshot, self.model, self.model.frequency_network
        if snapshot.policies is None or model.intensity != "fitted":
            return None, pd.DataFrame()
        with torch.no_grad():
            groups = Groups.of(
                delay_law, delay.FittedPeriod(snapshot.first, snapshot.span), snapshot
            )
            steady = Calendar.steady(snapshot.span)
            pattern = accidents.law_pattern(snapshot, groups, delay_bands(snapshot), steady)
        reported, names = accidents.in_file(snapshot, pattern), model.encoder_.names
        law, table = frequency.fit(
            snapshot, groups.of_claim, reported, names, network, int(model.seed)
        )
        if not law.estimate.converged:
            self.notes.append("The fit of the claims for each policy did not converge.")
        self.notes += network_notes("frequency", law, network)
        return law, table

    def prepare(self, part: str, export: Callable) -> tuple["LawModule", "LawData"]:
        """The network of one part and its data, to be trained elsewhere."""
        model, seed = self.model, int(self.model.seed)
        given: dict[str, Any] = {"seed": seed, "export": export}
        if part == "delay":
            family = self._family(model.family)
            table = delay.table(self.snapshot, family, model.encoder_.names, "cpu")
            given["start"] = partial(delay.fit_global, self.snapshot, family, seed, "cpu")
            return ConditionalLaw.prepare(family, *table, network=model.network, **given)
        if part != "severity":
            raise unknown("part", part, ["delay", "severity"])
        if model.severity is None or self._amounts is None:
            raise InputError("The severity needs a family, and claims with amounts.")
        table = self._amounts.table(self._family(model.severity), self._cost_features, True, seed)
        return ConditionalLaw.prepare(*table, network=model.severity_network, **given)
