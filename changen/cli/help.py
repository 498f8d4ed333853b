"""What `--help` and `--help-all` print."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from changen.common.settings import FIRST_RUN, NEEDED, Settings, as_typed

HELP_ALL, OTHER = "help_all", "Other"
SHORT_LIST = 12  # a command with no more settings than this shows them all
FIRST_EXAMPLES = (
    "changen synth --source my-tiles --n 1k --out pairs",
    "changen train-detector --data pairs --out detector",
    "changen detect 2019.tif 2024.tif --detector detector --out change.gpkg",
)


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
