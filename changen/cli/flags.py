"""A command's flags, made from the declarations of its settings."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from changen.cli.help import HELP_ALL, OTHER, described, show_all
from changen.common.settings import Declaration, Settings, flag

METAVARS = {int: "N", float: "NUMBER", Path: "FILE"}
CONFIG = Declaration(None, "YAML whose keys are these flags' names. Flags override it.", OTHER)
AS_JSON = Declaration(False, "Print the result as one JSON object.")
AS_FLAG = "_as_flag"  # ends the name of the option that may stand in for an argument


def signature(kind: type[Settings], with_json: bool) -> inspect.Signature:
    """For typer, which hands on the text as it was typed. The settings read and check it."""
    infos: dict[str, tuple[Any, Any]] = {}
    for name, declared in kind.declarations().items():
        value_type = kind.kind(name)[0]
        text = described(kind, name)
        if declared.positional:
            argument = typer.Argument(metavar=declared.metavar, help=text, show_default=False)
            infos[name] = str | None, argument
            if declared.aliases:
                same = f"The same as {declared.metavar}."
                infos[name + AS_FLAG] = _option(declared.aliases, declared, value_type, same)
        else:
            infos[name] = _option([flag(name), *declared.aliases], declared, value_type, text)
    if with_json:
        infos["as_json"] = _option(["--json"], AS_JSON, bool, AS_JSON.help)
    infos["config"] = _option(["--config"], CONFIG, Path, CONFIG.help)
    everything: dict[str, Any] = {
        "help": "Show every flag and exit.",
        "is_eager": True,
        "expose_value": False,
    }
    infos[HELP_ALL] = bool | None, typer.Option("--help-all", callback=show_all, **everything)
    return inspect.Signature(
        [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[info]
            )
            for name, info in infos.items()
        ]
    )


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The flags that were typed, by the names of their settings."""
    typed = {name: value for name, value in values.items() if value not in (None, [], ())}
    return {name.removesuffix(AS_FLAG): value for name, value in typed.items()}


def _option(
    names: Sequence[str], declared: Declaration, value_type: Any, text: str
) -> tuple[Any, Any]:
    details: dict[str, Any] = {"help": text, "rich_help_panel": declared.group}
    if value_type is bool:
        if declared.default_from == "recipe":  # a recipe may have switched it on
            names = [f"{name}/--no-{name.removeprefix('--')}" for name in names]
        return bool | None, typer.Option(*names, show_default=False, **details)
    choices = "|".join(get_args(value_type)) if get_origin(value_type) is Literal else None
    metavar = declared.metavar or choices or METAVARS.get(value_type, "TEXT")
    option = typer.Option(*names, metavar=metavar, show_default=False, **details)
    return (list[str] | None if get_origin(value_type) is list else str | None), option
