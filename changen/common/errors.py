"""Errors that a user can put right. The command line prints them and exits with code 2."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec


class ChangenError(ValueError):
    """A mistake in the input. The message names the file, the cause and the remedy."""


class UnreadableScene(ChangenError):
    """One image or its labels cannot be used. A run skips and lists it."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def require(holds: bool, message: str) -> None:
    if not holds:
        raise ChangenError(message)


def first_line(error: BaseException) -> str:
    """Of another library's error, whose message may be long or empty."""
    return str(error).strip().partition("\n")[0]


def require_known_format(path: object, version: int, newest: int) -> None:
    require(version <= newest, f"{path} was written by a newer changen. Upgrade changen.")


def require_choice(name: str, value: str, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        raise ChangenError(f"Unknown {name} '{value}'. {suggest(value, choices)}")


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    missing = ", ".join(name for name in modules if find_spec(name) is None)
    require(
        not missing,
        f"{purpose} needs {missing}. In changen's folder, run: pip install '.[{extra}]'",
    )
