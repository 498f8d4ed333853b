import cv2
import numpy as np
import pytest
from builders import SHARED, needs_shared
from gis import geotiff, grid

import changen as package
from changen.common.tiles import Window
from changen.imagery.dates.registration import Verdict, register_pair
from changen.imagery.dates.two_dates import TwoDates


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
    for later, said in (
        (np.full((200, 200, 3), 99, np.uint8), "cannot be told"),
        (ground[2:202, :200], "left as it is"),
    ):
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


def harbour(shift, shore):
    generator = np.random.default_rng(shift)
    image = (np.array([40, 70, 90]) + generator.normal(0, 2, (384, 384, 1))).astype(np.uint8)
    for x, y in (60, 80), (150, 200), (230, 110):
        image[y : y + 13, x + shift : x + shift + 41] = 230
    image[:, 384 - shore :] = town(384)[:, :shore]
    return image


@pytest.mark.parametrize("shift", [5, 10, 25])
def test_boats_move_no_date(shift):
    assert register_pair(harbour(0, 0), harbour(shift, 0)) == (Verdict.NO_EVIDENCE, None)
    moored = register_pair(harbour(0, 30), harbour(shift, 30))
    assert not moored.offsets or not moored.offsets.are_corrected
    assert moored.verdict is not Verdict.MISALIGNED


@pytest.mark.parametrize("spacing", [32, 43])
def test_a_row_of_houses_is_never_moved_onto_its_neighbours(spacing):
    bare, grass = np.full((384, 454, 3), 90, np.uint8), town(454)[:384] // 8 + 80
    for ground in bare, grass:
        for x in range(100, 420, spacing):
            ground[170:200, x : x + 22] = 220
    assert register_pair(grass[:, 70:], grass[:, :384]).shift == pytest.approx((70, 0), abs=0.5)
    assert register_pair(bare[:, 70:], bare[:, :384]).verdict is Verdict.MISALIGNED


@pytest.mark.parametrize(("side", "degrees"), [(300, 6), (700, -3)])
def test_a_date_that_is_turned_by_degrees_is_turned_back(side, degrees):
    ground, turn = town(side), cv2.getRotationMatrix2D((100, 200), degrees, 1)
    later = cv2.warpAffine(ground, turn, (side, side), borderMode=cv2.BORDER_REFLECT)
    moved, lacking = register_pair(ground, later).moved(later)
    left, apart = (cv2.absdiff(ground, one)[~lacking].mean() for one in (moved, later))
    assert left < 0.35 * apart


@pytest.mark.parametrize("form", ["another place", "too far", "tiles"])
def test_dates_that_are_not_aligned_stop_the_run(changen, tmp_path, form):
    ground = town(900)
    dates = (
        (ground[:700, :700], ground[200:, :700]) if form == "too far" else (town(256), town(256, 1))
    )
    paths = [geotiff(tmp_path / name / "0.tif", one) for name, one in zip("ab", dates, strict=True)]
    paths = [path.parent if form == "tiles" else path for path in paths]
    command = ("detect", *paths, "--detector", "cva", "--out", tmp_path / "c.tif")
    assert "--register off" in " ".join(changen(*command, code=2).err.split())
    assert not (tmp_path / "c.tif").exists()
    changen(*command, "--register", "off")
