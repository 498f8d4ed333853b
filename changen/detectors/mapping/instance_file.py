"""Changed objects as GeoJSON, written as they come."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.features
import rasterio.warp
import rasterio.windows
from rasterio import Affine

from changen.common.files.storage import atomic_path
from changen.detectors.mapping.windows import Piece
from changen.imagery.rasters.two_dates import TwoDates


@contextmanager
def instance_writer(path: Path, dates: TwoDates) -> Iterator[Callable[[Piece], None]]:
    """In longitude and latitude if the images have a coordinate system, else in pixels."""
    crs, transform = (dates.georeferencing.get(key) for key in ("crs", "transform"))
    on_earth = bool(crs and transform and (crs.is_projected or crs.is_geographic))
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"

        def add(piece: Piece) -> None:
            nonlocal separator
            for geometry, properties in _outlines(
                piece, transform if on_earth else Affine.identity()
            ):
                if on_earth:
                    geometry = rasterio.warp.transform_geom(crs, "EPSG:4326", geometry)
                feature = {"type": "Feature", "properties": properties, "geometry": geometry}
                file.write(separator + json.dumps(feature))
                separator = ",\n"

        yield add
        file.write("\n]}\n")


def _outlines(piece: Piece, transform: Affine) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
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
        geometry = {
            "type": "MultiPolygon",
            "coordinates": [part["coordinates"] for part, _ in parts],
        }
        yield geometry, {"date": int(date), "angle": round(float(angle), 2), "pixels": len(rows)}
