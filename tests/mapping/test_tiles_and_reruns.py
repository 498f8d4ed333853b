"""Seeded properties: tiles give the map of the whole file, and a rerun that of a fresh run."""

import os
import shutil
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from builders import PROJECT, save
from gis import UTM, geotiff, grid, on_map, vector, write
from towns import AFTER, BEFORE, FIELD, NEW, ROOF, Roofs, ground, painted, rows_of

import changen
from changen.imagery.dates.two_dates import TwoDates

pytestmark = pytest.mark.usefixtures("use")


def cut(folder, image, generator):
    """At random lines, with random overlaps."""
    lines = [
        [0, *sorted(generator.choice(range(30, side, 30), 2, False)), side]
        for side in image.shape[:2]
    ]
    for (top, bottom), (left, right) in product(*map(pairwise, lines)):
        more = generator.choice([0, 0, 9])
        tile = image[top : bottom + more, left : right + more]
        geotiff(Path(folder, f"{generator.integers(10**6)}.tif"), tile, grid(x=left, y=top))
    return folder


@pytest.mark.parametrize("seed", range(8))
def test_tiles_give_the_map_of_the_whole_file(seed, monkeypatch):
    if seed % 2:  # as if they were too large to hold
        monkeypatch.setattr("changen.imagery.rasters.raster.SMALL_BYTES", 0)
    generator, land = np.random.default_rng(seed), ground(280, 320)
    shift = 8 * (seed % 3 == 0)
    dates = [land[:240, :300].copy(), land[shift:, :300][:240].copy()]
    for colour in 255, 255, 0, 0, ROOF:
        (x, y), (wide, tall) = generator.integers(20, 150, 2), generator.integers(5, 80, 2)
        dates[generator.integers(2)][y : y + tall, x : x + wide] = colour
    dates[1][:, -generator.integers(1, 20) :] = generator.choice([0, 255])
    if seed % 4 > 1:
        dates = [date.astype(np.uint16) * 13 + 301 * (date > 0).astype(np.uint16) for date in dates]
    settings = {"detector": "cva" if seed < 4 else "buildings", "block": 150, "tile": 100}
    whole = changen.detect(*map(geotiff, (Path("a.tif"), Path("b.tif")), dates), **settings)
    city = changen.detect(*map(cut, "ab", dates, [generator] * 2), **settings)
    assert whole.change.any()
    assert np.array_equal([city.change, city.no_data], [whole.change, whole.no_data])
    assert city.offset == whole.offset


