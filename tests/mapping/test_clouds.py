"""Clouds by a provider's mask, by a plain one, and by their look."""

import cv2
import numpy as np
import pytest
import rasterio
from builders import save
from gis import geotiff
from towns import BEFORE, ground, painted, two_files

import changen
from changen import ChangenError
from changen.imagery.dates.two_dates import TwoDates

ROWS = np.arange(192)[:, None] + np.zeros(256, int)
CLOUD = ROWS < 48


def coded(cloudy, clear, dtype=np.uint8):
    """Each code fills some rows."""
    codes = (np.take(one, ROWS % len(one), axis=0) for one in (cloudy, clear))
    return np.where(CLOUD if np.ndim(clear) == 1 else CLOUD[..., None], *codes).astype(dtype)


def hidden_by(path):
    dates = TwoDates(*two_files(path.parent))
    dates.hide_clouds([None, path])
    dates.tell_clouds()
    return dates.read(dates.grid.whole)[2], dates.notes[-1]


SCL = coded([3, 8, 9, 10], [2, 4, 5, 6, 7, 11])
QA_PIXEL = coded([1, 22280, 23888, 21762], [21824, 21952, 30048], np.uint16)
PERCENT = coded([55, 100], [0, 3, 20, 41])
UDM2 = coded(np.eye(8)[[2, 4, 5]], np.eye(8)[[0, 1]]) + np.uint8(90) * (np.arange(8) == 6)
MASKS = {
    "a_3B_udm2_clip": UDM2,
    "T33_SCL_20m": SCL,
    "LC08_QA_PIXEL": QA_PIXEL,
    "qa60": coded([1024, 2048], [0], np.uint16),
    "HLS.S30.T33.v2.0.Fmask": coded([66, 72], [64, 96]),
    "10300100AB12CD00-clouds": coded([2, 3], [1]),
    "MSK_CLDPRB_20m": PERCENT,
    "cloud probability": PERCENT / np.float32(100),
    "cloud_prob": (PERCENT * 2.55).astype(np.uint8),
    "thick, thin and shadow": coded([1, 2, 3], [0]),
    "clear_lake_clouds": coded([7], [0]),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_hides_its_clouds_alone_and_tells_their_share(tmp_path, name):
    hidden, note = hidden_by(geotiff(tmp_path / f"{name}.tif", MASKS[name]))
    assert np.array_equal(hidden, CLOUD)
    assert "25.0% of the later date" in note


@pytest.mark.parametrize(
    ("cloudy", "clear", "nodata"), [([255], [0], 255), ([1], [0, 255], 255), ([1], [9], 9)]
)
def test_a_masks_no_data_is_no_cloud_unless_nothing_else_is(tmp_path, cloudy, clear, nodata):
    mask = geotiff(tmp_path / "m.tif", coded(cloudy, clear), nodata=nodata)
    assert np.array_equal(hidden_by(mask)[0], CLOUD)


def test_a_mask_is_found_in_a_stack_in_a_delivery_and_with_soft_edges(tmp_path):
    with rasterio.open(geotiff(tmp_path / "stack.tif", np.dstack([BEFORE, SCL])), "r+") as file:
        file.descriptions = "B4", "B3", "B2", "SCL"
    geotiff(tmp_path / "planet/a_udm2.tif", UDM2), geotiff(tmp_path / "planet/a.tif", BEFORE)
    save(tmp_path / "soft.png", cv2.blur(CLOUD * np.uint8(255), (5, 5)))
    for name in "stack.tif", "planet", "soft.png":
        assert np.array_equal(hidden_by(tmp_path / name)[0], CLOUD)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *(("mask", one) for one in (SCL, QA_PIXEL, PERCENT, UDM2, BEFORE)),
        ("mask", coded([2, 3], [1])),
        ("mask", coded([1], [1])),
        ("a_valid", coded([0], [1])),
    ],
)
def test_a_mask_of_unknown_meaning_is_refused_by_name(tmp_path, name, values):
    with pytest.raises(ChangenError, match=f"{name}.tif"):
        hidden_by(geotiff(tmp_path / f"{name}.tif", values))


@pytest.mark.parametrize("cloudy", [0, 1])
def test_a_cloud_without_a_mask_is_no_building_and_a_white_roof_is_one(use, tmp_path, cloudy):
    roof = painted(np.zeros((192, 256), bool), True, (190, 60, 240, 100))
    cover = cv2.ellipse(np.zeros(roof.shape, np.float32), (70, 110), (45, 30), 20, 0, 360, 1, -1)
    cover = cv2.GaussianBlur(cover, (0, 0), 5)[..., None]
    dates = [ground(), np.where(roof[..., None], 250, ground())]
    dates[cloudy] = (dates[cloudy] * (1 - cover) + 245 * cover).astype(np.uint8)
    found = changen.detect(*dates)
    assert np.array_equal(found.change == 1, roof)
    assert found.no_data[cover[..., 0] > 0.3].all()
    assert "looks like cloud" in found.figures["warnings"][0]
    flag = ("clouds_before", "clouds_after")[cloudy]
    assert changen.detect(*dates, **{flag: "off"}).change[110, 70] == 1
