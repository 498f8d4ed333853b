"""Each data set, in its publisher's layout."""

import json
import tarfile

import numpy as np
import pytest
import rasterio
from builders import land_cover, save, save_tiff, scene, source_at, whole_tiles
from rasterio.warp import transform

from changen import ChangenError
from changen.imagery.drawn_masks import draw_mask

IMAGE = scene()[0]
CORNERS = [(10, 20), (40, 20), (40, 35), (10, 35), (10, 20)]
FOOTPRINT = np.zeros((96, 112), np.uint8)
FOOTPRINT[20:35, 10:40] = 1
GRID = {"crs": "EPSG:32616", "transform": rasterio.Affine(0.5, 0, 733_600, 0, -0.5, 3_725_000)}


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding=encoding)


def geojson(degrees=True):
    xs, ys = zip(*((733_600 + x / 2, 3_725_000 - y / 2) for x, y in CORNERS), strict=True)
    if degrees:
        xs, ys = transform(GRID["crs"], "EPSG:4326", xs, ys)
    ring = [[x, y, 0] for x, y in zip(xs, ys, strict=True)]
    geometries = [
        None,
        {"type": "Polygon", "coordinates": [ring]},
        {"type": "Point", "coordinates": ring[0]},
    ]
    features = [
        {"type": "Feature", "properties": {"name": "é"}, "geometry": one} for one in geometries
    ]
    crs = {} if degrees else {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::32616"}}}
    return json.dumps({"type": "FeatureCollection", "features": features} | crs, ensure_ascii=False)


def test_fmow_never_uses_the_twin_and_opens_no_image(tmp_path, monkeypatch):
    views = [
        "train/oil_or_gas_facility/oil_or_gas_facility_3/oil_or_gas_facility_3_7",
        "test/0000001/0000001_0",
    ]
    for view in views:
        for ending in ("rgb.jpg", "msrgb.jpg", "rgb.json"):
            write(tmp_path / "fmow" / f"{view}_{ending}", "not opened")
    monkeypatch.setenv("CHANGEN_DATA", str(tmp_path))
    for found in (source_at("fmow"), source_at(tmp_path / "fmow")):
        assert (found.kind, found.legend) == ("fmow", None)
        assert [one.image for one in found.scenes] == [f"{view}_rgb.jpg" for view in views[:1]]
    assert len(source_at(tmp_path / "fmow/train").scenes) == 1


def test_xview2_takes_targets_or_polygons_of_the_earlier_date(tmp_path):
    wkt = "POLYGON ((" + ", ".join(f"{x} {y}" for x, y in CORNERS) + "))"
    building = {"wkt": wkt, "properties": {"subtype": "un-classified"}}
    for split, name, items in [("tier3", "a", [building]), ("tier3", "b", []), ("train", "c", [])]:
        for date in ("pre", "post"):
            stem = f"{name}_00000001_{date}_disaster"
            save(tmp_path / split / f"images/{stem}.png", IMAGE)
            write(tmp_path / split / f"labels/{stem}.json", json.dumps({"features": {"xy": items}}))
    save(tmp_path / "train/targets/c_00000001_pre_disaster_target.png", FOOTPRINT)
    save(tmp_path / "train/targets/c_00000001_post_disaster_target.png", FOOTPRINT * 4)
    tiles = whole_tiles(tmp_path)
    assert all("_pre_" in tile.source for tile in tiles)
    assert np.array_equal([tile.mask for tile in tiles], [FOOTPRINT, FOOTPRINT * 0, FOOTPRINT])


def test_openearthmap_pairs_by_intersection_and_reports_the_rest(tmp_path):
    for number in (1, 2):
        save(tmp_path / f"aachen/labels/aachen_{number}.tif", land_cover(number, classes=9))
    for number in (1, 3, 4):
        save(tmp_path / f"aachen/images/aachen_{number}.tif", IMAGE[:, :96])
    found = source_at(tmp_path)
    assert (found.kind, found.legend.names[8], len(found.scenes)) == ("openearthmap", "building", 1)
    causes = sorted(reason.split(" has ")[1] for reason in found.unpaired.values())
    assert causes == ["no image.", "no mask.", "no mask."]
    assert source_at(tmp_path / "aachen").kind == "openearthmap"


def test_files_named_after_their_folder_are_not_taken_for_it(tmp_path):
    save(tmp_path / "city/images/city_1.tif", IMAGE)
    save(tmp_path / "city/labels/city_1.tif", FOOTPRINT)
    assert source_at(tmp_path).legend.names == ("background", "building")


def test_spacenet_pairs_by_city_and_number(tmp_path):
    for city, text in [("AOI_2_Vegas", geojson()), ("AOI_3_Paris", '{"features": []}')]:
        for product in ("RGB-PanSharpen", "MUL", "PAN", "MUL-PanSharpen"):
            save_tiff(tmp_path / city / product / f"{product}_{city}_img1.tif", IMAGE, **GRID)
        write(tmp_path / city / f"geojson/buildings/buildings_{city}_img1.geojson", text)
    tiles = whole_tiles(tmp_path)
    assert all("RGB-PanSharpen" in tile.source for tile in tiles)
    assert np.array_equal([tile.mask for tile in tiles], [FOOTPRINT, FOOTPRINT * 0])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (geojson(degrees=False), "utf-8-sig"),
        (geojson().upper().replace("NULL", "null"), "utf-16"),
        ("Buildings, 2019\r\n" + geojson(), "utf-8"),
    ],
    ids=["map coordinates", "capitals", "title"],
)
def test_geojson_however_it_was_saved(tmp_path, text, encoding):
    save_tiff(tmp_path / "scene.tif", IMAGE, **GRID)
    write(tmp_path / "footprints.GeoJSON", text, encoding)
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, FOOTPRINT)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (geojson()[:-20], "not valid GeoJSON"),
        (geojson(degrees=False).replace("32616", "32617"), "lies on"),
        (geojson(degrees=False).replace("urn:ogc:def:crs:EPSG::32616", "a.prj"), "not an EPSG"),
    ],
    ids=["cut", "elsewhere", "crs"],
)
def test_bad_geojson_is_named(tmp_path, text, cause):
    save_tiff(tmp_path / "images/a.tif", IMAGE, **GRID)
    write(tmp_path / "labels/a.geojson", text)
    with pytest.raises(ChangenError, match=rf"a\.geojson.*{cause}"):
        whole_tiles(tmp_path)


