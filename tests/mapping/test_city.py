"""Two folders of tiles give what two whole images give."""

import os
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import rasterio
from builders import PROJECT, save
from gis import geotiff, grid, write
from towns import AFTER, BEFORE, NEW, RAZED, ROOF, WING, Roofs, ground, painted, rows_of, two_files

import changen
from changen import ChangenError

pytestmark = pytest.mark.usefixtures("use")

SMALL = {"block": 96, "register": "off"}


def tiles(folder, image, side, overlap=0):
    for y, x in product(range(0, image.shape[0], side), range(0, image.shape[1], side)):
        tile = image[y : y + side + overlap, x : x + side + overlap]
        geotiff(Path(folder, f"{x}_{y}.tif"), tile, grid(x=x, y=y))
    return folder


def polygons(path):
    return sorted(
        (row["kind"], row["pixels"], row["shape"].normalize().wkt) for row in rows_of(path)
    )


class Counting(Roofs):
    calls, most = 0, 10**6

    def predict(self, before, after):
        Counting.calls += 1
        if Counting.calls > Counting.most:
            raise KeyboardInterrupt
        return super().predict(before, after)


@pytest.mark.parametrize("detector", ["buildings", "cva"])
def test_no_polygon_is_cut_or_doubled_at_a_seam(tmp_path, detector):
    folders = tiles("a", BEFORE, 128), tiles("b", AFTER, 96, overlap=20)
    settings = SMALL | {"detector": detector, "tile": 64}
    city = changen.detect(*folders, out="city.gpkg", **settings)
    whole = changen.detect(*two_files(tmp_path), out="whole.gpkg", **settings)
    assert np.array_equal(city.change, whole.change)
    assert polygons("city.gpkg") == polygons("whole.gpkg")
    assert 36 * 30 in [row["pixels"] for row in rows_of("city.gpkg")]


def test_tiles_of_other_grids_and_depths_leave_no_gap():
    tiles("a", BEFORE.astype(np.uint16) * 13 + 301, 128)
    fine = painted(BEFORE, ROOF, NEW, WING).repeat(2, 0).repeat(2, 1)
    for y, x in product(range(0, 384, 205), range(0, 512, 261)):
        geotiff(
            Path(f"b/{x}_{y}.tif"),
            fine[y : y + 205, x : x + 261],
            grid(size=0.25, x=x / 2, y=y / 2),
        )
    found = changen.detect("a", "b", **SMALL)
    assert not found.no_data.any()
    assert found.figures["kinds"]["built"] == {"count": 2, "area": 270 + 56}


def test_it_resumes_takes_parts_and_redoes_only_what_a_new_tile_touches(use, monkeypatch):
    def run(**settings):
        monkeypatch.setattr(Counting, "calls", 0)
        return changen.detect("a", "b", **SMALL | {"out": "c.gpkg"} | settings), Counting.calls

    use(Counting)
    wide = [np.hstack([date, ground(192, 512)]) for date in (BEFORE, AFTER)]
    tiles("a", wide[0], 192), tiles("b", wide[1], 192)
    whole, windows = run(out="whole.gpkg")
    with monkeypatch.context() as patch:
        patch.setattr(Counting, "most", 9)
        with pytest.raises(KeyboardInterrupt):
            run(part="0/2")
    first, rest = run(part="0/2")
    assert (first.remaining, Path("c.gpkg").exists()) == (8, False)
    with pytest.raises(ChangenError, match="every part"):
        first.change.any()
    second, others = run(part="1/2")
    assert 8 + rest + others == windows
    assert (second.figures, polygons("c.gpkg")) == (whole.figures, polygons("whole.gpkg"))
    assert run(report="r.html")[1] == 0
    os.utime(geotiff(Path("b/0_0.tif"), BEFORE[:, :192]), (1, 1))
    renewed, redone = run()
    assert 0 < redone < windows
    assert renewed.figures["kinds"]["built"]["count"] == 0
    with pytest.raises(ChangenError, match="tile: None there, 96 now"):
        run(tile=96)
    for block in Path("c.blocks").glob("000-000-*"):
        block.write_bytes(block.read_bytes()[:-40])
    with pytest.raises(ChangenError, match="is damaged"):
        run()


def test_other_dates_whose_tiles_look_alike_are_mapped_anew():
    tiles("a", BEFORE, 128), tiles("b", AFTER, 128)
    for tile in Path().glob("*/*.tif"):  # as an archive or a quick copy leaves them
        os.utime(tile, (0, 0))
    for dates, built in (("ab", 2), ("ba", 1), ("aa", 0), ("ab", 2)):
        found = changen.detect(*dates, out="c.gpkg", **SMALL)
        assert found.figures["kinds"]["built"]["count"] == built


