"""The course of a new street, which joins one of the scene's roads, and the houses along it."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to
from changen.common.tiles import Region, Window
from changen.events.drawing import Floats, grown, lay
from changen.events.land.houses import Roofs
from changen.events.land.layout import Layout

JUNCTIONS, STEP = 24, 2.0  # that are tried; and the pixels between a course's points
LEAST_RADIUS, SIDE_TURN = 120, 0.2  # of a bend, in metres; and of a junction, in radians
MOST_HOUSES = 40

Course = NDArray[np.float64]  # (points, 2): x and y


def new_course(
    own: Layout,
    roads: Region,
    room: Region,
    width: float,
    length: float,
    generator: np.random.Generator,
) -> Course | None:
    """From a road, and else from the tile's edge, as far as there is `room`. In pixels."""
    starts, headings = _junctions(own, roads, room, generator)
    if not len(starts):
        return None
    along = np.arange(0, length, STEP)
    bends = generator.uniform(-1, 1, (len(starts), 1)) / max(own.pixels(LEAST_RADIUS), length)
    turns = (headings + generator.normal(0, SIDE_TURN / 2, len(starts)))[:, None] + bends * along
    courses = starts[:, None] + STEP * np.cumsum(np.stack([np.cos(turns), np.sin(turns)], 2), 1)
    clear, on_road = (_at(one, courses) for one in (distance_to(~room & ~roads) > width / 2, roads))
    # It ends at what stands in its way, or at the next road.
    ends = ~clear | (on_road & (along > width + STEP))
    lengths = np.where(ends.any(1), ends.argmax(1), len(along))
    best = int(lengths.argmax())
    return np.vstack([starts[best], courses[best, : lengths[best]]]) if lengths[best] > 3 else None


def old_course(
    own: Layout, roads: Region, room: Region, length: float, generator: np.random.Generator
) -> Course | None:
    """A stretch of the edge of a road that the scene has, with `room` beside it."""
    outlines, _ = cv2.findContours(roads.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    roomy = grown(distance_to(~room) > own.pixels(7), own.pixels(12))
    stretches = [
        one[start : start + int(length) : int(STEP), 0]
        for one in outlines
        for start in generator.integers(max(1, len(one) - 12), size=3 + len(one) // 100)
    ]
    best = max(stretches, key=lambda one: _at(roomy, one).sum(), default=())
    if len(best) < 6:
        return None
    return cv2.blur(np.asarray(best, float), (1, 9), borderType=cv2.BORDER_REPLICATE)


def band(course: Course, width: float, box: Window) -> Floats:
    """The share of each pixel of the window that lies within half of `width` of the course."""
    line = np.zeros((box.height, box.width), np.uint8)
    cv2.polylines(line, [np.rint(course - box[:2]).astype(np.int32)], False, 1)
    return (width / 2 + 0.5 - cv2.blur(distance_to(line > 0), (3, 3)).clip(0, 1e4)).clip(0, 1)


class Houses(NamedTuple):
    """Maps of a window."""

    pixels: Floats
    cover: Floats
    numbers: NDArray[np.uint16]
    drives: Floats
    lots: Region
    reached: int  # the last point of the course that has a house


def build_along(
    course: Course, front: float, room: Region, box: Window, roofs: Roofs, most: int
) -> Houses:
    """On both sides, `front` pixels from the course. `room` is of the window."""
    own, generator = roofs.grounds.own, roofs.grounds.generator
    pixels, cover = np.zeros((*room.shape, 3), np.float32), np.zeros(room.shape, np.float32)
    numbers, (drives, lots) = np.zeros(room.shape, np.uint16), np.zeros((2, *room.shape), np.uint8)
    gap, yard = (max(2.0, own.pixels(generator.uniform(*one))) for one in ((1.5, 6), (2, 7)))
    course, room, count, reached = course - box[:2], room.copy(), 0, 0
    ahead = np.gradient(course, axis=0)
    next_free = {1: 0, -1: 0}
    for point in range(1, len(course)):
        for side in (one for one, first in next_free.items() if first <= point and count < most):
            roof = roofs.next()
            depth, width = roof.cover.shape
            along = ahead[point] / (np.linalg.norm(ahead[point]) + 1e-6)
            out = side * np.array([-along[1], along[0]])
            centre = course[point] + out * (front + depth / 2 + generator.uniform(0, gap / 2))
            next_free[side] = point + 2
            if not (centre.min() >= 0 and (centre < box[2:]).all() and _at(room, centre)):
                continue
            turn = np.column_stack([along * side, out])
            reach = int(np.hypot(depth, width) / 2 + 3)
            left, top = np.maximum(centre.astype(int) - reach, 0)
            place = np.s_[top : int(centre[1]) + reach, left : int(centre[0]) + reach]
            shift = centre - (left, top) - turn @ ((width - 1) / 2, (depth - 1) / 2)
            moved = np.column_stack([turn, shift]), room[place].shape[::-1]
            covered = cv2.warpAffine(roof.cover, *moved)
            shape = covered > 0.5
            if np.count_nonzero(shape) < MIN_OBJECT_PIXELS or not room[place][shape].all():
                continue
            turned = cv2.warpAffine(
                roof.pixels, *moved, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
            )
            lay(pixels[place], turned, (covered > 0).astype(np.float32))
            count, reached = count + 1, point
            cover[place], numbers[place][shape] = np.maximum(cover[place], covered), count
            room[place] &= ~grown(shape, 1.5)
            next_free[side] = point + int((width + gap) / STEP)
            ends = np.rint([course[point], centre]).astype(int).tolist()
            cv2.line(drives, *ends, 255, max(1, round(own.pixels(3))), cv2.LINE_AA)
            back = centre + out * (depth / 2 + yard)
            half = along * (width / 2 + gap + 1)
            corners = [course[point] - half, course[point] + half, back + half, back - half]
            cv2.fillConvexPoly(lots, np.rint(corners).astype(np.int32), 1)
    return Houses(pixels, cover, numbers, drives.astype(np.float32) / 255, lots > 0, reached)


def _junctions(
    own: Layout, roads: Region, room: Region, generator: np.random.Generator
) -> tuple[Course, NDArray[np.float64]]:
    """Places on the edge of a road that have room beside them, and the headings away from it."""
    edge = roads & grown(room, 1.5)
    if not roads.any():  # the road that it joins lies beyond the tile
        roads = np.pad(np.zeros_like(room[1:-1, 1:-1]), 1, constant_values=True)
        edge = roads & room
    places = np.argwhere(edge)
    places = places[generator.permutation(len(places))[:JUNCTIONS]]
    smooth = cv2.GaussianBlur(
        roads.astype(np.float32), (0, 0), max(2.0, own.pixels(3)), borderType=cv2.BORDER_REPLICATE
    )
    across, down = (
        cv2.Sobel(smooth, cv2.CV_32F, *axis, borderType=cv2.BORDER_REPLICATE)[*places.T]
        for axis in ((1, 0), (0, 1))
    )
    return places[:, ::-1].astype(float), np.arctan2(-down, -across).astype(float)


def _at(region: Region, points: np.ndarray) -> np.ndarray:
    """False beyond its edges."""
    x, y = np.moveaxis(np.rint(points).astype(int), -1, 0)
    height, width = region.shape
    inside = (x >= 0) & (y >= 0) & (x < width) & (y < height)
    return inside & region[y.clip(0, height - 1), x.clip(0, width - 1)]
