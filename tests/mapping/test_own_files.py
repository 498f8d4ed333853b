"""`detect` replaces its own files, and no others."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import PIL.Image
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
from builders import Differences, change_pair, save, snapshot
from gis import HOUSE, SHED, geotiff, on_map, vector, write
from rasterio.warp import transform
from towns import rows_of

from changen.detectors import open_detector

BEFORE, AFTER, CHANGE = change_pair(1)
FOREIGN = "cannot tell that it wrote it"


@pytest.fixture
def detect(changen, tmp_path, monkeypatch):
    monkeypatch.setattr(open_detector, "TrainedDetector", lambda *_: Differences())
    monkeypatch.chdir(tmp_path)
    geotiff(tmp_path / "a.tif", BEFORE)
    geotiff(tmp_path / "b.tif", AFTER)

    def run(out, *flags, after="b.tif", code=0):
        flags = ("--detector", "stand-in", "--out", out, *flags)
        return changen("detect", "a.tif", after, *flags, code=code)

    return run


def features(path, layer):
    return pyogrio.read_info(path, layer=layer)["features"]


@pytest.mark.parametrize("out", ["map.tif", "map.png", "map.geojson", "map.gpkg"])
def test_its_own_output_and_an_empty_file_are_replaced(detect, tmp_path, out):
    (tmp_path / out).touch()
    for after in ("b.tif", "a.tif", "b.tif"):
        detect(out, "--probability", "p.tif", after=after)
        if out.endswith(("json", "gpkg")):
            assert bool(features(out, "change")) == (after == "b.tif")
        else:
            assert np.array(PIL.Image.open(out)).any() == (after == "b.tif")


@pytest.mark.parametrize(
    "arguments",
    [
        ["truth.tif"],
        ["truth.png"],
        ["change.geojson"],
        ["notes.gpkg"],
        ["photo.tif"],
        ["map.tif", "--probability", "height.tif"],
    ],
    ids=" ".join,
)
def test_the_users_files_are_left_alone(detect, tmp_path, arguments):
    detect("truth.gpkg")  # an overlay of ours lies beside the user's truth
    geotiff(tmp_path / "truth.tif", CHANGE[..., None], nodata=255)
    save(tmp_path / "truth.png", CHANGE * 255)
    vector(tmp_path / "change.geojson", [on_map(HOUSE)], area=[3.0])
    write(tmp_path / "notes.gpkg", "not a database")
    save(tmp_path / "photo.overlay.png", BEFORE)
    geotiff(tmp_path / "height.tif", CHANGE[..., None].astype("float32"), nodata=np.nan)
    before = snapshot(tmp_path)
    assert FOREIGN in detect(*arguments, code=2).err
    assert snapshot(tmp_path) == before


def test_a_map_of_its_own_survives_when_it_is_read_through_vrts(detect, tmp_path):
    detect("map.tif")
    rasterio.shutil.copy("map.tif", "inner.vrt", driver="VRT")
    write(
        tmp_path / "outer.vrt", (tmp_path / "inner.vrt").read_text().replace("map.tif", "inner.vrt")
    )
    before = snapshot(tmp_path)
    assert "a part of one" in detect("map.tif", after="outer.vrt", code=2).err
    assert snapshot(tmp_path) == before


def test_a_geopackage_gains_a_layer_even_while_a_gis_has_it_open(detect, tmp_path):
    project = vector(tmp_path / "project.gpkg", [on_map(HOUSE), on_map(SHED)], layer="parcels")
    with closing(sqlite3.connect(project)) as gis:
        gis.executescript("PRAGMA journal_mode=WAL; CREATE TABLE notes AS SELECT 'unsaved';")
        detect(project, after="a.tif")
        detect(project)
        assert gis.execute("SELECT * FROM notes").fetchall() == [("unsaved",)]
    assert features(project, "parcels") == 2
    assert sum(row["pixels"] for row in rows_of(project)) == CHANGE.sum()


def test_a_geopackage_keeps_its_raster_and_the_users_layer_of_our_name(detect, tmp_path):
    rasterio.shutil.copy("a.tif", "tiles.gpkg", driver="GPKG", tile_format="PNG")
    detect("tiles.gpkg")
    with rasterio.open("tiles.gpkg") as file:
        assert np.array_equal(file.read(1), BEFORE[..., 0])
    vector(tmp_path / "drawn.gpkg", [on_map(HOUSE)], layer="Change", by=["me"])
    assert "Rename that layer" in detect("drawn.gpkg", code=2).err
    assert features("drawn.gpkg", "Change") == 1


@pytest.mark.parametrize("name", ["map.overlay.png", "map.png", "p.tif", "map.geojson", "map.gpkg"])
def test_a_file_that_only_looks_like_its_own_is_left_alone(detect, tmp_path, name):
    out, path = name if name.count(".") == 1 and name != "p.tif" else "map.tif", tmp_path / name
    detect(out, "--probability", "p.tif")
    if path.suffix == ".png":
        save(path, np.array(PIL.Image.open(path))[: len(BEFORE)])
    elif path.suffix == ".tif":
        path.write_bytes(path.read_bytes().replace(b"MADE_BY", b"NOTHING"))
    else:
        path.unlink()
        vector(path, [on_map(HOUSE)], layer="change", area=[1.5], pixels=[6], confidence=[1.0])
    before = snapshot(tmp_path)
    assert "changen" in detect(out, "--probability", "p.tif", code=2).err
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("crs", ["EPSG:32760", "EPSG:4326"])
@pytest.mark.parametrize("name", ["map.geojson", "map.instances.geojson"])
def test_a_polygon_is_cut_at_the_180th_meridian(detect, tmp_path, crs, name):
    [east], [north] = transform("EPSG:4326", crs, [180], [-16.8])
    side = 5e-6 if crs == "EPSG:4326" else 0.5
    grid = rasterio.Affine(side, 0, east - 32 * side, 0, -side, north)
    dates = np.full((2, 64, 64, 3), 60, np.uint8)
    dates[1, 20:44, 16:48] = 250
    for file, date in zip(("a.tif", "b.tif"), dates, strict=True):
        geotiff(tmp_path / file, date, grid, crs)
    small = ("--encoder", "test_resnet", "--encoder-weights", "random", "--angle", 0)
    detect("map.geojson", *(("--detector", "anychange", *small) if "instances" in name else ()))
    found = json.loads((tmp_path / name).read_text())["features"]
    shapes = [shapely.geometry.shape(one["geometry"]) for one in found]
    west, _, east, _ = shapely.bounds(shapely.get_parts(shapes)).T
    assert (west.min(), east.max()) == (-180, 180)
    assert (east - west).max() < 0.001
    pixel = 25e-12 if crs == "EPSG:4326" else 0.25 / (110_670 * 106_600)
    pixels = [one["properties"]["pixels"] for one in found]
    assert shapely.area(shapes) / pixel == pytest.approx(pixels, rel=0.01)


@pytest.mark.parametrize("name", ["map.tif", "map.gpkg", "map.geojson"])
def test_any_folder_name_will_do(detect, tmp_path, name):
    out = tmp_path / "done! #1 [a];b?" / name
    detect(out)
    detect(out)
    assert {path.name for path in out.parent.iterdir()} == {name, "map.overlay.png"}
    assert len(list(tmp_path.iterdir())) == 3
