"""The event of self-supervision (Changen2, section 3.5): objects vanish with their contours."""

import cv2
import numpy as np

from changen.common.tiles import IGNORE, Instances, Mask
from changen.events.objects import pick_some
from changen.events.outcome import Outcome

MIN_OBJECT_PIXELS = 64
MAX_OBJECT_SHARE = 0.2  # anything larger is the ground that objects stand on
REMOVAL_RATES = (0.05, 0.3)


def erase_objects(
    contours: Mask, instances: Instances, generator: np.random.Generator
) -> tuple[Outcome, Instances]:
    """Returns the next date, and the instances that are left."""
    valid = contours != IGNORE
    areas = np.bincount(instances[valid], minlength=1)
    areas[0] = 0
    large_enough = areas >= MIN_OBJECT_PIXELS
    objects = np.flatnonzero(large_enough & (areas <= MAX_OBJECT_SHARE * valid.sum()))
    count = len(pick_some(len(objects), generator.uniform(*REMOVAL_RATES), generator))
    # Specks far outnumber real objects, so the odds grow with an object's side.
    sides = np.sqrt(areas[objects])
    picked = generator.choice(objects, count, False, sides / sides.sum()) if count else objects
    gone = np.isin(instances, picked) & valid
    # Neighbours outline a removed object too, so its surroundings are erased with it (Fig. 7).
    erased = cv2.dilate(gone.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    after = np.where(erased & valid, 0, contours).astype(np.uint8)
    change = np.where(valid, gone, IGNORE).astype(np.uint8)
    return Outcome(after, change, removed=len(picked)), np.where(gone, 0, instances)
