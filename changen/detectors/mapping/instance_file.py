"""Changed objects as GeoJSON, written as they come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.features
import rasterio.windows
import shapely
from rasterio import Affine

from changen.detectors.mapping.geojson import feature_writer, in_degrees
from changen.detectors.mapping.windows import Piece
from changen.imagery.rasters.two_dates import TwoDates

NAME, COLUMNS = "instances", ("date", "angle", "pixels")


@contextmanager
def instance_writer(path: Path, dates: TwoDates) -> Iterator[Callable[[Piece], None]]:
    """In longitude and latitude if the images have a coordinate system, else in pixels."""
    crs, transform = (dates.georeferencing.get(key) for key in ("crs", "transform"))
    on_earth = bool(crs and transform and (crs.is_projected or crs.is_geographic))
    with feature_writer(path, NAME, len(COLUMNS)) as write:

        def add(piece: Piece) -> None:
            found = list(_outlines(piece, transform if on_earth else Affine.identity()))
            shapes = [shape for shape, _ in found]
            placed = in_degrees(shapes, crs) if on_earth else shapes
            for shape, (_, values) in zip(placed, found, strict=True):
                write(shape, dict(zip(COLUMNS, values, strict=True)))

        yield add


def _outlines(piece: Piece, transform: Affine) -> Iterator[tuple[Any, tuple[int, float, int]]]:
    assert piece.instances is not None
    found, window = piece.instances.take(piece.instances.owned), piece.frame.window
    for number, (date, angle) in enumerate(zip(found.dates, found.angles, strict=True)):
        rows, columns = np.divmod(found.masks[[number]].indices, window.width)
        top, left = rows.min(), columns.min()
        shape = np.zeros((rows.max() - top + 1, columns.max() - left + 1), np.uint8)
        shape[rows - top, columns - left] = 1
        placed = rasterio.windows.transform(
            rasterio.windows.Window(window.x + left, window.y + top, 1, 1), transform
        )
        parts = rasterio.features.shapes(shape, shape > 0, transform=placed)
        outline = shapely.MultiPolygon([shapely.geometry.shape(part) for part, _ in parts])
        yield outline, (int(date), round(float(angle), 2), len(rows))