def test_pixels_of_a_metre_near_the_origin_of_a_national_grid_are_placed():
    def in_singapore(path, image, x, size=1):
        geotiff(Path(path), image, rasterio.Affine(size, 0, x, 0, -size, 31_000), "EPSG:3414")

    for x in (0, 128):
        in_singapore(f"a/{x}.tif", BEFORE[:, x : x + 128], 28_000 + x)
    in_singapore("b.tif", AFTER.repeat(2, 0).repeat(2, 1), 28_000, 0.5)
    found = changen.detect("a", "b.tif", **SMALL)
    assert found.figures["kinds"]["demolished"] == {"count": 1, "area": 900}


def test_each_block_is_registered_by_itself():
    land = painted(ground(260, 520), ROOF, (380, 100, 420, 140))
    tiles("a", ground(260, 520)[:240, :480], 240)
    tiles("b", np.hstack([land[:240, :240], land[12:252, 240:480]]), 240)
    for _ in range(2):  # the second time from the stored offsets
        found = changen.detect("a", "b", out="c.tif", block=240)
        assert found.change[102:138, 382:418].all()
        assert "in 1 of 2 blocks" in " ".join(found.figures["notes"])


def test_missing_damaged_and_far_tiles_have_no_data(caplog):
    tiles("a", BEFORE, 96), tiles("b", AFTER, 96)
    Path("b/0_96.tif").unlink()
    Path("a/192_96.tif").write_bytes(Path("a/192_96.tif").read_bytes()[:900])
    write(Path("a/broken.tif"), "no image")
    for folder in "ab":
        geotiff(Path(folder, "far.tif"), BEFORE[:32, :32], grid(x=1500))
    found = changen.detect("a", "b", out="c.tif", **SMALL)
    with rasterio.open("c.tif") as file:
        assert np.array_equal(file.read(1) == 255, found.no_data)
    assert (~found.no_data).sum() == 192 * 256 - 96 * 96 - 96 * 64 + 32 * 32
    assert all(name in caplog.text for name in ("192_96.tif", "broken.tif"))
    assert sum("left out" in note for note in found.figures["notes"]) == 2


@pytest.mark.parametrize("form", ["plain", "coarse", "named tiles"])
def test_clouds_are_no_data_and_each_date_has_its_bands(tmp_path, form):
    cloud = painted(np.zeros((192, 256), np.uint8), 1, NEW)
    stack = np.dstack([ground()[..., :2], painted(AFTER, 250, NEW)[..., ::-1]])
    dates, clouds = two_files(tmp_path, after=stack), tmp_path / "clouds.png"
    save(clouds, cloud * 255)
    if form == "coarse":
        clouds = geotiff(tmp_path / "clouds.tif", cloud[::2, ::2, None], grid(size=1))
    elif form == "named tiles":
        dates, clouds = (dates[0], tiles("b", stack, 128)), "clouds"
        for x in (0, 128):
            save(tmp_path / f"clouds/{x}_0_mask.png", cloud[:128, x : x + 128])
    found = changen.detect(*dates, bands_after="5,4,3", clouds_after=clouds, register="off")
    assert np.array_equal(found.no_data, cloud)
    assert [one["count"] for one in found.figures["kinds"].values()] == [1, 1, 1]
    assert found.change[RAZED[1], RAZED[0]]


def test_mistakes_are_named(changen, tmp_path):
    def error(*arguments):
        return changen("detect", "--out", "c.tif", *arguments, code=2).err

    tiles("a", BEFORE, 128), save(tmp_path / "plain/1.png", BEFORE), Path("empty").mkdir()
    assert "not georeferenced" in error("a", "plain")
    assert "holds no images" in error("a", "empty")
    assert "among the tiles" in error("a", "a", "--out", "a/c.tif")
    assert "must end in" in error("a", "a", "--out", ".")
    assert "--part goes with" in error(*two_files(tmp_path), "--part", "0/2")
    assert "size of its image" in error("a", "a", "--clouds-before", "plain/1.png")
    write(tmp_path / "c.blocks/notes.txt", "mine")
    assert "is not empty" in error("a", "a")
    geotiff(tmp_path / "a/far.tif", BEFORE, grid(x=300_000))
    assert "limit of 200,000 px" in error("a", "a")


def test_the_blocks_of_the_first_release_are_joined(monkeypatch):
    shutil.copytree(PROJECT / "tests/formats/v3/city", ".", dirs_exist_ok=True)
    for tile in Path().glob("*/*.tif"):
        os.utime(tile, (0, 0))
    monkeypatch.setattr(Roofs, "predict", None)
    found = changen.detect("a", "b", out="c.gpkg", block=64)
    assert found.figures["kinds"]["demolished"] == {"count": 1, "area": 225}
