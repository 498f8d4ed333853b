"""Messages and progress, on stderr."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)

from changen.common.progress import Advance, counted

LOG_LINE_SECONDS = 30
CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def as_text(message: str) -> str:
    """File names are shown as text, whatever markup or terminal codes they hold."""
    return CONTROL.sub(lambda found: ascii(found[0])[1:-1], message)


def say(message: str) -> None:
    console.print(as_text(message))


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def show_logs() -> None:
    logger = logging.getLogger("changen")
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress_bar(unit: str, total: int, done: int) -> Iterator[Advance]:
    """A terminal gets a bar, and a log file a line now and then."""
    note_column = TextColumn("{task.fields[note]}", markup=False)
    columns = (f"{unit}s", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), note_column)
    bar = Progress(*columns, console=console, disable=not console.is_terminal)
    task = bar.add_task(unit, total=total, completed=done, note="")
    start = last_line = time.monotonic()

    def advance(count: int, note: str | None = None, /) -> None:
        nonlocal last_line
        bar.update(task, advance=count, note=note or bar.tasks[0].fields["note"])
        now, state = time.monotonic(), bar.tasks[0]
        if bar.disable and (now - last_line > LOG_LINE_SECONDS or state.finished):
            last_line, rate = now, (state.completed - done) / max(now - start, 1e-9)
            line = f"{int(state.completed):,} of {counted(total, unit)}, {rate:.2f} a second"
            say(f"{line} {state.fields['note']}".rstrip())

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
