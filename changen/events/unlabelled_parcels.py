"""The parcel event without labels, where four rough kinds of ground stand in for classes."""

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, contours_of
from changen.common.tiles import IGNORE, Instances, Mask
from changen.events.donors import Donor, best_suited
from changen.events.event import Effect, Event, Setup, Site
from changen.events.grafting import LARGEST_OBJECT, SUITED_SHARE, Grafter, Layout, Rules
from changen.events.plots import with_rim
from changen.events.surfaces import Surfaces

GROWTH, OPEN, BUILT, WATER = range(4)
ODDS = np.array([[5, 3, 5, 0.3], [3, 4, 5, 0.3], [3, 3, 0.5, 0.1], [1, 1, 0, 2]])
# Fields turn green and brown with the seasons, but other houses are always change.
IS_CHANGE = np.array([[0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0]], bool)
GREEN, DARK, ROUGH, SMOOTHING = 0.05, 0.6, 5.0, 9


class UnlabelledParcel(Event):
    name, counter, on_contours = "parcel", "parcels", True
    undone_by, renews_ground = "parcel", False
    chooses_donors, adds_contours = True, True

    def __init__(self, setup: Setup) -> None:
        self._rules = Rules.of(setup.settings, ODDS, IS_CHANGE, borders=[WATER])._replace(
            by_parcel=True
        )
        self._share = SUITED_SHARE if setup.settings["suited_donors"] else 1.0

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        assert site.surfaces is not None
        assert site.instances is not None
        suited = best_suited(site.donors, site.surfaces, self._share)
        own = _layout(site.surfaces, site.mask, site.instances)
        grafter = Grafter(own, [one.layout(_of_donor) for one in suited], self._rules, generator)
        done = grafter.run()
        assert done.outlines is not None
        # Numbered anew, as a long series would run out of ids.
        in_use = np.bincount(done.outlines.ravel()) > 0
        in_use[0] = False
        instances = (np.cumsum(in_use) * in_use).astype(np.uint16)[done.outlines]
        contours = np.where(with_rim(done.taken), contours_of(instances), site.mask)
        guide = grafter.guide(site.mask != IGNORE)
        return Effect(contours, done.count, guide, done.changed, instances)


def kinds_of(surfaces: Surfaces, instances: Instances) -> Mask:
    """Growth is green or dark. Of the rest, outlined objects and rough ground count as built."""
    red, green, blue = cv2.split(surfaces.colour + 8)
    light = red + green + blue
    grows = (3 * green - light > GREEN * light) | (light < DARK * light.mean())
    kinds = np.where(grows, GROWTH, np.where(surfaces.roughness > ROUGH, BUILT, OPEN))
    kinds = cv2.medianBlur(kinds.astype(np.uint8), SMOOTHING)
    areas = np.bincount(instances.ravel())
    growing = np.bincount(instances[grows], minlength=len(areas))
    whole = _whole_objects(instances) > 0
    kinds[whole] = np.where(2 * growing > areas, GROWTH, BUILT)[instances[whole]]
    kinds[surfaces.water & ~whole] = WATER
    return kinds


def _whole_objects(instances: Instances) -> Instances:
    areas = np.bincount(instances.ravel())
    return instances * ((areas >= MIN_OBJECT_PIXELS) & (areas <= LARGEST_OBJECT))[instances]


def _of_donor(donor: Donor) -> Layout:
    assert donor.instances is not None
    return _layout(donor.surfaces, donor.mask, donor.instances)


def _layout(surfaces: Surfaces, contours: Mask, instances: Instances) -> Layout:
    kinds, objects = kinds_of(surfaces, instances), _whole_objects(instances)
    usable = (contours != IGNORE) & ~(surfaces.cloud & (objects == 0))
    if not usable.any():  # snow, more likely than cloud
        usable = contours != IGNORE
    kinds[~usable] = IGNORE
    return Layout(surfaces.image, kinds, objects * (kinds == BUILT), instances)
