"""The images of every date, for a batch of timelines, by whichever painter the run has."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from changen.common.class_names import family
from changen.common.randomness import derived_seed, stream
from changen.common.tiles import Image, Mask
from changen.events.another_day import Shown, on_another_day, through_another_sensor
from changen.events.outcome import Outcome
from changen.shards.sample import Sample
from changen.synthesis.holes import hole_of
from changen.synthesis.painters.painter import Batch, Painter
from changen.synthesis.plan import Plan
from changen.synthesis.storyline import Timeline

AROUND_CHANGE = np.ones((13, 13), np.uint8)  # takes in a new object's shadow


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
        dates.append(
            _revisited(
                painted,
                masks,
                [one.day_is_drawn(step + 1) for one in timelines],
                painter,
                noise,
                plan,
            )
        )
        if len(dates) == plan.settings.frames:
            break
        # A copy of a copy loses detail at each date. So ground guides the next date as it looked
        # when it last changed. The guide itself is never written to a shard.
        near = np.stack([cv2.dilate(hole.view(np.uint8), AROUND_CHANGE) for hole in holes])
        painted[np.stack([timeline.tile.no_data for timeline in timelines])] = 0
        guide = np.where(near[..., None], painted, guide)
    return dates


def _revisited(
    images: Batch, masks: Batch, wanted: list[bool], painter: Painter, noise: list[Any], plan: Plan
) -> Batch:
    """Each image has its own noise, so the others of its batch do not decide what it draws."""
    if not (plan.paints_days and any(wanted)):
        return images.copy()
    seeds = [
        source if is_wanted else painter.noise(0)
        for source, is_wanted in zip(noise, wanted, strict=True)
    ]
    revisits = painter.revisit(images, np.isin(masks, plan.raised), seeds)
    return np.where(np.reshape(wanted, (-1, 1, 1, 1)), revisits, images)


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
