"""The separate changes within one changed area of a land-cover map.

A detector's classes flicker from pixel to pixel, so each pair of classes is not a change of its
own. A building is one, and so is the ground, unless it has become several broad things.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage
from skimage.segmentation import watershed

from changen.common.tiles import Mask, Region
from changen.mapping.polygons.evidence import Crop, Evidence, traced
from changen.mapping.polygons.outlines import CROSS, split_at_necks

# The side of a square, in pixels, that must fit into a building, into the ground between
# buildings, and into a part of that ground.
BUILDING_SIDE, GROUND_SIDE, PART_SIDE = 7, 17, 33
BUILDING, FORMER_BUILDING = -1, -2  # what a patch is, where it is not a group of classes


class Patches:
    """`groups` gives classes that are much alike the same number, and unknown ground 0."""

    def __init__(self, groups: Mask, building: int | None) -> None:
        self._groups, self._building = groups, building

    def __call__(self, area: Any, evidence: Evidence) -> Iterator[tuple[Any, int]]:
        """Each patch along its pixels' edges, and what it is."""
        if (crop := evidence.crop(area)) is None:
            yield from self._by_halves(area, evidence)
            return
        seeds, whats = self._seeds(crop)
        if len(whats) == 1:
            yield area, whats[0]
            return
        ids = watershed(np.zeros(seeds.shape), seeds, mask=crop.inside).astype(np.int32)
        for shape, number in traced(ids, crop.inside, *crop.window[:2]):
            yield shape, whats[number - 1]

    def _seeds(self, crop: Crop) -> tuple[NDArray[np.int32], list[int]]:
        """An id from 1 for each patch. The pixels that have none go to the nearest."""
        assert crop.classes is not None
        seeds, whats = np.zeros(crop.inside.shape, np.int32), list[int]()

        def add(ids: NDArray[Any], what: int, place: Any = ...) -> None:
            np.copyto(seeds[place], ids + len(whats), where=ids > 0)
            whats.extend([what] * int(ids.max()))

        was, now = (crop.classes == self._building) & crop.inside
        for what, roofs in ((BUILDING, now), (FORMER_BUILDING, was & ~now)):
            for place, block in _bodies(_broad(roofs, BUILDING_SIDE)):
                add(split_at_necks(block), what, place)
        for place, ground in _bodies(crop.inside & (seeds == 0)):
            if 2 * ground.sum() < crop.inside.sum() and not _broad(ground, GROUND_SIDE).any():
                continue
            groups = self._groups[crop.classes[1][place]] * ground
            counts = np.bincount(groups[ground])
            named = np.flatnonzero(counts[1:] >= PART_SIDE**2) + 1
            parts = {int(one): _broad(groups == one, PART_SIDE) for one in named}
            parts = {group: part for group, part in parts.items() if part.any()}
            if len(parts) < 2:
                add(ground.astype(np.int32), int(counts.argmax()), place)
                continue
            marks = np.sum([group * part for group, part in parts.items()], axis=0)
            nearest = watershed(np.zeros(marks.shape), marks, mask=ground)
            for group in parts:
                add(ndimage.label(nearest == group, CROSS)[0], group, place)
        return seeds, whats or [0]

    def _by_halves(self, area: Any, evidence: Evidence) -> Iterator[tuple[Any, int]]:
        """For an area too large to hold. What the cut has parted is joined again."""
        bounds = np.reshape(area.bounds, (2, 2))
        axis, first, second = np.ptp(bounds, axis=0).argmax(), bounds.copy(), bounds.copy()
        first[1, axis] = second[0, axis] = middle = bounds[:, axis].mean().round()
        at_cut = defaultdict(list)
        for half in (first, second):
            pieces = shapely.get_parts(area & shapely.box(*half.ravel()))
            for piece in pieces[shapely.area(pieces) > 0]:
                for shape, what in self(piece, evidence):
                    if middle in shape.bounds[axis::2]:
                        at_cut[what].append(shape)
                    else:
                        yield shape, what
        for what, shapes in at_cut.items():
            joined = shapely.get_parts(shapely.union_all(shapes).simplify(0))
            yield from ((shape, what) for shape in joined)


def _broad(region: Region, side: int) -> Region:
    square = np.ones((side, side), np.uint8)
    return cv2.morphologyEx(region.view(np.uint8), cv2.MORPH_OPEN, square, borderValue=0) > 0


def _bodies(region: Region) -> Iterator[tuple[Any, Region]]:
    """Each connected part's slices, and its pixels within those."""
    ids = ndimage.label(region, CROSS)[0]
    for number, place in enumerate(ndimage.find_objects(ids), 1):
        yield place, ids[place] == number
