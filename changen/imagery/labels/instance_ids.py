"""Tells masks that number each object from masks that number classes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Islands(NamedTuple):
    """How the values above 0 lie in one mask."""

    ids: frozenset[int]
    whole: int  # how many of them are one piece
    background: float  # shares of the mask
    largest: float


def islands_in(codes: NDArray[Any]) -> Islands:
    from skimage.measure import label

    codes = codes.clip(0)
    pieces = label(codes, connectivity=2)
    sizes, owners = np.bincount(pieces.ravel()), np.zeros(pieces.max() + 1, np.int64)
    owners[pieces] = codes
    # An outline that was rasterised can leave a few pixels apart from their object.
    ids, counts = np.unique(owners[1:][sizes[1:] > 4], return_counts=True)
    shares = sizes[0] / codes.size, sizes[1:].max(initial=0) / codes.size
    return Islands(
        frozenset(np.unique(owners[1:]).tolist()),
        int(sum(counts == 1)) + len(set(owners[1:]) - set(ids)),
        *shares,
    )


def are_instances(masks: Sequence[Islands], coloured: bool) -> bool:
    """Objects are single pieces on a background, and are numbered in turn or never twice.

    A class has many pieces, or covers much of the mask, and the same few recur in every mask.
    """
    masks = [one for one in masks if one.ids]
    total, every = sum(len(one.ids) for one in masks), set().union(*(one.ids for one in masks))
    if not masks or max(len(one.ids) for one in masks) < 3:
        return False
    in_turn = sum(max(one.ids) - min(one.ids) < 1.25 * len(one.ids) for one in masks)
    alike = len(masks) > 3 and len({one.ids for one in masks}) == 1 and len(every) < 8
    numbered = in_turn >= 0.8 * len(masks) or len(every) >= (0.8 * total if len(masks) > 1 else 8)
    return bool(
        sum(one.whole for one in masks) >= 0.85 * total
        and (numbered or (coloured and len(every) > 8))
        and not alike
        and np.median([one.background for one in masks]) >= 0.1
        and np.median([one.largest for one in masks]) <= 0.3
    )
