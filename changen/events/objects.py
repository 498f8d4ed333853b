"""Object creation and removal (Changen2, section 3.2)."""

from collections.abc import Sequence

import cv2
import numpy as np

from changen.common.regions import Instance, find_instances
from changen.common.tiles import IGNORE, Mask, Region, Window

MIN_OBJECT_PIXELS = 24  # a codec cannot show anything smaller
LEAST_REMOVAL, REMOVAL_LIMIT = 0.1, 0.6  # shares of the objects of a tile
PIXELS_PER_NEW_OBJECT = 60 * 60  # sets the most objects that a tile can gain
PLACEMENT_TRIES = 40
CLEARANCE = np.ones((7, 7), np.uint8)


def pick_some(count: int, rate: float, generator: np.random.Generator) -> list[int]:
    """Each of `count` numbers with probability `rate`, and one at least."""
    picked = np.flatnonzero(generator.random(count) < rate).tolist()
    return picked or ([int(generator.integers(count))] if count else [])


def remove_objects(
    mask: Mask,
    objects: Sequence[int],
    ground: Sequence[int],
    generator: np.random.Generator,
    limit: float = REMOVAL_LIMIT,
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


def create_objects(
    mask: Mask, free: Region, models: Sequence[Instance], generator: np.random.Generator
) -> tuple[Mask, int]:
    """Places flipped and turned copies of `models` on free ground. Returns how many."""
    after, created = mask.copy(), 0
    wanted = generator.integers(max(1, mask.size // PIXELS_PER_NEW_OBJECT)) + 1
    blocked = cv2.dilate((~free).view(np.uint8), CLEARANCE)
    # Crowded tiles get more chances, as only a small object may fit.
    for _ in range(wanted + 8 if models else 0):
        model = models[int(generator.integers(len(models)))]
        shape = np.rot90(model.shape[:: generator.choice([1, -1])], int(generator.integers(4)))
        if spot := _find_spot(shape, blocked, generator):
            box, visible = spot
            after[box.slices][visible] = model.value
            _block(blocked, box, visible)
            created += 1
            if created == wanted:
                break
    return after, created


def _find_spot(
    shape: Region, blocked: Mask, generator: np.random.Generator
) -> tuple[Window, Region] | None:
    """Up to a third of each side may hang over the tile's border, as real objects do."""
    sides, limits = np.array(shape.shape), np.array(blocked.shape)
    if (3 * sides > 2 * limits).any():
        return None
    corners = generator.integers(
        -(sides // 3), limits - sides + sides // 3 + 1, (PLACEMENT_TRIES, 2)
    )
    for top, left in corners.tolist():
        y, x = max(0, top), max(0, left)
        visible = shape[y - top : limits[0] - top, x - left : limits[1] - left]
        box = Window(x, y, visible.shape[1], visible.shape[0])
        if not blocked[box.slices][visible].any() and visible.sum() >= MIN_OBJECT_PIXELS:
            return box, visible
    return None


def _block(blocked: Mask, box: Window, shape: Region) -> None:
    reach = len(CLEARANCE) // 2
    halo = cv2.dilate(np.pad(shape, reach).view(np.uint8), CLEARANCE)
    halo = halo[max(0, reach - box.y) :, max(0, reach - box.x) :]
    area = blocked[max(0, box.y - reach) :, max(0, box.x - reach) :][: len(halo), : halo.shape[1]]
    area |= halo[: len(area), : area.shape[1]]
