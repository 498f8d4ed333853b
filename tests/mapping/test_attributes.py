"""Every feature and value of a user's footprints comes back as it was."""

import csv
import gzip
import json
import shlex
import shutil
import sqlite3
import struct
import subprocess
from contextlib import closing
from datetime import UTC, date, timedelta, timezone
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio.raw
import pytest
import shapely
from gis import UTM, on_map, vector, write
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from towns import BEFORE, FIELD, KEPT, RAZED, rows_of, two_files

import changen
from changen.imagery.labels.polygons import vector_files

pytestmark = pytest.mark.usefixtures("use")
seeded = settings(
    max_examples=12,
    phases=[Phase.generate],
    derandomize=True,
    suppress_health_check=list(HealthCheck),
    deadline=None,
)

LAYER = "footprint_status"
SHAPES = [on_map(KEPT), None, on_map(RAZED).centroid, shapely.MultiPolygon([on_map(FIELD)])]
TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
ZONES = st.sampled_from([None, UTC, timezone(timedelta(hours=5, minutes=45))])
TIMES = st.datetimes(timezones=ZONES).map(lambda one: one.isoformat(timespec="milliseconds"))
TYPED = [
    (pa.field("Cell", pa.int64()), st.integers(2**53, 2**63 - 1) | st.integers(-(2**63), 9)),
    (pa.field("floors", pa.int16()), st.integers(-9, 9)),
    (pa.field("height", pa.float64()), FLOATS),
    (pa.field("share", pa.float32()), st.floats(0, 1, width=32)),
    (pa.field("listed", pa.bool_()), st.booleans()),
    (pa.field("photo", pa.binary()), st.binary(max_size=6)),
    (pa.field("Straße no", pa.string(), metadata={"GDAL:OGR:width": "40"}), TEXT),
    (pa.field("built", pa.date32()), st.dates(date(1000, 1, 1))),
    (pa.field("visited", pa.string(), metadata={"GDAL:OGR:type": "DateTime"}), TIMES),
    (pa.field("never filled", pa.int32()), st.none()),
    (pa.field("status", pa.string()), TEXT),
]
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**70), 2**70) | FLOATS | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=3,
)


def four(values):
    return st.lists(values, min_size=4, max_size=4)


def check(given, out):
    files = two_files(Path(), BEFORE[:64, :128], BEFORE[:64, :128])
    Path(out).unlink(missing_ok=True)
    changen.detect(*files, out=out, footprints=given, register="off")


def stored(path, table):
    """Each column's declared type and values, as SQLite has them."""
    with closing(sqlite3.connect(path)) as database:
        columns = database.execute(
            f"SELECT name, type FROM pragma_table_info('{table}')"
        ).fetchall()
        values = zip(*database.execute(f"SELECT * FROM {table}"), strict=True)
        return {name: (kind, one[:4]) for (name, kind), one in zip(columns, values, strict=True)}


def features_of(path):
    return json.loads(Path(path).read_text())["features"]


@seeded
@given(st.tuples(*(four(st.none() | values) for _, values in TYPED)))
def test_a_geopackage_comes_back_with_its_types_and_values(columns):
    schema = pa.schema([*(field for field, _ in TYPED), ("geom", pa.binary())])
    table = pa.table([*columns, shapely.to_wkb(SHAPES)], schema=schema)
    Path("old.gpkg").unlink(missing_ok=True)
    pyogrio.raw.write_arrow(
        table, "old.gpkg", geometry_name="geom", geometry_type="Unknown", crs=UTM
    )
    check("old.gpkg", "c.gpkg")
    assert stored("c.gpkg", LAYER).items() >= stored("old.gpkg", "old").items()


@seeded
@given(
    four(st.dictionaries(st.sampled_from(["id", "Name", "name", "é"]), JSON_VALUES)),
    four(st.integers() | TEXT),
)
def test_geojson_comes_back_with_its_values_ids_and_points(properties, ids):
    outline = shapely.force_3d(shapely.orient_polygons(on_map(KEPT, 0, "EPSG:4326")), 7.25)
    geometries = [outline.__geo_interface__, None, outline.centroid.__geo_interface__, None]
    features = [
        {"type": "Feature", "id": one, "properties": values, "geometry": geometry}
        for one, values, geometry in zip(ids, properties, geometries, strict=True)
    ]
    write(Path("old.geojson"), {"type": "FeatureCollection", "features": features})
    check("old.geojson", "c.geojson")
    found = features_of("c.footprints.geojson")[:4]
    for old, new in zip(features_of("old.geojson"), found, strict=True):
        new["properties"] = {key: new["properties"][key] for key in old["properties"]}
        assert json.dumps(new, sort_keys=True) == json.dumps(old, sort_keys=True)


