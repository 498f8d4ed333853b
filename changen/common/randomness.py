"""Every random choice comes from a generator named by the seed, its purpose and an index."""

import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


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
