"""The parcel events: a piece of ground takes a new layout, with its roads and houses."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from changen.common.class_names import family
from changen.common.regions import MIN_OBJECT_PIXELS, contours_of
from changen.common.tiles import IGNORE, Image, Instances, Mask
from changen.events.donors import Donor, Surfaces, best_suited
from changen.events.event import Effect, Event, Setup, Site
from changen.events.kinds.grafting import LARGEST_OBJECT, SUITED_SHARE, Grafter, Layout, Rules
from changen.events.plots import with_rim
from changen.events.roles import object_classes

# Building on open ground is the commonest real change. Nothing is built on water or on a road.
DEVELOPMENT = {
    "vegetation": {"building": 4, "road": 2, "land": 2.5, "vegetation": 3, "water": 0.5},
    "land": {"building": 4, "road": 1.5, "land": 1.5, "vegetation": 2.5, "water": 0.4},
    "building": {"building": 2, "road": 0.5, "land": 2, "vegetation": 2, "water": 0.1},
    "road": {"road": 1, "land": 1, "vegetation": 1, "water": 0.1},
    "water": {"road": 0.1, "land": 1, "vegetation": 0.7, "water": 2},
}
FIXED = ("unlabelled", "cloud", "clouds")
GROWTH, OPEN, BUILT, WATER = range(4)
ODDS = np.array([[5, 3, 5, 0.3], [3, 4, 5, 0.3], [3, 3, 0.5, 0.1], [1, 1, 0, 2]])
# Fields turn green and brown with the seasons, but other houses are always change.
IS_CHANGE = np.array([[0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0]], bool)
GREEN, DARK, ROUGH, SMOOTHING = 0.05, 0.6, 5.0, 9


class Parcel(Event):
    name, counter, renews_ground = "parcel", "parcels", False
    chooses_donors, takes_odds = True, True

    def __init__(self, setup: Setup) -> None:
        given, families = setup.given_transitions, [family(name) for name in setup.classes]
        odds = development_odds(setup.classes) if given is None else given
        borders = [value for value, name in enumerate(families) if name in ("road", "water")]
        self._rules = Rules.of(setup.settings, odds, ~np.eye(len(odds), dtype=bool), borders)
        self._share = SUITED_SHARE if setup.settings["suited_donors"] else 1.0
        self._objects = object_classes(setup.classes) if "building" in families else []

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        assert site.surfaces is not None
        donors = [
            donor.layout(lambda own: self._layout(own.surfaces.image, own.mask))
            for donor in best_suited(site.donors, site.surfaces, self._share)
        ]
        own = self._layout(site.surfaces.image, site.mask)
        grafter = Grafter(own, donors, self._rules, generator)
        done = grafter.run()
        return Effect(done.kinds, done.count, grafter.guide(site.mask != IGNORE))

    def _layout(self, image: Image, mask: Mask) -> Layout:
        ids, _ = label(np.isin(mask, self._objects))
        ids[(np.bincount(ids.ravel()) > LARGEST_OBJECT)[ids]] = 0
        return Layout(image, mask, ids)


def development_odds(classes: Sequence[str]) -> NDArray[np.float64]:
    """A family's odds are shared among its classes. A class of no family counts as open land."""
    families = [
        None if name in FIXED else name if name in DEVELOPMENT else "land"
        for name in map(family, classes)
    ]
    return np.array(
        [
            [DEVELOPMENT[a].get(b, 0) / families.count(b) if a and b else 0 for b in families]
            for a in families
        ],
        float,
    )


class UnlabelledParcel(Event):
    """Without labels, four rough kinds of ground stand in for classes."""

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
