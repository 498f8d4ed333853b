"""The scenes that stay open, within a budget of memory."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar


class Holding(Protocol):
    held_bytes: int


Opened = TypeVar("Opened", bound=Holding)


class OpenScenes(Generic[Opened]):
    """Keeps the most recently used, and always the last one."""

    def __init__(self, open_one: Callable[[int], Opened], budget_bytes: int) -> None:
        self._open_one, self._budget_bytes = open_one, budget_bytes
        self._open: OrderedDict[int, Opened] = OrderedDict()
        self._held_bytes = 0

    def __getitem__(self, number: int) -> Opened:
        if number not in self._open:
            # Room is made before the first read decodes it, so two huge scenes never coincide.
            opened = self._open_one(number)
            while self._open and self._held_bytes + opened.held_bytes > self._budget_bytes:
                self._held_bytes -= self._open.popitem(last=False)[1].held_bytes
            self._open[number] = opened
            self._held_bytes += opened.held_bytes
        self._open.move_to_end(number)
        return self._open[number]

    def clear(self) -> None:
        """Open files must not cross into a worker process."""
        self._open.clear()
        self._held_bytes = 0
