"""The `changen` command. Each subcommand imports what is heavy only when it runs."""

import io
import sys
from typing import Annotated

import typer

from changen import __version__
from changen.allocator import keep_freed_memory
from changen.cli import (
    convert,
    detect,
    evaluate,
    export,
    preview,
    pseudo_label,
    rank_series,
    segment,
    synth,
    train,
    train_detector,
    verify,
)
from changen.cli.console import say, show_logs
from changen.errors import ChangenError
from changen.signals import Stopped

USER_ERROR = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (synth.synth, preview.preview, train.train, segment.segment, convert.convert):
    app.command()(command)
app.command()(verify.verify)
app.command()(export.export)
app.command()(train_detector.train_detector)
app.command("eval")(evaluate.evaluate)
app.command()(detect.detect)
app.command()(pseudo_label.pseudo_label)
app.command()(rank_series.rank_series)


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


def main(arguments: list[str] | None = None) -> None:
    show_logs()
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a path must not fail a finished run
    try:
        app(arguments, prog_name="changen")
    except ChangenError as error:
        # A data loader's worker sends its error with the traceback in front.
        say(f"Error: {str(error).rpartition('ChangenError: ')[2].rstrip()}")
        sys.exit(USER_ERROR)
    except Stopped as stop:
        say(str(stop))
        sys.exit(stop.exit_code)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        say(f"Error: {place}{error.strerror or error}. What was finished is kept.")
        sys.exit(USER_ERROR)
