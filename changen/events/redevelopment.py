"""Redevelopment: part of a tile takes on the ground and the objects of another, the donor.

Between real dates, fields are cleared and paved, and a house comes with its drive and its shadow.
A detector that has only seen ground stay takes all of that for a building.
"""

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances, random_patches
from changen.common.tiles import Image, Tile
from changen.events.event import Effect, Event, Guide, Setup, Site

# In pixels. An object's shadow, and the error of its mask, lie within its surroundings.
SURROUNDINGS = 5
LOT_REACH = (4, 24)  # how far the ground changes around an object that comes or goes
FEATHER = 1.5


class Redevelop(Event):
    """Follows the other events, in the share of the samples that `redevelopment` gives."""

    name, counter, donors = "redevelopment", "created", 1

    def __init__(self, setup: Setup) -> None:
        self.share, self._adopts = setup.settings["redevelopment"], "create" in setup.events

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        return redevelop(site, site.donors[0], self._adopts, generator)


def redevelop(site: Site, donor: Tile, adopts: bool, generator: np.random.Generator) -> Effect:
    """Lays the donor's ground around what has changed so far, and in random patches.

    Objects that stand on both dates keep their surroundings. If it `adopts`, the donor's objects
    that fall on new ground are created too. In the masks, 0 is ground and 1 an object.
    """
    assert site.image is not None
    assert donor.image is not None
    before, after = site.before, site.so_far.copy()
    created, kept = (before == 0) & (after == 1), (before == after) & (before != 0)
    lots = distance_to(before != after) <= generator.uniform(*LOT_REACH)
    renewed = (lots | random_patches(after.shape, generator)) & (distance_to(kept) > SURROUNDINGS)
    adopted, count = np.zeros_like(renewed), 0
    vacant = (before == 0) & (distance_to(after != 0) > SURROUNDINGS)
    for one in find_instances(donor.mask, [1], MIN_OBJECT_PIXELS) if adopts else ():
        if vacant[one.box.slices][one.shape].all() and renewed[one.box.slices][one.shape].any():
            adopted[one.box.slices] |= one.shape
            count += 1
    after[adopted] = 1
    changed = before != after
    renewed |= changed | (distance_to(adopted) <= SURROUNDINGS)
    # Grown first, so that no trace of a removed object is blended back in.
    cover = cv2.GaussianBlur((distance_to(renewed) <= 2).astype(np.float32), (0, 0), FEATHER)
    cover[kept], cover[changed] = 0, 1
    ground = _in_the_light_of(donor.image, site.image, generator.random())
    left_behind = distance_to((donor.mask != 0) & ~adopted) <= SURROUNDINGS / 2
    unguided = (left_behind & (cover > 0.25) & ~adopted) | created
    return Effect(after, count, Guide(ground, cover, unguided))


def _in_the_light_of(image: Image, other: Image, strength: float) -> Image:
    gains = (np.add(cv2.mean(other)[:3], 1) / np.add(cv2.mean(image)[:3], 1)) ** strength
    return cv2.transform(image, np.diag(gains))
