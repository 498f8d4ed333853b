"""`detect` on images that differ in grid, depth and cover, and its results in a GIS."""

import cv2
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from builders import save
from gis import UTM, geotiff, grid, on_map, write
from rasterio import warp

import changen

BEFORE = cv2.resize(
    np.random.default_rng(0).integers(40, 130, (20, 24, 3), np.uint8), (240, 200), None, 0, 0, 2
)
AFTER, ROOF = BEFORE.copy(), np.zeros(BEFORE.shape[:2], bool)
ROOF[100:124, 140:164] = True
AFTER[ROOF] = 250


def detect(tmp_path, before, after, out="change.tif", **settings):
    return changen.detect(before, after, detector="cva", out=tmp_path / out, **settings)


def on_the_earlier_grid(path):
    found = np.full(ROOF.shape, 255, np.uint8)
    with rasterio.open(path) as file:
        assert (file.crs, file.res) == (UTM, (0.5, 0.5))
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        warp.reproject(rasterio.band(file, 1), found, dst_transform=grid(), dst_crs=UTM)
    return found


def assert_finds_the_roof(path, unknown=None):
    found = on_the_earlier_grid(path)
    assert ((found == 1) & ROOF).sum() / ((found == 1) | ROOF).sum() > 0.85
    assert (
        np.array_equal(found == 255, unknown) if unknown is not None else (found < 2).mean() > 0.9
    )


def in_crs(path, crs):
    bounds = rasterio.transform.array_bounds(200, 240, grid())
    transform, width, height = warp.calculate_default_transform(UTM, crs, 480, 400, *bounds)
    warped = np.zeros((3, height, width), np.uint8)
    places = {"src_transform": grid(), "src_crs": UTM, "dst_transform": transform, "dst_crs": crs}
    warp.reproject(AFTER.transpose(2, 0, 1), warped, **places)
    return geotiff(path, warped.transpose(1, 2, 0), transform, crs)


@pytest.mark.parametrize(
    "later",
    [
        lambda path: geotiff(
            path, np.pad(AFTER, ((9, 5), (30, 0), (0, 0)), "edge"), grid(x=-30, y=-9)
        ),
        lambda path: geotiff(path, AFTER.repeat(4, 0).repeat(4, 1), grid(size=0.125)),
        lambda path: geotiff(path, cv2.resize(AFTER, (120, 100), None, 0, 0, 3), grid(size=1)),
        lambda path: in_crs(path, "EPSG:4326"),
        lambda path: in_crs(path, "EPSG:32632"),
    ],
    ids=["larger", "finer", "coarser", "degrees", "next zone"],
)
def test_the_later_date_is_warped_onto_the_earlier(tmp_path, caplog, later):
    caplog.set_level("INFO")
    detect(tmp_path, geotiff(tmp_path / "a.tif", BEFORE), later(tmp_path / "b.tif"), tile=128)
    assert_finds_the_roof(tmp_path / "change.tif")
    assert "warped onto the earlier" in caplog.text


@pytest.mark.parametrize("form", ["extent", "thin black strip", "white"])
def test_ground_that_one_date_lacks_is_never_change(tmp_path, form):
    gap = np.zeros_like(ROOF)
    gap[:, :6] = True
    filled = np.where(gap[..., None], 255 * (form == "white"), AFTER).astype(np.uint8)
    later = (AFTER[:, 6:], grid(x=6)) if form == "extent" else (filled,)
    detect(tmp_path, geotiff(tmp_path / "a.tif", BEFORE), geotiff(tmp_path / "b.tif", *later))
    assert_finds_the_roof(tmp_path / "change.tif", gap)


@pytest.mark.parametrize("cloudy", [0, 1])
@pytest.mark.parametrize("rows", [14, 90])
@pytest.mark.parametrize(
    "sensors", [((13, 301), (13, 301)), ((13, 301), (29, 1300)), ((1, 0), (7, 90))]
)
def test_a_cloud_in_one_date_leaves_the_rest_unchanged(tmp_path, cloudy, rows, sensors):
    dates = [BEFORE.astype(np.uint16) * gain + offset for gain, offset in sensors]
    dates[cloudy][:rows] = np.random.default_rng(0).integers(9000, 9900, (rows, 240, 3))
    found = changen.detect(*dates, detector="cva").change
    assert found[rows:].mean() < 0.005
    assert found[:rows].mean() > 0.9


def test_world_files_place_the_map(tmp_path):
    for name, date in (("a", BEFORE), ("b", AFTER)):
        save(tmp_path / f"{name}.png", date)
        write(tmp_path / f"{name}.pgw", "0.5\n0\n0\n-0.5\n500000.25\n4999999.75\n")
    wkt = rasterio.CRS.from_string(UTM).to_wkt()
    write(tmp_path / "a.png.aux.xml", f"<PAMDataset><SRS>{wkt}</SRS></PAMDataset>")
    detect(tmp_path, tmp_path / "a.png", tmp_path / "b.png")
    assert_finds_the_roof(tmp_path / "change.tif")


def test_gsd_sets_the_maps_scale(tmp_path):
    files = [
        geotiff(tmp_path / f"{number}.tif", date.repeat(5, 0).repeat(5, 1), grid(size=0.1))
        for number, date in enumerate((BEFORE, AFTER))
    ]
    assert np.array_equal(detect(tmp_path, *files, gsd=0.5).change, ROOF)
    assert_finds_the_roof(tmp_path / "change.tif")


@pytest.mark.parametrize(("out", "crs"), [("change.gpkg", UTM), ("change.geojson", "EPSG:4326")])
def test_polygons_and_probabilities_open_in_a_gis(tmp_path, out, crs):
    after = AFTER.copy()
    after[:20, :20] = 0
    files = geotiff(tmp_path / "a.tif", BEFORE), geotiff(tmp_path / "b.tif", after)
    detect(tmp_path, *files, out, probability=tmp_path / "p.tif", tile=112)  # it cuts the roof
    about, _, [outline], values = pyogrio.raw.read(tmp_path / out, "change")
    columns, roof = (
        dict(zip(about["fields"], values, strict=True)),
        on_map((140, 100, 164, 124), 0, crs),
    )
    assert about["crs"] == crs
    assert shapely.from_wkb(outline).symmetric_difference(roof).area < 0.001 * roof.area
    with rasterio.open(tmp_path / "p.tif") as file:
        scores = file.read(1)
        assert (file.crs, file.transform, scores.dtype) == (UTM, grid(), np.float32)
    assert np.array_equal(scores > 0.5, ROOF)
    assert np.isnan(scores[:20, :20]).all()
    assert (columns["area"], columns["confidence"]) == pytest.approx(
        (144, scores[ROOF].mean()), abs=1e-3
    )


@pytest.mark.parametrize("out", ["none.gpkg", "none.geojson"])
def test_no_change_gives_an_empty_layer(tmp_path, out):
    detect(tmp_path, BEFORE, BEFORE, out)
    assert pyogrio.read_info(tmp_path / out, "change")["features"] == 0
