import pickle

import numpy as np
import pytest
import rasterio
import shapely
from builders import manifest, save, source_at, whole_tiles
from gis import (
    BUILDINGS,
    HOUSE,
    IMAGE,
    ROAD,
    SHED,
    UTM,
    WITH_ROAD,
    geotiff,
    grid,
    mask_of,
    on_map,
    vector,
    write,
)

from changen import ChangenError

THREE = [on_map(box) for box in (HOUSE, SHED, ROAD)]


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".fgb"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857"])
def test_one_file_labels_many_rasters_in_any_crs(tmp_path, suffix, crs):
    for tile in range(4):
        geotiff(tmp_path / f"images/t{tile}.tif", transform=grid(tile))
    shapes = [on_map(HOUSE, 0, crs), on_map(SHED, 0, crs), on_map(SHED, 2, crs)]
    vector(tmp_path / f"labels/outlines{suffix}", shapes, crs)
    source = source_at(tmp_path)
    assert source.legend.names == ("background", "building")
    assert pickle.loads(pickle.dumps(source)).fingerprint() == source.fingerprint()
    with pytest.raises(ChangenError, match=r"No polygon .* lies on .*t3\.tif"):
        whole_tiles(tmp_path)
    (tmp_path / "images/t3.tif").unlink()
    masks = [tile.mask for tile in whole_tiles(tmp_path)]
    assert np.array_equal(masks, [BUILDINGS, BUILDINGS * 0, mask_of((SHED, 1))])


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"class": ["Building", "building", "road"]}, {}),
        ({"name": ["a", "b", "c"], "TYPE": ["building", "building", "Road"]}, {}),
        ({"building": ["yes", "garage", None], "highway": ["", None, "primary"]}, {}),
        ({"class_id": [1.0, 1.0, 2.0]}, {"classes": "background,building,road"}),
        ({"code": [1, 1, 2]}, {"classes": "background,building,road", "class_field": "Code"}),
        ({"label": ["buildings", "buildings", "roads"]}, {"classes": "building,road"}),
    ],
)
def test_an_attribute_gives_the_classes(tmp_path, columns, settings):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "ortho.gpkg", THREE, **columns)
    assert source_at(tmp_path, **settings).legend.names == ("background", "building", "road")
    assert np.array_equal(whole_tiles(tmp_path, **settings)[0].mask, WITH_ROAD)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"class": ["residential", "stable"]}, {}),
        ({"name": ["Lake View", "Town hall"], "height": [3, 4]}, {}),
        ({"class": ["building", "road"]}, {"class_field": "-"}),
    ],
)
def test_attributes_of_buildings_are_no_classes(tmp_path, columns, settings):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "lake_city.shp", THREE[:2], **columns)
    assert source_at(tmp_path, **settings).legend.names == ("background", "building")
    assert np.array_equal(whole_tiles(tmp_path, **settings)[0].mask, BUILDINGS)


@pytest.mark.parametrize("names", [("buildings.shp", "roads_2019.shp"), ("map.gpkg", "map.gpkg")])
def test_layers_give_their_names_to_classes(tmp_path, names):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "aoi.geojson", [on_map((0, 0, 112, 96))])
    vector(tmp_path / names[0], THREE[:2], layer="buildings")
    vector(tmp_path / names[1], THREE[2:], layer="roads_2019")
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, WITH_ROAD)


def test_a_small_polygon_lies_on_a_large_one_and_one_without_a_class_is_ignored(tmp_path):
    geotiff(tmp_path / "ortho.tif")
    field = (0, 0, 50, 50)
    vector(tmp_path / "map.shp", [*THREE[:2], on_map(field)], label=["building", None, "grass"])
    expected = mask_of((field, 2), (HOUSE, 1), (SHED, 255))
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, expected)


def test_an_image_with_a_world_file_takes_polygons_in_degrees(tmp_path):

    save(tmp_path / "a.png", IMAGE)
    vector(tmp_path / "b.shp", [on_map(one, 0, "EPSG:4326") for one in (HOUSE, SHED)], "EPSG:4326")
    with pytest.raises(ChangenError, match="not georeferenced"):
        whole_tiles(tmp_path)
    write(tmp_path / "a.pgw", "0.5\n0\n0\n-0.5\n500000.25\n4999999.75\n")
    write(tmp_path / "a.prj", rasterio.CRS.from_string(UTM).to_wkt(morph_to_esri_dialect=True))
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, BUILDINGS)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda at: vector(at / "a.shp", THREE, kind=["x"] * 3), {"class_field": "kynd"}, "'kind'"),
        (lambda at: vector(at / "a.shp", [shapely.Point(0, 0)]), {}, "holds no polygons"),
        (lambda at: [vector(at / f"{one}.shp", THREE) for one in "ab"], {}, "--class-field"),
        (lambda at: write(at / "a.gpkg", "<OGRVRTDataSource/>"), {}, "does not start as"),
        (
            lambda at: vector(at / "a.shp", THREE, label=["building", "pool", "pool"]),
            {"classes": "background,building"},
            "class 'pool'",
        ),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, make, settings, message):
    geotiff(tmp_path / "ortho.tif")
    make(tmp_path)
    with pytest.raises(ChangenError, match=message):
        source_at(tmp_path, **settings)


def test_too_many_features_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("changen.imagery.labels.polygons.vector_files.MAX_FEATURES", 2)
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "a.gpkg", THREE)
    with pytest.raises(ChangenError, match="3 features, and the limit is 2"):
        source_at(tmp_path)


def test_a_run_says_what_it_found_and_an_edited_table_is_another_source(changen, tmp_path):
    geotiff(tmp_path / "data/ortho.tif")
    vector(tmp_path / "data/map.shp", THREE, label=["building", "building", "road"])
    command = ("synth", "--source", tmp_path / "data", "--method", "pseudo-pair", "--size", 64)
    command += ("--n", 1, "--out", tmp_path / "out")
    said = changen(*command).err
    for fact in ("1 image", "layout: vectors", "from 'label'", "2 road", "bands: 1, 2, 3 of 3"):
        assert fact in said
    vector(tmp_path / "data/map.shp", THREE, label=["building", "road", "road"], note=["x"] * 3)
    assert "other settings" in changen(*command, code=2).err


def test_a_set_begun_without_these_labels_goes_on_without_them(changen, tmp_path):
    geotiff(tmp_path / "data/ortho.tif")
    command = (
        "synth",
        "--source",
        tmp_path / "data",
        "--size",
        32,
        "--steps",
        1,
        "--batch-size",
        1,
    )
    changen(*command, "--n", 1, "--segmenter", "regions", "--out", tmp_path / "out")
    vector(tmp_path / "data/map.shp", THREE)
    changen(*command, "--n", 2, "--out", tmp_path / "out")
    assert manifest(tmp_path / "out")["segmenter"]["name"] == "regions"


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_footprints_are_read_from_a_folder_with_an_exclamation_mark(tmp_path, suffix):
    geotiff(tmp_path / "plain/images/a.tif")
    vector(tmp_path / f"plain/labels/outlines{suffix}", THREE[:2])
    root = (tmp_path / "plain").rename(tmp_path / "final!")
    assert np.array_equal(whole_tiles(root)[0].mask, BUILDINGS)
