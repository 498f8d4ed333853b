"""A real other date for a tile: registered, and without the ground that may really have changed."""

import logging
from contextlib import suppress
from dataclasses import replace

import cv2
import numpy as np
from rasterio import Affine

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.progress import counted
from changen.common.randomness import stream
from changen.common.regions import distance_to, find_instances
from changen.common.tiles import IGNORE, Image, Region, Tile, Window
from changen.imagery.dates.registration import register_pair
from changen.imagery.rasters.alignment import Grid, Regridded, are_placed, overlap, own_grid
from changen.imagery.scene import OpenScene, resized
from changen.imagery.source import Scene, Source
from changen.synthesis.plan import Plan

log = logging.getLogger(__name__)

PLACES_TRIED = 16
LEAST_CONTEXT, MARGIN = 320, 48  # pixels that are registered, and at least so many around a tile
SUSPECT, SUSPECT_MARGIN = 0.3, 4  # a probability of change, and pixels
MOST_UNUSABLE = 0.1  # of a tile; with more, it keeps its single date


def by_place(source: Source) -> Source | None:
    """With one scene for each place. None without revisits, or if those tried do not register."""
    if not source.revisits:
        return None
    plain, places = replace(source, labeller=None), list(source.revisits.items())
    for own, others in places[:: -(-len(places) // PLACES_TRIED)]:
        with suppress(ChangenError):
            first, second = (OpenScene(plain, Scene(one)) for one in (own, others[-1]))
            middle = Window(first.raster.width // 2, first.raster.height // 2, 1, 1)
            if registered(first, second, middle):
                log.info("%s with revisits.", counted(len(places), "place"))
                scenes = [one for one in source.scenes if one.image not in source.place_of]
                return replace(source, scenes=scenes)
    log.warning(
        "Files such as %s and %s are named as dates of one place, but do not register with each "
        "other. Each is used as a single date.",
        *(places[0][0], places[0][1][-1]),
    )
    return None


class Revisits:
    """For one thread. It keeps the dates of the last place open."""

    def __init__(self, plan: Plan, skipped: dict[str, str]) -> None:
        assert plan.source is not None
        assert plan.observer is not None
        self._source, self._observer = replace(plan.source, labeller=None), plan.observer
        self._seed, self._skipped = plan.settings.seed, skipped
        self._objects = [] if plan.segments else plan.objects
        self._open: dict[str, OpenScene] = {}

    def added_to(self, tile: Tile, index: int) -> Tile:
        """The tile as it is, where no other date will do."""
        others = self._source.revisits.get(tile.source, ())
        if tile.source not in self._open:
            self._open.clear()
        for number in stream(self._seed, "revisit", index).permutation(len(others))[:2]:
            try:
                if found := self._with(tile, others[number]):
                    return found
            except UnreadableScene as error:
                path = self._source.root / others[number]
                require(path.exists(), f"{path} has vanished since the run began. Restore it.")
                self._skipped[others[number]] = str(error)
        return tile

    def _with(self, tile: Tile, name: str) -> Tile | None:
        assert tile.image is not None
        own, other = (self._opened(one) for one in (tile.source, name))
        is_padded = tile.window.width != tile.window.height or tile.no_data[-1].all()
        if is_padded or not (found := registered(own, other, tile.window)):
            return None
        other_date = resized(
            replace(tile, image=found[0], mask=found[1].view(np.uint8), no_data=found[1]),
            len(tile.mask),
        )
        image, absent = other_date.image, other_date.no_data
        assert image is not None
        suspect = self._observer.change(image, tile.image) > SUSPECT
        unusable = (distance_to(suspect) <= SUSPECT_MARGIN) | absent
        if (unusable & ~tile.no_data).mean() > MOST_UNUSABLE:
            return None
        for one in find_instances(tile.mask, self._objects, 1):
            if unusable[one.box.slices][one.shape].mean() > 0.25:
                unusable[one.box.slices] |= one.shape
        mask = np.where(unusable, np.uint8(IGNORE), tile.mask)
        image[tile.no_data] = 0
        return replace(tile, mask=mask, revisit=image, revisit_source=name)

    def _opened(self, name: str) -> OpenScene:
        if name not in self._open:
            self._open[name] = OpenScene(self._source, Scene(name))
        return self._open[name]


def registered(own: OpenScene, other: OpenScene, window: Window) -> tuple[Image, Region] | None:
    """The other date over a window of the first, and where it has no data."""
    grid, its = own_grid(own.raster), own_grid(other.raster)
    if not are_placed(own.raster, other.raster):  # fMoW's views span one place at several scales
        grid = Grid(None, Affine.identity(), *grid[2:])
        its = Grid(None, Affine.scale(grid.width / its.width, grid.height / its.height), *its[2:])
    try:
        shared = overlap(grid, its, f"{own.raster.name} and {other.raster.name}")
    except ChangenError:  # they lie apart
        return None
    start, size = np.array(window[:2]), np.array(window[2:])
    margin = np.maximum(MARGIN, (LEAST_CONTEXT - size) // 2)
    first = np.maximum(start - margin, shared[:2])
    last = np.minimum(start + size + margin, np.add(shared[:2], shared[2:]))
    if (first > start).any() or (last < start + size).any():
        return None
    area = Window(*first.tolist(), *(last - first).tolist())
    (image, absent), (revisit, lacking) = (
        own.photo.read(area),
        Regridded(other.photo, its, grid).read(area),
    )
    if (shift := register_pair(image, revisit, absent | lacking).shift) is None:
        return None
    # By whole pixels, so that the date stays as sharp as it is.
    matrix = np.column_stack([np.eye(2), first - start - np.rint(shift)])
    moved, has_data = (
        cv2.warpAffine(one, matrix, window[2:], flags=cv2.INTER_NEAREST)
        for one in (revisit, (~lacking).view(np.uint8))
    )
    return moved, has_data == 0
