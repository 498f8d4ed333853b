"""Footprints as their publishers hand them out."""

import csv
import gzip
import io
import json
import zipfile

import numpy as np
import pytest
import rasterio
import shapely
from builders import source_at, whole_tiles
from gis import (
    BUILDINGS,
    HOUSE,
    IMAGE,
    ROAD,
    SHED,
    UTM,
    WITH_ROAD,
    corners,
    geotiff,
    mask_of,
    on_map,
    vector,
    write,
)
from rasterio.warp import transform

from changen import ChangenError

TWO = [on_map(box, crs="EPSG:4326") for box in (HOUSE, SHED)]
EARLY, LATE = mask_of((HOUSE, 1)), BUILDINGS


def features(shapes):
    return [
        {"type": "Feature", "properties": {}, "geometry": one.__geo_interface__} for one in shapes
    ]


def collection(shapes, crs=None):
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "FeatureCollection", "features": features(shapes)} | stated


def table(*rows, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue()


def masks(root, **settings):
    return [tile.mask for tile in whole_tiles(root, **settings)]


def way(number, shape, tags, nodes=None):
    """With `nodes`, as 'out body' gives it, and else as 'out geom' does."""
    points = [{"lon": x, "lat": y} for x, y in shapely.get_coordinates(shape).tolist()]
    if nodes is None:
        return {"type": "way", "id": number, "geometry": points, "tags": tags}
    ids = list(range(len(nodes), len(nodes) + len(points)))
    nodes += [{"type": "node", "id": one} | point for one, point in zip(ids, points, strict=True)]
    return {"type": "way", "id": number, "nodes": ids, "tags": tags}


LINES = "".join(f"{json.dumps(one)}\n" for one in features(TWO))
OPEN_BUILDINGS = table(("latitude", "confidence", "geometry"), *((45, 0.8, one.wkt) for one in TWO))
WAYS = [way(number, one, {"building": "yes"}) for number, one in enumerate(TWO)]
DOWNLOADS = {
    "a.geojson": LINES,
    "a.json": LINES,
    "a.geojsonl": LINES.replace("\n", "\r\n"),
    "a.geojsons": LINES.replace('{"type": "Feature"', '\x1e{"type": "Feature"'),
    "a.ndjson": LINES,
    "part-00001.csv.gz": LINES,
    "a.geojson.gz": json.dumps(collection(TWO)),
    "a_buildings.csv.gz": OPEN_BUILDINGS,
    "titled.csv": f"Our town\n\n{OPEN_BUILDINGS}",
    "bare.csv": table(*((one.wkt,) for one in TWO)),
    "semicolons.csv": table(("WKT", "id"), ("", 0), *((one.wkt, 1) for one in TWO), delimiter=";"),
    "wkb.tsv": table(("id", "geom"), *((1, one.wkb_hex) for one in TWO), delimiter="\t"),
    "ewkt.csv": table(*((1, f"SRID=3857;{on_map(one, 0, 'EPSG:3857')}") for one in (HOUSE, SHED))),
    "engine.csv": table(("id", ".geo"), *((1, shapely.to_geojson(one)) for one in TWO)),
    "sorted.json": json.dumps({"elements": WAYS}, sort_keys=True),
    "overpass.json": json.dumps({"elements": WAYS}, indent=1),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_downloads_are_read(tmp_path, name):
    geotiff(tmp_path / "ortho.tif")
    content = DOWNLOADS[name].encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    assert np.array_equal(masks(tmp_path), [BUILDINGS])


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".csv"])
def test_a_zip_is_read(tmp_path, suffix):
    geotiff(tmp_path / "data/ortho.tif")
    inner = tmp_path / f"parts/Town{suffix}"
    write(inner, OPEN_BUILDINGS) if suffix == ".csv" else vector(inner, TWO, "EPSG:4326")
    with zipfile.ZipFile(tmp_path / "data/download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"__MACOSX/._Town{suffix}", "litter")
        archive.writestr("aoi.geojson", json.dumps(collection([on_map(ROAD)])))
        for part in inner.parent.iterdir():
            archive.write(part, f"../Export/{part.name}")
    assert np.array_equal(masks(tmp_path / "data"), [BUILDINGS])


def test_a_download_beside_other_labels_is_only_mentioned(tmp_path, caplog):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "checked.gpkg", [on_map(HOUSE)])
    write(tmp_path / "raw.csv", OPEN_BUILDINGS)
    assert np.array_equal(masks(tmp_path), [EARLY])
    assert "raw.csv looks like labels too" in caplog.text


