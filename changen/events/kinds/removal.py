"""Object removal: from class masks (Changen2, section 3.2), and with their contours (3.5)."""

from collections.abc import Sequence

import cv2
import numpy as np

from changen.common.randomness import pick_some
from changen.common.regions import MIN_OBJECT_PIXELS, find_instances
from changen.common.tiles import IGNORE, Image, Instances, Mask, Region
from changen.events.event import Effect, Event, Setup, Site
from changen.events.placement import Placement

LEAST_REMOVAL, REMOVAL_LIMIT = 0.1, 0.6  # shares of the objects of a tile
SMALLEST_ERASED = 64
MAX_OBJECT_SHARE = 0.2  # anything larger is the ground that objects stand on
REMOVAL_RATES = (0.05, 0.3)
RIM = 5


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


class EraseContours(Event):
    name, counter, on_contours = "remove", "removed", True

    def __init__(self, setup: Setup) -> None:
        self._salience: float = setup.settings["salience"]

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        assert site.instances is not None
        return erase_objects(site.mask, site.instances, generator, site.image, self._salience)


def erase_objects(
    contours: Mask,
    instances: Instances,
    generator: np.random.Generator,
    image: Image | None = None,
    salience: float = 0.0,
) -> Effect:
    """An object's odds grow with how much it stands out in `image`, to the power `salience`."""
    valid = contours != IGNORE
    areas = np.bincount(instances[valid], minlength=1)
    areas[0] = 0
    large_enough = areas >= SMALLEST_ERASED
    objects = np.flatnonzero(large_enough & (areas <= MAX_OBJECT_SHARE * valid.sum()))
    count = len(pick_some(len(objects), generator.uniform(*REMOVAL_RATES), generator))
    # Specks far outnumber real objects, so the odds grow with an object's side.
    odds = np.sqrt(areas[objects])
    if salience and image is not None:
        odds *= np.array([_standing_out(image, instances == one) for one in objects]) ** salience
    picked = generator.choice(objects, count, False, odds / odds.sum()) if count else objects
    gone = np.isin(instances, picked) & valid
    # Neighbours outline a removed object too, so its surroundings are erased with it (Fig. 7).
    erased = cv2.dilate(gone.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    after = np.where(erased & valid, 0, contours).astype(np.uint8)
    return Effect(after, len(picked), changed=gone, instances=np.where(gone, 0, instances))


def _standing_out(image: Image, region: Region) -> float:
    """Above 0. Erasing a patch of lawn from a lawn would be a label without a change."""
    x, y, width, height = cv2.boundingRect(region.view(np.uint8))
    place = np.s_[max(0, y - RIM) : y + height + RIM, max(0, x - RIM) : x + width + RIM]
    pixels, inside = image[place], region[place].astype(np.uint8)
    around = cv2.dilate(inside, np.ones((2 * RIM + 1,) * 2, np.uint8)) > inside
    difference = pixels[inside > 0].mean(0) - np.median(pixels[around], axis=0)
    outlines, _ = cv2.findContours(inside, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    length = sum(cv2.arcLength(outline, True) for outline in outlines)
    compactness = min(1.0, 18 * int(inside.sum()) / max(length, 1) ** 2)  # 1 for a rectangle
    # What is darker than its ground is often a shadow, and what the tile cuts is no whole object.
    is_cut = 0 in (x, y) or x + width == region.shape[1] or y + height == region.shape[0]
    penalty = (1.5 if difference.mean() < 0 else 1) * (1.5 if is_cut else 1)
    return (1 + float(np.linalg.norm(difference))) * compactness / penalty
