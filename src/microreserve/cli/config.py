"""A command's config: one field is a key, its check and, if it has one, its option."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)

from microreserve.cli.settings import Settings, merged, nested
from microreserve.errors import InputError, unknown

FORMAT = 1
Marker = TypeVar("Marker")


@dataclass(frozen=True)
class Flag:
    """An option, or with no `name` a positional argument. `key` points into a section."""

    name: str
    metavar: str
    help: str
    key: str = ""


@dataclass(frozen=True)
class Maker:
    """Builds the object that a section stands for, and so checks it."""

    make: Callable[[Any], object]


def marked(default: Any, *markers: Flag | Maker, **checks: Any) -> Any:
    field = Field(default, **checks)
    field.metadata.extend(markers)
    return field


def option(default: Any, name: str, metavar: str, help: str, **checks: Any) -> Any:
    """A key with an option. A default of `...` requires it; `checks` are pydantic's, as `gt=0`.

    A tuple makes the option repeatable, and a bool makes it a switch.
    """
    return marked(default, Flag(name, metavar, help), **checks)


def argument(metavar: str, help: str, default: Any = ...) -> Any:
    """A key that can be given as a positional argument."""
    return marked(default, Flag("", metavar, help))


def _existing(path: Path) -> Path:
    path = path.expanduser()
    try:
        if not path.is_file():
            raise ValueError("that is not a file" if path.exists() else _no_such_file(path))
    except OSError as error:
        raise ValueError(error.strerror) from error
    return path


def _no_such_file(path: Path) -> str:
    from difflib import get_close_matches

    beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    nearest = get_close_matches(path.name, beside, n=1, cutoff=0.75)
    return "there is no such file" + "".join(f'. Did you mean "{each}"?' for each in nearest)


def _day(value: Any) -> date:
    if isinstance(value, date):
        return value
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)):
        raise ValueError("write a date as year-month-day, such as 2024-12-31")
    return date.fromisoformat(value)


InputFile = Annotated[Path, AfterValidator(_existing)]
Day = Annotated[date, BeforeValidator(_day)]


def leniently(value: Any, validate: Callable[[Any], Any]) -> Any:
    """Validate a value, taking `16,8` or `line` for a list where a list is wanted."""
    try:
        return validate(value)
    except ValidationError as error:
        wants_list = any(each["type"] in ("tuple_type", "list_type") for each in error.errors())
        if not wants_list or isinstance(value, dict):
            raise
    try:
        return validate([] if value in (None, "") else [value])
    except ValidationError:
        return validate([part.strip() for part in str(value).split(",")])


def complaint(error: ValidationError, name: str) -> InputError:
    """Pydantic's error as one sentence about the setting of this name."""
    first = error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return cause
    if first["type"] == "missing":
        return InputError(f"Missing {name}.")
    # A union gives one error for each of its members.
    alike = [each["msg"] for each in error.errors() if each["loc"][:-1] == first["loc"][:-1]]
    union = len(first["loc"]) > 1 or not error.title.endswith("Config")
    problem = ", or ".join(
        re.sub(r"^(Value error, |Input )|, unable to parse.*", "", each)
        for each in (alike if union else alike[:1])
    )
    given = "" if isinstance(first["input"], dict) else f' "{first["input"]}"'
    return InputError(
        f"{name}{given}: {problem}".lstrip(": ") + ("" if problem[-1] == "?" else ".")
    )


class BaseConfig(BaseModel):
    """What every command takes. A subclass's docstring is its command's help."""

    model_config = ConfigDict(
        frozen=True, defer_build=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )
    # The files that are looked for in --out before the fit, so as not to refuse after it.
    outputs: ClassVar[tuple[str, ...]] = ("report.html", "model.ckpt")
    # Keys whose options are still taken, but do not apply and so are left out of --help.
    unlisted: ClassVar[tuple[str, ...]] = ()

    out: Annotated[Path, AfterValidator(Path.expanduser)] = option(
        None, "--out", "DIR", "The folder for the results.  [default: results/COMMAND]"
    )
    seed: int = option(0, "--seed", "N", "The same seed gives the same results.", ge=0, lt=2**32)
    device: str = option("cpu", "--device", "NAME", "Where to fit: cpu, cuda, cuda:1 ...")
    limits: Settings = Field({})
    _read_as: list[str] = PrivateAttr([])  # a line on each file that the run has read

    @classmethod
    def markers(cls, kind: type[Marker]) -> list[tuple[str, Marker]]:
        """Each key's markers of this kind."""
        return [
            (key, marker)
            for key, field in cls.model_fields.items()
            for marker in field.metadata
            if isinstance(marker, kind)
        ]

    @classmethod
    def holds(cls, key: str, kind: type) -> bool:
        """Whether this type occurs in the key's annotation."""

        def within(annotation: Any) -> bool:
            here = kind in (annotation, getattr(annotation, "__origin__", None))
            return here or any(map(within, get_args(annotation)))

        return key in cls.model_fields and within(cls.model_fields[key].annotation)

    @classmethod
    def normalised(cls, settings: Mapping[str, Any], folder: Path | None = None) -> Settings:
        """With dotted keys nested, `family: gamma` spelled out, and paths taken from `folder`."""
        settings = nested(settings)
        for key, value in settings.items():
            if isinstance(value, str) and folder and cls.holds(key, Path):
                settings[key] = str(folder.absolute() / Path(value).expanduser())
        for key, field in cls.model_fields.items():
            named = isinstance(field.default, dict) and "name" in field.default
            if named and isinstance(settings.get(key), str):
                settings[key] = {"name": settings[key]}
        return settings

    @classmethod
    def checked(cls, settings: Settings) -> Self:
        """The config with these settings, or an InputError about the first that is wrong."""
        for key in settings:
            if key not in cls.model_fields:
                raise unknown("config key", key, cls.model_fields)
        try:
            return cls.model_validate(settings)
        except ValidationError as error:
            key = "".join(map(str, error.errors()[0]["loc"][:1]))
            flags = {key: f.name or f.metavar for key, f in cls.markers(Flag) if not f.key}
            raise complaint(error, flags.get(key, key)) from error

    @model_validator(mode="before")
    @classmethod
    def _fill_sections(cls, settings: Settings) -> Settings:
        defaults = {key: field.default for key, field in cls.model_fields.items()}
        return merged({k: v for k, v in defaults.items() if isinstance(v, dict)}, settings)

    @field_validator("*", mode="wrap")
    @classmethod
    def _take_lists(cls, value: Any, validate: Any) -> Any:
        return leniently(value, validate)

    def check(self) -> None:
        """The checks that need heavy imports. A subclass may add its own."""
        for key, maker in self.markers(Maker):
            maker.make(getattr(self, key))

    def inputs(self) -> list[Path]:
        """The files that the run reads."""
        return [value for key, value in self if isinstance(value, Path) and key != "out"]

    def settings(self) -> Settings:
        """Plain values that give this config again from any folder, but for `out`."""
        paths = {key: str(value.resolve()) for key, value in self if isinstance(value, Path)}
        settings = self.model_dump(mode="json") | paths
        return {key: value for key, value in settings.items() if key != "out"}
