"""Parts buildings that touch on a detector's map."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import logit
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from changen.common.tiles import Region

NECK = 0.55  # two bodies are apart where the way between them narrows to this share of the lesser
LEAST_RADIUS = 5.0  # pixels; a smaller body is a bump on its neighbour
SUREST = 0.998
CROSS = ndimage.generate_binary_structure(2, 1)


def split_at_necks(inside: Region, probability: NDArray[np.float32] | None = None) -> NDArray[Any]:
    """An id from 1 for each body. A dip in the probability narrows the way too."""
    solid = np.pad(ndimage.binary_fill_holes(inside), 1)  # a skylight is no gap between houses
    depth = cv2.distanceTransform(solid.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    is_core = (depth >= LEAST_RADIUS) & np.pad(inside, 1)
    if probability is not None:
        odds = np.pad(logit(np.where(inside, probability, 0.5).clip(0.5, SUREST)), 1)
        depth, is_core = depth * odds, is_core & (odds >= np.median(odds[solid]))
    if is_core.any():
        peaks = (h_maxima(np.log(depth.clip(0.01)), -np.log(NECK)) > 0) & is_core
        if (seeds := _joined(peaks, depth)[1:-1, 1:-1]).max() > 1:
            return watershed(-depth[1:-1, 1:-1], seeds, mask=inside)
    return inside.astype(np.int32)


def _joined(peaks: Region, depth: NDArray[np.float32]) -> NDArray[np.int32]:
    """Peaks of the very same height all count as maxima, even along one ridge."""
    seeds, count = np.zeros(peaks.shape, np.int32), 0
    for height in np.unique(depth[peaks]):
        level = peaks & (depth == height)
        bodies = cv2.connectedComponents((depth > NECK * height).view(np.uint8))[1]
        own = np.unique(bodies[level], return_inverse=True)[1]
        seeds[level], count = count + 1 + own, count + 1 + int(own.max())
    return seeds


def split_between(inside: Region, first: Region, second: Region) -> list[Region]:
    """The connected parts of `inside` that are nearer to each of two of its regions."""
    sides = watershed(np.zeros(inside.shape), first + 2 * second, mask=inside)
    labelled = (ndimage.label(sides == side, CROSS) for side in (1, 2))
    return [ids == number for ids, count in labelled for number in range(1, count + 1)]
