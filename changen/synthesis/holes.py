"""What is painted from nothing: a change with its rim and shadow, and some unchanged ground."""

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.events.outcome import Outcome
from changen.synthesis.plan import Plan

RIM_SHARE = 0.3  # of the reach. A mask is off by about so much, and a new object needs room
SHADE = 0.75  # of the ground's light, below which a pixel is in shadow
SOFT_EDGE = 2
STANDING_SHARE = 0.3  # few real buildings get a new roof


def hole_of(
    outcome: Outcome, earlier: Mask, guide: Image, plan: Plan, generator: np.random.Generator
) -> Region:
    changed = outcome.change == 1
    hole = changed if outcome.unguided is None else outcome.unguided
    # Without labels, whatever changes is an object.
    objects = changed if plan.segments else np.isin(earlier, plan.objects)
    if share := plan.settled["repainting"]:
        hole = hole | _decoys(hole, objects, outcome, share, generator)
    if not (reach := plan.settled["shadow_reach"]):
        return hole
    return with_surroundings(hole, guide, objects & changed, objects & ~changed, reach)


def _decoys(
    hole: Region, objects: Region, outcome: Outcome, share: float, generator: np.random.Generator
) -> Region:
    """Unchanged ground in the shapes of holes, and standing objects. Paint then means nothing."""
    decoys, unchanged = np.zeros_like(hole), outcome.change == 0
    clear = distance_to(objects | ~unchanged | (outcome.mask == IGNORE)) > SOFT_EDGE
    for turns in (1, 2):
        if generator.random() < share:
            decoys |= np.rot90(hole, turns) & clear
    for one in find_instances((objects & unchanged).view(np.uint8), [1], MIN_OBJECT_PIXELS):
        if generator.random() < share * STANDING_SHARE:
            decoys[one.box.slices] |= one.shape
    return decoys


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
        place, inside = one.with_margin(margin, hole.shape)
        wider[place] |= _traces(smooth[place], inside, gone[place] | standing[place], reach)
    return hole | (wider & ~standing)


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
