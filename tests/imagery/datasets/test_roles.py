"""Which files are images, dates or masks, however they are named."""

import tarfile

import numpy as np
import pytest
from builders import change_pair, save, scene, source_at, whole_tiles
from gis import BUILDINGS, IMAGE, geotiff, write

from changen import ChangenError
from changen.imagery.datasets.paired.folders import holds_dates
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.listing import list_files

SCENES = [scene(seed) for seed in (1, 2)]


def fill(root, image, mask):
    for number, (pixels, labels) in enumerate(SCENES):
        save(root / image.format(number), pixels)
        save(root / mask.format(number), labels * 255)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("tile_image_{}.png", "tile_mask_{}.png"),
        ("tile_{}_v2.png", "tile_{}_label_v2.png"),
        ("images/site_img_{}.png", "masks/site_gt_{}.png"),
        ("images/image{}.png", "masks/mask{}.png"),
        ("set_images_train/{}.png", "set_labels_train/{}.png"),
        ("img/IMG_{}.png", "msk/MSK_{}.png"),
        ("{}/image.png", "{}/mask.png"),
    ],
)
def test_a_role_anywhere_in_a_name(tmp_path, image, mask):
    fill(tmp_path, image, mask)
    assert np.array_equal([one.mask for one in whole_tiles(tmp_path)], [one[1] for one in SCENES])


def test_such_a_word_by_chance_makes_no_mask(tmp_path):
    for name in ("no_labels_yet/a.png", "no_labels_yet/b_target_1.png", "c.png"):
        save(tmp_path / name, IMAGE)
    assert len(source_at(tmp_path).scenes) == 3


def test_flair(tmp_path):
    zone, ids = "D004_2021/Z1_NN", np.where(BUILDINGS, 1, 19).astype(np.uint8)
    geotiff(tmp_path / f"aerial/{zone}/img/IMG_000007.tif", np.dstack([IMAGE, ids, ids]))
    geotiff(tmp_path / f"flair_labels_train/{zone}/msk/MSK_000007.tif", ids)
    [tile], names = whole_tiles(tmp_path), source_at(tmp_path).legend.names
    assert (names[1], names[19]) == ("building", "other")
    assert np.array_equal(tile.image, IMAGE)
    assert np.array_equal(tile.mask, ids)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("all/train/images/{}.png", "all/train/masks/{}.png"),
        ("all/{}.png", "all/{}_mask.png"),
        ("images/{}.png", "masks/{}.png"),
        ("all/photos/{}.png", "all/truth/{}.png"),
    ],
)
def test_masks_in_tars_are_no_photographs(tmp_path, image, mask):
    fill(tmp_path / "loose", image, mask)
    (tmp_path / "data").mkdir()
    for folder in (tmp_path / "loose").iterdir():
        with tarfile.open(tmp_path / f"data/{folder.name}.tar", "w") as tar:
            tar.add(folder, ".")
    with pytest.raises(ChangenError, match=r"\.tar/.*a mask"):
        source_at(tmp_path / "data")
    if "truth" not in mask:
        tiles = whole_tiles(tmp_path / "data", segmenter="regions")
        assert np.array_equal([one.image for one in tiles], [one[0] for one in SCENES])


@pytest.mark.parametrize(
    "names",
    [
        ("site_pre_{}.png", "site_post_{}.png", "site_change_{}.png"),
        ("A/x_t1_{}.png", "B/x_t2_{}.png", "label/x_mask_{}.png"),
        ("A/x_a_{}.png", "B/x_b_{}.png", "label/x_{}.png"),
        ("images/{}_before.png", "images/{}_after.png", "masks/{}.png"),
        ("{}/before.png", "{}/after.png", "{}/change.png"),
    ],
)
def test_a_pairs_roles_anywhere_in_its_names(tmp_path, names):
    wanted = [tuple(name.format(number) for name in names) for number in (1, 2)]
    for name in (name for files in wanted for name in files):
        write(tmp_path / name, "not opened")
    pairs = open_pairs(tmp_path, None, ("test",)).pairs
    assert [(one.before, one.after, *one.labels) for one in pairs] == wanted
    assert holds_dates(list_files(tmp_path))


def test_xview2_stays_a_source_of_single_dates(tmp_path):
    for date in ("pre", "post"):
        write(tmp_path / f"images/a_1_{date}_disaster.png", "")
        write(tmp_path / f"targets/a_1_{date}_disaster_target.png", "")
    assert not holds_dates(list_files(tmp_path))


def test_oscd(tmp_path):
    title, (before, after, change) = "Onera Satellite Change Detection dataset -", change_pair(0)
    for city, split in (("paris", "Train"), ("rennes", "Train"), ("dubai", "Test")):
        images, labels = (
            tmp_path / f"{title} Images/{city}",
            tmp_path / f"{title} {split} Labels/{city}",
        )
        save(images / "pair/img1.png", before)
        save(images / "pair/img2.png", after)
        write(images / "imgs_1/B01.tif", "not opened")
        save(labels / "cm/cm.png", change * 255)
        save(labels / f"cm/{city}-cm.tif", change + 1)
    write(tmp_path / f"{title} Images/train.txt", "paris,rennes\n")
    write(tmp_path / f"{title} Images/test.txt", "dubai")
    train, test = (open_pairs(tmp_path, (split,), ()) for split in ("train", "test"))
    assert ([one.stem for one in train.pairs], train.left_out) == (["paris", "rennes"], [])
    assert test.pairs[0].labels == (f"{title} Test Labels/dubai/cm/cm.png",)
