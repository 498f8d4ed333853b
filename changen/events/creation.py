"""Object creation (Changen2, section 3.2)."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, Instance, find_instances
from changen.common.tiles import Mask, Region, Window
from changen.events.event import Effect, Event, Setup, Site
from changen.events.placement import Placement
from changen.events.plots import Plot, laid_at
from changen.events.siting import Siting

PIXELS_PER_NEW_OBJECT = 60 * 60  # sets the most objects that a tile can gain
PLACEMENT_TRIES, MAX_MODELS_PER_EXAMPLE = 40, 16
CLEARANCE = np.ones((7, 7), np.uint8)


class Create(Event):
    name, counter, undone_by = "create", "created", "remove"

    def __init__(self, setup: Setup) -> None:
        self.weight = setup.settings["creation_weight"]
        self._suits_sites = bool(setup.settings.get("suited_sites"))
        self._placement = Placement.of(setup)
        self._objects = self._placement.objects
        self._models = [
            model
            for mask in setup.examples()
            for model in self._whole(mask)[:MAX_MODELS_PER_EXAMPLE]
        ]

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        # The tile's own objects suit its scale and street grid, so they make half the choice.
        mask, models = site.mask, self._models
        if own := self._whole(mask):
            models = models + own * max(1, len(models) // len(own))
        models = models or find_instances(mask, self._objects, MIN_OBJECT_PIXELS)
        if not models:  # it draws all the same, as seeded sets depend on that
            return Effect(*create_objects(mask, np.zeros_like(site.changed), models, generator))
        value = models[0].value
        if not self._placement.is_uniform:  # then a step creates objects of one class
            value = models[int(generator.integers(len(models)))].value
            models = [model for model in models if model.value == value]
        free = self._placement.free(value, mask, site.surfaces)
        siting = None
        if self._suits_sites and site.surfaces:
            siting = Siting(site.surfaces, self._whole(site.before))
        return Effect(*create_objects(mask, free, models, generator, siting))

    def _whole(self, mask: Mask) -> list[Instance]:
        instances = find_instances(np.asarray(mask), self._objects, MIN_OBJECT_PIXELS)
        return [instance for instance in instances if not instance.cut]


def create_objects(
    mask: Mask,
    free: Region,
    models: Sequence[Instance],
    generator: np.random.Generator,
    siting: Siting | None = None,
) -> tuple[Mask, int]:
    """Places flipped and turned copies of `models` on free ground. Returns how many."""
    after, created = mask.copy(), 0
    wanted = generator.integers(max(1, mask.size // PIXELS_PER_NEW_OBJECT)) + 1
    blocked = cv2.dilate((~free).view(np.uint8), CLEARANCE)
    # Crowded tiles get more chances, as only a small object may fit.
    for _ in range(wanted + 8 if models else 0):
        model = models[int(generator.integers(len(models)))]
        shape = np.rot90(model.shape[:: generator.choice([1, -1])], int(generator.integers(4)))
        find = partial(siting.find, model.value) if siting else _anywhere
        if spot := find(shape, blocked, generator):
            box, visible = spot
            after[box.slices][visible] = model.value
            _block(blocked, box, visible)
            created += 1
            if created == wanted:
                break
    return after, created


def _anywhere(shape: Region, blocked: Mask, generator: np.random.Generator) -> Plot | None:
    """Up to a third of each side may hang over the tile's border, as real objects do."""
    sides, limits = np.array(shape.shape), np.array(blocked.shape)
    if (3 * sides > 2 * limits).any():
        return None
    corners = generator.integers(
        -(sides // 3), limits - sides + sides // 3 + 1, (PLACEMENT_TRIES, 2)
    )
    spots = (laid_at(shape, corner, blocked) for corner in corners.tolist())
    return next(filter(None, spots), None)


def _block(blocked: Mask, box: Window, shape: Region) -> None:
    reach = len(CLEARANCE) // 2
    halo = cv2.dilate(np.pad(shape, reach).view(np.uint8), CLEARANCE)
    halo = halo[max(0, reach - box.y) :, max(0, reach - box.x) :]
    area = blocked[max(0, box.y - reach) :, max(0, box.x - reach) :][: len(halo), : halo.shape[1]]
    area |= halo[: len(area), : area.shape[1]]
