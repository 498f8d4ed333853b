"""A tile as the parcel events read it: its kinds of ground, and the objects that go whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.class_names import PAVED, family, painted_family
from changen.common.regions import MIN_OBJECT_PIXELS, among
from changen.common.tiles import IGNORE, Image, Instances, Mask, Region
from changen.events.donors import Surfaces
from changen.events.drawing import Floats, disc

# Finer or coarser pixels are taken for these, or no house would fit in a tile, or show in it.
PIXEL_SIZES = (0.2, 2.0)
GROWTH, OPEN, BUILT, WATER, GREY = range(5)  # the values of ROUGH_KINDS
# Without labels, a larger outline is that of ground. The second is a share of the tile.
LARGEST_CROWN, HALL = 64 * 64, 0.2
GREEN, DARK, ROUGH, SMOOTHING = 0.05, 0.6, 5.0, 7
COLOURLESS, SMOOTHEST_SHARE, LEAST_ROAD = 0.035, 0.3, 45  # the last in metres
SHADOW_REACH, PLAIN_SHADE = 2.5, 0.82  # in metres; and the light of a shadow, of the ground's
DIRECTIONS = np.array([(np.cos(turn), np.sin(turn)) for turn in np.arange(8) * np.pi / 4])

Cover = Enum("Cover", "PLANTS BARE PAVED ROAD WATER BUILDING OTHER FIXED")
BY_FAMILY = {
    "vegetation": Cover.PLANTS,
    "land": Cover.BARE,
    "road": Cover.ROAD,
    "water": Cover.WATER,
    "building": Cover.BUILDING,
    **dict.fromkeys(("unlabelled", "cloud", "clouds"), Cover.FIXED),
}


def cover_of(name: str) -> Cover:
    if name in PAVED:
        return Cover.PAVED
    if name in ("car", "snow"):  # they are painted like roads and land, but are none
        return Cover.OTHER
    return BY_FAMILY.get(family(name)) or BY_FAMILY.get(painted_family(name), Cover.OTHER)


@dataclass(frozen=True, eq=False)
class Layout:
    image: Image
    kinds: Mask  # classes, or what stands in for them; IGNORE where nothing may change or be lent
    objects: NDArray[np.integer]  # an id for each thing that goes whole or stays
    buildings: Region
    metres: float  # the side of a pixel
    _depths: dict[int, Floats] = field(default_factory=dict)

    @cached_property
    def areas(self) -> NDArray[np.intp]:
        return np.bincount(self.objects.ravel())

    @cached_property
    def amounts(self) -> NDArray[np.float32]:
        """The pixels of each kind."""
        return cv2.calcHist([self.kinds], [0], None, [IGNORE], [0, IGNORE]).ravel()

    @cached_property
    def colours(self) -> NDArray[np.float64]:
        """The mean of each kind."""
        kinds, pixels = self.kinds[::2, ::2].ravel(), self.image[::2, ::2].reshape(-1, 3)
        sums = [np.bincount(kinds, band, IGNORE + 1) for band in (*pixels.T, None)]
        return (np.stack(sums[:3], 1) / sums[3].clip(1)[:, None])[:IGNORE] + 4

    @cached_property
    def shadow(self) -> tuple[Floats, float] | None:
        """Where its buildings' shadows fall, as x and y, and how much light they leave."""
        reach, grey = (
            max(2.0, self.pixels(SHADOW_REACH)),
            cv2.cvtColor(self.image, cv2.COLOR_RGB2GRAY),
        )
        roofs, lights = self.buildings.view(np.uint8), []
        for direction in DIRECTIONS:
            moved = np.column_stack([np.eye(2), np.rint(direction * reach)])
            beside = cv2.warpAffine(roofs, moved, grey.shape[::-1], flags=cv2.INTER_NEAREST) > roofs
            if np.count_nonzero(beside) < MIN_OBJECT_PIXELS:
                return None
            lights.append(cv2.mean(grey, beside.view(np.uint8))[0] + 1)
        toward = -(np.array(lights) @ DIRECTIONS)
        shade = min(lights) / max(lights)
        return (toward / np.linalg.norm(toward), shade) if shade < PLAIN_SHADE else None

    def pixels(self, metres: float) -> float:
        return metres / self.metres

    def depths(self, kind: int) -> Floats:
        """How far each pixel lies within that kind, and within the tile."""
        if kind not in self._depths:
            inside = np.pad(self.kinds == kind, 1).view(np.uint8)
            self._depths[kind] = cv2.distanceTransform(inside, cv2.DIST_L2, 3)[1:-1, 1:-1]
        return self._depths[kind]


