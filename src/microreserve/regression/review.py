"""Sentences on what is doubtful about a regression's data or its fit."""

import torch

from microreserve.distributions import Law, Observations
from microreserve.distributions.likelihood import log_mass
from microreserve.errors import setting, worded
from microreserve.families.point_masses import find_pile_ups


@torch.no_grad()
def doubts(law: Law, seen: Observations, said: str) -> list[str]:
    """Those that the family has not already `said`."""
    notes = _pile_ups(law, seen)
    if "infinite" not in said and (law.tail_index <= 1).any():
        notes.append(
            "The fitted mean is infinite for some or all rows. Use quantiles or limited means."
        )
    inside = float(log_mass(law, seen.window).exp() @ seen.weight / seen.weight.sum())
    if inside < 0.5:
        notes.append(
            f"The fit puts {1 - inside:.1%} of its mass outside the windows, where nothing was "
            "seen. The means and quantiles of the whole law are then an extrapolation: prefer "
            "those within the window."
        )
    return notes


def _pile_ups(law: Law, seen: Observations) -> list[str]:
    values = [x for x in find_pile_ups(seen) if not law.log_atom(x).isfinite().any()]
    if not values:
        return []
    exact = seen.value.lower == seen.value.upper
    shares = [
        seen.weight[exact & (seen.value.lower == x)].sum() / seen.weight.sum() for x in values
    ]
    found = ", ".join(f"{x:.12g} ({share:.1%})" for x, share in zip(values, shares, strict=True))
    listed = ",".join(f"{x:.15g}" for x in values)
    masses = worded(f"point_masses=[{listed}]", f"--set family.point_masses={listed}")
    return [
        f"The values pile up at {found}, which no density can fit. For fixed settlements, pass "
        f"{masses}; for a cap, {setting('limit')}."
    ]
