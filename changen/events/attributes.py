"""Attribute edits: a region keeps its outline and takes another class."""

import numpy as np
from numpy.typing import NDArray

from changen.common.randomness import pick_some
from changen.common.regions import find_instances
from changen.common.tiles import IGNORE, Mask
from changen.events.event import Effect, Event, Setup, Site

EDIT_RATE = 0.3
MIN_REGION_PIXELS = 65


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
