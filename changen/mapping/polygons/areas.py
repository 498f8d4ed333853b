"""Areas of shapes in a scene's pixels: on the ground, and shared with other shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.warp import transform

from changen.common.tiles import Region, Window
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.layers import DEGREES
from changen.imagery.labels.polygons.placing import unit_metres
from changen.imagery.rasters.georeferencing import apply

Floats = NDArray[np.float64]

EVEN_METRES = 50_000  # over which the pixel in the middle stands for all
CLOSE_ENOUGH = 0.003  # a grid's own metres are taken where they are so near the ground's, as UTM's
EQUATOR_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999  # of WGS 84
MOST_VERTICES = 512  # of a part, so that cutting another shape by it is quick


def ground_areas(shapes: Any, dates: TwoDates) -> Floats:
    """In square metres, or in pixels if nothing says how large those are."""
    side = _even_side(dates)
    owners, parts = _halved(shapes, lambda some: _sides(some).max(axis=1) > side)
    is_flat = shapely.area(parts) == 0
    owners, parts = owners[~is_flat], parts[~is_flat]
    x, y = shapely.get_coordinates(shapely.centroid(parts)).T
    areas = shapely.area(parts) * _pixel_areas(x, y, dates)
    return np.bincount(owners, areas, len(shapes)).astype(float)


def region_area(region: Region, window: Window, dates: TwoDates) -> float:
    """Of the true pixels of a window, in the unit of `ground_areas`."""
    side = _even_side(dates)
    rows, columns = (np.r_[0:length:side, length] for length in region.shape)
    counts = np.add.reduceat(np.add.reduceat(region, columns[:-1], 1, int), rows[:-1], 0)
    down, across = np.nonzero(counts)
    x, y = (columns[across] + columns[across + 1]) / 2, (rows[down] + rows[down + 1]) / 2
    return float(counts[down, across] @ _pixel_areas(window.x + x, window.y + y, dates=dates))


class Parts:
    """Shapes in parts of few vertices, so that meeting them costs what lies near, and no more."""

    def __init__(self, shapes: Any) -> None:
        self.owners, self.shapes = _halved(
            shapes, lambda some: shapely.get_num_coordinates(some) > MOST_VERTICES
        )
        self._index = shapely.STRtree(self.shapes)

    def holding(self, points: Any) -> list[list[int]]:
        """Each point's number with that of a shape that it lies in."""
        numbers, parts = self._index.query(points)
        shapely.prepare(self.shapes)
        inside = shapely.intersects(self.shapes[parts], points[numbers])
        return np.unique([numbers[inside], self.owners[parts[inside]]], axis=1).T.tolist()

    def shared_with(self, others: Any) -> tuple[Any, Any, Any]:
        """For each piece of shared ground: the other shape's number, ours, and the piece."""
        theirs = Parts(others)
        other, own = self._index.query(theirs.shapes)
        shapely.prepare(self.shapes)
        pieces, around = theirs.shapes[other], self.shapes[own]
        is_met = shapely.intersects(around, pieces)
        is_cut = is_met & ~shapely.contains_properly(around, pieces)
        pieces[is_cut] = shapely.intersection(pieces[is_cut], around[is_cut])
        return theirs.owners[other[is_met]], self.owners[own[is_met]], pieces[is_met]


def _halved(shapes: Any, is_too_large: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Cuts shapes along pixels' edges until none is too large. Returns each part's shape first."""
    owners, done = np.arange(len(shapes)), []
    while True:
        is_cut = is_too_large(shapes) & (_sides(shapes).max(axis=1) > 2)
        done.append((owners[~is_cut], shapes[~is_cut]))
        if not is_cut.any():
            numbers, parts = map(np.concatenate, zip(*done, strict=True))
            return numbers, parts
        owners, shapes = owners[is_cut], shapes[is_cut]
        rows, axis = np.arange(len(shapes)), _sides(shapes).argmax(axis=1)
        first, second = (np.add(shapely.bounds(shapes), (-1, -1, 1, 1)) for _ in range(2))
        middles = np.rint((first[rows, axis] + first[rows, axis + 2]) / 2)
        first[rows, axis + 2] = second[rows, axis] = middles
        halves = shapely.intersection(np.tile(shapes, 2), shapely.box(*np.r_[first, second].T))
        owners = np.tile(owners, 2)
        # An edge that lies on the cut leaves a line in the other half.
        for at in np.flatnonzero(
            shapely.get_type_id(halves) == shapely.GeometryType.GEOMETRYCOLLECTION
        ):
            halves[at] = shapely.MultiPolygon([one for one in halves[at].geoms if one.area])
        has_area = shapely.area(halves) > 0
        owners, shapes = owners[has_area], halves[has_area]


def _sides(shapes: Any) -> Floats:
    bounds = shapely.bounds(shapes)
    return bounds[:, 2:] - bounds[:, :2]


def _even_side(dates: TwoDates) -> int:
    """In pixels."""
    if not dates.crs:
        return max(dates.width, dates.height)
    longest = np.abs(dates.grid.transform.column_vectors[:2]).max() * unit_metres(dates.crs)
    return max(1, int(EVEN_METRES / longest))


def _pixel_areas(x: Floats, y: Floats, dates: TwoDates) -> Floats:
    """Measured between places in space, which know no 180th meridian, pole or right angle."""
    if not (crs := dates.crs) or not len(x):
        return np.full(len(x), np.prod(dates.metres or 1), float)
    grid = dates.grid.transform
    left, right, top, bottom = (
        _in_space(crs, *apply(grid, x + across, y + down))
        for across, down in ((-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5))
    )
    measured = np.linalg.norm(np.cross(right - left, bottom - top), axis=1)
    stated = abs(grid.determinant) * unit_metres(crs) ** 2
    is_close = crs.is_projected & (np.abs(measured / stated - 1) < CLOSE_ENOUGH)
    return np.where(is_close | np.isnan(measured), stated, measured)


def _in_space(crs: Any, x: Floats, y: Floats) -> Floats:
    """(points, 3), in metres from the earth's centre. NaN beside a map of the whole earth."""
    try:
        degrees = np.array(transform(crs, DEGREES, x, y))
    except Exception:  # GDAL's projection errors have no public class
        if len(x) == 1:
            return np.full((1, 3), np.nan)
        halves = zip(np.array_split(x, 2), np.array_split(y, 2), strict=True)
        return np.concatenate([_in_space(crs, *half) for half in halves])
    east, north = np.radians(np.where(np.isfinite(degrees), degrees, np.nan))
    radius = EQUATOR_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    flat, up = radius * np.cos(north), radius * (1 - ECCENTRICITY_SQUARED) * np.sin(north)
    return np.column_stack([flat * np.cos(east), flat * np.sin(east), up])
