"""A few items that stand for many, where reading them all would take too long."""

from collections.abc import Sequence
from typing import TypeVar

Item = TypeVar("Item")


def evenly_spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """At most so many, from the first on. The same items always give the same choice."""
    return items[:: -(-len(items) // most) or 1]
