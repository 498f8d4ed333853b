import json
import sys

import numpy as np
import PIL.Image
import pytest
import rasterio
from builders import Differences, change_pair, run, save, save_tiff
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

from changen.detectors import open_detector
from changen.detectors.detector import Prediction
from changen.detectors.windows import WindowMapper
from changen.mapping.outputs import overlay

GRID = {"crs": "EPSG:32616", "transform": rasterio.Affine(0.5, 0, 400_000, 0, -0.5, 3_300_000)}
BEFORE, AFTER, CHANGE = change_pair(1, 150, 203)


@pytest.fixture
def detect(changen, tmp_path, monkeypatch):
    monkeypatch.setattr(open_detector, "TrainedDetector", lambda *_: Differences())

    def run(before, after, out="map.tif", *flags, code=0):
        flags = ("--detector", "stand-in", "--out", tmp_path / out, *flags)
        return changen("detect", before, after, *flags, code=code)

    return run


class Blank:
    def __init__(self, width, height):
        self.width, self.height = width, height

    def read(self, window):
        assert window.x + window.width <= self.width
        assert window.y + window.height <= self.height
        image = np.zeros((window.height, window.width, 3), np.uint8)
        return image, image, np.zeros(image.shape[:2], bool)


class Depth(Differences):
    """Answers with each pixel's distance from the left or right side of its window."""

    def predict(self, before, after):
        across = np.arange(before.shape[1], dtype=np.uint8)
        return Prediction(np.tile(np.minimum(across, across[::-1]), (len(before), 1)), None)


@given(st.integers(1, 300), st.integers(1, 100), st.integers(32, 90), st.integers(0, 24))
def test_windows_cover_a_scene_once_and_keep_off_their_rims(width, height, tile, overlap):
    mapper, scene = WindowMapper(Depth(), tile, overlap), Blank(width, height)
    counts, depths, pieces = (
        np.zeros((height, width)),
        np.zeros((height, width)),
        list(mapper(scene)),
    )
    for piece in pieces:
        counts[piece.frame.kept.slices] += 1
        depths[piece.frame.kept.slices] = piece.prediction.change
    assert (counts == 1).all()
    assert len(pieces) == mapper.count(scene)
    across = np.arange(width)
    assert (depths >= np.minimum(np.minimum(across, across[::-1]), overlap // 2)).all()


def test_a_geotiff_keeps_its_place_and_its_no_data(detect, tmp_path):
    after = AFTER.astype(np.uint16)
    after[:40, :40] = 0
    files = (
        save_tiff(tmp_path / "a.tif", BEFORE, **GRID),
        save_tiff(tmp_path / "b.tif", after, **GRID),
    )
    result = detect(*files)
    expected = CHANGE.copy()
    expected[:40, :40] = 255
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.crs, file.transform, file.nodata) == (GRID["crs"], GRID["transform"], 255)
        assert np.array_equal(file.read(1), expected)
    assert f"{np.mean(expected[expected < 255]):.2%} changed" in result.out
    assert {path.name for path in tmp_path.iterdir()} == {
        "a.tif",
        "b.tif",
        "map.tif",
        "map.overlay.png",
    }


def test_ground_control_points_are_kept(detect, tmp_path):
    points = [GroundControlPoint(row, column, column, -row) for row, column in np.eye(3, 2) * 99]
    path = save_tiff(tmp_path / "a.tif", BEFORE, gcps=points, crs="EPSG:4326")
    detect(path, path)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert [point.x for point in file.gcps[0]] == [0, 99, 0]


def test_a_png_is_black_and_white_and_its_overlay_marks_the_change(detect, tmp_path):
    detect(save(tmp_path / "a.png", BEFORE), save(tmp_path / "b.png", AFTER), "map.png")
    assert np.array_equal(PIL.Image.open(tmp_path / "map.png"), CHANGE * 255)
    shown = np.array(PIL.Image.open(tmp_path / "map.overlay.png"))[:150]  # above its captions
    assert np.array_equal((shown[:, :203] != BEFORE).any(-1), CHANGE)
    assert np.array_equal((shown[:, -203:] != AFTER).any(-1), CHANGE)


def test_the_overlay_of_a_large_scene_is_reduced(detect, tmp_path, monkeypatch):
    monkeypatch.setattr(overlay, "LONGEST_SIDE", 70)
    detect(save(tmp_path / "a.png", BEFORE), save(tmp_path / "b.png", AFTER))
    shown = np.array(PIL.Image.open(tmp_path / "map.overlay.png"))
    assert shown.shape[1] == 2 * 68 + overlay.GAP
    assert (shown[50] == 255).all() > (shown[49] == 255).all()
    assert shown.any(-1).all()


def test_each_date_s_classes_are_written_too(detect, tmp_path, monkeypatch):
    def predict(self, before, after):
        return Prediction(
            np.zeros(before.shape[:2], np.uint8), np.stack([before, after])[..., 0] % 3
        )

    monkeypatch.setattr(Differences, "predict", predict)
    monkeypatch.setattr(Differences, "classes", ("land", "water", "tree"))
    detect(save(tmp_path / "a.png", BEFORE), save(tmp_path / "b.png", AFTER))
    with rasterio.open(tmp_path / "map.classes.tif") as file:
        assert np.array_equal(file.read(), np.stack([BEFORE, AFTER])[..., 0] % 3)
        assert json.loads(file.tags()["classes"]) == ["land", "water", "tree"]


@pytest.mark.parametrize(
    ("pixels", "grid", "cause"),
    [
        (AFTER[1:], {}, "same size"),
        (AFTER, GRID | {"crs": "EPSG:32617"}, "do not overlap"),
        (AFTER * 0, GRID, "no pixel with data"),
    ],
)
def test_pairs_that_do_not_match_are_refused(detect, tmp_path, pixels, grid, cause):
    files = (
        save_tiff(tmp_path / "a.tif", BEFORE, **GRID),
        save_tiff(tmp_path / "b.tif", pixels, **grid),
    )
    error = detect(*files, code=2).err
    assert cause in error
    assert "b.tif" in error
    assert len(list(tmp_path.iterdir())) == 2


def test_mistakes_are_named_and_no_input_is_overwritten(detect, tmp_path):
    path = save(tmp_path / "a.png", BEFORE)
    assert "one of the two images" in detect(path, path, "a.png", code=2).err
    assert ".tif or .png" in detect(path, path, "map.jpg", code=2).err
    assert "--overlap" in detect(path, path, "map.tif", "--overlap", 64, code=2).err
    assert "does not exist" in detect(path, tmp_path / "absent.png", code=2).err
    assert np.array_equal(PIL.Image.open(path), BEFORE)


def test_a_raster_is_written_without_pyogrio(tmp_path):
    for name, value in (("a", 90), ("b", 140)):
        PIL.Image.new("RGB", (64, 64), (value,) * 3).save(tmp_path / f"{name}.png")
    program = (
        "import sys; sys.modules['pyogrio'] = None; import changen; "
        f"changen.detect('{tmp_path}/a.png', '{tmp_path}/b.png', detector='cva', "
        f"out='{tmp_path}/c.tif')"
    )
    run(sys.executable, "-c", program)
    assert (tmp_path / "c.tif").is_file()
