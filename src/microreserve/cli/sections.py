"""Config sections that stand for the library's dataclasses, and are checked against those."""

from __future__ import annotations

from inspect import signature
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

from pydantic import TypeAdapter, ValidationError

from microreserve.cli.config import Flag, Maker, complaint, leniently, marked
from microreserve.cli.settings import Settings
from microreserve.data.limits import Limits
from microreserve.errors import InputError, unknown

if TYPE_CHECKING:
    from microreserve.families import Family
    from microreserve.nn import Network

Made = TypeVar("Made")


def family_section(default: str, *, options: bool = False, key: str = "family") -> Any:
    """The field for `family.name` and that family's settings; `make_family` builds it.

    With `options` it has --family and --components. `key` is the field's name, for messages.
    """
    flags = [
        Flag("--family", "NAME", "The distribution, such as gamma, gb2 or tg-lrmoe.", "name"),
        Flag("--components", "N", "The number of components of a mixture.", "components"),
    ]
    maker = Maker(lambda settings: make_family(settings, key))
    return marked({"name": default}, maker, *flags * options)


def network_section() -> Any:
    """The field for the settings of `nn.Network`; `make_network` builds it."""
    return marked({}, Maker(make_network))


def make_family(settings: Settings, key: str = "family") -> Family:
    from microreserve.families import FAMILIES
    from microreserve.families.base import families_with

    name = str(settings["name"])
    if name not in FAMILIES:
        raise unknown("family", name, sorted(FAMILIES))
    given = {k: v for k, v in settings.items() if k != "name"}
    for each in given.keys() - signature(FAMILIES[name]).parameters.keys():
        if others := families_with(each):
            raise InputError(f'The {name} family has no setting "{key}.{each}". {others}')
    return make(FAMILIES[name], given, key)


def make_network(settings: Settings, key: str = "network") -> Network:
    from microreserve.nn import Network

    return make(Network, settings, key)


def make_limits(settings: Settings) -> Limits:
    if not isinstance(settings, dict):
        raise InputError("limits is a section: set its keys, as in limits.rows=20000000.")
    return make(Limits, settings, "limits")


def make(kind: type[Made], settings: Settings, section: str) -> Made:
    """A dataclass from a section of a config, each value checked against its field's type."""
    types = get_type_hints(kind)
    names = list(signature(kind).parameters)
    values = {}
    for name, value in settings.items():
        key = f"{section}.{name}"
        if name not in names:
            if not names:
                raise InputError(f'Unknown config key "{key}": {kind.__name__} has no settings.')
            raise unknown("config key", key, [f"{section}.{each}" for each in names])
        try:
            values[name] = leniently(value, TypeAdapter(types[name]).validate_python)
        except ValidationError as error:
            raise complaint(error, key) from error
    return kind(**values)


def check_device(name: str) -> None:
    """Refuse a device that is not there, or that cannot hold a likelihood in float64."""
    if name == "cpu":
        return
    import torch

    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        found = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
        raise InputError(
            f'--device "{name}" is not here, or has no float64. Choose from: {", ".join(found)}.'
        ) from error
