"""The base of all settings. A setting is one typed field, declared with `setting(...)`.

Its flag, its key in a config file, its Python keyword, its checks, its help and whether a run
records it all follow from that declaration.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    field_validator,
)
from pydantic import ValidationInfo as Info

from changen.common.errors import ChangenError, require, require_choice, suggest
from changen.common.files.remote import URL
from changen.common.files.typed_text import (
    parse_count,
    parse_number,
    plain_name,
    read_yaml,
    split_list,
)

Precision = Literal["auto", "fp32", "bf16", "fp16"]
Attention = Literal["torch", "xformers"]
LowerCase = Annotated[str, StringConstraints(to_lower=True)]

NEEDED: Any = ...
FIRST_BANDS = ("first",)  # for --bands: as the file says, and failing that its first three
NOTHING = ("", "~", "null", "none")
# The headings under which `--help` lists flags. Those of a first run come first.
FIRST_RUN, MACHINE = "For a first run", "Hardware"


@dataclass(frozen=True)
class Declaration:
    """All that is said of a setting besides its type."""

    default: Any
    help: str
    group: str = FIRST_RUN
    metavar: str = ""  # what the help calls its value, where the type says too little
    least: float | None = None
    most: float | None = None
    above: float | None = None
    below: float | None = None
    recorded: bool = True  # results depend on it, so a run resumes only with the same value
    default_from: str = ""  # what decides its value if it is left out: the recipe or the model
    common: bool = False  # `--help` lists it, like those of a first run; others need `--help-all`
    has_flag: bool = True  # or else it takes an object, and so is for Python alone
    positional: bool = False
    aliases: tuple[str, ...] = ()  # other flags for it, which are also keys and keywords

    @property
    def range(self) -> str:
        if self.least is not None and self.most is not None:
            return f"from {self.least:,} to {self.most:,}"
        ends = {"at least": self.least, "above": self.above, "below": self.below}
        return " and ".join(f"{word} {end:,}" for word, end in ends.items() if end is not None)

    def field(self) -> Any:
        limits: dict[str, Any] = {"ge": self.least, "le": self.most}
        info: Any = Field(self.default, gt=self.above, lt=self.below, **limits)
        info.metadata.append(self)
        return info


def setting(default: Any, help: str, group: str = FIRST_RUN, **details: Any) -> Any:
    """`details` are the other fields of `Declaration`."""
    return Declaration(default, help, group, **details).field()


def share_setting(default: Any, help: str, group: str, **details: Any) -> Any:
    return setting(default, help, group, least=0, most=1, **details)


def device_setting() -> Any:
    text = "Where to compute: cpu, cuda, cuda:1 or mps. 'auto' takes the best at hand."
    return setting("auto", text, MACHINE, metavar="NAME", recorded=False, common=True)


def precision_setting(more: str = "") -> Any:
    text = f"The number format. 'auto' is bf16 where the hardware has it, else fp32.{more}"
    return setting("auto", text, MACHINE, recorded=False)


def attention_setting() -> Any:
    return setting("torch", "Whose attention kernel to use.", MACHINE, recorded=False)


class Settings(BaseModel):
    """Takes values, or text as people type it. Mistakes raise `ChangenError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )
    # For the help: the values that each recipe or preset has in place of the fields' defaults.
    recipes: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    def __init__(self, places: Mapping[str, str] | None = None, /, **values: Any) -> None:
        """`places` tells where values came from that are not from flags."""
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise ChangenError(self._explain(error.errors()[0], places or {})) from None

    @classmethod
    def gather(cls, config: str | Path | None, given: Mapping[str, Any]) -> Self:
        """What is given overrides the config file. `None` leaves a setting that needs a value."""
        values, places, declared = {}, {}, cls.declarations().items()
        meant = {plain_name(alias): name for name, one in declared for alias in one.aliases}
        for key, value in cls._read(config).items():
            name = meant.get(plain_name(key), plain_name(key))
            hint = suggest(name, cls.model_fields)
            require(name in cls.model_fields, f"{config}: unknown key '{key}'. {hint}")
            values[name], places[name] = value, f"{config}: {key}"
        for key, value in given.items():
            name = meant.get(key, key)
            if value is not None or name not in cls.model_fields or cls.kind(name)[1]:
                values[name] = value
                places.pop(name, None)
        return cls(places, **values)

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        return {
            name: next(one for one in field.metadata if isinstance(one, Declaration))
            for name, field in cls.model_fields.items()
        }

    @classmethod
    def redeclared(cls, name: str, default: Any, **changes: Any) -> Any:
        """For a subclass that gives an inherited setting another default."""
        return replace(cls.declarations()[name], default=default, **changes).field()

    @classmethod
    def kind(cls, name: str) -> tuple[Any, bool]:
        """The type of a setting's values, and whether it may be `None`."""
        kind = cls.model_fields[name].annotation
        if get_origin(kind) in (Union, UnionType):
            return get_args(kind)[0], NoneType in get_args(kind)
        return kind, False

    @classmethod
    def recorded_defaults(cls) -> dict[str, Any]:
        """A record leaves out some defaults, and lacks the settings that came after it."""
        return {
            name: one.default
            for name, one in cls.declarations().items()
            if one.recorded and one.default is not NEEDED
        }

    def given(self) -> set[str]:
        """The settings that the user gave. `None` leaves one to the recipe or the model."""
        declared = self.declarations()
        return {
            name
            for name in self.model_fields_set
            if getattr(self, name) is not None or not declared[name].default_from
        }

    def record(self) -> dict[str, Any]:
        names = {name for name, one in self.declarations().items() if one.recorded}
        return self.model_dump(mode="json", include=names)

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    @classmethod
    def _read(cls, config: str | Path | None) -> dict[str, Any]:
        content = read_yaml(Path(config).expanduser(), cls.model_fields) or {} if config else {}
        require(isinstance(content, dict), f"{config} must hold lines of 'key: value'.")
        return content

    @field_validator("*", mode="before")
    @classmethod
    def _parse(cls, value: Any, info: Info) -> Any:
        name = str(info.field_name)
        kind, optional = cls.kind(name)
        if kind is Any or (get_origin(kind) is list and isinstance(value, list | tuple)):
            return value
        if isinstance(value, list | tuple) and kind not in (int, float, bool):
            require(not any(isinstance(one, list | dict) for one in value), "takes a plain list.")
            value = ",".join(map(str, value))
        require(not isinstance(value, list | tuple | dict), "takes a single value.")
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, int) and get_origin(kind) in (tuple, Literal):
            value = str(value)
        if not isinstance(value, str):
            return value
        if optional and value.strip().lower() in NOTHING:
            return None
        require(bool(value.strip()), "the value is missing.")
        return _from_text(value.strip(), kind, name)

    @classmethod
    def _explain(cls, fault: Any, places: Mapping[str, str]) -> str:
        cause = str(fault.get("ctx", {}).get("error", fault["msg"]))
        if not fault["loc"]:
            return cause
        name, kind = fault["loc"][0], fault["type"]
        place = places.get(name, flag(name))
        if kind == "extra_forbidden":
            return f"There is no setting '{name}'. {suggest(name, cls.model_fields)}"
        if kind == "missing":
            declared = cls.declarations()[name]
            place = declared.metavar if declared.positional else place
            return f"{place} is needed, on the command line or in the --config file."
        if kind.startswith(("greater_than", "less_than")):
            return f"{place} must be {cls.declarations()[name].range}, not {fault['input']}."
        if kind == "value_error":
            return f"{place} {cause}" if cause.startswith("takes ") else f"{place}: {cause}"
        return f"{place}: '{fault['input']}' does not fit. {cause}."


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_typed(value: Any) -> str:
    """A setting's value as people write it."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if isinstance(value, dict):
        return ",".join(f"{key}={as_typed(one)}" for key, one in value.items())
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)


def _from_text(text: str, kind: Any, name: str) -> Any:
    """The spellings that pydantic lacks: 1.2M, decimal commas, percentages and any letter case."""
    if kind is int:
        return parse_count(text)
    if kind is float:
        return parse_number(text)
    if kind is Path:
        require(not URL.fullmatch(text), f"'{text}' is a URL, and this takes a local path.")
        return Path(text).expanduser()
    if get_origin(kind) is tuple:
        return tuple(split_list(text.lower()))
    if get_origin(kind) is list:
        return [text]
    if get_origin(kind) is Literal:
        choices = {str(choice).lower(): choice for choice in get_args(kind)}
        if text.lower() not in choices:
            require_choice(name.replace("_", " "), text, map(str, get_args(kind)))
        return choices[text.lower()]
    return text
