"""Areas are the ground's, on any grid."""

import numpy as np
import pytest
import shapely
from gis import geotiff, vector
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import from_origin
from rasterio.warp import transform_geom
from towns import ROOF, ground, painted, rows_of

import changen
from changen.mapping.polygons.areas import MOST_VERTICES, Parts

pytestmark = pytest.mark.usefixtures("use")

SIDE, BOXES = 96, [(4, 4, 30, 20), (20, 50, 90, 92)]
GRIDS = {
    "sinusoidal": ("ESRI:54008", from_origin(-8.2e6, 4.5e6, 463, 463)),
    "degrees over a continent": ("EPSG:4326", from_origin(0, 75, 0.5, 0.5)),
    "Web Mercator over a continent": ("EPSG:3857", from_origin(0, 12e6, 5e4, 5e4)),
    "degrees on the meridian": ("EPSG:4326", from_origin(180 - 48e-5, -16, 1e-5, 1e-5)),
    "UTM on the meridian": ("EPSG:32760", from_origin(819_500, 8_140_000, 10, 10)),
    "around the pole": ("EPSG:3031", from_origin(-40e4, 40e4, 1e4, 1e4)),
    "feet": ("EPSG:2263", from_origin(1e6, 2e5, 2, 2)),
}


def on_grid(box, grid):
    return shapely.box(*grid * box[:2], *grid * box[2:])


def true_area(shape, crs):
    """In an equal-area projection around the shape."""
    east, north = transform_geom(crs, "EPSG:4326", shape.centroid)["coordinates"]
    equal = f"+proj=laea +lon_0={east} +lat_0={north} +datum=WGS84"
    fine = shapely.segmentize(shape, shape.length / 400)
    return shapely.geometry.shape(transform_geom(crs, equal, fine)).area


@pytest.mark.parametrize(("crs", "grid"), GRIDS.values(), ids=GRIDS)
def test_polygons_zones_and_the_scene_have_their_true_areas(tmp_path, crs, grid):
    before = ground(SIDE, SIDE)
    dates = {"a.tif": before, "b.tif": painted(before, ROOF, *BOXES)}
    files = [geotiff(tmp_path / name, date, grid, crs) for name, date in dates.items()]
    zones = vector(tmp_path / "zones.gpkg", [on_grid((0, 70, SIDE, SIDE), grid)], crs)
    figures = changen.detect(
        *files, out="c.gpkg", zones=zones, register="off", outlines="pixels"
    ).figures
    found = [row["area"] for row in rows_of("c.gpkg")]
    found += [figures["zones"][0]["kinds"]["built"]["area"], figures["area_seen"]]
    boxes = [*BOXES, (20, 70, 90, 92), (0, 0, SIDE, SIDE)]
    assert found == pytest.approx([true_area(on_grid(box, grid), crs) for box in boxes], rel=0.003)
    assert all(abs(one["longitude"]) <= 180 for one in figures["largest"])


def test_the_corners_beside_a_map_of_the_world_do_no_harm(tmp_path):
    grid, before = from_origin(17.95e6, 6e5, 1e4, 1e4), ground(32, 32)
    dates = {"a.tif": before, "b.tif": painted(before, ROOF, (0, 8, 4, 30))}
    files = [
        geotiff(tmp_path / name, date, grid * grid.translation(-16, 0), "ESRI:54009")
        for name, date in dates.items()
    ]
    figures = changen.detect(*files, register="off").figures
    assert figures["area_seen"] == pytest.approx(32 * 32 * 1e8, rel=0.01)


@given(st.integers(0, 1000))
def test_a_detailed_zone_in_small_parts_meets_what_it_would_whole(seed):
    random = np.random.default_rng(seed)
    turns = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    rim = (
        np.rint(100 * (80 + 9 * np.sin(40 * turns) + random.random(1500)) * np.exp(1j * turns))
        / 100
    )
    zone = shapely.Polygon(np.column_stack([rim.real, rim.imag])) - shapely.box(-9, -9, 0, 20)
    corners = random.integers(-90, 70, (20, 2))
    boxes = np.append(
        shapely.box(*corners.T, *(corners + 20).T), shapely.affinity.translate(zone, 30)
    )
    parts = Parts(np.array([zone]))
    assert shapely.get_num_coordinates(parts.shapes).max() <= MOST_VERTICES
    numbers, _, pieces = parts.shared_with(boxes)
    shared = np.bincount(numbers, shapely.area(pieces), len(boxes))
    assert shared == pytest.approx(shapely.area(shapely.intersection(boxes, zone)))
    points = shapely.points(corners + 0.5)
    assert [at for at, _ in parts.holding(points)] == np.flatnonzero(
        zone.intersects(points)
    ).tolist()
