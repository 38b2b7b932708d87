"""Settings as plain nested values: from YAML files and `--set`, and back to YAML."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from microreserve.data.limits import check, in_force
from microreserve.errors import InputError

Settings = dict[str, Any]

_FLOAT = re.compile(r"[-+]?(((0|[1-9]\d*)\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.inf)$")


class _Loader(yaml.SafeLoader):
    """Reads as text what YAML would guess at: NO, on, 007, 12:30, 2024-02-30."""

    yaml_implicit_resolvers: Any = {
        None: [
            ("tag:yaml.org,2002:null", re.compile(r"(~|null|)$")),
            ("tag:yaml.org,2002:bool", re.compile(r"([tT]rue|[fF]alse)$")),
            ("tag:yaml.org,2002:int", re.compile(r"[-+]?(0|[1-9](_?\d){0,30})$")),
            ("tag:yaml.org,2002:float", _FLOAT),
        ]
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                raise _refusal("each key must be a name, given once", key)
            seen.add(key.value)
        return {key.value: self.construct_object(value, deep=True) for key, value in node.value}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _FLOAT, None)


def read_settings(path: Path) -> Settings:
    """The keys and values of a YAML file."""
    try:
        with path.open("rb") as file:
            content = file.read(in_force().config_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    check("config_bytes", len(content), str(path))
    settings = _parse(content, str(path)) or {}
    if not isinstance(settings, dict):
        raise InputError(f'{path} is not a config, which has lines such as "seed: 1".')
    return settings


def read_assignment(text: str) -> Settings:
    """One `--set key=value`. The value is YAML if it opens with a bracket or a quote."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f'--set takes key=value, such as --set seed=1, not "{text}".')
    if re.fullmatch(r"""[\[{"'].*|[-+]?[\w.][\w.+-]*|~|""", value, re.DOTALL):
        return nested({key: _parse(value, f"--set {key}")})
    return nested({key: value})


def to_yaml(settings: Settings) -> str:
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def nested(dotted: Mapping[str, Any]) -> Settings:
    """{"a.b": 1} as {"a": {"b": 1}}."""
    settings: Settings = {}
    for key, value in dotted.items():
        first, *rest = key.split(".")
        check("config_depth", len(rest) + 1, f"The key {key[:40]}...")
        for part in reversed(rest):
            value = {part: value}
        settings = merged(settings, {first: value})
    return settings


def merged(*layers: Mapping[str, Any]) -> Settings:
    """Each layer over those before it. Sections are merged, and lists are replaced."""
    settings: Settings = {}
    for layer in layers:
        for key, value in layer.items():
            both = isinstance(value, dict) and isinstance(settings.get(key), dict)
            settings[key] = merged(settings[key], value) if both else value
    return settings


def _parse(content: str | bytes, source: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(content, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            check("config_depth", depth, source)
            if isinstance(event, yaml.AliasEvent) or getattr(event, "tag", None):
                raise _refusal("aliases (*) and tags (!) are not read; write the value out", event)
        return yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Put the value in quotes." if "cannot start" in str(error.problem) else ""
        raise InputError(f"{source}{line}: {error.problem}.{hint}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source} is not YAML text in UTF-8.") from error


def _refusal(problem: str, place: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=place.start_mark)