def test_openstreetmaps_nodes_relations_and_loops(tmp_path):
    geotiff(tmp_path / "ortho.tif")
    nodes, yard = [], (20, 24, 30, 30)
    ring = shapely.get_coordinates(TWO[0])
    road, inner = (on_map(box, crs="EPSG:4326") for box in (ROAD, yard))
    ways = [
        way(1, shapely.LineString(ring[:3]), {}, nodes),
        way(2, shapely.LineString(ring[2:]), {}, nodes),
        way(3, inner, {}, nodes),
        way(4, TWO[1], {"highway": "service"}, nodes),
        way(5, TWO[1], {"amenity": "parking", "building": "no"}, nodes),
        way(6, road, {"highway": "pedestrian", "area": "yes"}, nodes),
    ]
    tags = {"type": "multipolygon", "building": "school"}
    members = [{"type": "way", "ref": number} for number in (1, 2, 3)]
    relation = {"type": "relation", "id": 1, "members": members, "tags": tags}
    write(tmp_path / "export.json", {"elements": [relation, *ways, *nodes]})
    assert np.array_equal(masks(tmp_path), [mask_of((HOUSE, 1), (yard, 0), (ROAD, 2))])


PER_IMAGE = table(("ImageId", "PolygonWKT_Pix"), ("ortho", shapely.box(*HOUSE).wkt))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv.gz", gzip.compress(LINES.encode())[:-20], "truncated"),
        ("buildings.zip", b"PK\3\4", "truncated"),
        ("a.csv", OPEN_BUILDINGS[:-9].encode(), "not valid"),
        ("a.csv", OPEN_BUILDINGS.replace("POLYGON", "POLY", 1).encode(), "has no polygon"),
        ("a.geojsonl", LINES[:-9].encode(), "not valid"),
        ("a.csv", PER_IMAGE.encode(), "looks like"),
        ("a.csv.gz", gzip.compress(PER_IMAGE.encode()), "names images"),
        ("a.csv.gz", gzip.compress(LINES.encode() * 9), "larger than the limit"),
        ("a.json", b'{"osm3s": {}, "elements": [], "remark": "runtime error"}', "did not finish"),
        ("a.json", b'{"elements": [{"type": "way", "tags": {"building": "yes"}}]}', "out geom"),
        ("a.json", b'{"features": [{"geometry": {"rings": []}}]}', "looks like"),
        ("a.osm.pbf", b"", "looks like"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_download_that_cannot_be_read_is_named(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr("changen.imagery.labels.polygons.vector_files.MAX_LABEL_BYTES", 2000)
    geotiff(tmp_path / "ortho.tif")
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ChangenError, match=f"{name}.*{message}"):
        masks(tmp_path)


@pytest.mark.parametrize(
    ("image", "labels", "dates"),
    [
        ("ortho_{}.tif", "buildings_{}.shp", (2018, 2020)),
        ("images/town_{}-06-01.tif", "labels/{}.geojson", (2018, 2020)),
        ("s_2018{}15.tif", "osm-2018-{}.gpkg", ("01", "02")),
        ("{}/ortho.tif", "{}/footprints.shp", (2018, 2020)),
        ("{}/ortho.tif", "{}/footprints.shp", ("flight", "return")),
        ("{}_event.tif", "buildings_{}.shp", ("pre", "post")),
        ("images/{}.tif", "labels/{}_buildings.geojson", ("spring", "summer")),
    ],
)
def test_each_date_gets_its_own_footprints(tmp_path, image, labels, dates):
    for date, boxes in zip(dates, ([HOUSE], [HOUSE, SHED]), strict=True):
        geotiff(tmp_path / image.format(date))
        vector(tmp_path / labels.format(date), list(map(on_map, boxes)))
    found = {tile.source: tile.mask for tile in whole_tiles(tmp_path)}
    assert np.array_equal([found[image.format(date)] for date in dates], [EARLY, LATE])


@pytest.mark.parametrize("form", ["layers", "attribute", "other names"])
def test_dates_within_a_file_and_an_image_without_one(tmp_path, form):
    house, shed, path = on_map(HOUSE), on_map(SHED), tmp_path / "map.gpkg"
    if form == "attribute":
        vector(path, [house, house, shed], year=[2018, 2020, 2020])
    else:
        vector(path, [house], layer="houses_2018" if form == "other names" else "buildings_2018")
        vector(path, [house, shed], layer="buildings_2020")
    for year in (2018, 2020):
        geotiff(tmp_path / f"ortho_{year}.tif")
    assert np.array_equal(masks(tmp_path), [EARLY, LATE])
    geotiff(tmp_path / "ortho.tif")
    with pytest.raises(
        ChangenError, match=r"ortho\.tif has footprints of several dates.*2018, 2020"
    ):
        masks(tmp_path)


def test_years_that_repeat_nothing_are_merged(tmp_path):
    geotiff(tmp_path / "one/ortho_2020.tif")
    vector(tmp_path / "one/map.shp", TWO, "EPSG:4326", year=[1990, 2020])
    geotiff(tmp_path / "two/ortho_2020.tif")
    for name, shape in zip(("buildings_west_2019", "buildings_east_2020"), TWO, strict=True):
        vector(tmp_path / f"two/{name}.shp", [shape], "EPSG:4326")
    assert np.array_equal(masks(tmp_path / "one") + masks(tmp_path / "two"), [BUILDINGS] * 2)


def test_no_other_date_stands_in_for_an_empty_one(tmp_path):
    geotiff(tmp_path / "ortho_2018.tif")
    write(tmp_path / "buildings_2018.geojson", collection([]))
    write(tmp_path / "buildings_2020.geojson", collection(TWO))
    with pytest.raises(ChangenError, match="No polygon"):
        masks(tmp_path)


def test_spacenet7(tmp_path):
    site = tmp_path / "train/L15-0331E-1257N_1327_3160_13"
    for month in (1, 2):
        stem = f"global_monthly_2018_0{month}_mosaic_{site.name}"
        geotiff(site / f"images/{stem}.tif", IMAGE[::-1])
        geotiff(site / f"images_masked/{stem}.tif")
        geotiff(site / f"UDM_masks/{stem}_UDM.tif", BUILDINGS)
        write(site / f"labels/{stem}_UDM.geojson", collection([on_map(ROAD)]))
        write(site / f"labels/{stem}_Buildings.geojson", collection(TWO))
        write(site / f"labels_match/{stem}_Buildings.geojson", collection(TWO[:month]))
        write(site / f"labels_match_pix/{stem}_Buildings.geojson", collection([shapely.box(*SHED)]))
    tiles = whole_tiles(tmp_path)
    assert np.array_equal([tile.mask for tile in tiles], [EARLY, LATE])
    assert np.array_equal(tiles[0].image, IMAGE)
    assert source_at("spacenet", root=tmp_path).scenes == source_at(tmp_path).scenes


@pytest.mark.parametrize(
    "name",
    [
        "urn:ogc:def:crs,crs:EPSG::32633,crs:EPSG::5773",
        "urn:ogc:def:crs:EPSG:6.18.3:32633",
        "http://www.opengis.net/def/crs/EPSG/0/32633",
        "EPSG:32633+5773",
        "urn:ogc:def:crs:EPSG::0",
        "Undefined Cartesian SRS",
    ],
)
def test_geojsons_ways_to_name_a_system(tmp_path, name):
    geotiff(tmp_path / "ortho.tif")
    write(tmp_path / "a.geojson", collection([on_map(HOUSE), on_map(SHED)], name))
    assert np.array_equal(masks(tmp_path), [BUILDINGS])


LOCAL = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
UNDEFINED = (
    'GEOGCS["Undefined geographic SRS",DATUM["unknown",SPHEROID["unknown",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]'
)


@pytest.mark.parametrize(
    ("of_image", "of_layer"),
    [(UTM, f"{UTM}+5773"), (f"{UTM}+5773", UTM), (UTM, LOCAL), (LOCAL, UTM), (UTM, UNDEFINED)],
)
def test_compound_and_undefined_systems(tmp_path, of_image, of_layer):
    geotiff(tmp_path / "ortho.tif", crs=of_image)
    vector(tmp_path / "a.gpkg", [on_map(HOUSE), on_map(SHED)], of_layer)
    assert np.array_equal(masks(tmp_path), [BUILDINGS])


@pytest.mark.parametrize(
    ("crs", "longitude", "size"),
    [
        ("EPSG:32760", 180, 0.5),
        ("EPSG:3857", 180, 0.5),
        ("EPSG:4326", 180, 5e-6),
        ("EPSG:4326", -180, 5e-6),
    ],
)
def test_a_polygon_on_the_180th_meridian(tmp_path, crs, longitude, size):
    [x], [y] = transform("EPSG:4326", crs, [longitude], [-16.8])
    geotiff(tmp_path / "a.tif", IMAGE, rasterio.Affine(size, 0, x - 25 * size, 0, -size, y), crs)
    shapes, west = [], (2, 50, 12, 60)
    for box in (HOUSE, SHED, west):
        places = (np.array(corners(box)) - (25, 0)) * (size, -size) + (x, y)
        east, north = np.array(transform(crs, "EPSG:4326", *places.T))
        shapes.append(shapely.Polygon(np.column_stack([(east + 180) % 360 - 180, north])))
    assert shapes[0].bounds[2] - shapes[0].bounds[0] > 359
    write(tmp_path / "fiji.geojson", collection(shapes))
    assert np.array_equal(masks(tmp_path), [mask_of((HOUSE, 1), (SHED, 1), (west, 1))])


@pytest.mark.parametrize(
    ("columns", "settings", "expected"),
    [
        ({"class": [0, 0, 1]}, {}, WITH_ROAD),
        ({"class": [0, 0, 1]}, {"classes": "building,road"}, WITH_ROAD),
        ({"class": [0, 0, 0]}, {"classes": "background,roof"}, np.sign(WITH_ROAD)),
        ({"class": [1, 1, 0]}, {"classes": "background,building"}, BUILDINGS),
        ({"gridcode": [1, 1, 0]}, {}, BUILDINGS),
    ],
)
def test_polygons_of_class_0(tmp_path, columns, settings, expected):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "map.gpkg", [on_map(box) for box in (HOUSE, SHED, ROAD)], **columns)
    assert np.array_equal(masks(tmp_path, **settings), [expected])


def test_class_0_is_the_ground_where_polygons_leave_no_gaps(tmp_path):
    geotiff(tmp_path / "ortho.tif")
    ground = on_map((0, 0, 112, 96)) - on_map(HOUSE)
    vector(tmp_path / "map.gpkg", [ground, on_map(HOUSE)], label=[0, 1])
    assert np.array_equal(masks(tmp_path), [EARLY])


def test_the_ground_is_no_building_where_only_roads_are_drawn(tmp_path):
    geotiff(tmp_path / "ortho.tif")
    vector(tmp_path / "map.gpkg", [on_map(ROAD)], label=["road"])
    assert source_at(tmp_path, classes="building,road").legend.names[0] == "background"
