import cv2
import numpy as np
import pytest
from builders import SHARED, needs_shared
from gis import geotiff, grid

import changen as package
from changen.common.tiles import Window
from changen.imagery.rasters.two_dates import TwoDates


def town(side, seed=0):
    """Houses of all sizes, in no rows."""
    generator, image = np.random.default_rng(seed), np.full((side, side, 3), 90, np.uint8)
    for _ in range(side**2 // 500):
        corner, sides = generator.integers(side, size=2), generator.integers(6, 24, 2)
        colour = generator.integers(30, 250, 3).tolist()
        cv2.rectangle(image, corner.tolist(), (corner + sides).tolist(), colour, -1)
    return cv2.GaussianBlur(image, (0, 0), 0.8)


def whole(dates):
    before, after, no_data = dates.read(Window(0, 0, dates.width, dates.height))
    return np.abs(before.astype(int) - after).mean(2)[~no_data].mean(), no_data


@pytest.mark.parametrize(("x", "y"), [(17, -9), (-31, 0), (5, 5)])
def test_an_offset_is_found_in_another_light_and_beside_real_change(x, y):
    ground = town(300)
    later = 255 - ground[40 - y :, 40 - x :][:200, :200] // 2
    later[:80] = town(200, 1)[:80]
    dates = TwoDates(ground[40:240, 40:240], later)
    assert dates.register() == pytest.approx((x, y), abs=0.5)
    assert whole(dates)[1].mean() == pytest.approx(
        1 - (200 - abs(x)) * (200 - abs(y)) / 200**2, abs=0.015
    )


def test_a_turned_scene_is_corrected_all_over_and_alike_in_any_window():
    ground = town(1000)
    turn = cv2.getRotationMatrix2D((300, 400), 0.7, 1)
    dates = TwoDates(
        ground, cv2.warpAffine(ground, turn, (1000, 1000), borderMode=cv2.BORDER_REFLECT)
    )
    apart = whole(dates)[0]
    dates.register()
    assert whole(dates)[0] < 0.25 * apart
    part, full = dates.read(Window(500, 700, 90, 60))[1], dates.read(Window(0, 0, 1000, 1000))[1]
    assert np.abs(part.astype(int) - full[700:760, 500:590]).max() <= 4


def test_an_offset_beyond_the_reach_is_found_in_coarser_pixels():
    ground = cv2.resize(town(400), None, fx=2, fy=2)
    assert TwoDates(ground[:700, 70:770], ground[:700, :700]).register() == pytest.approx(
        (70, 0), abs=1
    )


def test_what_cannot_be_told_or_is_slight_is_left(changen, tmp_path):
    ground = town(220)
    for later, said in ((town(200, 1), "cannot be told"), (ground[2:202, :200], "left as it is")):
        dates = TwoDates(ground[:200, :200], later)
        dates.register()
        assert np.array_equal(dates.read(Window(0, 0, 200, 200))[1], later)
        files = (
            geotiff(tmp_path / f"{n}.tif", one) for n, one in enumerate((ground[:200, :200], later))
        )
        assert (
            said in changen("detect", *files, "--detector", "cva", "--out", tmp_path / "c.tif").err
        )


def test_wrong_georeferencing_is_no_change_unless_registering_is_off(changen, tmp_path):
    before, after = town(240), town(240)
    after[100:140, 100:140] = (255, 0, 255)
    files = geotiff(tmp_path / "a.tif", before), geotiff(tmp_path / "b.tif", after, grid(x=16))
    assert (
        "(8.0 m)" in changen("detect", *files, "--detector", "cva", "--out", tmp_path / "c.tif").err
    )
    found, off = (package.detect(*files, detector="cva", register=one) for one in ("auto", "off"))
    assert found.change[100:140, 84:124].mean() > 0.9
    assert found.changed_share < 0.04 < 0.15 < off.changed_share
    assert (found.offset, off.offset) == (pytest.approx((16, 0), abs=0.3), None)


@needs_shared
def test_real_revisits_are_matched_and_unrelated_places_are_not():
    paths = sorted((SHARED / "data/naip-revisits/A").iterdir())[::60]
    for number, path in enumerate(paths):
        before, after = (cv2.imread(str(path.parents[1] / date / path.name)) for date in "AB")
        own = TwoDates(before[24:, 24:], after[24:, 24:]).register()
        moved = TwoDates(before[24:, 24:], after[:-24, 4:-20]).register()
        assert np.subtract(moved, own) == pytest.approx((20, 24), abs=2)
        assert TwoDates(before, cv2.imread(str(paths[number - 1]))).register() is None
