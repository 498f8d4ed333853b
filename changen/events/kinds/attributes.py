"""Attribute edits: a region keeps its outline, and takes another class or a damage grade."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.class_names import DESTROYED, GRADES, INTACT, MAJOR, MINOR, is_graded
from changen.common.errors import require
from changen.common.randomness import pick_some
from changen.common.regions import MIN_OBJECT_PIXELS, Instance, distance_to, find_instances
from changen.common.tiles import IGNORE, Mask, Region
from changen.events.event import Effect, Event, Guide, Setup, Site

EDIT_RATE = 0.3
MIN_REGION_PIXELS = 65
# A tile draws its own odds of the grades around these. Neighbours then fare alike, as they do.
USUAL_ODDS = (1.5, 1.0, 0.8, 0.7)
# The share of a roof that is painted anew. If intact roofs alone kept all their pixels, a detector
# would take any difference between the dates for damage.
REPAINTED = {INTACT: (0.0, 0.3), MINOR: (0.2, 0.5), MAJOR: (0.5, 0.9), DESTROYED: (1.0, 1.0)}
REPAINTED_GROUND = (0.0, 0.5)
ROOF_PATCH, GROUND_PATCH, RUBBLE_REACH, EAVES = 10, 24, 4, 4  # in pixels


class Edit(Event):
    """Keeps to the first date's borders, or in a series one class would come to fill the tile."""

    name, counter = "edit", "edited"
    takes_odds, needs_odds = True, True

    def __init__(self, setup: Setup) -> None:
        self._odds = setup.transitions

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        return Effect(*edit_attributes(site.mask, self._odds, generator, site.first))


def edit_attributes(
    mask: Mask, odds: NDArray[np.float64], generator: np.random.Generator, parcels: Mask
) -> tuple[Mask, int]:
    """`odds[a, b]` weighs the turning of class a into b. Returns how many regions changed."""
    leaving = odds.sum(axis=1) > odds.diagonal()
    regions = []
    for parcel in np.unique(parcels):
        inside = parcels == parcel
        values = np.intersect1d(mask[inside], np.flatnonzero(leaving)).tolist()
        regions += find_instances(np.where(inside, mask, IGNORE), values, MIN_REGION_PIXELS)
    after, edited = mask.copy(), 0
    for number in pick_some(len(regions), EDIT_RATE, generator):
        region = regions[number]
        row = odds[region.value]
        value = generator.choice(len(row), p=row / row.sum())
        after[region.box.slices][region.shape] = value
        edited += int(value != region.value)
    return after, edited


class Damage(Event):
    """Each intact building draws a grade, which says how much of its roof is painted anew."""

    name, counter, renews_ground = "damage", "edited", False

    def __init__(self, setup: Setup) -> None:
        require(
            is_graded(setup.classes),
            "The event 'damage' needs a model that has learned the grades. Train one on images "
            "from after a disaster with --classes damage-grades, and give it as --model.",
        )

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        buildings = find_instances(site.mask, [INTACT], MIN_OBJECT_PIXELS)
        grades = generator.choice(GRADES, len(buildings), p=generator.dirichlet(USUAL_ODDS))
        if buildings and (grades == INTACT).all():
            grades[generator.integers(len(grades))] = generator.choice(GRADES[1:])
        mask = site.mask.copy()
        for building, grade in zip(buildings, grades, strict=True):
            mask[building.box.slices][building.shape] = grade
        guide = None
        if site.image is not None:
            kept = (mask != site.mask).astype(np.float32)
            guide = Guide(site.image, kept, _repainted(site, mask, buildings, generator))
        return Effect(mask, int((grades != INTACT).sum()), guide)


def _repainted(
    site: Site, mask: Mask, buildings: list[Instance], generator: np.random.Generator
) -> Region:
    """Patches of each roof, the rubble around ruins, and patches of the ground."""
    ground, roofs = (_field(mask.shape, side, generator) for side in (GROUND_PATCH, ROOF_PATCH))
    repainted = ground < np.quantile(ground, generator.uniform(*REPAINTED_GROUND))
    repainted &= distance_to(site.so_far != 0) > EAVES
    repainted |= (distance_to(mask == DESTROYED) <= RUBBLE_REACH) & (mask == 0)
    for building in buildings:
        place, inside = building.box.slices, building.shape
        share = generator.uniform(*REPAINTED[int(mask[place][inside][0])])
        repainted[place] |= inside & (roofs[place] <= np.quantile(roofs[place][inside], share))
    return repainted


def _field(
    shape: tuple[int, ...], side: int, generator: np.random.Generator
) -> NDArray[np.float32]:
    """Smooth noise, whose lowest parts are patches of about `side`."""
    coarse = generator.standard_normal([2 + length // side for length in shape], np.float32)
    return np.asarray(cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC), np.float32)
