"""The images of every date, for a batch of timelines."""

from collections.abc import Callable, Sequence
from typing import Any

import cv2
import numpy as np

from changen.common.errors import ChangenError
from changen.common.randomness import derived_seed, stream
from changen.common.regions import among
from changen.common.tiles import Image, Mask
from changen.events.another_day import on_another_day
from changen.events.another_sensor import through_another_sensor
from changen.events.donors import Surfaces
from changen.events.land.layout import Cover, cover_of, guessed_layout
from changen.events.seasons import Shown
from changen.shards.sample import Sample
from changen.synthesis.holes import canvas_of
from changen.synthesis.painters.painter import Canvas, Painter
from changen.synthesis.plan import Plan
from changen.synthesis.timeline import Timeline

COVERS = (Cover.PLANTS,), (Cover.ROAD, Cover.PAVED), (Cover.WATER,)
LEAST_GUESSED_WATER = 0.05  # of a tile. Less may be a patch of a river, and would turn into a pond
AROUND_CHANGE = np.ones((13, 13), np.uint8)  # takes in a new object's shadow


def paint_dates(
    timelines: Sequence[Timeline], painter: Painter, plan: Plan
) -> Callable[[], list[Sample]]:
    """Takes the timelines whose `index // batch_size` is the same. Its result gives the samples.

    A short batch is filled with repeats. Sample i then always has the same place in a batch of the
    same shape, and its pixels do not depend on `--n` or on where shards end.
    """
    by_place = {timeline.index % painter.batch_size: timeline for timeline in timelines}
    full = [by_place.get(place, timelines[0]) for place in range(painter.batch_size)]
    series = _painted(full, painter, plan)
    return lambda: [
        timeline.sample(_on_their_days(timeline, series[place], plan))
        for place, timeline in by_place.items()
    ]


def _painted(timelines: list[Timeline], painter: Painter, plan: Plan) -> list[list[Image]]:
    seed = plan.settings.seed
    noise = [painter.noise(derived_seed(seed, "noise", one.index)) for one in timelines]
    guides = [one.tile.image for one in timelines if one.tile.image is not None]
    guides = guides or _checked(painter, [_blank(one.tile.mask, plan) for one in timelines], noise)
    series = [[image] for image in guides]
    for step in range(plan.settings.frames - 1):
        canvases = [canvas_of(*one, step, plan) for one in zip(timelines, guides, strict=True)]
        for images, image in zip(series, _checked(painter, canvases, noise), strict=True):
            images.append(image)
        if step + 2 < plan.settings.frames:
            guides = list(map(_next_guide, timelines, canvases, series))
    return series


def _checked(painter: Painter, canvases: list[Canvas], noise: list[Any]) -> list[Image]:
    """Copies, which may be written to."""
    images = [np.array(one) for one in painter.paint(canvases, noise)]
    found = [(one.shape, one.dtype) for one in images]
    if found != [(one.image.shape, np.uint8) for one in canvases]:
        given = ", ".join(dict.fromkeys(f"{dtype} of shape {shape}" for shape, dtype in found))
        raise ChangenError(
            f"A painter must give one uint8 image of shape {canvases[0].image.shape} for each "
            f"canvas. For {len(canvases)}, it gave {len(images)}: {given}."
        )
    return images


def _blank(mask: Mask, plan: Plan) -> Canvas:
    image, everywhere = np.zeros((*mask.shape, 3), np.uint8), np.ones(mask.shape, bool)
    return Canvas(image, mask, everywhere, ~everywhere, mask, plan.classes, is_blank=True)


def _next_guide(timeline: Timeline, canvas: Canvas, images: list[Image]) -> Image:
    """A copy of a copy loses detail at each date. So ground guides the next date as it looked when
    it last changed. The guide itself is never written to a shard."""
    near = cv2.dilate(canvas.hole.view(np.uint8), AROUND_CHANGE) > 0
    guide = np.where(near[..., None], images[-1], canvas.image)
    guide[near & timeline.tile.no_data] = 0
    return guide


def _on_their_days(timeline: Timeline, images: list[Image], plan: Plan) -> list[Image]:
    """The tile's own date stays real, and a revisit takes its place where there is one."""
    tile, generator = timeline.tile, stream(plan.settings.seed, "days", timeline.index)
    if tile.revisit is not None:
        images[0] = tile.revisit
    for date in range(1, len(images)):
        if timeline.day_is_drawn(date):
            image = on_another_day(images[date], _shown(timeline, date, plan), generator)
            images[date] = through_another_sensor(image, ~tile.no_data, generator)
        images[date][tile.no_data] = 0
    return images


def _shown(timeline: Timeline, date: int, plan: Plan) -> Shown:
    """Without labels, it goes by rough kinds of ground."""
    tile, outcome = timeline.tile, timeline.outcomes[date - 1]
    changed = np.any([one.change == 1 for one in timeline.outcomes[date - 1 : date + 1]], 0)
    kinds = outcome.mask
    if plan.segments:
        assert tile.image is not None
        assert tile.instances is not None
        if outcome.kinds is not None:
            kinds = outcome.kinds
        else:
            kinds = guessed_layout(
                Surfaces(tile.image, tile.metres), tile.mask, tile.instances
            ).kinds
    covers = [cover_of(name) for name in plan.kinds]
    values = ([at for at, one in enumerate(covers) if one in wanted] for wanted in COVERS)
    plants, paving, water = (among(kinds, one) if one else None for one in values)
    if plan.segments:  # grey roofs pass for roads
        paving = np.zeros_like(changed)
        if water is not None and water.mean() < LEAST_GUESSED_WATER:
            water = None
    has_parcels = "parcel" in plan.event_names
    return Shown(
        among(kinds, plan.raised), plants, changed, paving, water, tile.metres, has_parcels
    )
