import json
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import cv2
import numpy as np
import PIL.Image
import pytest
import rasterio
import shapely
from builders import Differences
from gis import on_map
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize
from shapely import affinity
from towns import (
    AFTER,
    BEFORE,
    FIELD,
    HEIGHT,
    NEW,
    RAZED,
    REBUILT,
    ROOF,
    WATER,
    WIDTH,
    WING,
    Cover,
    ground,
    painted,
    rows_of,
    two_files,
)

import changen
from changen.common.palette import class_colour
from changen.common.tiles import Window
from changen.mapping.outputs.overlay import scale_bar, short_names
from changen.mapping.polygons.evidence import _inside, traced
from changen.mapping.polygons.kinds import KIND_COLOURS
from changen.mapping.polygons.outlines import split_at_necks, squared, without_overlaps

pytestmark = pytest.mark.usefixtures("use")


def row_at(rows, box):
    [row] = [one for one in rows if one["shape"].contains(on_map(box).centroid)]
    return row


def outline_of(shape):
    pixels = rasterize([shape], (120, 120), dtype="uint8")
    return max((one for one, _ in traced(pixels, pixels)), key=shapely.area)


@pytest.mark.parametrize("order", [1, -1])
def test_each_polygon_says_whether_it_was_built_or_demolished(tmp_path, order):
    found = changen.detect(*two_files(tmp_path)[::order], out="c.gpkg")
    rows, (new, gone) = rows_of("c.gpkg"), ("built", "demolished")[::order]
    assert len(rows) == 4
    for box, kind in ((NEW, new), (WING, new), (RAZED, gone), (REBUILT, "changed")):
        row = row_at(rows, box)
        assert (row["kind"], row["area"]) == (kind, on_map(box).area)
        assert row["shape"].hausdorff_distance(on_map(box)) < 1e-6
    assert found.figures["kinds"][new] == {"count": 2, "area": 270 + 56}
    shown = np.array(PIL.Image.open("c.overlay.png"))
    assert tuple(shown[NEW[1], NEW[0]]) == KIND_COLOURS[new]
    assert all((shown[HEIGHT:] == colour).all(-1).any() for colour in KIND_COLOURS.values())


def test_a_detector_without_classes_says_changed_and_counts_on_request(changen, use, tmp_path):
    use(Differences)
    files = two_files(tmp_path)
    assert "Changes" not in changen("detect", *files, "--out", "c.tif").out
    figures = json.loads(changen("detect", *files, "--json").out)
    assert figures["kinds"] == {"changed": {"count": 3, "area": 270 + 56 + 225}}
    assert "--out is needed" in changen("detect", *files, code=2).err


def test_land_cover_has_from_and_to_and_colour_tables(use, tmp_path):
    use(Cover)
    after = painted(painted(AFTER, WATER, FIELD, RAZED), ROOF, (30, 150, 32, 152))  # and a speck
    for _ in range(2):
        found = changen.detect(*two_files(tmp_path, after=after), out="c.gpkg")
    rows = rows_of("c.gpkg")
    told = [
        tuple(map(row_at(rows, box).get, ("kind", "from", "to"))) for box in (FIELD, RAZED, NEW)
    ]
    assert told == [
        ("changed", "land", "water"),
        ("demolished", "building", "water"),
        ("built", "land", "building"),
    ]
    flooded = {"from": "land", "to": "water", "count": 1, "area": 225, "hectares": 0.0225}
    assert flooded in found.figures["transitions"]
    for name in ("c.classes.tif", "c.classes-after.tif"):
        with rasterio.open(name) as file:
            assert file.colormap(1)[2][:3] == class_colour(2, "water")
            assert file.read(file.count)[145, 25] == 2


def test_neighbours_that_touch_are_parted_unless_pixels_are_asked_for(tmp_path):
    houses = (20, 20, 50, 50), (54, 20, 84, 50), (50, 32, 54, 38), (120, 20, 150, 50)
    files = two_files(
        tmp_path, painted(ground(), ROOF, (150, 20, 180, 50)), painted(ground(), ROOF, *houses)
    )
    changen.detect(*files, out="c.gpkg", register="off")
    rows = rows_of("c.gpkg")
    assert sorted(row["kind"] for row in rows) == ["built"] * 3 + ["demolished"]
    assert [len(row["shape"].exterior.coords) for row in rows] == [5] * 4
    found = changen.detect(*files, out="c.gpkg", outlines="pixels", register="off")
    assert [row["area"] for row in rows_of("c.gpkg")] == [456, 450]
    assert sum(row["pixels"] for row in rows) == found.change.sum()


