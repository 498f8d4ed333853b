"""Pseudo-pairs (STAR, Zheng et al., 2021): unrelated tiles, changed where their masks differ."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from changen.common.tiles import IGNORE, Image, Mask, Tile
from changen.events.outcome import change_between


def pseudo_dates(tiles: Sequence[Tile]) -> tuple[list[Image], list[Mask], list[Mask]]:
    """Images, masks and changes. What one date ignores, all do."""
    ignored = np.any([tile.mask == IGNORE for tile in tiles], axis=0)
    masks = [np.where(ignored, IGNORE, tile.mask) for tile in tiles]
    images = [tile.image for tile in tiles if tile.image is not None]
    return images, masks, [change_between(*dates) for dates in pairwise(masks)]
