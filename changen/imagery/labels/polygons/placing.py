"""A layer's polygons in the pixels of an image, and a user's features, which are kept whole."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from changen.common.errors import ChangenError, require, require_choice
from changen.common.files.typed_text import plain_name
from changen.imagery.labels.polygons.layers import (
    DEGREES,
    PIXELS,
    Layer,
    degrees,
    in_degrees,
    unwrapped,
)
from changen.imagery.labels.polygons.vector_files import read_layers
from changen.imagery.rasters.alignment import Grid
from changen.imagery.rasters.georeferencing import EARTH_RADIUS, apply, horizontal, transform_points
from changen.imagery.rasters.raster import Raster

LONGEST_EDGE = 5000  # metres


class Placed(NamedTuple):
    rows: Any  # of the layer's polygons that lie on the image
    polygons: Any
    covers: bool  # whether the layer reaches as far as the image


def on_image(layer: Layer, image: Raster | Grid, margin: float = 0) -> Placed:
    """With the polygons that lie up to `margin` pixels beside it."""
    frame = shapely.box(-margin, -margin, image.width + margin, image.height + margin)
    if not len(layer.polygons):
        return Placed(np.zeros(0, int), layer.polygons, False)
    if layer.crs != PIXELS and not image.transform.is_identity:
        placed = _from_map(layer, image, frame)
        # A GIS shows an image that has only control points in its pixels, and so are its labels.
        is_on_map = isinstance(image, Grid) or "transform" in image.georeferencing
        if placed.covers or layer.crs or is_on_map or _is_tiny(layer):
            return placed
    polygons = _in_pixels(layer, layer.polygons)
    rows = np.flatnonzero(shapely.intersects(shapely.envelope(polygons), frame))
    return Placed(rows, polygons[rows], bool(len(rows)))


def off_image(layer: Layer, grid: Grid, polygons: Any) -> Any:
    """Polygons in the grid's pixels, in the coordinates that the layer uses."""
    if layer.crs == PIXELS or grid.transform.is_identity:
        return _in_pixels(layer, polygons)  # which undoes itself
    own, crs = horizontal(grid.crs), system_of(layer, grid)

    def placed(points: Any) -> Any:
        x, y = apply(grid.transform, *points.T)
        return np.transpose(transform_points(own, crs, x, y) if own and crs != own else (x, y))

    polygons = shapely.transform(polygons, placed)
    return unwrapped(polygons) if crs and crs.is_geographic else polygons


def system_of(layer: Layer, image: Raster | Grid) -> Any:
    """GeoJSON is in degrees unless it says otherwise; larger numbers are the image's own."""
    if layer.is_on_earth or layer.crs == PIXELS or not (own := horizontal(image.crs)):
        return layer.crs if layer.is_on_earth else None
    return degrees() if in_degrees(shapely.box(*layer.bounds)) else own


def _from_map(layer: Layer, image: Raster | Grid, frame: Any) -> Placed:
    from rasterio.warp import transform_bounds

    own, extent, crs = horizontal(image.crs), shapely.box(*layer.bounds), system_of(layer, image)
    projected = bool(own and crs != own)
    xs, ys = apply(image.transform, *shapely.get_coordinates(frame).T)
    reach = xs.min(), ys.min(), xs.max(), ys.max()
    west, south, east, north = transform_bounds(own, crs, *reach) if projected else reach
    # Longitudes that are a whole turn apart are the same.
    turns = (0, -360, 360) if own and crs.is_geographic else (0,)
    east += 360 * (len(turns) > 1 and east < west)
    areas = [shapely.box(west + turn, south, east + turn, north) for turn in turns]
    which, rows = layer.index.query(areas)
    rows, first = np.unique(rows, return_index=True)
    polygons = layer.polygons[rows]
    if projected:
        polygons = densified(polygons, crs)
    if len(rows):
        points, owners = shapely.get_coordinates(polygons, return_index=True)
        x, y = points[:, 0] - np.array(turns)[which[first]][owners], points[:, 1]
        if projected:
            x, y = map(np.array, transform_points(crs, own, x, y))
            if len(turns) > 1 and (west < -179 or east > 179):
                x = _on_the_near_side(x, own, xs.mean())
        to_pixel = np.reshape(tuple(~image.transform), (3, 3))[:2]
        shapely.set_coordinates(polygons, np.column_stack([x, y, np.ones_like(x)]) @ to_pixel.T)
    return Placed(rows, polygons, bool(shapely.intersects(areas, extent).any()))


