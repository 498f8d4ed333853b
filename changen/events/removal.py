"""Object removal (Changen2, section 3.2)."""

from collections.abc import Sequence

import numpy as np

from changen.common.randomness import pick_some
from changen.common.regions import MIN_OBJECT_PIXELS, find_instances
from changen.common.tiles import IGNORE, Mask
from changen.events.event import Effect, Event, Setup, Site
from changen.events.placement import Placement

LEAST_REMOVAL, REMOVAL_LIMIT = 0.1, 0.6  # shares of the objects of a tile


class Remove(Event):
    name, counter, undone_by = "remove", "removed", "create"

    def __init__(self, setup: Setup) -> None:
        placement = Placement.of(setup)
        self._objects, self._ground = placement.objects, placement.ground
        self._limit: float = setup.settings["removal_limit"]

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        return Effect(
            *remove_objects(site.mask, self._objects, self._ground, generator, self._limit)
        )


def remove_objects(
    mask: Mask,
    objects: Sequence[int],
    ground: Sequence[int],
    generator: np.random.Generator,
    limit: float,
) -> tuple[Mask, int]:
    """Turns some objects into the ground that most surrounds them. Returns how many."""
    instances = find_instances(mask, objects, MIN_OBJECT_PIXELS)
    picked = pick_some(
        len(instances), generator.uniform(min(LEAST_REMOVAL, limit), limit), generator
    )
    after = mask.copy()
    for instance in (instances[number] for number in picked):
        x, y, width, height = instance.box
        around = mask[max(0, y - 4) : y + height + 4, max(0, x - 4) : x + width + 4]
        shares = np.bincount(around.ravel(), minlength=IGNORE)[list(ground)]
        after[instance.box.slices][instance.shape] = ground[int(shares.argmax())]
    return after, len(picked)
