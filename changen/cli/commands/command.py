"""What a command is, and the ways to print that several share."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from changen.api import learning
from changen.api.job import Written
from changen.cli.console import as_text
from changen.common.progress import counted

FAULTY = 1  # the exit code of a command that finds a fault in what it checks


class Command(NamedTuple):
    job: Any
    show: Callable[..., None]
    examples: tuple[str, str]
    has_json: bool = False  # whether `show` takes `as_json`
    needs: tuple[str, ...] = ()  # one of these, unless the result is printed as JSON
    for_json: tuple[str, ...] = ()  # the switches that --json turns on


def show_path(made: Written) -> None:
    print(made.out)


def show_training(made: learning.TrainingResult) -> None:
    if made.is_main_process:
        print(f"{counted(made.steps, 'step')} trained: {made.out}")


def print_columns(table: Iterable[Iterable[str]]) -> None:
    rows = [[as_text(cell).replace("\n", "\\n") for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_table(lines: dict[str, Any], width: int) -> None:
    for name, value in lines.items():
        print(f"{name + ':':{width}}{value}")