@pytest.mark.parametrize("colour", [0, 255])
@pytest.mark.parametrize("form", ["jpeg", "jpeg in a tiff", "once a jpeg"])
def test_a_collar_hides_no_sheet_beneath_it(form, colour):
    collar = np.add.outer(np.arange(192) // 5, np.arange(170)) > 150
    sheet = np.where(collar[..., None], colour, BEFORE[:, :170]).astype(np.uint8)
    if form == "jpeg in a tiff":
        geotiff(Path("b/1.tif"), sheet, compress="jpeg", jpeg_quality=85)
    else:
        world_file(save(Path("b/1.jpg"), sheet, quality=85))
    if form == "once a jpeg":
        rasterio.shutil.copy("b/1.jpg", "b/1.tif", driver="GTiff")
        Path("b/1.jpg").unlink()
    geotiff(Path("b/2.tif"), BEFORE[:, 90:], grid(x=90))
    dates = TwoDates(geotiff(Path("a.tif"), BEFORE), "b")
    before, after, no_data = dates.read(dates.grid.whole)
    assert not no_data.any()
    assert np.array_equal(after[:, :170][collar], before[:, :170][collar])


def test_a_white_collar_beside_a_missing_tile_is_no_data():
    collared = painted(BEFORE, 255, (0, 80, 128, 96), (112, 96, 128, 192))
    for x, y in (0, 0), (128, 0), (128, 96):
        geotiff(Path(f"b/{x}_{y}.tif"), collared[y : y + 96, x : x + 128], grid(x=x, y=y))
    assert changen.detect(geotiff(Path("a.tif"), BEFORE), "b").no_data[80:96, :128].all()


def world_file(path, x=0):
    write(path.with_suffix(".prj"), rasterio.CRS.from_string(UTM).to_wkt())
    write(path.with_suffix(".wld"), f"0.5\n0\n0\n-0.5\n{500_000.25 + x / 2}\n4999999.75\n")


def masked(path, box):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(painted(np.full(file.shape, 255, np.uint8), 0, box))


@pytest.mark.parametrize("seed", range(2))
def test_a_rerun_after_any_change_equals_a_fresh_run(seed):
    """Every file keeps its name and its time, and most keep their size."""

    def roofed(left):
        x, y = generator.integers(10, 50, 2)
        return painted(BEFORE[:, left : left + 96], ROOF, (x, y + 50, x + 12, y + 70))

    def other_folder():
        settings["after"] = shutil.copytree("one/b", "two/b").__str__()
        geotiff(Path("two/b/2.tif"), roofed(192), grid(x=192))

    def clouds():
        x = int(generator.integers(200))
        Path("clouds.shp").unlink(missing_ok=True)
        settings["clouds_after"] = vector(Path("clouds.shp"), [on_map((x, 0, x + 30, 30))])

    def later(name):
        return Path(settings["after"], name)

    generator = np.random.default_rng(seed)
    settings = {"before": geotiff(Path("a.tif"), BEFORE), "after": "one/b", "register": "off"}
    world_file(save(Path("one/b/0.png"), BEFORE[:, :96]))
    rasterio.shutil.copy(
        geotiff(Path("source.tif").absolute(), roofed(96), grid(x=96)), "one/b/1.vrt", driver="VRT"
    )
    geotiff(Path("one/b/2.tif"), roofed(192), grid(x=192))
    changes = [
        lambda: geotiff(Path("source.tif"), roofed(96), grid(x=96)),
        lambda: world_file(later("0.png"), x=4),
        lambda: geotiff(later("2.tif"), roofed(192), grid(x=192)),
        lambda: masked("a.tif", FIELD),
        other_folder,
        clouds,
        clouds,
    ]
    last = changen.detect(**settings, out="c.tif", block=96)
    for number in generator.permutation(len(changes)):
        changes[number]()
        for path in Path().rglob("*"):
            os.utime(path, (0, 0))
        rerun, fresh = (changen.detect(**settings, out=out, block=96) for out in ("c.tif", None))
        assert np.array_equal([rerun.change, rerun.no_data], [fresh.change, fresh.no_data])
        assert not np.array_equal([rerun.change, rerun.no_data], [last.change, last.no_data])
        last = rerun


@pytest.mark.parametrize("change", ["a side file", "the same stamps"])
def test_a_block_of_the_first_format_serves_only_what_it_was_made_from(change, monkeypatch):
    def demolished():
        for tile in Path().glob("*/*.tif"):
            os.utime(tile, (0, 0))
        found = changen.detect("a", "b", out="c.gpkg", block=64)
        return found.figures["kinds"]["demolished"]["count"]

    shutil.copytree(PROJECT / "tests/formats/v3/city", ".", dirs_exist_ok=True)
    if change == "a side file":
        Path("b/0.prj").touch()
        monkeypatch.setattr(Roofs, "classify", lambda _, dates: 0 * dates[..., 0])
    else:
        assert demolished() == 1
        shutil.copytree("a", "b", dirs_exist_ok=True)
    assert demolished() == 0


def test_far_tiles_are_traced_one_by_one():
    for (folder, image), far in product((("a", BEFORE), ("b", AFTER)), (0, 1500)):
        geotiff(Path(folder, f"{far}.tif"), image, grid(x=far, y=far))
    changen.detect("a", "b", out="c.gpkg", register="off")
    shapes = [row["shape"] for row in rows_of("c.gpkg")]
    assert len(shapes) == 8
    for far in 0, 1500:
        assert any(one.equals(on_map(np.add(NEW, far))) for one in shapes)


def test_far_tiles_are_converted_mapped_and_stored_without_the_box_between():
    for (folder, image), far in product((("a", BEFORE), ("b", AFTER)), (0, 20_000)):
        counts = image.astype(np.uint16) * (13 if folder == "a" else 29) + 301
        geotiff(Path(folder, f"{far}.tif"), counts, grid(x=far, y=far))
    dates = TwoDates("a", "b")
    assert sum(one.width * one.height for one in dates.islands()) < 10**6
    found = changen.detect("a", "b", out="c.tif", detector="cva")
    assert found.changed_share == pytest.approx((BEFORE != AFTER).any(2).mean(), abs=0.025)
    assert Path("c.tif").stat().st_size < 100_000
    with rasterio.open("c.tif") as file:
        assert file.read(1, window=((20_090, 20_091), (20_120, 20_121))) == 1
        assert file.read(1, window=((9000, 9001), (9000, 9001))) == 255
