"""Object creation (Changen2, section 3.2), and the fitting of a new object to its scene."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import MIN_OBJECT_PIXELS, Instance, find_instances
from changen.common.tiles import Mask, Region, Window
from changen.events.donors import Surfaces
from changen.events.event import Effect, Event, Setup, Site
from changen.events.placement import Placement
from changen.events.plots import Plot, bearings_of, laid_at

TRIES, COMPARED_SITES = 40, 6
SCALES = (0.4, 1.5)  # beyond these, an outline would no longer be that of a real object
LEAST_VISIBLE = 0.6
PAVING_COST = 30  # a paved site is as bad as one whose colours spread by so many grey levels
PIXELS_PER_NEW_OBJECT = 60 * 60  # sets the most objects that a tile can gain
PLACEMENT_TRIES, MAX_MODELS_PER_EXAMPLE = 40, 16
CLEARANCE = np.ones((7, 7), np.uint8)


class Siting:
    """`neighbours` are the whole objects that the tile had when the step began."""

    def __init__(self, surfaces: Surfaces, neighbours: Sequence[Instance]) -> None:
        self._colour, self._bearings = surfaces.colour, bearings_of(surfaces.image)
        self._paved = _paved(self._colour)
        self._areas = [(one.value, np.count_nonzero(one.shape)) for one in neighbours]

    def find(
        self, value: int, shape: Region, blocked: Mask, generator: np.random.Generator
    ) -> Plot | None:
        """The plainest of a few sites that have room for an object of this class and shape."""
        scale, own_bearing, sites = self._scale(value, shape, generator), _bearing(shape), []
        for y, x in generator.integers(blocked.shape, size=(TRIES, 2)).tolist():
            if blocked[y, x]:
                continue
            turn = (own_bearing - self._bearings[y, x] + 45) % 90 - 45
            fitted = _transformed(shape, float(turn), scale)
            corner = y - fitted.shape[0] // 2, x - fitted.shape[1] // 2
            site = laid_at(fitted, corner, blocked)
            if site and np.count_nonzero(site.shape) >= LEAST_VISIBLE * np.count_nonzero(fitted):
                sites.append(site)
            if len(sites) == COMPARED_SITES:
                break
        return min(sites, key=self._cost, default=None)

    def _scale(self, value: int, shape: Region, generator: np.random.Generator) -> float:
        """A shape from another tile may be of another zoom, or of another kind of town."""
        area = np.count_nonzero(shape)
        usual = [area for own, area in self._areas if own == value]
        if not usual or area in usual:
            return 1.0
        wanted = max(generator.choice(usual), 2 * MIN_OBJECT_PIXELS)
        return float(np.clip(np.sqrt(wanted / area), *SCALES))

    def _cost(self, site: Plot) -> float:
        """A site across a road, a hedge or an unlabelled house has ground of several colours."""
        colour, paved = (one[site.box.slices][site.shape] for one in (self._colour, self._paved))
        return float(colour.std(axis=0).mean() + PAVING_COST * paved.mean())


def _paved(colour: NDArray[np.float32]) -> Region:
    """The greyest quarter of the scene, but for its shadows."""
    light, *tints = cv2.split(cv2.cvtColor(colour / 255, cv2.COLOR_RGB2Lab))
    chroma = cv2.magnitude(*tints)
    return (chroma < np.quantile(chroma, 0.25)) & (light > np.quantile(light, 0.4))


def _bearing(shape: Region) -> float:
    return cv2.minAreaRect(np.argwhere(shape)[:, ::-1].astype(np.float32))[2]


def _transformed(shape: Region, turn: float, scale: float) -> Region:
    """Cut to its own box."""
    sides = np.array(shape.shape[::-1])
    # With sides of the same parity, an object that is not turned keeps its very pixels.
    canvas = sides + 2 * np.ceil(((np.hypot(*sides) + 2) * scale - sides) / 2 + 1).astype(int)
    matrix = cv2.getRotationMatrix2D(((sides - 1) / 2).tolist(), turn, scale)
    matrix[:, 2] += (canvas - sides) / 2
    drawn = cv2.warpAffine(shape.astype(np.float32), matrix, canvas.tolist()) >= 0.5
    x, y, width, height = cv2.boundingRect(drawn.view(np.uint8))
    return drawn[y : y + height, x : x + width]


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
