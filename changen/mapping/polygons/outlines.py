"""Tidy outlines: buildings that touch are parted, and each gets straight walls."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import logit
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from changen.common.tiles import Region

NECK = 0.55  # two bodies are apart where the way between them narrows to this share of the lesser
LEAST_RADIUS = 5.0  # pixels; a smaller body is a bump on its neighbour
SUREST = 0.998
CROSS = ndimage.generate_binary_structure(2, 1)
STAIRS = 1.2  # pixels, by which the edge of a raster strays from a straight line
SHORTEST_WALL = 3.0  # pixels
# The least overlap, over their union, of a new outline and the traced one.
AS_RECTANGLE, AS_WALLS = 0.85, 0.75
CORNER_COST = 0.01  # the overlap that a further corner must gain
LEAST_YARD = 0.05  # of a building; a smaller hole is something on its roof
ROUND = 0.9  # the same, with a circle: a tank or a silo
LEAST_ROUND = 500  # pixels; a detector rounds any smaller house

Points = NDArray[np.float64]
Fit = tuple[Any, float]  # an outline, and its overlap with the traced one


def split_at_necks(inside: Region, probability: NDArray[np.float32] | None = None) -> NDArray[Any]:
    """An id from 1 for each body. A dip in the probability narrows the way too."""
    solid = np.pad(ndimage.binary_fill_holes(inside), 1)  # a skylight is no gap between houses
    depth = cv2.distanceTransform(solid.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    is_core = (depth >= LEAST_RADIUS) & np.pad(inside, 1)
    if probability is not None:
        odds = np.pad(logit(np.where(inside, probability, 0.5).clip(0.5, SUREST)), 1)
        depth, is_core = depth * odds, is_core & (odds >= np.median(odds[solid]))
    if is_core.any():
        peaks = (h_maxima(np.log(depth.clip(0.01)), -np.log(NECK)) > 0) & is_core
        if (seeds := _joined(peaks, depth)[1:-1, 1:-1]).max() > 1:
            return watershed(-depth[1:-1, 1:-1], seeds, mask=inside)
    return inside.astype(np.int32)


def _joined(peaks: Region, depth: NDArray[np.float32]) -> NDArray[np.int32]:
    """Peaks of the very same height all count as maxima, even along one ridge."""
    seeds, count = np.zeros(peaks.shape, np.int32), 0
    for height in np.unique(depth[peaks]):
        level = peaks & (depth == height)
        bodies = cv2.connectedComponents((depth > NECK * height).view(np.uint8))[1]
        own = np.unique(bodies[level], return_inverse=True)[1]
        seeds[level], count = count + 1 + own, count + 1 + int(own.max())
    return seeds


def split_between(inside: Region, first: Region, second: Region) -> list[Region]:
    """The connected parts of `inside` that are nearer to each of two of its regions."""
    sides = watershed(np.zeros(inside.shape), first + 2 * second, mask=inside)
    labelled = (ndimage.label(sides == side, CROSS) for side in (1, 2))
    return [ids == number for ids, count in labelled for number in range(1, count + 1)]


def squared(traced: Any, aspect: float = 1.0) -> Any:
    """It is only smoothed if right angles do not fit. `aspect` is a pixel's height over width."""
    holes = [
        one for one in traced.interiors if shapely.Polygon(one).area >= LEAST_YARD * traced.area
    ]
    shape = shapely.transform(
        shapely.Polygon(traced.exterior, holes), lambda points: points * (1, aspect)
    )
    smooth = shape.simplify(STAIRS)
    circle, fits = shape.centroid.buffer(np.sqrt(shape.area / np.pi)), []
    if shape.area < LEAST_ROUND or _overlap(circle, shape) < ROUND:
        directions = _direction(smooth), _direction(shapely.oriented_envelope(shape))
        fits = [fit for angle in directions if (fit := _turned_fit(shape, angle))]
    if fits:
        best, _ = max(fits, key=lambda one: one[1] - CORNER_COST * len(one[0].exterior.coords))
    else:
        best = smooth if _overlap(smooth, shape) >= AS_WALLS else shape
    best = shapely.transform(best, lambda points: points / (1, aspect))
    return best if best.is_valid else traced


