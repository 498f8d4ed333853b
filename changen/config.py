"""Settings from a YAML file and from flags, checked against a dataclass."""

from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, get_args, get_type_hints

from changen.errors import ChangenError, require, suggest
from changen.textfile import parse_count, parse_number, plain_name, read_yaml, split_list

Choice = Annotated[str, "one of a few words, in any case"]

PRECISIONS = ("auto", "fp32", "bf16", "fp16")
ATTENTIONS = ("torch", "xformers")

TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
NOTHING = ("", "~", "null", "none")


def gather(settings: type, config: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for `settings`. Flags that were given override the file."""
    types, chosen = get_type_hints(settings, include_extras=True), {}
    for key, value in _read(config, types).items():
        name = plain_name(key)
        require(name in types, f"{config}: unknown key '{key}'. {suggest(name, types)}")
        chosen[name] = _convert(value, types[name], f"{config}: {key}")
    for name, value in flags.items():
        if value is not None:
            chosen[name] = _convert(str(value), types[name], _flag(name))
    for field in fields(settings):
        if field.default is MISSING and field.name not in chosen:
            raise ChangenError(f"{_flag(field.name)} is needed, as a flag or in the --config file.")
    return chosen


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _read(config: Path | None, keys: Iterable[str]) -> dict[str, Any]:
    content = read_yaml(config, keys) or {} if config else {}
    require(isinstance(content, dict), f"{config} must hold lines of 'key: value'.")
    return content


def _convert(value: Any, kind: Any, place: str) -> Any:
    numeric = {int, float} & {kind, *get_args(kind)}
    if isinstance(value, list) and not numeric and all(isinstance(item, str) for item in value):
        value = ",".join(value)
    require(isinstance(value, str), f"{place} takes a single value.")
    text = value.strip()
    if NoneType in get_args(kind):
        if text.lower() in NOTHING:
            return None
        kind = get_args(kind)[0]
    try:
        require(text != "", "the value is missing.")
        return _parse(text, kind)
    except ChangenError as error:
        raise ChangenError(f"{place}: {error}") from error


def _parse(text: str, kind: Any) -> Any:
    if kind is int:
        return parse_count(text)
    if kind is float:
        return parse_number(text)
    if kind is bool:
        require(text.lower() in TRUTH, f"'{text}' is neither true nor false.")
        return TRUTH[text.lower()]
    if kind is Path:
        return Path(text).expanduser()
    if kind == tuple[str, ...]:
        return tuple(split_list(text.lower()))
    return text.lower() if kind == Choice else text
