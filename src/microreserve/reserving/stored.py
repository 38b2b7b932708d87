"""A reserve model's settings as plain values, for a checkpoint, and back."""

from collections.abc import Mapping
from typing import Any

import torch

from microreserve.data.files.dates import parse_date
from microreserve.data.table import listed
from microreserve.errors import unknown
from microreserve.families import Family, get_family
from microreserve.nn import Network

_FAMILIES = "family", "severity", "settlement", "outstanding"
# The setting that holds each part's network.
_NETWORKS = {
    "delay": "network",
    "severity": "severity_network",
    "frequency": "frequency_network",
    "outstanding": "reported_network",
    "settlement": "reported_network",
}


def plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's arguments, with the states of their families and networks."""
    found = {k: x.state() if isinstance(x, Family | Network) else x for k, x in settings.items()}
    if settings["cover_ends"] is not None:
        found["cover_ends"] = f"{parse_date(settings['cover_ends'], 'cover_ends', None):%Y-%m-%d}"
    return found | {"features": listed(settings["features"]), "device": "cpu"}


def restored(stored: Mapping[str, Any], bodies: Mapping[str, torch.nn.Module]) -> dict[str, Any]:
    """The inverse of `plain`. `bodies` are fresh ones like the user's own, by part."""
    for part in bodies.keys() - _NETWORKS.keys():
        raise unknown("part", part, _NETWORKS)
    families = {k: get_family(**stored[k]) for k in _FAMILIES if isinstance(stored.get(k), dict)}
    networks = {
        name: Network.from_state(stored[name], bodies.get(part))
        for part, name in _NETWORKS.items()
        if stored.get(name)
    }
    return {**stored, **families, **networks}