@seeded
@given(
    four(st.lists(st.text('07aé ,;"#-\n', max_size=5), min_size=3, max_size=3)),
    st.permutations(range(4)),
)
def test_a_table_comes_back_with_every_row_and_cell(cells, order):
    shapes = [[on_map(KEPT), None, None, on_map(RAZED)][at] for at in order]
    rows = [
        [f"#{at}", *row, shape.wkt if shape else ""]
        for at, (row, shape) in enumerate(zip(cells, shapes, strict=True))
    ]
    with Path("old.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([["", "note", "note", "b", "WKT"], *rows])
    check("old.csv", "c.gpkg")
    found = rows_of("c.gpkg", LAYER)[:4]
    assert [[row[key] for key in ("field_1", "note", "_note", "b")] for row in found] == [
        row[:4] for row in rows
    ]
    assert [row["shape"] for row in found] == shapes


def test_json_in_a_geopackage_loses_no_digit():
    columns = {"big": [2**64 - 1, 1], "mixed": [2**62 + 1, 0.5], "gaps": [2**62 + 1, None]}
    outline = on_map(KEPT, 0, "EPSG:4326").__geo_interface__
    rows = [{name: values[at] for name, values in columns.items()} for at in (0, 1)]
    write(
        Path("old.geojson"),
        {"features": [{"geometry": outline, "properties": one} for one in rows]},
    )
    check("old.geojson", "c.gpkg")
    found = stored("c.gpkg", LAYER)
    assert [found[name][1][:2] for name in columns] == [
        (str(2**64 - 1), "1"),
        (str(2**62 + 1), "0.5"),
        (2**62 + 1, None),
    ]


def test_curves_heights_and_the_codes_of_a_domain_are_kept():
    ring = shapely.get_coordinates(on_map(KEPT)).ravel()
    curved = struct.pack("<BIIBII10d", 1, 10, 1, 1, 8, 5, *ring)
    table = pa.table({"use": pa.array([2], pa.int32()), "geom": [curved]})
    pyogrio.raw.write_arrow(
        table, "old.gpkg", geometry_name="geom", geometry_type="Unknown", crs=f"{UTM}+5773"
    )
    with closing(sqlite3.connect("old.gpkg")) as database:
        database.executescript(
            """CREATE TABLE gpkg_data_columns
                (table_name, column_name, name, title, description, mime_type, constraint_name);
            INSERT INTO gpkg_data_columns VALUES ('old', 'use', NULL, NULL, NULL, NULL, 'uses');
            CREATE TABLE gpkg_data_column_constraints (constraint_name, constraint_type, value,
                min, min_is_inclusive, max, max_is_inclusive, description);
            INSERT INTO gpkg_data_column_constraints
                (constraint_name, constraint_type, value, description)
                VALUES ('uses', 'enum', '1', 'shop'), ('uses', 'enum', '2', 'home');
            ALTER TABLE old ADD COLUMN owner TEXT NOT NULL DEFAULT 'town';"""
        )
    check("old.gpkg", "c.gpkg")
    found = stored("c.gpkg", LAYER)
    assert found["geom"][1][0].endswith(curved)
    assert (found["use"][1], found["owner"][1]) == ((2, None), ("town", None))
    assert pyogrio.read_info("c.gpkg", LAYER)["crs"] == pyogrio.read_info("old.gpkg")["crs"]


def test_a_shapefile_keeps_its_letters_and_gives_a_layer_of_one_type(tmp_path):
    shapes = [on_map(KEPT), shapely.MultiPolygon([on_map(FIELD), on_map((90, 90, 99, 99))])]
    names = np.array(["Müller", "Ève"], object)
    pyogrio.raw.write(
        "old.shp",
        shapely.to_wkb(shapes),
        [names],
        ["name"],
        geometry_type="Polygon",
        crs=UTM,
        encoding="cp1252",
    )
    Path("old.cpg").unlink()
    check("old.shp", "c.gpkg")
    assert [row["name"] for row in rows_of("c.gpkg", LAYER)] == ["Müller", "Ève", None]
    assert pyogrio.read_info("c.gpkg", LAYER)["geometry_type"] == "MultiPolygon"


def test_overpass_elements_that_are_no_footprints_come_back():
    ring = [{"lon": x, "lat": y} for x, y in on_map(KEPT, 0, "EPSG:4326").exterior.coords]
    elements = [
        {"type": "way", "id": 1, "geometry": ring, "tags": {"building": "yes"}},
        {"type": "node", "id": 2, "tags": {"building": "hut"}} | ring[0],
        {"type": "way", "id": 3, "geometry": ring[:2], "tags": {"barrier": "wall"}},
    ]
    check(write(Path("old.json"), {"elements": elements}), "c.gpkg")
    found = [(row["osm_id"], row["shape"].geom_type) for row in rows_of("c.gpkg", LAYER)[:3]]
    assert found == [(1, "Polygon"), (2, "Point"), (3, "LineString")]


@pytest.mark.parametrize("as_json", [False, True])
def test_the_advice_for_a_large_table_clips_it(monkeypatch, as_json):
    near, far = (on_map(KEPT, tile, "EPSG:4326") for tile in (0, 9))
    lines = ["confidence,Geometry", *(f'0.9,"{one.wkt}"' for one in (near, far))]
    if as_json:
        lines = [
            json.dumps({"type": "Feature", "properties": {}, "geometry": one.__geo_interface__})
            for one in (near, far)
        ]
    table = Path("all buildings.csv.gz").absolute()  # GDAL remembers a gzip file by its name
    table.write_bytes(gzip.compress("\n".join([*lines, ""]).encode()))
    with monkeypatch.context() as small, pytest.raises(changen.ChangenError) as refusal:  # noqa: PT012
        small.setattr(vector_files, "MAX_LABEL_BYTES", 100)
        check(table, "c.gpkg")
    words = shlex.split(str(refusal.value).splitlines()[-1])
    words[2:6] = map(str, near.bounds)
    if shutil.which("ogr2ogr"):
        subprocess.run(words, check=True)
    else:  # the same library, with the same source and options
        options = dict(one.split("=") for one in words[9::2])
        about, _, shapes, _ = pyogrio.raw.read(words[7], bbox=near.bounds, **options)
        vector(Path(words[6]), shapely.from_wkb(shapes), about["crs"])
    check("clipped.gpkg", "c.gpkg")
    assert [row["status"] for row in rows_of("c.gpkg", LAYER)] == ["standing", "unmapped"]
