"""A command's flags and help, made from the declarations of its settings."""

import inspect
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperCommand

from changen.common.settings import FIRST_RUN, NEEDED, Declaration, Settings, flag

METAVARS = {int: "N", float: "NUMBER", Path: "FILE"}
OTHER = "Other"
CONFIG = Declaration(None, "YAML whose keys are these flags' names. Flags override it.", OTHER)
AS_JSON = Declaration(False, "Print the result as one JSON object.")
AS_FLAG = "_as_flag"  # ends the name of the option that may stand in for an argument


def signature(kind: type[Settings], with_json: bool) -> inspect.Signature:
    """For typer, which hands on the text as it was typed. The settings read and check it."""
    infos: dict[str, tuple[Any, Any]] = {}
    for name, declared in kind.declarations().items():
        value_type = kind.kind(name)[0]
        text = _help(declared, value_type, kind.default_notes.get(name))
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


def _help(declared: Declaration, value_type: Any, note: str | None) -> str:
    notes = [declared.range] if declared.range and (declared.most or 0) < 10**6 else []
    if declared.default is NEEDED:
        notes.append("required")
    elif declared.default_from and value_type is not bool:
        notes.append(f"default: the {declared.default_from}'s")
    elif declared.default is not None and value_type is not bool:
        notes.append(f"default: {f'{note}, else ' if note else ''}{declared.default}")
    return f"{declared.help} [{'; '.join(notes)}]" if notes else declared.help


class GroupedCommand(TyperCommand):
    """Lists its flags under their groups' headings, as plain text, and ends with examples."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = defaultdict(
            list, Arguments=[], **{FIRST_RUN: []}
        )
        for parameter in self.get_params(ctx):
            is_argument = parameter.param_type_name == "argument"
            group = "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)
            if record := parameter.get_help_record(ctx):
                name = parameter.metavar if is_argument else record[0]  # without typer's own type
                groups[group or OTHER].append((str(name), record[1]))
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            for line in (self.epilog or "").splitlines():
                formatter.write(f"  {line}\n")
