"""What is painted anew in a date: the change, its traces, and decoys that are no change."""

import cv2
import numpy as np

from changen.common.randomness import stream
from changen.common.regions import MIN_OBJECT_PIXELS, among, distance_to, find_instances
from changen.common.tiles import IGNORE, Image, Region
from changen.events.step import Outcome
from changen.synthesis.painters.painter import Canvas
from changen.synthesis.plan import Plan
from changen.synthesis.timeline import Timeline

RIM_SHARE = 0.3  # of the reach. A mask is off by about so much, and a new object needs room
SHADE = 0.75  # of the ground's light, below which a pixel is in shadow
SOFT_EDGE = 2
STANDING_SHARE = 0.3  # few real buildings get a new roof
SKETCH_COVER = 0.25


def canvas_of(timeline: Timeline, guide: Image, step: int, plan: Plan) -> Canvas:
    outcome, settled = timeline.outcomes[step], plan.settled
    earlier = timeline.outcomes[step - 1].mask if step else timeline.tile.mask
    generator = stream(plan.settings.seed, "hole", timeline.index, step)
    changed, sketched = outcome.change == 1, np.zeros(earlier.shape, bool)
    hole = changed if outcome.unguided is None else outcome.unguided
    for laid in outcome.guides:
        guide = laid.laid_over(guide)
        if settled["donor_noise"]:
            sketched |= laid.cover > SKETCH_COVER
    # Without labels, whatever changes is an object.
    objects = changed if plan.segments else among(earlier, plan.objects)
    if (share := settled["repainting"]) and settled["donor_noise"]:
        sketched |= _decoys(sketched, objects, outcome, share, generator)
    elif share:
        hole = hole | _decoys(hole, objects, outcome, share, generator)
    if (reach := settled["shadow_reach"]) and hole.any():
        hole = with_surroundings(hole, guide, objects & changed, objects & ~changed, reach)
    kinds = mask = outcome.mask.copy()  # as a painter might write to it
    if plan.segments:
        kinds = np.full_like(mask, IGNORE) if outcome.kinds is None else outcome.kinds
    ratio = _guidance_ratio(timeline, outcome, plan)
    return Canvas(guide.copy(), mask, hole | sketched, sketched & ~hole, kinds, plan.kinds, ratio)


def _guidance_ratio(timeline: Timeline, outcome: Outcome, plan: Plan) -> float:
    """A guide's ground is new already, and keeps more detail than painted ground has."""
    if (outcome.guides and timeline.guides_renew) or "guidance_ratio" not in plan.settled:
        return 1.0
    middle, spread = plan.settled["guidance_ratio"], plan.settled["guidance_spread"]
    drawn = middle + spread * stream(plan.settings.seed, "guidance", timeline.index).uniform(-1, 1)
    return min(1.0, max(0.0, drawn))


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
