"""A command's flags and its help, made from the declarations of its settings."""

import inspect
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperCommand, TyperGroup

from changen.common.settings import FIRST_RUN, NEEDED, Declaration, Settings, as_typed, flag

HELP_ALL, OTHER = "help_all", "Other"
METAVARS = {int: "N", float: "NUMBER", Path: "FILE"}
CONFIG = Declaration(None, "YAML whose keys are these flags' names. Flags override it.", OTHER)
AS_JSON = Declaration(False, "Print the result as one JSON object.")
SHORT_LIST = 12  # a command with no more settings than this shows them all
FIRST_EXAMPLES = (
    "changen synth --source my-tiles --n 1k --out pairs",
    "changen train-detector --data pairs --out detector",
    "changen detect 2019.tif 2024.tif --detector detector --out change.gpkg",
)


def signature(kind: type[Settings], with_json: bool) -> inspect.Signature:
    """For typer, which hands on the text as it was typed. The settings read and check it."""
    infos: dict[str, tuple[Any, Any]] = {}
    for name, declared in kind.declarations().items():
        value_type = kind.kind(name)[0]
        text = described(kind, name)
        if declared.positional:
            argument = typer.Argument(metavar=declared.metavar, help=text, show_default=False)
            infos[name] = str | None, argument
        elif declared.has_flag:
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
    return {name: value for name, value in values.items() if value not in (None, [], ())}


def _option(
    names: Sequence[str], declared: Declaration, value_type: Any, text: str
) -> tuple[Any, Any]:
    details: dict[str, Any] = {"help": text, "rich_help_panel": declared.group}
    if value_type is bool:
        if declared.default_from:  # a recipe or a model may have switched it on
            names = [f"{name}/--no-{name.removeprefix('--')}" for name in names]
        return bool | None, typer.Option(*names, show_default=False, **details)
    choices = "|".join(get_args(value_type)) if get_origin(value_type) is Literal else None
    metavar = declared.metavar or choices or METAVARS.get(value_type, "TEXT")
    option = typer.Option(*names, metavar=metavar, show_default=False, **details)
    return (list[str] | None if get_origin(value_type) is list else str | None), option


def described(kind: type[Settings], name: str) -> str:
    """A setting's help, with its range and its default."""
    declared = kind.declarations()[name]
    notes = [declared.range] if declared.range and (declared.most or 0) < 10**6 else []
    is_switch = kind.kind(name)[0] is bool
    if declared.default is NEEDED:
        notes.append("required")
    elif any(name in recipe for recipe in kind.recipes.values()):
        notes.append(f"default: {_by_recipe(kind, name)}")
    elif declared.default_from and not is_switch:
        notes.append(f"default: the {declared.default_from}'s")
    elif declared.default is not None and not is_switch:
        notes.append(f"default: {as_typed(declared.default)}")
    return f"{declared.help} [{'; '.join(notes)}]" if notes else declared.help


def _by_recipe(kind: type[Settings], name: str) -> str:
    """As in '2.5 for buildings, 4 for land-cover, else 1'."""
    default, recipes_of = kind.declarations()[name].default, defaultdict(list)
    for recipe, values in kind.recipes.items():
        recipes_of[as_typed(values.get(name, default))].append(recipe)
    commonest = max(recipes_of, key=lambda value: len(recipes_of[value]))
    usual = commonest if default is None or len(kind.recipes) > 1 else as_typed(default)
    others = [f"{one} for {'/'.join(recipes_of[one])}" for one in recipes_of if one != usual]
    if others and (usual != as_typed(None)):  # else the help itself says what decides
        others.append(f"else {usual}")
    return ", ".join(others) or usual


def show_all(context: typer.Context, wanted: bool) -> None:
    if wanted:
        context.meta[HELP_ALL] = True
        print(context.get_help())
        raise typer.Exit


def _write_examples(formatter: Any, lines: Iterable[str]) -> None:
    with formatter.section("Examples"):
        for line in lines:
            formatter.write(f"  {line}\n")


def command_class(kind: type[Settings]) -> type[TyperCommand]:
    """It lists its flags under their groups' headings, as plain text, and ends with examples."""
    declared = kind.declarations()
    rare = {name for name, one in declared.items() if not (one.common or one.group == FIRST_RUN)}

    class Command(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            hides = len(declared) > SHORT_LIST and not ctx.meta.get(HELP_ALL)
            groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], FIRST_RUN: []}
            for parameter in self.get_params(ctx):
                is_argument = parameter.param_type_name == "argument"
                group = "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)
                record = parameter.get_help_record(ctx)
                if record and parameter.name not in (rare if hides else {HELP_ALL}):
                    # An argument goes without typer's own note of its type.
                    name = parameter.metavar if is_argument else record[0]
                    groups.setdefault(group or OTHER, []).append((str(name), record[1]))
            for heading, records in groups.items():
                if records:
                    with formatter.section(heading):
                        formatter.write_dl(records)

        def format_epilog(self, ctx: Any, formatter: Any) -> None:
            _write_examples(formatter, (self.epilog or "").splitlines())

    return Command


def group_class(groups: Mapping[str, Iterable[str]]) -> type[TyperGroup]:
    """It starts with examples, and lists each command with its first sentence whole."""

    class Group(TyperGroup):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            _write_examples(formatter, FIRST_EXAMPLES)
            width = max(map(len, self.commands))
            for heading, names in groups.items():
                helps = {name: str(self.commands[name].help).split(". ")[0] for name in names}
                with formatter.section(heading):
                    formatter.write_dl(
                        [(name.ljust(width), f"{one.rstrip('.')}.") for name, one in helps.items()]
                    )
            formatter.write_paragraph()
            formatter.write_text("'changen COMMAND --help' lists flags, and --version the version.")

    return Group
