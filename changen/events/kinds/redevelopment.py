"""Redevelopment: part of a tile takes on the ground and the objects of another, the donor.

Between real dates, fields are cleared and paved, and a house comes with its drive and its shadow.
A detector that has only seen ground stay takes all of that for a building.
"""

from dataclasses import replace

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances, random_patches
from changen.common.tiles import IGNORE, Region, Tile
from changen.events.donors import Donor, best_suited, light_gains
from changen.events.doubt import doubtful_objects
from changen.events.event import Effect, Event, Guide, Setup, Site
from changen.events.placement import Placement

# In pixels. An object's shadow, and the error of its mask, lie within its surroundings.
SURROUNDINGS = 5
LOT_REACH = (4, 24)  # how far the ground changes around an object that comes or goes
FEATHER = 1.5
SUITED_SHARE = 0.6


class Redevelop(Event):
    """Follows the other events, in the share of the samples that `redevelopment` gives.

    With `suited_donors`, its donor looks like the scene, and no water is laid on land or land on
    water.
    """

    name, counter, undone_by = "redevelopment", "created", "redevelopment"

    def __init__(self, setup: Setup) -> None:
        self.share, self._adopts = setup.settings["redevelopment"], "create" in setup.events
        self._doubts, self._placement = setup.settings.get("doubt_labels"), Placement.of(setup)
        self.chooses_donors = bool(setup.settings.get("suited_donors"))
        self.donors = 0 if self.chooses_donors else 1

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        scene, donor, unsuited, room = site.surfaces, site.donors[0], None, None
        assert scene is not None
        if self.chooses_donors:
            suited = best_suited(site.donors, scene, SUITED_SHARE)
            donor = suited[int(generator.integers(len(suited)))]
            unsuited = (donor.surfaces.water != scene.water) | donor.surfaces.cloud | scene.cloud
            unsuited = (unsuited & (donor.mask == 0)) | donor.no_data
            room = self._placement.free(1, site.before, scene) if self._placement.objects else None
        if self._doubts:
            donor = donor.layout(_without_doubtful_objects)
        return redevelop(site, donor, self._adopts, generator, unsuited, room)


def _without_doubtful_objects(donor: Donor) -> Donor:
    doubted = doubtful_objects(donor.surfaces.image, donor.mask, [1])
    return replace(donor, mask=np.where(doubted, np.uint8(IGNORE), donor.mask))


def redevelop(
    site: Site,
    donor: Tile,
    adopts: bool,
    generator: np.random.Generator,
    unsuited: Region | None = None,
    room: Region | None = None,
) -> Effect:
    """Lays the donor's ground around what has changed so far, and in random patches.

    Objects that stand on both dates keep their surroundings. If it `adopts`, the donor's objects
    that fall on new ground are created too, if there is `room` for them. Where the donor is
    `unsuited`, the tile keeps its ground. In the masks, 0 is ground and 1 an object.
    """
    assert site.image is not None
    assert donor.image is not None
    before, after = site.before, site.so_far.copy()
    created, kept = (before == 0) & (after == 1), (before == after) & (before != 0)
    lots = distance_to(before != after) <= generator.uniform(*LOT_REACH)
    renewed = (lots | random_patches(after.shape, generator)) & (distance_to(kept) > SURROUNDINGS)
    adopted, count = np.zeros_like(renewed), 0
    unsuited = np.zeros_like(renewed) if unsuited is None else distance_to(unsuited) <= SURROUNDINGS
    renewed &= ~unsuited
    vacant = (
        (before == 0 if room is None else room)
        & ~unsuited
        & (distance_to(after != 0) > SURROUNDINGS)
    )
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
    ground = cv2.transform(donor.image, light_gains(donor.image, site.image, generator.random()))
    ground[unsuited] = site.image[unsuited]
    left_behind = distance_to((donor.mask != 0) & ~adopted) <= SURROUNDINGS / 2
    unguided = (left_behind & (cover > 0.25) & ~adopted) | created | (changed & unsuited)
    return Effect(after, count, Guide(ground, cover, unguided))
