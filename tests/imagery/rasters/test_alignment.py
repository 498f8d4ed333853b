"""Masks, dates and their labels all lie where their georeferencing says."""

import json

import numpy as np
import pytest
import rasterio
import shapely
import torch
from builders import save, save_tiff, snapshot, whole_tiles
from gis import (
    BUILDINGS,
    HEIGHT,
    HOUSE,
    IMAGE,
    SHED,
    UTM,
    WIDTH,
    geotiff,
    grid,
    mask_of,
    on_map,
    vector,
    write,
)
from rasterio.control import GroundControlPoint
from rasterio.features import rasterize
from rasterio.rpc import RPC
from rasterio.transform import from_bounds

from changen import ChangenError, detect
from changen.common.tiles import Window
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.dates.two_dates import TwoDates
from changen.training.detector.pair_sources import RealPairs
from changen.training.detector.settings import DetectorSettings

ROOF = mask_of((HOUSE, 1))
BEFORE = IMAGE // 2 + 10
AFTER = np.where(ROOF[..., None], np.uint8(250), BEFORE)


def mask_read(root, mask, transform, crs=UTM):
    geotiff(root / "images/a.tif")
    geotiff(root / "masks/a.tif", mask, transform, crs)
    return whole_tiles(root)[0].mask


def burned(crs, size, margin):
    shapes = [on_map(box, crs=crs) for box in (HOUSE, SHED)]
    around = shapely.total_bounds([on_map((-9, -9, 130, 130), crs=crs)] if margin else shapes)
    own = from_bounds(*around, *size)
    return rasterize(shapes, size[::-1], transform=own, dtype="uint8"), own, crs


@pytest.mark.parametrize(
    "stored",
    [
        (np.pad(BUILDINGS, 7), grid(x=-7, y=-7)),
        (BUILDINGS[::2, ::2], grid(size=1)),
        (BUILDINGS[::-1], rasterio.Affine(0.5, 0, 500_000, 0, 0.5, 5_000_000 - HEIGHT / 2)),
        burned("EPSG:4326", (500, 500), True),
        burned(UTM, (WIDTH, HEIGHT), False),
        (BUILDINGS, grid(x=0.5, y=0.5)),
        (BUILDINGS, rasterio.Affine(1, 0, 0, 0, -1, HEIGHT), None),
    ],
    ids=["larger", "coarser", "south up", "degrees", "own extent", "half a pixel", "made-up grid"],
)
def test_a_mask_is_laid_over_its_image(tmp_path, stored):
    assert np.array_equal(mask_read(tmp_path, *stored), BUILDINGS)


def test_ground_that_a_mask_does_not_reach_is_ignored(tmp_path):
    expected = np.where(np.arange(WIDTH) < 12, 255, BUILDINGS)
    assert np.array_equal(mask_read(tmp_path, np.roll(BUILDINGS, -12, 1), grid(x=12)), expected)
    with pytest.raises(ChangenError, match=r"masks/a\.tif and .* do not overlap"):
        mask_read(tmp_path, BUILDINGS, grid(1))


def world_file(path, x):
    write(path.with_suffix(".pgw"), f"0.5\n0\n0\n-0.5\n{500_000.25 + x / 2}\n4999999.75\n")


def shifted_pair(root, form, labelled=True):
    """The later date starts 6 px further east."""
    for folder, pixels, x in (("A", BEFORE, 0), ("B", np.roll(AFTER, -6, 1), 6)):
        if form == "world files":
            world_file(save(root / f"{folder}/a.png", pixels), x)
        else:
            geotiff(root / f"{folder}/a.tif", pixels, grid(x=x))
    if form == "placed label":
        geotiff(root / "label/a.tif", np.pad(ROOF, 5), grid(x=-5, y=-5))
    elif labelled:
        save(root / "label/a.png", ROOF)
    return root


@pytest.mark.parametrize("form", ["plain label", "placed label", "world files"])
def test_eval_and_training_align_a_pair(changen, tmp_path, form):
    shifted_pair(tmp_path, form)
    scores = json.loads(changen("eval", "--detector", "cva", "--data", tmp_path, "--json").out)
    assert scores["f1"] > 0.95
    pairs = RealPairs(DetectorSettings(data=tmp_path, out=tmp_path / "out"))
    images, labels = pairs.draw(0, 256, np.random.default_rng(0))
    assert np.array_equal(images, [BEFORE[:, 6:], AFTER[:, 6:]])
    assert np.array_equal(labels[0], ROOF[:, 6:])


def read_pair(root):
    data = open_pairs(root, ("all",), ())
    pair = OpenPair(root, data.pairs[0])
    whole = Window(0, 0, pair.dates.width, pair.dates.height)
    return *pair.dates.read(whole)[:2], pair.truth(whole).change


def test_what_a_turned_date_does_not_show_is_not_scored(tmp_path):
    shifted_pair(tmp_path, "plain label")
    geotiff(tmp_path / "B/a.tif", AFTER, rasterio.Affine(0.48, 0.14, 500_000, 0.14, -0.48, 5e6))
    change = read_pair(tmp_path)[2]
    assert (change[-1, 0], change[30, 30]) == (255, 1)


