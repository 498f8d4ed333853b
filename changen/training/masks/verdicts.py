"""What becomes of a mask, given a segmenter's probabilities for the same scene."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import distance_to, find_instances
from changen.common.tiles import IGNORE, Mask

SURELY_GROUND, SURELY_OBJECT = 0.2, 0.8
# In the segmenter's pixels: it cannot judge a smaller object, nor place an edge more exactly.
LEAST_JUDGED, EDGE_ERROR = 150, 3


class Verdicts(NamedTuple):
    """Counts of objects."""

    objects: int = 0
    doubted: int = 0  # labelled, and now ignored or in part relabelled
    dropped: int = 0  # labelled, but surely ground
    added: int = 0  # not labelled, but surely an object
    suspected: int = 0  # not labelled, and now ignored


def review(
    mask: Mask, probability: NDArray[np.float32], doubt: float, relabel: bool
) -> tuple[Mask, Verdicts]:
    """`probability` may be of another size than `mask`. What stays in doubt is ignored."""
    scale = len(mask) / len(probability)
    probability = cv2.resize(probability, mask.shape[::-1], interpolation=cv2.INTER_LINEAR)
    mended, least = mask.copy(), round(LEAST_JUDGED * scale**2)
    counts = dict.fromkeys(Verdicts._fields, 0) | {"objects": len(find_instances(mask, [1], 1))}
    for one in find_instances(mask, [1], least):
        inside = probability[one.box.slices][one.shape]
        if inside.mean() < doubt:
            ground = (inside < SURELY_GROUND) & relabel
            dropped = ground.mean() > 0.9
            trimmed = np.select([ground, inside > SURELY_OBJECT], [0, 1], IGNORE)
            mended[one.box.slices][one.shape] = 0 if dropped else trimmed if relabel else IGNORE
            counts["dropped" if dropped else "doubted"] += 1
    near = distance_to(mask == 1) <= EDGE_ERROR * scale
    unlabelled = ((probability > 0.5) & (mask == 0)).view(np.uint8)
    for one in find_instances(unlabelled, [1], least // 2):
        if near[one.box.slices][one.shape].mean() < 0.25:  # otherwise it is the rim of an object
            sure = relabel and probability[one.box.slices][one.shape].mean() > SURELY_OBJECT
            mended[one.box.slices][one.shape] = 1 if sure else IGNORE
            counts["added" if sure else "suspected"] += 1
    return mended, Verdicts(**counts)
