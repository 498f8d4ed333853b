"""Labels that the image does not bear out, such as a bare lot that is marked as a building."""

from collections.abc import Sequence

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, Instance, distance_to, find_instances
from changen.common.tiles import Image, Mask, Region

RIM, MARGIN = 2, 8  # in pixels: where an outline is sought, and what is looked at around it
# A fifth of the labels of `buildings-open` are below it, and a detector rejects half of those.
LEAST_CLARITY = 0.13


def doubtful_objects(image: Image, mask: Mask, objects: Sequence[int]) -> Region:
    light = np.log(cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8) + 16)
    slopes = np.stack([cv2.Sobel(light, -1, *axis) / 8 for axis in ((1, 0), (0, 1))], axis=-1)
    doubtful = np.zeros(mask.shape, bool)
    for one in find_instances(mask, objects, MIN_OBJECT_PIXELS):
        if _clarity(one, slopes) < LEAST_CLARITY:
            doubtful[one.box.slices] |= one.shape
    return doubtful


def _clarity(one: Instance, slopes: np.ndarray) -> float:
    """High for an outline that the image crosses sharply, and more so than it varies elsewhere."""
    place, inside = one.with_margin(MARGIN, slopes.shape)
    slopes, depth = slopes[place], distance_to(~inside)
    rim = np.maximum(distance_to(inside), depth) <= RIM
    if not rim.any():  # it fills the tile, so nothing tells it from ground
        return 0.0
    smooth = cv2.GaussianBlur(inside.astype(np.float32), (0, 0), 2)
    x, y = (cv2.Sobel(smooth, -1, *axis)[rim, None] for axis in ((1, 0), (0, 1)))
    (right, down), length = np.moveaxis(slopes[rim], -1, 0), np.hypot(x, y) + 1e-6
    across, along = (_size(part / length) for part in (right * x + down * y, right * y - down * x))
    within = _size(np.linalg.norm(slopes[depth >= min(2, depth.max())], axis=-1))
    return across**3 / ((along + 1e-3) * (within + 1e-3))


def _size(by_band: np.ndarray) -> float:
    return float(np.sqrt(np.square(by_band).mean(-1)).mean())
