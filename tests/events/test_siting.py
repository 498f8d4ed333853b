import cv2
import numpy as np
import pytest

from changen.common.regions import distance_to, find_instances
from changen.common.tiles import BUILDING_CLASSES, IGNORE
from changen.events.event import Setup, Site
from changen.events.kinds.creation import Create
from changen.synthesis.recipes import RECIPES

SIDE = 192
EMPTY = np.zeros((SIDE, SIDE), np.uint8)
BARN = np.pad(np.ones((12, 28), np.uint8), 4)


def town(bearing):
    """Lawns between grey streets, 10 px wide, that run at this bearing."""
    y, x = np.mgrid[:SIDE, :SIDE]
    turn = np.radians(bearing)
    across = (y * np.cos(turn) - x * np.sin(turn)) % 56
    paving = np.clip(5.5 - abs(across - 28), 0, 1)[..., None]
    lawn = np.random.default_rng(0).integers((40, 90, 25), (70, 130, 50), (SIDE, SIDE, 3))
    return (lawn + paving * (150 - lawn)).astype(np.uint8), paving[..., 0] > 0.5


def created(image, mask=EMPTY, example=BARN, suited=True, classes=BUILDING_CLASSES):
    chosen = RECIPES["buildings"] | {"suited_sites": suited, "ground": ("any",)}
    create = Create(Setup(classes, ("create",), chosen, np.empty(0), lambda: [example]))
    site = Site.at(classes, mask, mask, image)
    effects = [create(site, np.random.default_rng(seed)) for seed in range(12)]
    return [one.mask * (one.mask != mask) for one in effects]


def whole(masks, value=1):
    found = [one for mask in masks for one in find_instances(mask, [value], 1) if not one.cut]
    assert len(found) > 10
    return found


@pytest.mark.parametrize("bearing", [0, 20, 45, 70])
def test_new_buildings_lie_along_the_streets(bearing):
    for one in whole(created(town(bearing)[0])):
        own = cv2.minAreaRect(cv2.findNonZero(one.shape.view(np.uint8)))[2]
        assert abs((own - bearing + 45) % 90 - 45) < 8
        assert one.shape.sum() == pytest.approx(BARN.sum(), rel=0.1)


def test_they_keep_off_roads_that_no_mask_shows():
    image, roads = town(20)
    suited, anywhere = (
        np.mean([roads[mask > 0].mean() for mask in created(image, suited=suited)])
        for suited in (True, False)
    )
    assert anywhere > 0.12
    assert suited < 0.03


def test_a_borrowed_shape_takes_the_size_of_the_tiles_own_objects_of_its_class():
    mask, example = EMPTY.copy(), np.hstack([BARN, 2 * BARN])
    mask[20:30, 20:30] = 1
    made = created(town(0)[0], mask, example, classes=("background", "hut", "hangar"))
    huts, hangars = ([one.shape.sum() for one in whole(made, value)] for value in (1, 2))
    assert 75 < min(huts) <= max(huts) < 130
    assert min(hangars) > 0.9 * BARN.sum()


def test_they_keep_clear_of_what_stands_and_of_what_is_ignored():
    mask = EMPTY.copy()
    mask[:, :60], mask[80:110, 100:130] = IGNORE, 1
    built = np.any(created(town(30)[0], mask), axis=0)
    assert distance_to(mask > 0)[built].min() > 3


def test_without_an_image_the_setting_changes_nothing():
    assert np.array_equal(created(None), created(None, suited=False))