@pytest.mark.parametrize("form", ["plain label", "world files"])
def test_pseudo_labels_lie_on_their_pair_and_follow_its_files(changen, tmp_path, form):
    data, out = shifted_pair(tmp_path / "data", form, labelled=False), tmp_path / "out"
    command = ("pseudo-label", "--detector", "cva", "--data", data, "--out", out)
    changen(*command)
    before, after, change = read_pair(out)
    assert np.array_equal([before, after], [BEFORE[:, 6:], AFTER[:, 6:]])
    assert np.mean(change != ROOF[:, 6:]) < 0.005
    written = snapshot(out)
    changen(*command)
    assert snapshot(out) == written
    if form == "plain label":
        geotiff(data / "B/a.tif", BEFORE, grid(x=6))
        assert "data_contents" in changen(*command, code=2).err


def with_points(path, pixels, x, bend=0):
    spots = [(0, 0, 0), (0, WIDTH, 0), (HEIGHT, 0, 0), (HEIGHT, WIDTH, bend)]
    points = [
        GroundControlPoint(row, column, 500_000 + (column + x + off) / 2, 5e6 - row / 2)
        for row, column, off in spots
    ]
    return save_tiff(path, pixels, gcps=points, crs=UTM)


def with_rpcs(path, pixels, x):
    def only(term, value=1.0):
        return [value * (at == term) for at in range(20)]

    place = {"lat_off": 45, "lat_scale": 1e-3, "long_off": 15, "long_scale": 1e-3}
    place |= {"height_off": 0, "height_scale": 99, "line_off": 50, "samp_off": 50 - x}
    lines = {"line_num_coeff": only(2, -1.0), "line_den_coeff": only(0), "line_scale": 200}
    samples = {"samp_num_coeff": only(1), "samp_den_coeff": only(0), "samp_scale": 200}
    return save_tiff(path, pixels, rpcs=RPC(**place, **lines, **samples))


@pytest.mark.parametrize("place", [with_points, with_rpcs])
def test_control_points_place_a_date(tmp_path, place):
    first = place(tmp_path / "a.tif", BEFORE, 0)
    dates = TwoDates(first, place(tmp_path / "b.tif", np.roll(AFTER, -6, 1), 6))
    assert np.array_equal(dates.read(dates.grid.whole)[:2], [BEFORE[:, 6:], AFTER[:, 6:]])
    assert "transform" in dates.georeferencing
    with pytest.raises(ChangenError, match="do not overlap"):
        TwoDates(first, place(tmp_path / "c.tif", AFTER, 500))


def test_bent_control_points_match_only_their_like(tmp_path):
    first, same = (with_points(tmp_path / f"{name}.tif", BEFORE, 0, 20) for name in "ab")
    assert "gcps" in TwoDates(first, same).georeferencing
    with pytest.raises(ChangenError, match="gdalwarp"):
        TwoDates(first, with_points(tmp_path / "c.tif", AFTER, 6, 20))


def test_polygons_lie_on_an_image_with_control_points(tmp_path):
    with_points(tmp_path / "a.tif", IMAGE, 0)
    vector(tmp_path / "map.gpkg", [on_map(HOUSE), on_map(SHED)])
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, BUILDINGS)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("is_alpha", [False, True])
def test_near_infrared_that_is_tagged_as_alpha_hides_nothing(tmp_path, dtype, is_alpha):
    fourth = np.where(ROOF, 0, np.iinfo(dtype).max if is_alpha else IMAGE[..., 1].astype(int))
    bands = np.dstack([IMAGE, fourth]).astype(dtype)
    geotiff(tmp_path / "a.tif", bands, photometric="rgb", alpha="yes")
    assert np.array_equal(whole_tiles(tmp_path)[0].no_data, ROOF * is_alpha)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_a_masked_arrays_mask_is_no_data(axes):
    hidden = np.ma.masked_array(AFTER, np.dstack([ROOF] * 3)).transpose(axes)
    assert np.array_equal(detect(before=BEFORE, after=hidden, detector="cva").no_data, ROOF)


def test_a_bfloat16_tensor_is_read():
    dates = TwoDates(*(torch.from_numpy(one).bfloat16() for one in (BEFORE, AFTER)))
    assert np.array_equal(dates.read(dates.grid.whole)[:2], [BEFORE, AFTER])


def test_bands_that_only_one_dates_stack_has():
    stack = np.dstack([AFTER, BEFORE[..., ::-1]])
    dates = TwoDates(stack, AFTER, ("6", "5", "4"))
    assert np.array_equal(dates.read(dates.grid.whole)[:2], [BEFORE, AFTER])
    for first in (stack, BEFORE):
        with pytest.raises(ChangenError, match="no band '7'"):
            TwoDates(first, AFTER, ("7", "2", "1"))
