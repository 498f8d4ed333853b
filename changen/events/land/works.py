"""The works that change a tile: ground is cleared, built on, paved, flooded or overgrown."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import among, distance_to
from changen.common.tiles import IGNORE, Mask, Region, Window
from changen.events.drawing import Floats, grown, lay, softened, swept
from changen.events.land.fields import fit_plot, largest_part
from changen.events.land.grounds import Grounds
from changen.events.land.houses import Roofs
from changen.events.land.layout import Cover
from changen.events.land.streets import (
    MOST_HOUSES,
    Course,
    Houses,
    band,
    build_along,
    new_course,
    old_course,
)
from changen.events.plots import random_pixel

RAZING_SHARE, HALL_SHARE, INFILL_SHARE, GARDEN_SHARE = 0.2, 0.3, 0.25, 0.25
LOT_DEPTHS = (22, 60)  # in metres, as are the next two: of a house, and of a hall
STREET_WIDTHS, ROAD_WIDTHS = (4, 7), (5, 14)
SKY_LIGHT = np.array([0.9, 0.95, 1.05], np.float32)
ROOF_CONTRAST = 0.22  # the least logarithm of the ratio between a roof and its yard
CROWN = 40  # pixels that an outlined tree may reach
BY_A_POND = 6  # metres from a house
VERGE_SHARE, BANK_SHARE, FEATHER = 0.5, 0.7, 0.7


class Work(NamedTuple):
    """Maps of a window."""

    box: Window
    kinds: Mask  # IGNORE where the ground stays
    pixels: Floats
    cover: Floats  # how much of each pixel is taken from `pixels`
    houses: NDArray[np.uint16]  # their numbers


class Builder:
    """For one tile. `allowed` says whether the kind of a row may become that of a column."""

    def __init__(self, grounds: Grounds, allowed: Region) -> None:
        self.grounds, self.covers, self.allowed = grounds, grounds.covers, allowed
        self.own, self.generator = grounds.own, grounds.generator
        self.free = self.own.kinds != IGNORE
        self._roads, self._water = (self._showing(one) for one in (Cover.ROAD, Cover.WATER))

    def work(self, before: int, after: int, sides: tuple[float, float], alone: bool) -> Work | None:
        """Of about that size, if it finds room. If `alone`, little but `before` changes."""
        if self.covers[after] is Cover.BUILDING:
            return self._estate(before, after, sides, alone)
        if self.covers[after] is Cover.ROAD and self.covers[before] is not Cover.BUILDING:
            return self._road(before, after, sides, alone)
        return self._plot(before, after, sides, alone)

    def _showing(self, cover: Cover) -> Region:
        return among(self.own.kinds, self._kinds(cover))

    def _kinds(self, *covers: Cover) -> list[int]:
        return [kind for cover in covers for kind, one in enumerate(self.covers) if one is cover]

    def _room(self, before: int, after: int, alone: bool = False) -> Region:
        """A work keeps to its side of a road or a shore, and takes no building unasked."""
        cover, apart = self.covers[before], (Cover.ROAD, Cover.WATER)
        kinds = [
            kind
            for kind, one in enumerate(self.covers)
            if self.allowed[kind, after]
            and (one is cover or not (alone or cover in apart or one in (*apart, Cover.BUILDING)))
        ]
        return among(self.own.kinds, kinds) & self.free

    def _clear_of_objects(self, room: Region) -> Region:
        """For what is laid over whatever lies there."""
        return room & ~grown(self.own.buildings, 1.5)

    def _plot(
        self, before: int, after: int, sides: tuple[float, float], alone: bool
    ) -> Work | None:
        own, generator, cover = self.own, self.generator, self.covers[after]
        anchors = (own.kinds == before) & self.free
        if self.covers[before] is Cover.WATER:  # land is won from a shore
            anchors &= grown(~self._water & self.free, min(sides) / 3) | self._water.all()
        if not anchors.any():
            return None
        ground = self._room(before, after, alone and self.covers[before] is not Cover.BUILDING)
        if not alone and cover is Cover.BARE and generator.random() < RAZING_SHARE:
            razed = [kind for kind in self._kinds(Cover.BUILDING) if self.allowed[kind, after]]
            ground |= among(own.kinds, razed) & self.free
        if cover not in (Cover.WATER, Cover.ROAD):  # what is of that kind already joins the rest
            ground |= (own.kinds == after) & self.free
        elif self.covers[before] is not Cover.BUILDING:
            ground &= distance_to(own.buildings) > own.pixels(BY_A_POND)
        # Of a few places, the one deepest within its kind.
        depths = own.depths(before)
        anchor = max(
            (random_pixel(anchors, generator) for _ in range(3)), key=lambda at: depths[at]
        )
        is_square = cover in (Cover.WATER, Cover.PAVED)  # they are dug or laid to a plan
        if not (plot := fit_plot(own, ground, anchor, sides, generator, is_square)):
            return None
        box, shape = plot
        if (pixels := self.grounds.of(after, box)) is None:
            return None
        inside = distance_to(~shape)
        if cover is Cover.WATER and generator.random() < BANK_SHARE:
            bank = (max(1.0, own.pixels(generator.uniform(0.5, 2))) + 0.5 - inside).clip(0, 1)
            lay(pixels, pixels * 0.5 + self.grounds.light * (85, 78, 60), bank)
        elif cover is Cover.BARE:  # what grew there is not scraped clean at the edge
            ragged = self.grounds.spots(4, box) - inside / max(1.0, own.pixels(1.5))
            left = (0.5 * ragged + 0.4).clip(0, 0.5) * ~grown(own.buildings[box.slices], 2)
            lay(pixels, own.image[box.slices].astype(np.float32), left)
        kinds = np.where(shape, np.uint8(after), np.uint8(IGNORE))
        return Work(box, kinds, pixels, _feathered(shape), np.zeros(shape.shape, np.uint16))

    def _road(
        self, before: int, after: int, sides: tuple[float, float], alone: bool
    ) -> Work | None:
        own, generator = self.own, self.generator
        room = self._clear_of_objects(self._room(before, after, alone))
        length = 1.5 * len(room)  # a road leads somewhere, so it goes as far as it can
        width = min(own.pixels(generator.uniform(*ROAD_WIDTHS)), 2 * sides[0] * sides[1] / length)
        width = max(3.0, own.pixels(ROAD_WIDTHS[0]), width)
        course = new_course(own, self._roads, room, width, length, generator)
        if course is None or len(course) < 1.5 * width:
            return None
        work = self._blank(course, 2 * width + CROWN)
        if not alone and generator.random() < VERGE_SHARE:
            verge = band(course, width * generator.uniform(1.5, 3), work.box)
            verge += 0.3 * self.grounds.spots(8, work.box) * (verge > 0)
            self._lay(work, before, (Cover.BARE,), _feathered(verge > 0.7))
        self._lay(work, before, (Cover.ROAD,), band(course, width, work.box), after)
        self._fell(work, before)
        return work

    def _estate(
        self, before: int, after: int, sides: tuple[float, float], alone: bool
    ) -> Work | None:
        own, generator, area = self.own, self.generator, sides[0] * sides[1]
        if self.covers[before] is Cover.BUILDING:
            return None
        room = self._clear_of_objects(self._room(before, after, alone))
        halls = generator.random() < HALL_SHARE and area > own.pixels(35) ** 2
        depth, paving = own.pixels(LOT_DEPTHS[halls]), (Cover.ROAD, Cover.PAVED, Cover.BARE)
        width = max(2.5, own.pixels(generator.uniform(*STREET_WIDTHS)))
        length = max(area / depth / 1.6, depth * 1.2)
        can_pave = any(self.allowed[before, kind] for kind in self._kinds(*paving))
        is_infill = self._roads.any() and (not can_pave or generator.random() < INFILL_SHARE)
        if is_infill:
            course, width = old_course(own, self._roads, room, 1.5 * length, generator), 0.0
        else:
            course = new_course(own, self._roads, room, width, length, generator)
        if course is None:
            return None
        work = self._blank(course, 2 * depth)
        box, street = work.box, band(course, width, work.box)
        front = width / 2 + max(1.5, own.pixels(generator.uniform(1.5, 5)))
        vacant = room[box.slices] & ~grown(street > 0, 1)
        most = int(generator.integers(1, 5)) if halls else MOST_HOUSES
        houses = build_along(course, front, vacant, box, Roofs(self.grounds, halls), most)
        if not houses.reached:
            return None
        if not is_infill:
            street = band(course[: houses.reached + 4], width, box)
        if not alone and (halls or generator.random() > GARDEN_SHARE):
            yards = (Cover.PAVED, Cover.BARE)[:: int(generator.choice([1, -1]))]
            lots = largest_part(houses.lots | (street > 0.5))
            self._lay(work, before, yards, _feathered(lots))
        self._lay(work, before, paving, np.maximum(street, houses.drives * 0.9))
        ground = work.pixels.copy()
        height = own.pixels(generator.uniform(2, 5 + 3 * halls))
        shadows = swept(houses.cover, -self.grounds.sun * max(1.5, height))
        _add(work, work.pixels * self.grounds.shade * SKY_LIGHT, shadows)
        _add(work, houses.pixels * _apart_from(ground, houses), houses.cover)
        work.kinds[houses.numbers > 0] = after
        self._fell(work, before)
        return work._replace(houses=houses.numbers)

    def _fell(self, work: Work, before: int) -> None:
        """Outlined trees that it runs through go whole."""
        objects, taken = self.own.objects[work.box.slices], work.kinds != IGNORE
        is_hit = np.bincount(objects[taken], minlength=len(self.own.areas)) > 0
        is_hit[0] = False
        if (left := is_hit[objects] & ~taken).any():
            self._lay(work, before, (Cover.BARE,), left.astype(np.float32))

    def _blank(self, course: Course, reach: float) -> Work:
        start = np.maximum(course.min(0) - reach, 0).astype(int)
        end = np.minimum(course.max(0) + reach, self.free.shape[::-1]).astype(int)
        box = Window(*start.tolist(), *(end - start).tolist())
        pixels = self.own.image[box.slices].astype(np.float32)
        shape = pixels.shape[:2]
        kinds, cover = np.full(shape, IGNORE, np.uint8), np.zeros(shape, np.float32)
        return Work(box, kinds, pixels, cover, np.zeros(shape, np.uint16))

    def _lay(
        self,
        work: Work,
        before: int,
        covers: Sequence[Cover],
        cover: Floats,
        kind: int | None = None,
    ) -> None:
        """Ground of the first of these covers that is allowed, where it is allowed."""
        kinds = [one for one in self._kinds(*covers) if self.allowed[before, one]]
        if kind is None and not kinds:
            return
        kind, place = kinds[0] if kind is None else kind, work.box.slices
        room = self._room(before, kind) | ((self.own.kinds == kind) & self.free & ~self._roads)
        cover = cover * self._clear_of_objects(room)[place]
        if (pixels := self.grounds.of(kind, work.box)) is not None:
            _add(work, pixels, cover)
            work.kinds[cover > 0.5] = kind


def _apart_from(ground: Floats, houses: Houses) -> Floats:
    """Gains that keep each roof from having the very tone of its yard."""
    numbers = cv2.dilate(houses.numbers, None)
    own, beneath = (
        np.bincount(houses.numbers.ravel(), cv2.cvtColor(one, cv2.COLOR_RGB2GRAY).ravel()) + 1
        for one in (houses.pixels, ground)
    )
    ratios = np.log(own / beneath)
    gains = np.exp(np.copysign(np.maximum(abs(ratios), ROOF_CONTRAST), ratios) - ratios)
    return gains.astype(np.float32).take(numbers)[..., None]


def _add(work: Work, pixels: Floats, cover: Floats) -> None:
    """Over pixels that began as the scene's own."""
    lay(work.pixels, pixels, cover)
    work.cover[cover > 0] = 1


def _feathered(shape: Region) -> Floats:
    """Whole within the shape, so that no trace of what stood there is blended back in."""
    return cv2.max(softened(shape, FEATHER), shape.astype(np.float32))