def labelled_layout(surfaces: Surfaces, mask: Mask, covers: Sequence[Cover]) -> Layout:
    buildings = among(mask, [kind for kind, one in enumerate(covers) if one is Cover.BUILDING])
    ids = cv2.connectedComponents(buildings.view(np.uint8))[1]
    return Layout(
        surfaces.image, mask, ids, buildings, float(np.clip(surfaces.metres, *PIXEL_SIZES))
    )


def guessed_layout(surfaces: Surfaces, contours: Mask, instances: Instances) -> Layout:
    areas = np.bincount(instances.ravel())
    growing = np.bincount(instances[_greenness(surfaces) > GREEN], minlength=len(areas))
    largest = np.where(
        2 * growing > areas, LARGEST_CROWN, max(LARGEST_CROWN, HALL * instances.size)
    )
    objects = instances * (areas <= largest)[instances]
    metres = float(np.clip(surfaces.metres, *PIXEL_SIZES))
    kinds = rough_kinds(surfaces, objects, metres)
    usable = (contours != IGNORE) & ~(surfaces.cloud & (objects == 0))
    if not usable.any():  # snow, more likely than cloud
        usable = contours != IGNORE
    buildings = kinds == BUILT
    # Rough ground that has no outline may be a house that the segmenter missed, so it stays.
    kinds[~usable | (buildings & (objects == 0))] = IGNORE
    return Layout(surfaces.image, kinds, objects, buildings & usable, metres)


def _greenness(surfaces: Surfaces) -> Floats:
    """Beyond the cast of the scene's brightest parts, in which roofs would pass for lawns."""
    red, green, blue = cv2.split(surfaces.colour + 8)
    light = red + green + blue
    greenness, some = 3 * green / light - 1, light[::4, ::4]
    cast = np.median(greenness[::4, ::4][some >= np.quantile(some, 0.8)])
    return greenness - np.clip(cast, 0, GREEN)


def rough_kinds(surfaces: Surfaces, objects: Instances, metres: float) -> Mask:
    """Growth is green, and roads are grey and long. Objects and rough ground are built."""
    red, green, blue = cv2.split(surfaces.colour + 8)
    light, roughness = red + green + blue, surfaces.roughness
    greenness, is_dark = _greenness(surfaces), light < DARK * light.mean()
    grows = greenness > np.where(is_dark, GREEN / 2, GREEN)
    rough = roughness > max(ROUGH, float(np.quantile(roughness[::4, ::4], SMOOTHEST_SHARE)))
    rough |= is_dark  # nothing tells what lies in a shadow
    kinds = np.where(grows, np.uint8(GROWTH), np.where(rough, np.uint8(BUILT), np.uint8(OPEN)))
    kinds = cv2.medianBlur(kinds, SMOOTHING)
    red, green, blue = cv2.split(cv2.blur(surfaces.image, (3, 3)).astype(np.float32))
    tint = cv2.max(cv2.absdiff(red, blue), 2 * green - red - blue)
    grey = (tint < COLOURLESS * light) & ~is_dark & (objects == 0)
    grey = cv2.morphologyEx(grey.view(np.uint8), cv2.MORPH_OPEN, disc(1.5 / metres))
    _, ids, stats, _ = cv2.connectedComponentsWithStats(grey)
    is_road = (stats[:, 2:4].max(1) * metres > LEAST_ROAD) & (2 * stats[:, 4] < grey.size)
    kinds[is_road[ids] & (grey > 0)] = GREY
    areas = np.bincount(objects.ravel())
    growing = np.bincount(objects[grows], minlength=len(areas))
    whole = objects > 0
    kinds[whole] = np.where(2 * growing > areas, GROWTH, BUILT)[objects[whole]]
    # Asphalt is as calm and dark as water, but narrower.
    wide = cv2.morphologyEx(
        surfaces.water.view(np.uint8), cv2.MORPH_OPEN, disc(min(12, 7 / metres))
    )
    kinds[surfaces.water & ~whole] = GREY
    kinds[(wide > 0) & ~whole] = WATER
    return kinds
