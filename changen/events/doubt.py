"""Labels that the image does not bear out, such as a bare lot that is marked as a building."""

from collections.abc import Sequence

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, among
from changen.common.tiles import Image, Mask, Region
from changen.events.drawing import disc, grown

RIM = 2  # pixels, within which an outline is sought
AXES, LOGARITHMS = ((1, 0), (0, 1)), np.log(np.arange(16, 272, dtype=np.float32))
# A fifth of the labels of `buildings-open` are below it, and a detector rejects half of those.
LEAST_CLARITY = 0.13


def doubtful_objects(image: Image, mask: Mask, objects: Sequence[int]) -> Region:
    """Clear is an outline that the image crosses sharply, and more so than it varies elsewhere."""
    inside = among(mask, objects)
    if not inside.any():
        return inside
    count, ids, stats, _ = cv2.connectedComponentsWithStats(inside.view(np.uint8))
    light = cv2.GaussianBlur(cv2.LUT(image, LOGARITHMS), (5, 5), 0.8)
    slopes = [cv2.Sobel(light, -1, *axis, scale=1 / 8).reshape(-1, 3) for axis in AXES]
    smooth = cv2.GaussianBlur(inside.astype(np.float32), (9, 9), 2)
    outer = grown(~inside, RIM)
    rim = np.flatnonzero(grown(inside, RIM) & outer)
    core = np.flatnonzero(~grown(~inside, 1.5))[::2]
    x, y = (cv2.Sobel(smooth, -1, *axis).take(rim)[:, None] for axis in AXES)
    right, down = (one.take(rim, 0) / (np.sqrt(x * x + y * y) + 1e-6) for one in slopes)
    owners = cv2.dilate(ids.astype(np.float32), disc(RIM)).take(rim).astype(np.intp)
    across, along = (
        _sizes(one, owners, count) for one in (right * x + down * y, right * y - down * x)
    )
    within = _sizes(np.hstack([one.take(core, 0) for one in slopes]), ids.take(core), count)
    clarity = across**3 / ((along + 1e-3) * (within + 1e-3))
    is_doubtful = (clarity < LEAST_CLARITY) & (stats[:, cv2.CC_STAT_AREA] >= MIN_OBJECT_PIXELS)
    return is_doubtful.take(ids) & inside


def _sizes(slopes: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """For each owner, the mean over its pixels of the root mean square over the three bands."""
    sizes = np.sqrt(np.einsum("ij,ij->i", slopes, slopes) / 3)
    return np.bincount(owners, sizes, count) / np.bincount(owners, minlength=count).clip(1)
