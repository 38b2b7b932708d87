"""A sweep's config: what to vary, and the runs that this stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from random import Random
from typing import Any, Literal

from pydantic import Field

from microreserve.cli.commands import command
from microreserve.cli.config import BaseConfig, option
from microreserve.cli.options import Distributing
from microreserve.cli.settings import Settings, merged, read_settings
from microreserve.errors import InputError


class Config(Distributing):
    """Run a grid or a random search of configs, and rank them.

    Start the same sweep again to resume it: a run is redone only if it failed, or if its config
    or its data have changed.
    """

    outputs = ("report.html", "results.csv")

    base: Settings  # a config of any other command; or its file, or a list of either
    simulate: Settings | None = None  # a config of `simulate`, whose claims the runs read
    pass_on: tuple[Literal["policies", "transactions"], ...] = ("policies",)  # with those claims
    variants: dict[str, Settings | None] = Field({})  # name: changes to the base, written as it is
    grid: Settings = Field({})  # dotted key: its values
    random: Settings = Field({})  # dotted key: its values, or {low, high, log}
    samples: int = Field(10, ge=1)
    most_runs: int = Field(10_000, ge=1)
    rank_by: str | None = option(None, "--rank-by", "KEY", "The figure of summary.json to rank by.")
    best: Literal["lowest", "highest"] | None = None

    @classmethod
    def normalised(cls, settings: Mapping[str, Any], folder: Path | None = None) -> Settings:
        settings = super().normalised(settings, folder)
        spaces = [name for name in ("grid", "random") if isinstance(settings.get(name), dict)]
        settings |= {name: _dotted(settings[name]) for name in spaces}
        base, variants = settings.get("base"), settings.get("variants")
        layers = _layers(base, folder, "base") if base is not None else []
        name = merged(*(layer for layer, _ in layers)).get("command")
        schema = BaseConfig if name in (None, "sweep") else command(name).Config

        def combined(layers: list[tuple[Settings, Path | None]]) -> Settings:
            return merged(*(schema.normalised(*layer) for layer in layers))

        if layers:
            settings["base"] = combined(layers)
        if isinstance(variants, dict):
            settings["variants"] = {
                key: None if given is None else combined(_layers(given, folder, f"variants.{key}"))
                for key, given in variants.items()
            }
        for space in (settings[name] for name in spaces):
            for key, values in space.items():
                if schema.holds(key, Path) and isinstance(values, list):
                    space[key] = [schema.normalised({key: v}, folder)[key] for v in values]
        return settings

    def points(self) -> list[Settings]:
        """What each run varies: each variant, with each sample, at each point of the grid."""
        for key, values in self.grid.items():
            if not isinstance(values, list) or not values or key in self.random:
                raise InputError(f"grid.{key} must be a list, such as [1, 2], and not in random.")
        samples = self.samples if self.random else 1
        named = [{"variant": key} for key, given in self.variants.items() if given is not None]
        size = max(len(named), 1) * samples * math.prod(map(len, self.grid.values()))
        if size > self.most_runs:
            raise InputError(
                f"This sweep has {size:,} runs, and the limit is {self.most_runs:,}. "
                "Vary less, or raise most_runs."
            )
        rng = Random(self.seed)
        drawn = [
            {key: _draw(rng, key, space) for key, space in self.random.items()}
            for _ in range(samples)
        ]
        grid = [dict(zip(self.grid, each, strict=True)) for each in product(*self.grid.values())]
        return [
            name | sample | point for name, sample, point in product(named or [{}], drawn, grid)
        ]


def _layers(given: Any, folder: Path | None, key: str) -> list[tuple[Settings, Path | None]]:
    """Settings, a file of them, or a list of either; each with the folder that its paths are in."""
    layers: list[tuple[Settings, Path | None]] = []
    for each in given if isinstance(given, list) else [given]:
        if isinstance(each, str):
            path = (folder or Path()) / Path(each).expanduser()
            layers.append((read_settings(path), path.parent))
        elif isinstance(each, dict):
            layers.append((each, folder))
        else:
            raise InputError(f"{key} must be settings, the name of a config, or a list of those.")
    return layers


def _dotted(space: Settings) -> Settings:
    """Sections as dotted keys, down to lists and ranges."""
    flat: Settings = {}
    for key, value in space.items():
        if isinstance(value, dict) and value and not value.keys() & {"low", "high"}:
            flat |= {f"{key}.{rest}": each for rest, each in _dotted(value).items()}
        else:
            flat[key] = value
    return flat


def _draw(rng: Random, key: str, space: Any) -> Any:
    # Only `random` is promised to give the same numbers in every release of Python.
    share = rng.random()
    match space:
        case [_, *_]:
            return space[int(share * len(space))]
        case {"low": int() | float() as low, "high": int() | float() as high, **rest} if (
            rest in ({}, {"log": False}, {"log": True})
            and (0 if rest.get("log") else -math.inf) < low <= high < math.inf
        ):
            whole = isinstance(low, int) and isinstance(high, int)
            top = high + whole
            value = low * (top / low) ** share if rest.get("log") else low + (top - low) * share
            return math.floor(value) if whole else float(f"{value:.6g}")
    raise InputError(
        f"random.{key} must be a list, or a range such as {{low: 0.001, high: 0.1, log: true}}."
    )
