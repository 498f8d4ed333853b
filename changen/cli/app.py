"""The `changen` command."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Annotated, Any

import typer

from changen import __version__
from changen.cli.commands import COMMANDS, GROUPS, Command
from changen.cli.console import progress_bar, say, show_logs
from changen.cli.flags import command_class, given, group_class, signature
from changen.common.errors import ChangenError, require
from changen.common.files.storage import NO_ROOM
from changen.common.processes.allocator import keep_freed_memory
from changen.common.processes.signals import Stopped
from changen.common.progress import shown_by
from changen.common.settings import flag

USER_ERROR = 2

app = typer.Typer(
    cls=group_class(GROUPS),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _callback(command: Command) -> Callable[..., None]:
    def run(as_json: bool | None = None, **values: Any) -> None:
        typed = given(values) | dict.fromkeys(command.for_json if as_json else (), True)
        try:
            if command.needs and not as_json:
                is_given = bool(typed.keys() & {*command.needs, "config"})
                require(is_given, f"{flag(command.needs[0])} is needed.")
            with shown_by(progress_bar):
                result = command.job(**typed)
        except ChangenError as error:
            say(f"Error: {error}")
            raise typer.Exit(USER_ERROR) from error
        except Stopped as stop:
            say(str(stop))
            raise typer.Exit(stop.exit_code) from stop
        with _printing():
            command.show(result, *([bool(as_json)] if command.has_json else []))

    vars(run)["__signature__"] = signature(command.job.settings, command.has_json)
    run.__annotations__ = {}
    return run


@contextmanager
def _printing() -> Iterator[None]:
    """The result may be sent to a file on a full disk."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        say(f"Error: the result cannot be printed: {error.strerror}. Make room for it.")
        raise typer.Exit(USER_ERROR) from error


for _name, _command in COMMANDS.items():
    app.command(
        _name,
        cls=command_class(_command.job.settings),
        help=_command.job.__doc__.partition("\n\n")[0],
        epilog="\n".join(f"changen {_name} {example}".rstrip() for example in _command.examples),
    )(_callback(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"changen {__version__}")
        raise typer.Exit


@app.callback()
def changen(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Make labelled change-detection data from single-date overhead images."""


@cache
def _parser() -> Any:
    return typer.main.get_command(app)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # or the libraries' million objects are searched again and again
        gc.set_threshold(100_000, 20, 20)
        atexit.register(gc.freeze)
    show_logs()
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a path must not fail a finished run
    _parser()(arguments, prog_name="changen")
