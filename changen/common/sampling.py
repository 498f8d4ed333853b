"""Choosing a few of many items."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def evenly_spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """At most so many, from the first on. The same items always give the same choice."""
    return items[:: -(-len(items) // most) or 1]


def pick_some(count: int, rate: float, generator: np.random.Generator) -> list[int]:
    """Each of `count` numbers with probability `rate`, and one at least."""
    picked = np.flatnonzero(generator.random(count) < rate).tolist()
    return picked or ([int(generator.integers(count))] if count else [])