def test_tars_give_the_first_image_of_each_sample(tmp_path):
    (tmp_path / "set").mkdir()
    with tarfile.open(tmp_path / "set/000000.tar", "w") as tar:
        for key in range(2):
            tar.add(save(tmp_path / "mask.png", FOOTPRINT), f"{key}.mask.png")
            tar.add(save(tmp_path / "image.png", scene(key)[0]), f"{key}.png")
    write(tmp_path / "set/000001.tar", "not a tar")
    assert np.array_equal(
        [tile.image for tile in whole_tiles(tmp_path / "set")], [IMAGE, scene(1)[0]]
    )
    assert list(source_at(tmp_path / "set").unpaired) == ["000001.tar"]


@pytest.mark.parametrize(
    ("kind", "tree"),
    [
        ("fmow", "_rgb.jpg"),
        ("xview2", "targets/"),
        ("openearthmap", "REGION/"),
        ("spacenet", "AOI_2"),
        ("shards", ".tar"),
    ],
)
def test_errors_show_the_expected_tree(tmp_path, kind, tree):
    for root in (tmp_path, tmp_path / "absent"):
        with pytest.raises(ChangenError, match=f"(?s){root}.*Expected:.*{tree}"):
            source_at(kind, root=root)


def test_drawn_layouts_are_neither_empty_nor_crowded():
    shares = [draw_mask(256, np.random.default_rng(seed)).mean() for seed in range(40)]
    assert min(shares) > 0.005
    assert 0.08 < np.mean(shares) < max(shares) < 0.5
