import json
import shutil
from datetime import date

import numpy as np
import pyogrio.raw
import pytest
import shapely
from builders import Differences
from gis import UTM, on_map, vector, write
from towns import (
    AFTER,
    BEFORE,
    FIELD,
    KEPT,
    NEW,
    RAZED,
    REBUILT,
    ROOF,
    UNKNOWN,
    Cover,
    Roofs,
    ground,
    painted,
    rows_of,
    two_files,
)

import changen
from changen.detectors.detector import Prediction

pytestmark = pytest.mark.usefixtures("use")

FAR, LAYER = (900, 900, 920, 920), "footprint_status"
BOXES = {
    "extended": KEPT,
    "razed": RAZED,
    "rebuilt": REBUILT,
    "old": UNKNOWN,
    "field": FIELD,
    "far": FAR,
}
STATUSES = ["changed", "gone", "changed", "standing", "unseen", "unseen", "unmapped"]


def footprints(path, crs=UTM, layer=None):
    return vector(
        path, [on_map(box, 0, crs) for box in BOXES.values()], crs, layer, Owner=list(BOXES)
    )


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("old.gpkg", "EPSG:3857"),
        ("old.shp", UTM),
        ("old.geojson", "EPSG:4326"),
        ("old.gml", UTM),
        ("old.kml", "EPSG:4326"),
        ("old.gdb", UTM),
    ],
)
def test_the_users_features_come_back_with_a_status(tmp_path, name, crs):
    given = footprints(tmp_path / name, crs)
    found = changen.detect(*two_files(tmp_path), out="c.gpkg", footprints=given)
    rows = rows_of("c.gpkg", LAYER)
    assert [row["status"] for row in rows] == STATUSES
    assert [row["Owner"] for row in rows] == [*BOXES, None]
    assert pyogrio.read_info("c.gpkg", LAYER)["crs"] == crs
    for row, box in zip(rows, [*BOXES.values(), NEW], strict=True):
        assert (row["shape"] ^ on_map(box, 0, crs)).area < 1e-4 * row["shape"].area
    assert found.figures["footprints"] == {
        one: STATUSES.count(one) for one in (*STATUSES, "doubtful")
    }


def test_attributes_keep_their_names_types_and_gaps(tmp_path):
    twins = shapely.MultiPolygon([on_map(KEPT), on_map(UNKNOWN)])
    columns = {
        "Floors": np.array([2, 0, 5]),
        "Status": np.array(["listed", None, "é"], object),
        "Built On": np.array(["1990-05-01", "NaT", "2001-01-01"], "M8[D]"),
        "fid": np.array([7, 20, 31]),
    }
    shapes, gaps = (
        shapely.to_wkb([twins, None, on_map(RAZED)]),
        [np.array([0, 1, 0], bool), *[None] * 3],
    )
    pyogrio.raw.write(
        "old.gpkg", shapes, [*columns.values()], [*columns], gaps, geometry_type="Unknown", crs=UTM
    )
    changen.detect(*two_files(tmp_path), out="c.tif", footprints="old.gpkg")
    first, second, third, *_ = rows_of("c.footprints.gpkg", LAYER)
    about = pyogrio.read_info("c.footprints.gpkg", LAYER)
    assert dict(zip(about["fields"], about["dtypes"], strict=True))["Floors"] == "int64"
    assert (first["shape"], first["Built On"], first["Status"]) == (
        twins,
        date(1990, 5, 1),
        "listed",
    )
    assert (second["shape"], second["Built On"], second["changen_status"]) == (None, None, "unseen")
    assert np.isnan(second["Floors"])
    assert (third["fid"], third["Status"], third["changen_status"]) == (31, "é", "gone")


def test_geojson_keeps_ids_points_and_nested_values(tmp_path):
    outline = shapely.geometry.mapping(on_map(RAZED, 0, "EPSG:4326"))
    well = {"type": "Point", "coordinates": [15.0, 45.0]}
    features = [
        {"type": "Feature", "id": "w1", "geometry": outline, "properties": {"Tags": {"Roof": [1]}}},
        {"type": "Feature", "id": "n2", "geometry": well, "properties": None},
    ]
    write(tmp_path / "old.geojson", {"type": "FeatureCollection", "features": features}, "utf-16")
    for _ in range(2):
        changen.detect(*two_files(tmp_path), out="c.geojson", footprints="old.geojson")
    house, point, *_ = json.loads((tmp_path / "c.footprints.geojson").read_text())["features"]
    seen = {"seen_before": 1, "seen_after": 0}
    assert house["properties"] == {"id": "w1", "Tags": {"Roof": [1]}, "status": "gone"} | seen
    assert house["id"] == "w1"
    assert (point["geometry"], point["properties"]["status"]) == (well, "unseen")


def test_a_newer_file_clouds_and_land_cover(use, tmp_path):
    use(Cover)
    given = vector(tmp_path / "old.gpkg", [on_map(NEW), on_map(RAZED)])
    files = two_files(tmp_path, after=painted(AFTER, 255, RAZED))
    clouds = vector(tmp_path / "clouds.geojson", [on_map(RAZED, 0, "EPSG:4326")], "EPSG:4326")
    changen.detect(*files, out="c.gpkg", footprints=given, clouds_after=clouds)
    assert [row["status"] for row in rows_of("c.gpkg", LAYER)] == ["standing", "unseen"] + [
        "unmapped"
    ] * 3


