"""GeoJSON as its standard asks: in longitude and latitude, and cut at the 180th meridian.

Not by GDAL, which rounds numbers, merges fields that differ in case, and cuts neither a grid in
degrees nor a very wide polygon rightly.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import rasterio.features
import rasterio.windows
import shapely
from rasterio import Affine
from rasterio.warp import transform as transform_points
from shapely.affinity import translate

from changen.detectors.windows import Piece
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.layers import DEGREES
from changen.imagery.labels.polygons.placing import densified
from changen.mapping.polygons.features import INSTANCE_LAYER, Features, as_text, signature

HEAD_BYTES = 1024
INSTANCE_COLUMNS = ("date", "angle", "pixels")


def write_geojson(path: Path, layer: Features) -> None:
    shapes = in_degrees(layer.shapes, layer.crs) if layer.crs else layer.shapes
    columns = layer.columns | {
        name: list(map(_nested, layer.columns[name]))
        for name, field in layer.fields.items()
        if isinstance(field.type, pyarrow.JsonType)
    }
    with _feature_writer(path, layer.name, len(columns), layer.id_column) as write:
        for shape, *row in zip(shapes, *columns.values(), strict=True):
            write(shape, dict(zip(columns, row, strict=True)))


@contextmanager
def _feature_writer(
    path: Path, name: str, fields: int, id_column: str | None = None
) -> Iterator[Callable[[Any, dict[str, Any]], None]]:
    """Yields a function of a shape and its properties."""
    with path.open("w", encoding="utf-8") as file:
        file.write(_head(name, fields))
        separator = "\n"

        def add(shape: Any, properties: dict[str, Any]) -> None:
            nonlocal separator
            geometry = None if shape is None else shapely.orient_polygons(shape).__geo_interface__
            feature = {"type": "Feature", "properties": properties, "geometry": geometry}
            if id_column and properties[id_column] is not None:
                feature["id"] = properties[id_column]
            file.write(separator + json.dumps(feature, default=as_text))
            separator = ",\n"

        yield add
        file.write("\n]}\n")


@contextmanager
def instance_writer(path: Path, dates: TwoDates) -> Iterator[Callable[[Piece], None]]:
    """Writes changed objects as they come. Without a coordinate system, they are in pixels."""
    crs, transform = (dates.georeferencing.get(key) for key in ("crs", "transform"))
    on_earth = bool(crs and transform and (crs.is_projected or crs.is_geographic))
    with _feature_writer(path, INSTANCE_LAYER, len(INSTANCE_COLUMNS)) as write:

        def add(piece: Piece) -> None:
            found = list(_outlines(piece, transform if on_earth else Affine.identity()))
            shapes = [shape for shape, _ in found]
            placed = in_degrees(shapes, crs) if on_earth else shapes
            for shape, (_, values) in zip(placed, found, strict=True):
                write(shape, dict(zip(INSTANCE_COLUMNS, values, strict=True)))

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


def is_signed(path: Path, name: str) -> bool:
    """Whether it starts as `_feature_writer` wrote it. A GIS that saves it lays it out anew."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES).decode(errors="replace")
    return re.sub(r"\d+", "0", head).startswith(_head(name, 0) + "\n")


def _head(name: str, fields: int) -> str:
    described = f'"name": "{name}", "description": "{signature(fields)}"'
    return f'{{"type": "FeatureCollection", {described}, "features": ['


def _nested(text: Any) -> Any:
    with suppress(TypeError, ValueError):
        return json.loads(text)
    return text


def in_degrees(shapes: Sequence[Any], crs: Any) -> list[Any]:
    found = np.array(shapes, object)
    if (present := shapely.get_num_coordinates(found) > 0).any():
        placed = found[present] if crs == DEGREES else _in_degrees(found[present], crs)
        found[present] = [_cut(shape) for shape in placed]
    return found.tolist()


def _in_degrees(shapes: Any, crs: Any) -> Any:
    shapes = densified(shapes, crs)
    points, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    east, north = map(np.array, transform_points(crs, DEGREES, *points.T[:2]))
    middles = transform_points(crs, DEGREES, *shapely.get_coordinates(shapely.centroid(shapes)).T)
    # Each shape stays in one piece around its middle, even if that takes it past 180 degrees.
    east -= 360 * np.round((east - np.array(middles[0])[owners]) / 360)
    return shapely.set_coordinates(shapes, np.column_stack([east, north, points[:, 2]]))


def _cut(shape: Any) -> Any:
    west, _, east, _ = shape.bounds
    if (west >= -180 and east <= 180) or not shape.area:
        return shape
    shape, world = shapely.make_valid(shape), shapely.box(-180, -90, 180, 90)
    sides = [translate(shape, turn).intersection(world) for turn in (0, -360, 360)]
    parts = [part for part in shapely.get_parts(shapely.get_parts(sides)) if part.area]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
