"""From overlapping masks to one instance map, and from that to contours."""

from collections.abc import Sequence

import numpy as np

from changen.common.tiles import Instances, Mask, Region


def flatten(masks: Sequence[Region], shape: tuple[int, int]) -> Instances:
    """A pixel belongs to the smallest mask that covers it, whatever order the masks come in."""
    ordered = sorted(masks, key=lambda mask: (-int(mask.sum()), np.packbits(mask).tobytes()))
    instances = np.zeros(shape, np.uint16)
    for number, mask in enumerate(ordered, 1):
        instances[mask] = number
    return instances


def contours_of(instances: Instances) -> Mask:
    """1 on both sides of each border, so that flipping the image flips the map."""
    contours = np.zeros(instances.shape, bool)
    for ids, marks in ((instances, contours), (instances.T, contours.T)):
        border = ids[1:] != ids[:-1]
        marks[1:] |= border
        marks[:-1] |= border
    return contours.view(np.uint8)
