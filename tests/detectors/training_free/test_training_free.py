import json

import cv2
import numpy as np
import PIL.Image
import pytest
import rasterio
import torch
from builders import pair_folder, save, save_tiff, snapshot
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform

from changen.detectors import open_detector
from changen.detectors.proposals import mask_embeddings, masks_of_regions, unit
from changen.detectors.training_free.thresholds import Otsu

RED, BLUE, GROUND = (230, 40, 40), (40, 40, 230), (60, 140, 60)
# Left, top, colour and the dates on which each square of 32 px stands.
SQUARES = {
    "built": (16, 16, RED, [2]),
    "razed": (144, 16, RED, [1]),
    "pool": (16, 80, BLUE, [2]),
    "kept": (144, 80, RED, [1, 2]),
}
SMALL_ENCODER = ("--encoder", "test_vit", "--encoder-weights", "random")


class Colours:
    """Features that are the image's own colours, so that every angle is known."""

    windows = (128, 32)

    def __call__(self, image):
        return image.astype(np.float32)


def date(number):
    image = np.full((128, 208, 3), GROUND, np.uint8)
    for left, top, colour, dates in SQUARES.values():
        if number in dates:
            image[top : top + 32, left : left + 32] = colour
    return image


def marked(change):
    """The squares that are found. Nothing else may be."""
    names, rest = set(), change.copy()
    for name, (left, top, *_) in SQUARES.items():
        if change[top : top + 32, left : left + 32].mean() > 0.9:
            names.add(name)
            rest[top - 2 : top + 34, left - 2 : left + 34] = 0
    assert not rest.any()
    return names


@pytest.fixture
def scene(tmp_path):
    save(tmp_path / "real/label/a.png", (date(1) != date(2)).any(-1) * np.uint8(255))
    return save(tmp_path / "real/A/a.png", date(1)), save(tmp_path / "real/B/a.png", date(2))


@pytest.fixture
def colours(monkeypatch):
    monkeypatch.setattr(open_detector, "Features", lambda *_: Colours())


@pytest.fixture
def detect(changen, tmp_path):
    def run(files, detector, *flags):
        changen("detect", *files, "--detector", detector, "--out", tmp_path / "map.png", *flags)
        return np.asarray(PIL.Image.open(tmp_path / "map.png")) > 0

    return run


@pytest.mark.usefixtures("colours")
def test_anychange_matches_both_ways_and_selects_by_otsu_angle_or_rank(detect, scene):
    assert marked(detect(scene, "anychange")) == {"built", "razed", "pool"}
    red, blue = (
        np.degrees(np.arccos(unit(np.array(GROUND)) @ unit(np.array(c)))) for c in (RED, BLUE)
    )
    assert np.isclose(red, blue)
    assert marked(detect(scene, "anychange", "--angle", red - 5)) == {"built", "razed", "pool"}
    assert marked(detect(scene, "anychange", "--angle", red + 1)) == set()
    faint = date(2)
    faint[80:112, 16:48] = (20, 90, 130)
    save(scene[1], faint)
    assert marked(detect(scene, "anychange", "--top-k", 2)) == {"built", "razed"}


@pytest.mark.usefixtures("colours")
def test_points_keep_changes_like_the_clicked_object(detect, scene):
    assert marked(detect(scene, "anychange", "--point", "160,96")) == {"built", "razed"}
    assert marked(detect(scene, "anychange", "--point", "30, 96")) == {"pool"}
    flags = ("--point", "160,30,before", "--point-angle", 20)
    assert marked(detect(scene, "anychange", *flags)) == {"built", "razed"}
    assert marked(detect(scene, "anychange", "--point", "160,30", "--point-angle", 20)) == set()


@pytest.mark.parametrize(
    "flags", [("anychange", *SMALL_ENCODER), ("cva",), ("cva", *SMALL_ENCODER)]
)
def test_swapped_dates_give_the_same_map_and_equal_dates_an_empty_one(detect, scene, flags):
    maps = []
    for files in (scene, scene[::-1], scene[:1] * 2):
        torch.manual_seed(0)
        maps.append(detect(files, *flags, "--precision", "fp32"))
    assert 0.02 < maps[0].mean() < 0.6
    assert np.array_equal(maps[0], maps[1])
    assert not maps[2].any()


def test_cva_has_one_threshold_however_the_scene_is_cut(detect, scene):
    noise = np.random.default_rng(0).integers(20, size=date(2).shape, dtype=np.uint8)
    save(scene[1], date(2) + noise)
    whole = detect(scene, "cva")
    assert marked(whole) == {"built", "razed", "pool"}
    assert np.array_equal(whole, detect(scene, "cva", "--tile", 32))


@pytest.mark.usefixtures("colours")
def test_instances_are_placed_on_the_earth_once_each(changen, tmp_path):
    grid = {"crs": "EPSG:32616", "transform": rasterio.Affine(0.5, 0, 400_000, 0, -0.5, 3_300_000)}
    files = [save_tiff(tmp_path / f"{number}.tif", date(number), **grid) for number in (1, 2)]
    flags = ("--detector", "AnyChange", "--out", tmp_path / "map.tif", "--overlap", 96)
    assert "No SAM" in changen("detect", *files, *flags).err
    found = json.loads((tmp_path / "map.instances.geojson").read_text())["features"]
    assert sorted(one["properties"]["date"] for one in found) == [1, 2, 2]
    [razed] = [
        one["geometry"]["coordinates"][0][0] for one in found if one["properties"]["date"] == 1
    ]
    east, north = transform("EPSG:4326", grid["crs"], *zip(*razed, strict=True))
    assert (min(east), max(north)) == pytest.approx((400_072, 3_299_992), abs=0.6)


