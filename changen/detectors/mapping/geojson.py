"""GeoJSON as its standard asks: in longitude and latitude, and cut at the 180th meridian."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.warp import transform as transform_points
from shapely.affinity import translate

LON_LAT = "EPSG:4326"
HEAD_BYTES = 1024


@contextmanager
def feature_writer(
    path: Path, name: str | None = None
) -> Iterator[Callable[[Any, dict[str, Any]], None]]:
    """Yields a function of a shape and its properties. Unlike GDAL's, it notices a full disk."""
    named = f'"name": "{name}", ' if name else ""
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"type": "FeatureCollection", {named}"features": [')
        separator = "\n"

        def add(shape: Any, properties: dict[str, Any]) -> None:
            nonlocal separator
            geometry = shapely.geometry.mapping(shapely.orient_polygons(shape))
            feature = {"type": "Feature", "properties": properties, "geometry": geometry}
            file.write(separator + json.dumps(feature))
            separator = ",\n"

        yield add
        file.write("\n]}\n")


def holds_only(path: Path, columns: Sequence[str], name: str | None = None) -> bool:
    """Whether the file starts as a collection of that name, with just these numbers a feature."""
    with path.open("rb") as file:
        head = re.sub(r"\s", "", file.read(HEAD_BYTES).decode(errors="replace"))
    named = f'"name":"{name}",' if name else ""
    numbers = ",".join(rf'"{column}":[-+.\de]+' for column in columns)
    start = rf'{{"type":"FeatureCollection",{named}("crs":{{.*?}}}},)?"features":\['
    return bool(re.match(rf'{start}(\]}}$|{{"type":"Feature","properties":{{{numbers}}})', head))


def in_degrees(shapes: Sequence[Any], crs: Any) -> list[Any]:
    if not len(shapes):
        return []
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    east, north = map(np.array, transform_points(crs, LON_LAT, *points.T))
    middles = transform_points(crs, LON_LAT, *shapely.get_coordinates(shapely.centroid(shapes)).T)
    # Each shape stays in one piece around its middle, even if that takes it past 180 degrees.
    east -= 360 * np.round((east - np.array(middles[0])[owners]) / 360)
    moved = shapely.set_coordinates(np.array(shapes, object), np.column_stack([east, north]))
    return [_cut(shape) for shape in moved]


def _cut(shape: Any) -> Any:
    west, _, east, _ = shape.bounds
    if west >= -180 and east <= 180:
        return shape
    shape, world = shapely.make_valid(shape), shapely.box(-180, -90, 180, 90)
    sides = [translate(shape, turn).intersection(world) for turn in (0, -360, 360)]
    parts = [part for part in shapely.get_parts(shapely.get_parts(sides)) if part.area]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
