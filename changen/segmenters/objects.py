"""From SAM's overlapping masks to whole objects that do not overlap."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from changen.common.tiles import Instances, Region

MIN_PIXELS = 32
# A mask within another is a part of it, such as one face of a roof, unless the other is far
# larger, or so large that it is ground.
PART_RATIO = 6
GROUND_SHARE = 0.05
MOST_OBJECTS = 250  # in 512 by 512 px. Past that, the smallest are left out.
_BRUSH = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (3, 3))


def flatten(masks: Sequence[Region], shape: tuple[int, int]) -> Instances:
    """A pixel belongs to the smallest mask that covers it, whatever order the masks come in."""
    ordered = sorted(masks, key=lambda mask: (-int(mask.sum()), np.packbits(mask).tobytes()))
    instances = np.zeros(shape, np.uint16)
    for number, mask in enumerate(ordered, 1):
        instances[mask] = number
    return instances


def whole_objects(masks: Iterable[Region], shape: tuple[int, int]) -> Instances:
    """Larger masks are laid first. The result does not depend on the order of `masks`."""
    solids = [solid for mask in masks if (solid := _solid(mask)) is not None]
    solids.sort(key=lambda pixels: (-len(pixels), pixels.tobytes()))
    ids, areas = np.zeros(shape[0] * shape[1], np.uint16), [0]
    for pixels in solids:
        beneath = areas[np.bincount(ids[pixels]).argmax()]
        if not 0 < beneath < min(PART_RATIO * len(pixels), GROUND_SHARE * ids.size):
            ids[pixels] = len(areas)
            areas.append(len(pixels))
    return tidied(ids.reshape(shape))


def tidied(ids: Instances) -> Instances:
    """Each object as its largest connected piece, numbered from the largest, without specks."""
    from skimage.measure import label

    pieces = label(ids, connectivity=1)
    areas = np.bincount(pieces.ravel())
    owners = np.zeros(len(areas), ids.dtype)
    owners[pieces] = ids
    by_size = 1 + np.argsort(-areas[1:], kind="stable")
    kept = by_size[np.sort(np.unique(owners[by_size], return_index=True)[1])]
    kept = kept[areas[kept] >= MIN_PIXELS][: round(MOST_OBJECTS * max(1, ids.size / 512**2))]
    numbers = np.zeros(len(areas), np.uint16)
    numbers[kept] = np.arange(1, len(kept) + 1)
    return numbers[pieces]


def _solid(mask: Region) -> np.ndarray | None:
    """The flat indices of a mask's largest piece, with its holes filled and its fringe cut."""
    smooth = cv2.morphologyEx(np.ascontiguousarray(mask).view(np.uint8), cv2.MORPH_OPEN, _BRUSH)
    outlines, _ = cv2.findContours(smooth, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return None
    filled = cv2.drawContours(np.zeros_like(smooth), [max(outlines, key=cv2.contourArea)], 0, 1, -1)
    # A ring road encloses a block, which is no hole in it.
    if np.count_nonzero(filled) > 1.25 * np.count_nonzero(filled & smooth):
        filled &= smooth
    pixels = np.flatnonzero(filled)
    return pixels if len(pixels) >= MIN_PIXELS else None
