"""What is repainted around a change: an object's rim, and its shadow."""

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, Instance, distance_to, find_instances
from changen.common.tiles import Image, Region

RIM_SHARE = 0.3  # of the reach. A mask is off by about so much, and a new object needs room
SHADE = 0.75  # of the ground's light, below which a pixel is in shadow
SOFT_EDGE = 2


def with_surroundings(
    hole: Region, image: Image, gone: Region, standing: Region, reach: float
) -> Region:
    """Widens `hole` by a rim, and up to `reach` by the traces of the objects that are `gone`.

    A shadow, or the part of a roof that leans out of its footprint, would stand as a ghost. The
    objects that are `standing` stay as they are.
    """
    wider = distance_to(hole) <= RIM_SHARE * reach
    margin, smooth = round(1.5 * reach), cv2.blur(image, (3, 3)).astype(np.float32)
    for one in find_instances((gone & hole).view(np.uint8), [1], MIN_OBJECT_PIXELS):
        place, inside = _with_margin(one, margin, hole.shape)
        wider[place] |= _traces(smooth[place], inside, gone[place] | standing[place], reach)
    return hole | (wider & ~standing)


def _with_margin(
    one: Instance, margin: int, shape: tuple[int, ...]
) -> tuple[tuple[slice, slice], Region]:
    x, y, width, height = one.box
    top, left = min(y, margin), min(x, margin)
    bottom, right = min(shape[0] - y - height, margin), min(shape[1] - x - width, margin)
    place = slice(y - top, y + height + bottom), slice(x - left, x + width + right)
    return place, np.pad(one.shape, ((top, bottom), (left, right)))


def _traces(pixels: np.ndarray, inside: Region, objects: Region, reach: float) -> Region:
    """What touches the object, and is in shadow or of its colour."""
    distance = distance_to(inside)
    around = (distance > RIM_SHARE * reach) & ~objects
    if not around.any():
        return inside
    ground, own = (np.median(pixels[where], axis=0) for where in (around, inside))
    from_own, from_ground = (np.linalg.norm(pixels - colour, axis=2) for colour in (own, ground))
    suspect = (pixels.mean(2) < SHADE * ground.mean()) | (2 * from_own < from_ground)
    joined = (suspect & (distance <= reach)) | (distance <= SOFT_EDGE)
    _, ids = cv2.connectedComponents(joined.view(np.uint8))
    return distance_to(ids == ids[inside][0]) <= SOFT_EDGE
