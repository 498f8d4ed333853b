"""The parcel event for land cover: a piece of ground takes a new layout, with roads and houses."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from changen.common.class_names import family
from changen.common.tiles import IGNORE, Image, Mask
from changen.events.donors import best_suited
from changen.events.event import Effect, Event, Setup, Site
from changen.events.grafting import LARGEST_OBJECT, SUITED_SHARE, Grafter, Layout, Rules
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
