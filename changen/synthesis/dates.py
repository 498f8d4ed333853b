"""The images of every date, for a batch of timelines, and the holes that are painted in them."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from changen.common.class_names import family
from changen.common.randomness import derived_seed, stream
from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.events.another_day import Shown, on_another_day, through_another_sensor
from changen.events.step import Outcome
from changen.shards.sample import Sample
from changen.synthesis.painters.painter import Batch, Painter
from changen.synthesis.plan import Plan
from changen.synthesis.timeline import Timeline

AROUND_CHANGE = np.ones((13, 13), np.uint8)  # takes in a new object's shadow
RIM_SHARE = 0.3  # of the reach. A mask is off by about so much, and a new object needs room
SHADE = 0.75  # of the ground's light, below which a pixel is in shadow
SOFT_EDGE = 2
STANDING_SHARE = 0.3  # few real buildings get a new roof


def paint_dates(timelines: Sequence[Timeline], painter: Painter, plan: Plan) -> list[Sample]:
    """Takes the timelines whose `index // batch_size` is the same.

    A short batch is filled with repeats. Sample i then always has the same place in a batch of the
    same shape, and its pixels do not depend on `--n` or on where shards end.
    """
    by_place = {timeline.index % painter.batch_size: timeline for timeline in timelines}
    full = [by_place.get(place, timelines[0]) for place in range(painter.batch_size)]
    dates = _painted(full, painter, plan)
    return [
        timeline.sample(_on_their_days(timeline, [images[place] for images in dates], plan))
        for place, timeline in by_place.items()
    ]


def _painted(timelines: list[Timeline], painter: Painter, plan: Plan) -> list[Batch]:
    noise = [
        painter.noise(derived_seed(plan.settings.seed, "noise", one.index)) for one in timelines
    ]
    real = [timeline.tile.image for timeline in timelines if timeline.tile.image is not None]
    masks = np.stack([timeline.tile.mask for timeline in timelines])
    dates = [np.stack(real) if real else painter.paint(None, masks, None, noise, None)]
    guide = dates[0].copy()
    for step, outcomes in enumerate(
        zip(*(timeline.outcomes for timeline in timelines), strict=True)
    ):
        holes = []
        for place, (timeline, outcome) in enumerate(zip(timelines, outcomes, strict=True)):
            for laid in outcome.guides:
                guide[place] = laid.laid_over(guide[place])
            generator = stream(plan.settings.seed, "hole", timeline.index, step)
            holes.append(hole_of(outcome, masks[place], guide[place], plan, generator))
        masks = np.stack([outcome.mask for outcome in outcomes])
        ratios = [_guidance_ratio(*one, plan) for one in zip(timelines, outcomes, strict=True)]
        painted = painter.paint(guide, masks, np.stack(holes), noise, ratios)
        dates.append(painted.copy())
        if len(dates) == plan.settings.frames:
            break
        # A copy of a copy loses detail at each date. So ground guides the next date as it looked
        # when it last changed. The guide itself is never written to a shard.
        near = np.stack([cv2.dilate(hole.view(np.uint8), AROUND_CHANGE) for hole in holes])
        painted[np.stack([timeline.tile.no_data for timeline in timelines])] = 0
        guide = np.where(near[..., None], painted, guide)
    return dates


def _on_their_days(timeline: Timeline, images: list[Image], plan: Plan) -> list[Image]:
    """The tile's own date stays real, and a revisit takes its place where there is one."""
    tile, generator = timeline.tile, stream(plan.settings.seed, "days", timeline.index)
    masks = [tile.mask, *(outcome.mask for outcome in timeline.outcomes)]
    if tile.revisit is not None:
        images[0] = tile.revisit
    for date in range(1, len(images)):
        if timeline.day_is_drawn(date):
            changed = np.any([one.change == 1 for one in timeline.outcomes[date - 1 : date + 1]], 0)
            shown = Shown(np.isin(masks[date], plan.raised), _plants(masks[date], plan), changed)
            images[date] = through_another_sensor(
                on_another_day(images[date], shown, generator), generator
            )
        images[date][tile.no_data] = 0
    return images


def _plants(mask: Mask, plan: Plan) -> Any:
    values = [value for value, name in enumerate(plan.classes) if family(name) == "vegetation"]
    return np.isin(mask, values) if values else None


def _guidance_ratio(timeline: Timeline, outcome: Outcome, plan: Plan) -> float:
    """A guide's ground is new already, and keeps more detail than painted ground has."""
    if (outcome.guides and timeline.guides_renew) or "guidance_ratio" not in plan.settled:
        return 1.0
    middle, spread = plan.settled["guidance_ratio"], plan.settled["guidance_spread"]
    drawn = middle + spread * stream(plan.settings.seed, "guidance", timeline.index).uniform(-1, 1)
    return min(1.0, max(0.0, drawn))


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