def without_overlaps(shapes: Sequence[Any], frame: Any) -> NDArray[Any]:
    """Squaring may push a corner over a neighbour, which then keeps its ground, or off the map."""
    found = np.array(shapes, object)
    for row in np.flatnonzero(~shapely.covers(frame, found)):
        found[row] = _largest(found[row].intersection(frame), found[row])
    for one, other in shapely.STRtree(found.copy()).query(found, "overlaps").T:
        if one > other:
            found[one] = _largest(found[one].difference(found[other]), found[one])
    return found


def _largest(shape: Any, otherwise: Any) -> Any:
    parts = (part for part in shapely.get_parts(shape) if part.area)
    return max(parts, key=shapely.area, default=otherwise)


def _overlap(one: Any, other: Any) -> float:
    shared = one.intersection(other).area
    return shared / (one.area + other.area - shared)


def _direction(smooth: Any) -> float:
    """That of its walls, up to a right angle. Long ones count most, as corners are rounded."""
    steps = np.diff(shapely.get_coordinates(smooth.exterior), axis=0) @ (1, 1j)
    return float(np.angle(np.sum(np.abs(steps) ** 2 * np.exp(4j * np.angle(steps)))) / 4)


def _turned_fit(shape: Any, angle: float) -> Fit | None:
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    upright = _upright(shapely.transform(shape, lambda points: points @ turn))
    return upright and (shapely.transform(upright[0], lambda points: points @ turn.T), upright[1])


def _upright(shape: Any) -> Fit | None:
    """From a shape whose walls run along the axes. `None` if no such outline fits."""
    middle, sides = (
        np.reshape(shape.bounds, (2, 2)).mean(0),
        np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0),
    )
    # The same strip is taken off each side, so that the area stays.
    strip = (sides.sum() - np.sqrt((sides[0] - sides[1]) ** 2 + 4 * shape.area)) / 2
    rectangle = shapely.box(*(middle - (sides - strip) / 2), *(middle + (sides - strip) / 2))
    as_rectangle = _overlap(rectangle, shape)
    if as_rectangle >= AS_RECTANGLE and not shape.interiors:
        return rectangle, as_rectangle
    outer, *holes = (_walls(ring) for ring in (shape.exterior, *shape.interiors))
    walls = shapely.Polygon(outer, [one for one in holes if len(one)]) if len(outer) else None
    as_walls = _overlap(walls, shape) if walls and walls.is_valid else 0
    if as_walls >= max(AS_WALLS, as_rectangle):
        return walls, as_walls
    return (rectangle, as_rectangle) if as_rectangle >= AS_WALLS else None


def _walls(ring: Any) -> Points:
    """The corners of a ring of alternately level and upright walls. Empty if it is too small."""
    points = shapely.get_coordinates(ring.simplify(STAIRS))
    steps, middles = np.abs(np.diff(points, axis=0)), (points[1:] + points[:-1]) / 2
    # For each wall: the axis on which it is fixed, where on that axis, and its length.
    walls = [
        (int(x > y), middle[int(x > y)], max(x, y))
        for (x, y), middle in zip(steps, middles, strict=True)
    ]
    while len(walls := _merged(walls)) >= 4:
        places = np.array([wall[1] for wall in walls])
        lengths = np.abs(np.roll(places, 1) - np.roll(places, -1))
        if lengths.min() >= SHORTEST_WALL or len(walls) == 4:
            corners = np.column_stack([places, np.roll(places, -1)])
            return np.where([[wall[0]] for wall in walls], corners[:, ::-1], corners)
        del walls[lengths.argmin()]
    return np.zeros((0, 2))


def _merged(walls: list[tuple[int, float, float]]) -> list[tuple[int, float, float]]:
    """Neighbours that run the same way become one."""
    start = next((at for at in range(len(walls)) if walls[at][0] != walls[at - 1][0]), 0)
    merged: list[tuple[int, float, float]] = []
    for axis, place, length in walls[start:] + walls[:start]:
        if merged and merged[-1][0] == axis:
            _, other, more = merged.pop()
            place, length = (place * length + other * more) / (length + more), length + more
        merged.append((axis, place, length))
    return merged
