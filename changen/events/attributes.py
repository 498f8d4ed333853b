"""Attribute edits: a region keeps its outline and takes another class."""

import numpy as np
from numpy.typing import NDArray

from changen.common.regions import find_instances
from changen.common.tiles import IGNORE, Mask
from changen.events.objects import pick_some

EDIT_RATE = 0.3
MIN_REGION_PIXELS = 65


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
