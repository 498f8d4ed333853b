import cv2
import numpy as np
import pytest
from builders import save, save_tiff, scene, source_at, whole_tiles
from gis import BUILDINGS, IMAGE, WITH_ROAD, write

from changen import ChangenError

COLOURS = np.array([[0, 0, 255], [255, 0, 0], [128, 0, 128]], np.uint8)  # the third lies between
LIST = "background #0000FF\nbuilding #FF0000\nroad #800080"


def numbered(seed):
    image, mask = scene(seed)
    return image, mask, cv2.connectedComponents(mask)[1]


@pytest.mark.parametrize(
    "stored",
    [
        lambda ids, _: ids.astype(np.uint8),
        lambda ids, seed: np.where(ids, ids + 300 * seed + 250, 0).astype(np.uint16),
        lambda ids, seed: (
            np.random.default_rng(seed).integers(9, 255, (99, 3))[ids] * (ids > 0)[..., None]
        ).astype(np.uint8),
    ],
    ids=["from 1", "across the set", "colours"],
)
def test_masks_that_number_their_objects_are_binary(tmp_path, stored):
    for seed in range(3):
        image, _, ids = numbered(seed)
        save(tmp_path / f"images/{seed}.png", image)
        save(tmp_path / f"masks/{seed}.png", stored(ids, seed))
    assert source_at(tmp_path).legend.names == ("background", "building")
    for seed, tile in enumerate(whole_tiles(tmp_path)):
        assert np.array_equal(tile.mask, numbered(seed)[1])


def test_ids_that_recur_or_are_listed_stay_classes(tmp_path):
    image, _, ids = numbered(0)
    save(tmp_path / "images/a.png", image)
    save(tmp_path / "masks/a.png", ids.astype(np.uint8))
    names = ",".join(f"kind{number}" for number in range(ids.max() + 1))
    assert np.array_equal(whole_tiles(tmp_path, classes=names)[0].mask, ids)
    recurring = np.where(ids, ids % 3 + 1, 0).astype(np.uint8)
    save(tmp_path / "masks/a.png", recurring)
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, recurring)


def blurred(pixels):
    return cv2.GaussianBlur(pixels, (0, 0), 0.8)


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("a.png", cv2.blur(BUILDINGS * 255, (1, 3))),
        ("a.png", blurred(np.dstack([BUILDINGS * 255, BUILDINGS * 0, BUILDINGS * 0]))),
        ("a.tif", blurred(BUILDINGS.astype(np.float32))),
    ],
    ids=["few greys", "red", "fractions"],
)
def test_soft_binary_masks(tmp_path, name, stored):
    save(tmp_path / "images/a.png", IMAGE)
    (save_tiff if name.endswith("tif") else save)(tmp_path / "masks" / name, stored)
    assert (whole_tiles(tmp_path)[0].mask != BUILDINGS).sum() <= 8


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_blended_edges_take_a_neighbours_class_and_not_a_third(tmp_path, name):
    save(tmp_path / "images/a.png", IMAGE)
    save(tmp_path / "masks" / name, blurred(COLOURS[WITH_ROAD]), quality=95)
    write(tmp_path / "classes.txt", LIST)
    mask = whole_tiles(tmp_path)[0].mask
    assert (mask == WITH_ROAD).mean() > 0.99
    assert not (mask[:55] == 2).any()


@pytest.mark.parametrize("rows", [1, 9])
def test_an_unlisted_colour_is_not_taken_for_a_blend(tmp_path, rows):
    painted = blurred(COLOURS[BUILDINGS])
    painted[80 : 80 + rows] = 0, 255, 0
    save(tmp_path / "images/a.png", IMAGE)
    save(tmp_path / "masks/a.png", painted)
    write(tmp_path / "classes.txt", LIST)
    with pytest.raises(ChangenError, match="match no class list"):
        whole_tiles(tmp_path)