@pytest.mark.usefixtures("colours")
def test_eval_reports_mask_recall_and_clicks_raise_precision(changen, scene, tmp_path):
    def scores(*flags):
        command = ("eval", "--detector", "anychange", "--data", tmp_path / "real", "--json")
        return json.loads(changen(*command, *flags).out)

    label = np.zeros((128, 208), np.uint8)
    label[16:48, 16:48] = label[16:48, 144:164] = label[60:64, 90:94] = 255
    save(tmp_path / "real/label/a.png", label)
    # IoUs of nearly 1, 0.63 and 0 pass ten, three and none of the ten thresholds.
    assert scores()["mask_ar"] == pytest.approx((10 + 3 + 0) / 30)
    assert scores("--points", 1)["precision"] > scores()["precision"] + 0.2


def test_anychange_runs_on_sam(changen, small_sam, scene, tmp_path):
    flags = ("--checkpoint", small_sam[1], "--points-per-side", 3, "--out", tmp_path / "map.png")
    chosen = ("--top-k", 2, "--point", "5,5", "--point-angle", 180)
    assert "No SAM" not in changen("detect", *scene, "--detector", "anychange", *flags, *chosen).err
    found = json.loads((tmp_path / "map.instances.geojson").read_text())["features"]
    assert len(found) == 2
    assert all(0 < one["properties"]["angle"] < 180 for one in found)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("anychange", "--point", "208,5"), "208 x 128 px"),
        (("anychange", "--point", "-1,5"), "outside"),
        (("anychange", "--point", "left"), "X,Y"),
        (("cva", "--point", "1,5"), "goes with --detector anychange"),
        (("cva", "--top-k", 5), "goes with --detector anychange"),
        (("anychange", "--top-k", 5, "--angle", 50), "not both"),
        (("anychange", "--checkpoint", "other.pth"), "not a checkpoint of SAM"),
        (("cva", "--encoder", "sam", "--checkpoint", "absent.pth"), "does not exist"),
    ],
)
def test_mistakes_are_named(changen, scene, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    torch.save({"weight": torch.zeros(1)}, "other.pth")
    assert cause in changen("detect", *scene, "--out", "map.png", "--detector", *flags, code=2).err
    assert not (tmp_path / "map.png").exists()


@pytest.mark.usefixtures("colours")
def test_pseudo_labels_train_a_detector(changen, train_detector, tmp_path):
    for number, folder in enumerate("AB", 1):
        save(tmp_path / "unlabelled" / folder / "Test 1.png", date(number))
    out, command = tmp_path / "labelled", ("pseudo-label", "--data", tmp_path / "unlabelled")
    changen(*command, "--out", out, "--split", "all")
    label = np.asarray(PIL.Image.open(out / "train/label/test 1.png"))
    assert marked(label > 0) == {"built", "razed", "pool"}
    assert "1 pair (binary)" in train_detector(out, tmp_path / "detector").err
    before = snapshot(out)
    assert "angle" in changen(*command, "--out", out, "--split", "all", "--angle", 9, code=2).err
    assert snapshot(out) == before
    real = pair_folder(tmp_path / "real")
    assert "not empty" in changen("pseudo-label", "--data", real, "--out", real, code=2).err


@given(st.integers(0, 99), st.integers(1, 40), st.integers(1, 40))
def test_a_mask_embedding_is_the_mean_of_the_enlarged_features(seed, height, width):
    generator = np.random.default_rng(seed)
    cells, mask = (
        generator.normal(size=(3, 5, 4)).astype(np.float32),
        generator.random((height, width)) < 0.5,
    )
    mask[0, 0] = True
    [found] = mask_embeddings(masks_of_regions([mask], mask.shape), cells, mask.shape)
    expected = unit(cv2.resize(cells, (width, height))[mask].mean(axis=0))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_otsus_threshold_parts_two_groups():
    otsu = Otsu(10)
    otsu.add([1, 1])
    assert otsu.threshold() == np.inf
    otsu.add([2, 3, 8, 9])
    assert 3 < otsu.threshold() <= 8
    assert otsu.highest_threshold() == otsu.threshold()
    otsu.add([5] * 6)
    assert 5 < otsu.highest_threshold() <= 8


@pytest.mark.usefixtures("colours")
@pytest.mark.parametrize(
    ("flags", "noise", "lift"),
    [
        *((["cva"], *one) for one in ((0.7, 0), (8, 0), (1, 20))),
        (["cva", "--encoder", "colours"], 2, 0),
        (["anychange"], 2, 0),
    ],
)
def test_noise_is_no_change_and_hides_none(detect, scene, flags, noise, lift):
    grain = np.random.default_rng(0).normal(lift, noise, (128, 208, 1))
    for number, changed in (1, set()), (2, {"built", "razed", "pool"}):
        save(scene[1], np.rint(date(number) + grain).clip(0, 255).astype(np.uint8))
        assert marked(detect(scene, *flags)) == changed