def test_a_long_or_bent_roof_is_one_and_a_dip_in_certainty_parts_two():
    bent = np.zeros((80, 80), bool)
    bent[:20], bent[:, :20] = True, True
    bent[8:12, 40:44] = False
    assert split_at_necks(bent).max() == 1
    row, probability = np.ones((24, 60), bool), np.full((24, 60), 0.99, np.float32)
    assert split_at_necks(row, probability).max() == 1
    probability[:, 29:31] = 0.7
    assert np.bincount(split_at_necks(row, probability).ravel())[1:] == pytest.approx(
        [720] * 2, abs=50
    )


@given(st.integers(0, 89), st.integers(24, 60), st.integers(24, 50), st.booleans())
def test_outlines_get_right_angles_and_keep_their_place(degrees, width, height, is_bent):
    true = shapely.box(30, 35, 30 + width, 35 + height)
    true = true - shapely.box(0, 0, 30 + width / 2, 35 + height / 2) if is_bent else true
    true = affinity.rotate(true, degrees)
    found = squared(outline_of(true.buffer(-2).buffer(2)))
    walls = np.diff(found.exterior.coords, axis=0) @ (1, 1j)
    assert len(walls) == (6 if is_bent else 4)
    assert np.cos(np.angle(walls / np.roll(walls, 1))) == pytest.approx(0, abs=1e-6)
    assert (found & true).area > 0.85 * (found | true).area


@given(st.integers(0, 1000))
def test_any_blob_stays_a_valid_polygon_and_none_overlap(seed):
    noise = np.random.default_rng(seed).random((12, 12), np.float32)
    blobs = (cv2.resize(noise, (60, 60), interpolation=cv2.INTER_CUBIC) > 0.6).view(np.uint8)
    frame = shapely.box(0, 0, 60, 60)
    found = without_overlaps([squared(one) for one, _ in traced(blobs, blobs)], frame)
    assert shapely.is_valid(found).all()
    assert set(shapely.get_type_id(found)) == {shapely.GeometryType.POLYGON}
    assert (shapely.union_all(found) & frame).area == pytest.approx(shapely.area(found).sum())
    assert shapely.area(found).sum() == pytest.approx(blobs.sum(), rel=0.15)


def test_a_tank_stays_round():
    tank = shapely.Point(60, 60).buffer(25)
    assert squared(outline_of(tank)).hausdorff_distance(tank) < 2


def test_a_geopackage_is_styled_and_the_users_style_stays_the_default(tmp_path):
    def styles(statement="SELECT 1"):
        with closing(sqlite3.connect("c.gpkg")) as database, database:
            database.execute(statement)
            wanted = "styleName, useAsDefault, f_table_name, f_geometry_column, styleQML"
            return database.execute(f"SELECT {wanted} FROM layer_styles").fetchall()

    files = two_files(tmp_path)
    changen.detect(*files, out="c.gpkg")
    [(*row, qml)] = styles()
    renderer = ElementTree.fromstring(qml).find("renderer-v2")
    assert (row, renderer.get("attr")) == (["changen", 1, "change", "geom"], "kind")
    assert [one.get("value") for one in renderer.iter("category")] == list(KIND_COLOURS)
    styles("UPDATE layer_styles SET styleName = 'mine'")
    changen.detect(*files, out="c.gpkg")
    assert [row[:2] for row in styles()] == [("mine", 1), ("changen", 0)]
    styles("ALTER TABLE change ADD COLUMN checked_by TEXT")
    with pytest.raises(changen.ChangenError, match="Rename that layer"):
        changen.detect(*files, out="c.gpkg")


def test_a_stated_pixel_size_gives_square_metres_and_a_scale_bar():
    found = changen.detect(BEFORE, AFTER, out="c.png", pixel_size=2)
    assert (found.figures["area_unit"], found.figures["kinds"]["demolished"]["area"]) == (
        "m2",
        3600,
    )
    captions = np.array(PIL.Image.open("c.overlay.png"))[HEIGHT:, WIDTH:]
    assert (captions == (28, 33, 40)).all(-1).sum(1).max() in range(50, 70)  # 100 m, and its text
    assert changen.detect(BEFORE, AFTER).figures["kinds"]["demolished"]["area"] == 900
    coarser = changen.detect(BEFORE, AFTER, pixel_size=2, gsd=4, register="off")
    assert (coarser.change.shape, coarser.figures["kinds"]["demolished"]["area"]) == (
        (96, 128),
        3600,
    )
    assert scale_bar(50_000, (0.5, 0.5)) == (10_000, "5 km")
    assert short_names(["x/A/1.png", "x/B/1.png"]) == ["A/1.png", "B/1.png"]


@pytest.mark.parametrize("seed", range(8))
def test_a_traced_area_covers_its_own_pixels_in_any_window(seed):
    generator = np.random.default_rng(seed)
    ids = cv2.connectedComponents((generator.random((24, 30)) < 0.62).view(np.uint8), None, 4)[1]
    window = Window(*generator.integers(0, 9, 2).tolist(), 20, 14)
    for shape, number in traced(ids, ids > 0):
        assert np.array_equal(_inside(shape, window), (ids == number)[window.slices])
