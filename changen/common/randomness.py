"""Every random choice comes from a generator named by the seed, its purpose and an index."""

import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *index])


def derived_seed(seed: int, purpose: str, *index: int) -> int:
    return int(stream(seed, purpose, *index).integers(2**63))


def shuffled_index(seed: int, position: int, count: int) -> int:
    """The item at `position` of an endless run of shuffles of `count` items."""
    epoch, offset = divmod(position, count)
    return int(_shuffle(seed, epoch, count)[offset])


@lru_cache(maxsize=2)
def _shuffle(seed: int, epoch: int, count: int) -> NDArray[np.int64]:
    return stream(seed, "order", epoch).permutation(count)


def evenly_spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """At most so many, from the first on. The same items always give the same choice."""
    return items[:: -(-len(items) // most) or 1]


def pick_some(count: int, rate: float, generator: np.random.Generator) -> list[int]:
    """Each of `count` numbers with probability `rate`, and one at least."""
    picked = np.flatnonzero(generator.random(count) < rate).tolist()
    return picked or ([int(generator.integers(count))] if count else [])
