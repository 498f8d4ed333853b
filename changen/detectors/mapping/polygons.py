"""Changed areas as polygons for a GIS, each with its area and confidence."""

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from rasterio import Affine, features

from changen.detectors.mapping import geopackage
from changen.detectors.mapping.geojson import feature_writer, in_degrees
from changen.imagery.rasters.georeferencing import apply, is_on_earth, pixel_metres
from changen.imagery.rasters.two_dates import TwoDates

COLUMNS = ("area", "pixels", "confidence")
PIXELS_AT_ONCE = 2**22


def write_polygons(
    changed: Path, probability: Path, dates: TwoDates, draft: Path, out: Path
) -> None:
    """`area` is in square metres, or in pixels if the images do not say how large those are."""
    with rasterio.open(changed) as marks, rasterio.open(probability) as scores:
        band = rasterio.band(marks, 1)
        shapes = [shapely.geometry.shape(outline) for outline, _ in features.shapes(band, band)]
        confidence = np.array([_mean_within(shape, scores) for shape in shapes], float)
    polygons, grid = np.array(shapes, object), dates.grid
    pixels = shapely.area(polygons)
    crs = grid.crs if is_on_earth(grid.crs) and not grid.transform.is_identity else None
    area = pixels * np.prod(pixel_metres(*grid) or 1)
    columns = area, pixels.astype(np.int64), confidence.round(4)
    placed = shapely.transform(polygons, lambda at: np.transpose(apply(grid.transform, *at.T)))
    if draft.suffix == ".gpkg":
        table = dict(zip(COLUMNS, columns, strict=True))
        geopackage.write_layer(draft, out, shapely.orient_polygons(placed), table, crs)
        return
    with feature_writer(draft, geopackage.LAYER) as write:
        for shape, *row in zip(in_degrees(placed, crs) if crs else placed, *columns, strict=True):
            write(shape, {name: value.item() for name, value in zip(COLUMNS, row, strict=True)})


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
