"""Long jobs tell of their progress here. Whoever runs them decides how it is shown."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Protocol


class Advance(Protocol):
    def __call__(self, count: int, note: str | None = None, /) -> None: ...


# From the unit in the singular, the total and what is done already.
Display = Callable[[str, int, int], AbstractContextManager[Advance]]


def silent(count: int, note: str | None = None, /) -> None:
    """An `Advance` that shows nothing."""


_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def progress(unit: str, total: int, done: int = 0, shown: bool = True) -> Iterator[Advance]:
    if shown and (display := _display.get()):
        with display(unit, total, done) as advance:
            yield advance
    else:
        yield silent


def counted(count: int, noun: str) -> str:
    """'1 shard', '1,200 shards'."""
    ending = "" if count == 1 or noun == "series" else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"