def densified(shapes: Any, crs: Any) -> Any:
    """With a point every few kilometres, as a straight edge bends in another system."""
    longest = LONGEST_EDGE / unit_metres(crs)
    # A longer one lies nowhere on the earth, and would take all memory.
    is_long = (longest < (lengths := shapely.length(shapes))) & (lengths < 1e5 * longest)
    shapes = shapes.copy()
    shapes[is_long] = shapely.segmentize(shapes[is_long], longest)
    return shapes


def unit_metres(crs: Any) -> float:
    """The length of a system's unit, which for a degree is that on the equator."""
    return float(crs.units_factor[1] * (EARTH_RADIUS if crs.is_geographic else 1))


def _on_the_near_side(x: Any, crs: Any, centre: float) -> Any:
    """A map of the whole world, such as Web Mercator, is cut along the 180th meridian."""
    if not (crs.is_geographic or crs.to_dict().get("proj") in ("merc", "webmerc", "eqc")):
        return x
    (start, end), _ = transform_points(DEGREES, crs, [100, 101], [0, 0])
    turn = 360 * abs(end - start)
    return x - turn * np.rint((x - centre) / turn)


def _is_tiny(layer: Layer) -> bool:
    left, top, right, bottom = layer.bounds
    return bool(max(right - left, bottom - top) < 1)


def _in_pixels(layer: Layer, polygons: Any) -> Any:
    if layer.crs == PIXELS:
        return polygons
    if _is_tiny(layer):
        raise ValueError("the polygons are in degrees, and the image is not georeferenced.")
    # A GIS shows an image without georeferencing below its x axis.
    below = layer.bounds[1] + layer.bounds[3] < 0
    return shapely.transform(polygons, lambda xy: xy * [1, -1]) if below else polygons


class LaidOver(NamedTuple):
    features: Any  # the numbers of those that lie on the grid
    polygons: Any  # one valid shape for each, in the grid's pixels


def read_whole_layers(path: Path) -> list[Layer]:
    require(path.exists(), f"{path} does not exist.")
    return read_layers(path, whole=True)


def read_features(
    path: Path, wanted: str | None, flag: str, hints: Sequence[str], ours: Sequence[str] = ()
) -> Layer:
    """The layer that is `wanted`, or the only one with polygons, or the one that `hints` name.

    Args:
        flag: The one that names a layer.
        ours: Layers that changen may have added to the file.
    """
    layers = {layer.name: layer for layer in read_whole_layers(path) if len(layer.polygons)}
    require(bool(layers), f"{path} holds no polygons.")
    if wanted:
        require_choice(f"layer of {path}", plain_name(wanted), layers)
        return layers[plain_name(wanted)]
    names = [name for name in layers if name not in ours] or list(layers)
    fitting = [name for name in names if any(hint in name for hint in hints)] or names
    require(len(fitting) == 1, f"{path} has the layers {', '.join(names)}. Name one with {flag}.")
    return layers[fitting[0]]


def laid_over(layer: Layer, grid: Grid, path: Path, margin: float = 0) -> LaidOver:
    assert layer.whole is not None
    try:
        rows, parts, _ = on_image(layer, grid, margin)
        require(
            not (grid.transform.is_identity and layer.is_on_earth),
            "its polygons are on a map, and the images are not georeferenced.",
        )
    except Exception as error:  # GDAL's projection errors have no public class
        raise ChangenError(f"{path} cannot be laid over the images: {error}") from error
    finite = np.isfinite(shapely.bounds(parts)).all(axis=1)
    features, owners = np.unique(layer.whole.owners[rows[finite]], return_inverse=True)
    shapes = shapely.multipolygons(parts[finite], indices=owners) if len(features) else parts[:0]
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    frame = shapely.box(-margin, -margin, grid.width + margin, grid.height + margin)
    near = shapely.intersects(shapes, frame)
    return LaidOver(features[near], shapes[near])
