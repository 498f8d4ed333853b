"""Areas of a mask: its connected objects, distances to them, and random patches."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Instances, Mask, Region, Window

MIN_OBJECT_PIXELS = 24  # a codec cannot show anything smaller
PATCH_SIDE = 48


@dataclass(frozen=True, eq=False)
class Instance:
    """A connected area of one class."""

    value: int
    box: Window
    shape: Region  # within the box
    cut: bool  # by the border of its mask

    def with_margin(
        self, margin: int, shape: tuple[int, ...]
    ) -> tuple[tuple[slice, slice], Region]:
        """Its box, widened within a mask of that shape; and its own shape in there."""
        x, y, width, height = self.box
        top, left = min(y, margin), min(x, margin)
        bottom, right = min(shape[0] - y - height, margin), min(shape[1] - x - width, margin)
        place = slice(y - top, y + height + bottom), slice(x - left, x + width + right)
        return place, np.pad(self.shape, ((top, bottom), (left, right)))


def find_instances(mask: Mask, values: Iterable[int], min_pixels: int) -> list[Instance]:
    found = []
    for value in values:
        count, ids, stats, _ = cv2.connectedComponentsWithStats((mask == value).view(np.uint8))
        for number in range(1, count):
            x, y, width, height, area = stats[number].tolist()
            if area >= min_pixels:
                box = Window(x, y, width, height)
                cut = 0 in (x, y) or x + width == mask.shape[1] or y + height == mask.shape[0]
                found.append(Instance(value, box, ids[box.slices] == number, cut))
    # OpenCV's numbering may differ with its thread count.
    return sorted(found, key=lambda one: (one.value, one.box, one.shape.tobytes()))


def among(mask: Mask, wanted: Iterable[int]) -> Region:
    """`np.isin`, many times as fast."""
    table = np.zeros(256, np.uint8)
    table[list(wanted)] = 1
    return cv2.LUT(mask, table).view(bool)


def distance_to(region: Region) -> NDArray[np.float32]:
    """Of each pixel; very large if the region is empty."""
    return cv2.distanceTransform((~region).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)


def random_patches(
    shape: tuple[int, ...], generator: np.random.Generator, least: float = -2.5
) -> Region:
    """Where smooth noise is above a level drawn from `least` up: from all of the tile to little."""
    coarse = generator.standard_normal([2 + side // PATCH_SIDE for side in shape], np.float32)
    field = cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)
    return field > generator.uniform(least, 1.5)


def contours_of(instances: Instances) -> Mask:
    """1 on both sides of each border, so that flipping the image flips the map."""
    contours = np.zeros(instances.shape, bool)
    for ids, marks in ((instances, contours), (instances.T, contours.T)):
        border = ids[1:] != ids[:-1]
        marks[1:] |= border
        marks[:-1] |= border
    return contours.view(np.uint8)
