"""Turns a function of settings into a public function that takes them as keywords."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from changen.common.errors import ChangenError, require
from changen.common.files.storage import explained
from changen.common.progress import Advance, Display, shown_by
from changen.common.settings import NEEDED, Settings

Chosen = TypeVar("Chosen", bound=Settings)
Result = TypeVar("Result")

EXTRA_KEYWORDS = {
    "config": "A YAML file of these settings. Keywords override it.",
    "progress": "A function that is called with the unit, the count done and the total.",
}


@dataclass(frozen=True)
class Written:
    """The result of a job that only writes a file or a folder."""

    out: Path


def job(kind: type[Chosen]) -> Callable[[Callable[[Chosen], Result]], Callable[..., Result]]:
    """The result has the signature and the documentation of `kind`'s settings."""
    declared = kind.declarations()
    positional = [name for name, one in declared.items() if one.positional]

    def decorate(run: Callable[[Chosen], Result]) -> Callable[..., Result]:
        def public(
            *arguments: Any, config: Any = None, progress: Any = None, **given: Any
        ) -> Result:
            named = dict(zip(positional, arguments, strict=False))
            require(
                len(named) == len(arguments) and not named.keys() & given.keys(),
                f"{run.__name__}() takes {', '.join(positional) or 'nothing'} by position, once. "
                "Give other settings as keywords.",
            )
            shown = shown_by(_calling(progress)) if progress else nullcontext()
            with _as_changen_errors(), shown:
                return run(kind.gather(config, named | given))

        public.__name__ = public.__qualname__ = run.__name__
        public.__module__, public.__doc__ = run.__module__, _documentation(run, kind)
        vars(public).update(__signature__=_signature(run, kind), settings=kind)
        return public

    return decorate


@contextmanager
def _as_changen_errors() -> Iterator[None]:
    try:
        yield
    except ChangenError as error:
        # A data loader's worker sends its error with the traceback in front.
        traceback, _, message = str(error).rpartition("ChangenError: ")
        if traceback:
            raise ChangenError(message.rstrip()) from error
        raise
    except OSError as error:
        raise explained(error) from error


def _calling(report: Callable[[str, int, int], None]) -> Display:
    @contextmanager
    def display(unit: str, total: int, done: int) -> Iterator[Advance]:
        def advance(count: int, note: str | None = None, /) -> None:
            nonlocal done
            done += count
            report(unit, done, total)

        yield advance

    return display


def _signature(run: Callable[..., Any], kind: type[Settings]) -> inspect.Signature:
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD if one.positional else keyword,
            default=inspect.Parameter.empty if one.default is NEEDED else one.default,
            annotation=kind.model_fields[name].annotation,
        )
        for name, one in kind.declarations().items()
    ]
    parameters += [inspect.Parameter(name, keyword, default=None) for name in EXTRA_KEYWORDS]
    parameters.sort(key=lambda one: (one.kind, one.default is not one.empty))
    return inspect.Signature(parameters, return_annotation=inspect.signature(run).return_annotation)


def _documentation(run: Callable[..., Any], kind: type[Settings]) -> str:
    helps = {name: one.help for name, one in kind.declarations().items()} | EXTRA_KEYWORDS
    lines = (
        textwrap.fill(f"{name}: {text}", 88, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in helps.items()
    )
    arguments = "\n".join(lines)
    return (
        f"{inspect.getdoc(run)}\n\nArgs:\n{arguments}\n\nRaises:\n    ChangenError: On bad input."
    )