def test_footprints_in_pixels_and_in_a_table(tmp_path):
    write(tmp_path / "old.csv", f'House No;WKT\n007;"{shapely.box(*RAZED).wkt}"\n')
    changen.detect(BEFORE, AFTER, out="c.gpkg", footprints="old.csv")
    first, *others = rows_of("c.gpkg", LAYER)
    assert (first["House No"], first["status"]) == ("007", "gone")
    assert any(row["shape"].equals(shapely.box(*NEW)) for row in others)


def test_the_users_own_project_gains_layers_again_and_again(tmp_path):
    vector(tmp_path / "city.gpkg", [on_map(FIELD)], layer="parks")
    given = footprints(tmp_path / "city.gpkg", layer="Buildings")
    for _ in range(2):
        changen.detect(*two_files(tmp_path), out=given, footprints=given)
    assert [len(rows_of(given, one)) for one in ("parks", "Buildings", LAYER)] == [1, 6, 7]


HOUSES = [(x, y, x + 16, y + 12 + x % 7) for x in range(10, 230, 45) for y in (8, 60, 125)]


def shifted(boxes, across, down):
    return [on_map(np.add(box, (across, down) * 2)) for box in boxes]


@pytest.mark.parametrize("offset", [(0, 0), (8, 6), (-27, 11), (3, -25)])
def test_footprints_that_lie_off_are_checked_at_their_buildings(tmp_path, offset):
    before, after = painted(ground(), ROOF, *HOUSES), painted(ground(), ROOF, *HOUSES[:-1], NEW)
    shapes = shifted([*HOUSES, FIELD], *offset)
    given, files = vector(tmp_path / "old.gpkg", shapes), two_files(tmp_path, before, after)
    found = changen.detect(*files, out="c.gpkg", footprints=given)
    rows = rows_of("c.gpkg", LAYER)
    assert [row["status"] for row in rows] == ["standing"] * 14 + ["gone", "unseen", "unmapped"]
    assert [row["shape"] for row in rows[:-1]] == shapes
    told = [note for note in found.figures["notes"] if "footprints" in note]
    assert [f"{np.hypot(*offset) / 2:.1f} m" in note for note in told] == [True] * any(offset)
    left = changen.detect(*files, footprints=given, register="off")
    assert not any("footprints" in note for note in left.figures["notes"])


def test_each_district_has_its_own_offset(tmp_path):
    west = [(x, y, x + 12, y + 10 + x % 5) for x in range(20, 240, 37) for y in range(20, 230, 35)]
    east = [np.add(box, (300, 0) * 2) for box in west]
    image = painted(ground(256, 560), ROOF, *west, *east)
    given = vector(tmp_path / "old.gpkg", shifted(west, 12, 4) + shifted(east, -9, -11))
    found = changen.detect(*two_files(tmp_path, image, image), footprints=given)
    assert {name: n for name, n in found.figures["footprints"].items() if n} == {"standing": 72}


def test_footprints_on_bare_ground_are_not_moved_onto_other_houses(tmp_path):
    image = painted(ground(), ROOF, *HOUSES)
    given = vector(tmp_path / "old.gpkg", shifted(HOUSES[:4], 0, 0) + shifted(HOUSES[4:9], 0, 24))
    changen.detect(*two_files(tmp_path, image, image), out="c.gpkg", footprints=given)
    statuses = [row["status"] for row in rows_of("c.gpkg", LAYER)]
    assert statuses == ["standing"] * 4 + ["unseen"] * 5 + ["unmapped"] * 11


class BlindToReplacement(Roofs):
    def predict(self, before, after):
        classes = self.classify(np.stack([before, after]))
        return Prediction(np.zeros_like(classes[0]), classes, np.full(classes[0].shape, 0.1, "f"))


def test_a_replaced_building_that_the_detector_misses_is_doubtful(use, tmp_path):
    use(BlindToReplacement)
    before = painted(ground(), (190, 190, 190), KEPT, RAZED, REBUILT, UNKNOWN)
    after = painted(painted(before, (250, 185, 185), RAZED), (185, 185, 185), REBUILT)
    rows, columns = np.indices((30, 30))
    after[12:42, 170:200] += np.uint8(60 * ((rows + columns) % 12 < 4))[..., None]
    after = np.uint8(after * 0.97 + 6)  # another day's light
    given = vector(tmp_path / "old.gpkg", shifted([KEPT, RAZED, REBUILT, UNKNOWN], 0, 0))
    changen.detect(*two_files(tmp_path, before, after), out="c.gpkg", footprints=given)
    statuses = [row["status"] for row in rows_of("c.gpkg", LAYER)]
    assert statuses == ["standing", "doubtful", "doubtful", "standing"]


def test_mistakes_are_named(changen, use, tmp_path):
    def error(given, *flags):
        return changen(
            "detect",
            *two_files(tmp_path),
            "--out",
            "c.geojson",
            "--footprints",
            given,
            *flags,
            code=2,
        ).err

    assert "does not exist" in error("absent.gpkg")
    assert "No footprint of" in error(vector(tmp_path / "far.gpkg", [on_map(FAR)]))
    assert "Convert it" in error(write(tmp_path / "old.dxf", "0\nSECTION"))
    assert "does not start as" in error(write(tmp_path / "old.kml", "<html/>"))
    for layer in "ab":
        footprints(tmp_path / "two.gpkg", layer=layer)
    assert "--footprints-layer" in error("two.gpkg")
    shutil.copy(footprints(tmp_path / "old.geojson"), "c.footprints.geojson")
    assert "is an input" in error("c.footprints.geojson")
    use(Differences)
    assert "knows buildings" in error("two.gpkg", "--footprints-layer", "B")
