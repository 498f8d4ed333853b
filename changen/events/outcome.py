"""What the events between two dates leave behind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from changen.common.tiles import IGNORE, Image, Instances, Mask, Region, Tile
from changen.events.event import Guide

USUAL_COUNTERS = ("created", "removed", "edited")  # every sample has these


@dataclass(frozen=True, eq=False)
class Outcome:
    mask: Mask  # the condition of the next date
    change: Mask  # 0 unchanged, 1 changed, 255 ignore
    counts: Mapping[str, int] = field(default_factory=dict)  # by each event's counter
    guides: tuple[Guide, ...] = ()  # to lay over the earlier date, in this order
    unguided: Region | None = None  # what is painted from nothing, if that is not just the change
    instances: Instances | None = None


def change_between(before: Mask, after: Mask) -> Mask:
    return np.where(before == IGNORE, IGNORE, after != before).astype(np.uint8)


def pseudo_dates(tiles: Sequence[Tile]) -> tuple[list[Image], list[Mask], list[Mask]]:
    """Unrelated tiles as the images, masks and changes of a pseudo-pair (STAR, Zheng et al.)."""
    ignored = np.any([tile.mask == IGNORE for tile in tiles], axis=0)
    masks = [np.where(ignored, IGNORE, tile.mask) for tile in tiles]
    images = [tile.image for tile in tiles if tile.image is not None]
    return images, masks, [change_between(*dates) for dates in pairwise(masks)]
