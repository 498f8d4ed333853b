"""Building masks from polygons: GeoJSON in map coordinates, or xView2's JSON in pixels."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.features import rasterize
from rasterio.warp import transform
from shapely.errors import ShapelyError

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.tiles import Mask, Window
from changen.common.typed_text import read_text
from changen.imagery.labels.legend import Legend
from changen.imagery.rasters.raster import Raster

MAX_VECTOR_BYTES = 256 * 2**20
PIXELS = "pixels"
AREAS = ("polygon", "multipolygon", "geometrycollection")


class Footprints:
    """A pixel is building if its centre lies in a polygon."""

    def __init__(self, path: Path, image: Raster) -> None:
        try:
            polygons, system = _read_polygons(path, path.stat().st_mtime_ns)
            if system != PIXELS and len(polygons):
                polygons = _to_pixels(polygons, system, image)
        except ChangenError as error:
            raise UnreadableScene(str(error)) from error
        except Exception as error:  # GDAL's projection errors have no public class
            raise UnreadableScene(f"{path} cannot be laid over {image.name}: {error}") from error
        self._index = shapely.STRtree(polygons)
        if len(polygons) and not len(self._within(Window(0, 0, image.width, image.height))):
            raise UnreadableScene(
                f"No polygon of {path} lies on {image.name}. Check that they belong together, "
                "and that both state their coordinate system."
            )

    def read(self, window: Window, legend: Legend) -> Mask:
        mask = np.zeros((window.height, window.width), np.uint8)
        if len(polygons := self._within(window)):
            value = legend.names.index("building") if "building" in legend.names else 1
            shift = rasterio.Affine.translation(window.x, window.y)
            rasterize(polygons, out=mask, transform=shift, default_value=value)
        return mask

    def _within(self, window: Window) -> Any:
        box = shapely.box(window.x, window.y, window.x + window.width, window.y + window.height)
        return self._index.geometries[self._index.query(box)]


@lru_cache(maxsize=1)  # one file may label every scene
def _read_polygons(path: Path, modified: int) -> tuple[Any, str | None]:
    """The polygons and the name of their coordinate system, if the file has one."""
    text = read_text(path, MAX_VECTOR_BYTES)
    try:
        content = json.loads(
            text[max(0, text.find("{")) :],
            object_hook=lambda item: {key.lower(): value for key, value in item.items()},
        )
        single = content.get("type", "").lower() in ("feature", *AREAS)
        features = [content] if single else content["features"]
        if isinstance(features, dict):
            shapes = [shapely.from_wkt(item["wkt"]) for item in features["xy"]]
            return _areas(shapes), PIXELS
        geometries = [feature.get("geometry", feature) for feature in features]
        shapes = [
            shapely.geometry.shape(geometry)
            for geometry in geometries
            if geometry and geometry["type"].lower() in AREAS
        ]
        return _areas(shapes), ((content.get("crs") or {}).get("properties") or {}).get("name")
    except KeyError as error:
        raise ChangenError(f"{path} is not GeoJSON or xView2 labels: it lacks {error}.") from error
    except (ValueError, TypeError, AttributeError, RecursionError, ShapelyError) as error:
        raise ChangenError(f"{path} is not valid GeoJSON or xView2 labels: {error}.") from error


def _areas(shapes: list[Any]) -> Any:
    parts = shapely.get_parts(shapely.get_parts(np.array(shapes, dtype=object)))
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise ValueError("a coordinate is not finite")
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


def _to_pixels(polygons: Any, system: str | None, image: Raster) -> Any:
    west, south, east, north = np.abs(shapely.total_bounds(polygons))
    degrees = max(west, east) <= 180 and max(south, north) <= 90
    # GeoJSON is in degrees unless it says otherwise; larger numbers can only be the image's own.
    crs = _named_crs(system) if system else CRS.from_epsg(4326) if degrees else image.crs

    def project(points: Any) -> Any:
        xs, ys = points.T
        if image.crs and crs != image.crs:
            xs, ys = map(np.array, transform(crs, image.crs, xs, ys))
        to_pixel = np.reshape(tuple(~image.transform), (3, 3))[:2]
        return np.column_stack([xs, ys, np.ones_like(xs)]) @ to_pixel.T

    return shapely.transform(polygons, project)


def _named_crs(name: str) -> CRS:
    """Only codes are read: GDAL would open a name that looks like a path or URL."""
    code = name.upper().replace("/", ":").rsplit(":", 1)[-1]
    if code == "CRS84":
        return CRS.from_epsg(4326)
    if "EPSG" not in name.upper() or not code.isdigit():
        raise CRSError(f"its coordinate system '{name}' is not an EPSG code.")
    return CRS.from_epsg(int(code))
