"""Changed areas as polygons for a GIS, each with its area and confidence."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from rasterio import Affine, features
from rasterio.warp import transform as transform_points

from changen.common.files.storage import PARTIAL_SUFFIX
from changen.imagery.rasters.georeferencing import apply, is_on_earth, pixel_metres
from changen.imagery.rasters.two_dates import TwoDates

VECTOR_DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}
LON_LAT = "EPSG:4326"
PIXELS_AT_ONCE = 2**22


def write_polygons(changed: Path, probability: Path, dates: TwoDates, out: Path) -> None:
    """`area` is in square metres, or in pixels if the images do not say how large those are."""
    with rasterio.open(changed) as marks, rasterio.open(probability) as scores:
        band = rasterio.band(marks, 1)
        shapes = [shapely.geometry.shape(outline) for outline, _ in features.shapes(band, band)]
        confidence = np.array([_mean_within(shape, scores) for shape in shapes], float)
    polygons, grid, driver = (
        np.array(shapes, object),
        dates.grid,
        VECTOR_DRIVERS[out.suffix.lower()],
    )
    pixels = shapely.area(polygons)
    crs = grid.crs if is_on_earth(grid.crs) and not grid.transform.is_identity else None
    to_degrees = crs and driver == "GeoJSON"  # as its standard asks

    def placed(points: Any) -> Any:
        east, north = apply(grid.transform, *points.T)
        return np.transpose(
            transform_points(crs, LON_LAT, east, north) if to_degrees else (east, north)
        )

    columns = {
        "area": pixels * np.prod(pixel_metres(*grid) or 1),
        "pixels": pixels.astype(np.int64),
        "confidence": confidence.round(4),
    }
    polygons = shapely.orient_polygons(shapely.transform(polygons, placed)) if shapes else polygons
    with (
        tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", out.parent) as scratch,
        warnings.catch_warnings(action="ignore"),  # of a missing coordinate system
    ):
        draft = Path(scratch, f"change{out.suffix.lower()}")
        pyogrio.raw.write(
            draft,
            shapely.to_wkb(polygons),
            list(columns.values()),
            list(columns),
            layer="change",
            driver=driver,
            geometry_type="Polygon",
            crs=LON_LAT if to_degrees else crs and crs.to_wkt(),
        )
        draft.replace(out)


def _mean_within(shape: Any, scores: Any) -> float:
    """Strip by strip, as one polygon can span the scene."""
    left, top, right, bottom = map(int, shape.bounds)
    total, rows = 0.0, max(1, PIXELS_AT_ONCE // (right - left))
    for start in range(top, bottom, rows):
        values = scores.read(1, window=((start, min(bottom, start + rows)), (left, right)))
        if shape.area < (right - left) * (bottom - top):
            corner = Affine.translation(left, start)
            values = values[features.geometry_mask([shape], values.shape, corner, invert=True)]
        total += float(values.sum())
    return total / shape.area
