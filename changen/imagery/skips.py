"""Unreadable scenes are skipped and listed, until they are most of the source."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from changen.common.errors import ChangenError, UnreadableScene
from changen.imagery.source import Source

log = logging.getLogger(__name__)

ENOUGH_TO_JUDGE = 50


class SkipList:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.reasons: dict[str, str] = {}
        self._tried: set[int] = set()

    @contextmanager
    def guard(self, number: int) -> Iterator[None]:
        """Swallows the failure to read scene `number`, unless most have failed."""
        self._tried.add(number)
        try:
            yield
        except UnreadableScene as error:
            name = self.source.scenes[number].image
            if name not in self.reasons:
                log.warning("Skipped: %s", error)
            self.reasons[name] = str(error)
            enough = len(self._tried) >= ENOUGH_TO_JUDGE
            if 2 * len(self.reasons) > len(self._tried if enough else self.source.scenes):
                raise self.verdict() from error

    def verdict(self) -> ChangenError:
        examples = "\n  ".join(list(self.reasons.values())[:3])
        return ChangenError(
            f"Most scenes in {self.source.root} are unreadable: {len(self.reasons)} of the "
            f"{len(self._tried)} tried. Mend or remove them.\n  {examples}"
        )
